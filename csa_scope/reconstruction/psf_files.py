"""PSFs from users' files."""

import math
from pathlib import Path

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.optics.psf import pixel_offsets, width_px
from csa_scope.reconstruction.checks import as_stack
from csa_scope.storage.images import read_levels


def read_psfs(path: Path, frames: Array, pixel_nm: float | None) -> Array:
    """One PSF for each frame, used as they are."""
    image = read_levels([path])
    psfs = as_stack(image.pixels, f"PSFs in {path}")
    if image.pixel_nm and pixel_nm and not math.isclose(image.pixel_nm, pixel_nm, rel_tol=0.01):
        raise InputError(
            f"The PSFs in {path} have {image.pixel_nm:g} nm pixels, but the images {pixel_nm:g} "
            "nm. Resample the PSFs."
        )
    _require_smaller(path, psfs.shape[1:], frames)
    return psfs


def read_psf(path: Path, frames: Array, pixel_nm: float | None, warnings: list[str]) -> Array:
    """The unsaturated PSF: centred, without background, on the frames' grid, with peak 1."""
    image = read_levels([path])
    if len(image.pixels) != 1:
        raise InputError(
            f"The PSF {path} has {len(image.pixels)} planes. Give --psf the one in focus, or "
            "use --psfs for one PSF per image."
        )
    psf = as_stack(image.pixels, f"PSF values in {path}")[0].astype(float)
    step = pixel_nm / image.pixel_nm if pixel_nm and image.pixel_nm else 1.0
    if math.isclose(step, 1, rel_tol=0.01):  # otherwise it is cut to size as it is resampled
        _require_smaller(path, psf.shape, frames)
    border = np.r_[psf[0], psf[-1], psf[:, 0], psf[:, -1]]
    background = float(np.median(border))
    # Airy rings reach the border too, but they are faint and dip to zero.
    if abs(background) > 0.005 * psf.max() and (background < 0 or psf.min() > 0.3 * background):
        warnings.append(f"A background of {background:.4g} was subtracted from the PSF {path}.")
        psf, border = psf - background, border - background
    core = np.maximum(psf - psf.max() / 2, 0)
    regions, _ = ndimage.label(core)
    spots = np.count_nonzero(np.bincount(regions.ravel())[1:] > 0.1 * np.count_nonzero(core))
    if spots != 1 or border.max() > 0.3 * psf.max() or 2 * width_px(psf) > min(psf.shape):
        raise InputError(
            f"The PSF {path} does not fit its image: it must be one bright spot that fades out "
            "well before the edges."
        )
    centre = np.array(ndimage.center_of_mass(core))
    reach_px = np.maximum(centre, psf.shape - centre - 1).max() / step
    y, x = pixel_offsets(int(min(reach_px, max(frames.shape[1:]))))
    at = np.array(np.broadcast_arrays(y, x)) * step + centre[:, None, None]
    # Light cannot be negative, and the saturation laws are not defined there.
    psf = np.maximum(ndimage.map_coordinates(psf, at, order=3, mode="grid-constant"), 0)
    if width_px(psf) < 1.2:
        warnings.append(f"The PSF {path} is a single pixel wide. Is it really a PSF?")
    return np.asarray(psf / psf.max())


def _require_smaller(path: Path, shape: tuple[int, ...], frames: Array) -> None:
    # One pixel more is allowed, since a centred PSF is often made with an odd size.
    if any(side > limit + 1 for side, limit in zip(shape, frames.shape[1:], strict=True)):
        raise InputError(
            f"The PSF {path} does not fit: it is {shape[0]} × {shape[1]} pixels, larger than the "
            f"{frames.shape[1]} × {frames.shape[2]} images. Crop it around its centre."
        )
