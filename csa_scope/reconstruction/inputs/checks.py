"""What makes a stack unusable, and what makes its result doubtful."""

import numpy as np
from numpy.typing import ArrayLike

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.optics.psf import width_px
from csa_scope.reconstruction.inputs.stack import LEAST_ALPHA

MIN_SIDE_PX = 8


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


def clipping_warnings(clipped: Array) -> list[str]:
    counts = clipped.reshape(len(clipped), -1).sum(axis=1)
    if not counts.any():
        return []
    levels = ", ".join(str(level + 1) for level in np.flatnonzero(counts))
    return [
        f"{counts.sum()} pixels are clipped at the top of the detector's range (frame {levels}). "
        "The csa and deconv methods leave them out, and lose detail there: lower the gain."
    ]


def sampling_warnings(psfs: Array, pixel_nm: float | None, saturated: bool = True) -> list[str]:
    width = min(width_px(psf) for psf in psfs)
    if width >= (3.5 if saturated else 2.4):  # saturation adds detail finer than the PSF's own
        return []
    remedy = f" Use pixels of {width * pixel_nm / 6:.0f} nm or less." if pixel_nm else ""
    return [
        f"The pixels are too coarse for super-resolution: the PSF is only about {width:.1f} "
        f"pixels wide.{remedy}"
    ]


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
