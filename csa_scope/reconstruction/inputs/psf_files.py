"""PSFs from users' files."""

import math
from pathlib import Path

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.optics.psf import width_px
from csa_scope.reconstruction.inputs.checks import as_stack
from csa_scope.storage.external.images import read_image


def read_psfs(path: Path, frames: Array, pixel_nm: float | None) -> Array:
    """One PSF for each frame, used as they are."""
    image = read_image(path)
    psfs, own_nm = image.pixels[None] if image.pixels.ndim == 2 else image.pixels, image.scale.x_nm
    if psfs.ndim != frames.ndim:
        axes = "levels × z × y × x" if frames.ndim == 4 else "levels × y × x"
        raise InputError(f"The PSFs in {path} have the sizes {image.sizes}, and not {axes}.")
    if psfs.ndim == 4 and next(iter(image.sizes)) == "Z":  # as ImageJ orders z and channels
        psfs = psfs.swapaxes(0, 1)
    psfs = as_stack(psfs, f"PSFs in {path}")
    if own_nm and pixel_nm and not math.isclose(own_nm, pixel_nm, rel_tol=0.01):
        raise InputError(
            f"The PSFs in {path} have {own_nm:g} nm pixels, but the images {pixel_nm:g} nm. "
            "Resample the PSFs."
        )
    _require_smaller(path, psfs.shape[-2:], frames)
    return psfs


def read_psf(
    path: Path, frames: Array, pixel_nm: float | None, z_step_nm: float | None, warnings: list[str]
) -> Array:
    """The unsaturated PSF: centred, without background, on the frames' grid, with peak 1.

    A size that the file or the frames lack is taken to be the other's.
    """
    image = read_image(path)
    if image.pixels.ndim > frames.ndim - 1:
        raise InputError(
            f"The PSF {path} has {math.prod(image.pixels.shape[:-2])} planes. Give ‹psf› the one "
            "in focus, or use ‹psfs› for one PSF per image."
        )
    if image.pixels.ndim < frames.ndim - 1:
        raise InputError(
            f"For a volume, ‹psf› must be a z-stack of one bead, and {path} is a plane."
        )
    psf = as_stack(image.pixels[None], f"PSF values in {path}")[0].astype(float)
    pairs = [(z_step_nm, image.scale.z_nm), *[(pixel_nm, image.scale.x_nm)] * 2][-psf.ndim :]
    steps = np.array([wanted / own if wanted and own else 1.0 for wanted, own in pairs])
    if math.isclose(steps[-1], 1, rel_tol=0.01):  # otherwise it is cut to size as it is resampled
        _require_smaller(path, psf.shape[-2:], frames)
    border = np.concatenate([psf.take([0, -1], axis).ravel() for axis in (-2, -1)])
    background = float(np.median(border))
    # Airy rings reach the border too, but they are faint and dip to zero.
    if abs(background) > 0.005 * psf.max() and (background < 0 or psf.min() > 0.3 * background):
        warnings.append(f"A background of {background:.4g} was subtracted from the PSF {path}.")
        psf, border = psf - background, border - background
    core = np.maximum(psf - psf.max() / 2, 0)
    regions, _ = ndimage.label(core)
    spots = np.count_nonzero(np.bincount(regions.ravel())[1:] > 0.1 * np.count_nonzero(core))
    if spots != 1 or border.max() > 0.3 * psf.max() or 2 * width_px(psf) > min(psf.shape[-2:]):
        raise InputError(
            f"The PSF {path} does not fit its image: it must be one bright spot that fades out "
            "well before the edges."
        )
    centre = np.array(ndimage.center_of_mass(core))
    reach = np.maximum(centre, psf.shape - centre - 1) / steps
    reach[-2:] = min(reach[-2:].max(), max(frames.shape[-2:]))
    reach[:-2] = np.minimum(reach[:-2], frames.shape[1:-2])
    axes = (
        np.arange(-r, r + 1) * s + c
        for r, s, c in zip(reach.astype(int), steps, centre, strict=True)
    )
    at = np.meshgrid(*axes, indexing="ij")
    # Light cannot be negative, and the saturation laws are not defined there.
    psf = np.maximum(ndimage.map_coordinates(psf, at, order=3, mode="grid-constant"), 0)
    if width_px(psf) < 1.2:
        warnings.append(f"The PSF {path} is a single pixel wide. Is it really a PSF?")
    return np.asarray(psf / psf.max())


def _require_smaller(path: Path, shape: tuple[int, ...], frames: Array) -> None:
    # One pixel more is allowed, since a centred PSF is often made with an odd size.
    if any(side > limit + 1 for side, limit in zip(shape, frames.shape[-2:], strict=True)):
        raise InputError(
            f"The PSF {path} does not fit: it is {shape[0]} × {shape[1]} pixels, larger than the "
            f"{frames.shape[-2]} × {frames.shape[-1]} images. Crop it around its centre."
        )
