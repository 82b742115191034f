"""What makes a stack unusable, and what makes its result doubtful."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.optics.psf import Psf, fwhm_px, width_px
from csa_scope.reconstruction.inputs.stack import LEAST_ALPHA, Stack

MIN_SIDE_PX = 8
_SATURATED_FINER = 1.5
"""Pixels this much finer than Nyquist's leave room for the detail that saturation adds."""
_ESTIMATE_MARGIN = 0.8
"""Advice from an estimated width must hold even if the PSF is narrower than it seemed."""


def as_stack(values: ArrayLike, what: str) -> Array:
    """A float32 array of one 2-D or 3-D image per level, all finite."""
    try:
        stack = np.asarray(values)
    except ValueError:
        raise InputError(f"The {what} must all have the same size.") from None
    if stack.dtype.kind not in "uifb":
        raise InputError(f"The {what} must hold real numbers, not {stack.dtype}.")
    if stack.ndim not in (3, 4) or not stack.size:
        raise InputError(
            f"The {what} must be an array of levels × y × x, or levels × z × y × x, "
            f"but have the shape {stack.shape}."
        )
    with np.errstate(over="ignore"):
        stack = stack.astype(np.float32, copy=False)
    if not np.isfinite(stack).all():
        bad = np.argwhere(~np.isfinite(stack))
        raise InputError(
            f"The {what} have {len(bad)} NaN or infinite pixels, the first in frame "
            f"{bad[0, 0] + 1} at y={bad[0, -2]}, x={bad[0, -1]}. Crop them off or fill them in."
        )
    if not stack.any():
        raise InputError(f"The {what} are zero everywhere.")
    return stack


def require_matching(frames: Array, psfs: Array) -> None:
    if len(frames) != len(psfs):
        raise InputError(f"There are {len(frames)} images but {len(psfs)} PSFs; give one for each.")
    if frames.ndim != psfs.ndim:
        raise InputError(f"The images are {frames.ndim - 1}-D but the PSFs {psfs.ndim - 1}-D.")
    side = min(frames.shape[-2:])
    if side < MIN_SIDE_PX:
        raise InputError(
            f"Images of {frames.shape[-2]} × {frames.shape[-1]} pixels are too small to "
            f"deconvolve; {MIN_SIDE_PX} × {MIN_SIDE_PX} is the least."
        )
    for number, psf in enumerate(psfs, start=1):
        if not psf.any():
            raise InputError(f"PSF {number} is zero everywhere.")
        if (width := width_px(psf)) > side:
            raise InputError(
                f"PSF {number} does not fit: it is {width:.0f} pixels wide at half maximum, and "
                f"the images only {side}. Check the pixel size."
            )


def require_rising(frames: Array, name: str) -> None:
    """Refuse frames in which light gives negative values, as from an inverting preamplifier."""
    sample = frames[..., :: 1 + frames.shape[-2] // 256, :: 1 + frames.shape[-1] // 256]
    low, middle, high = np.percentile(sample, (0.5, 50, 99.5))
    if -low > 3 * max(high, 0) and middle - low > 3 * (high - middle):
        raise InputError(
            f"In {name}, light seems to make the values negative. Invert the images, or if it "
            "does not, give ‹dark_level›."
        )


def find_clipped(frames: Array) -> Array:
    """Pixels at a detector's ceiling: the type's largest value, or a pile-up at the top."""
    top = frames.max()
    at_top = frames == top
    if frames.dtype.kind in "ui" and top == np.iinfo(frames.dtype).max:
        return np.asarray(at_top)
    if 5 <= (count := np.count_nonzero(at_top)) < frames.size:
        next_highest = frames[~at_top].max()
        if count > 2 * np.count_nonzero(frames == next_highest) + 2:
            return np.asarray(at_top)
    return np.zeros(frames.shape, bool)


def overexposed(frames: Array, clipped: Array) -> Array:
    """The clipped pixels whose neighbours are nearly as bright, so that the light clipped them.

    Noise clipped the others. Leaving those out would make a dim frame darker, and hide its noise.
    """
    if not clipped.any():
        return clipped
    return np.asarray(clipped & (ndimage.uniform_filter(frames, 3, axes=(-2, -1)) > 0.7 * frames))


def clipping_warnings(clipped: Array) -> list[str]:
    counts = clipped.reshape(len(clipped), -1).sum(axis=1)
    if not counts.any():
        return []
    levels = ", ".join(str(level + 1) for level in np.flatnonzero(counts))
    return [
        f"{counts.sum()} pixels are clipped at the top of the detector's range (frame {levels}). "
        "The csa and deconv methods leave them out, and lose detail there: lower the gain."
    ]


def sampling_warnings(
    width_px: float, pixel_nm: float | None, photons: int, saturated: bool, is_known: bool = True
) -> list[str]:
    """Warn of pixels that are too coarse for the PSF, and advise a size that is not.

    Args:
        width_px: The unsaturated PSF's FWHM.
        pixel_nm: A pixel's longer side, which `width_px` goes by.
        photons: How many are absorbed at once.
        saturated: Whether saturation adds detail beyond the optics' cut-off.
        is_known: False if the width was estimated from samples as coarse as the pixels.
    """
    needed_px = photons * Psf.ideal(1, 1, photons).fwhm_nm * 4  # Nyquist's pixel is λ/(4·NA·n)
    needed_px *= _SATURATED_FINER if saturated else 1
    if width_px >= needed_px:
        return []
    start = "The pixels are too coarse for " + (
        "super-resolution: the unsaturated PSF" if saturated else "Nyquist sampling: the PSF"
    )
    if width_px < 1 and not is_known:
        return [
            f"{start} is under 1 pixel wide at half maximum. Use pixels so small that it is at "
            f"least {math.ceil(10 * needed_px) / 10:g} wide."
        ]
    share = width_px / needed_px * (1 if is_known else _ESTIMATE_MARGIN)
    if pixel_nm:
        step = 10.0 ** (math.floor(math.log10(share * pixel_nm)) - 1)
        remedy = f"of {share * pixel_nm // step * step:g} nm or less"
    else:
        remedy = f"at least {math.ceil(10 / share) / 10:g} times smaller"
    width = f"{width_px:.1f} pixels" + (f" ({width_px * pixel_nm:.0f} nm)" if pixel_nm else "")
    about = "" if is_known else "about "
    return [f"{start} is {about}{width} wide at half maximum. Use pixels {remedy}."]


def stack_sampling_warnings(stack: Stack) -> list[str]:
    """Warn of a stack's coarse pixels. Of PSFs that were given one by one, the narrowest counts."""
    saturation, pixel_nm = stack.saturation, stack.coarser_nm
    if stack.psf_fwhm_nm and pixel_nm:
        width_px = stack.psf_fwhm_nm / pixel_nm
    else:
        width_px = fwhm_px(saturation.psf) if saturation else min(map(fwhm_px, stack.psfs))
        width_px /= math.sqrt(max(stack.aspect, 1 / stack.aspect))
    photons = saturation.law.photons if saturation else stack.photons or 1
    saturated = bool(saturation and saturation.alphas.max() >= LEAST_ALPHA)
    return sampling_warnings(width_px, pixel_nm, photons, saturated, bool(stack.psf_fwhm_nm))


def saturation_warnings(alphas: Array) -> list[str]:
    if alphas.max() >= LEAST_ALPHA:
        return []
    return [
        f"The stack shows no saturation (top α below {LEAST_ALPHA}), so the result is an ordinary "
        "deconvolution, and not CSA super-resolution."
    ]


def brightness_warnings(gains: Array) -> list[str]:
    worst = int(np.abs(np.log(gains)).argmax())
    if abs(np.log(gains[worst])) < np.log(1.25):
        return []
    return [
        f"Frame {worst + 1} is {gains[worst]:.2f} times as bright as the saturation model "
        "predicts. Check the levels and their order, the dark level, and bleaching."
    ]
