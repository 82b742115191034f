"""PSFs from users' files."""

import math
from pathlib import Path

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.optics.psf import fwhm_px, width_px
from csa_scope.reconstruction.inputs.checks import as_stack
from csa_scope.storage.external.formats.axes import depth_axis
from csa_scope.storage.external.formats.base import Scale
from csa_scope.storage.external.images import Image, read_image


def read_psfs(path: Path, frames: Array, scale: Scale, warnings: list[str]) -> Array:
    """One PSF for each frame, without background, and centred as a set.

    Their shifts against each other stay, since those are real in an array detector.
    """
    image = _read(path, warnings)
    psfs = image.pixels[None] if image.pixels.ndim == 2 else image.pixels
    if psfs.ndim != frames.ndim:
        axes = "levels × z × y × x" if frames.ndim == 4 else "levels × y × x"
        raise InputError(f"The PSFs in {path} have the sizes {image.sizes}, and not {axes}.")
    if psfs.ndim == 4 and next(iter(image.sizes)) == depth_axis(image.sizes):  # as in ImageJ
        psfs = psfs.swapaxes(0, 1)
    psfs, own = as_stack(psfs, f"PSFs in {path}"), image.scale
    if not np.allclose(_steps(scale, own)[1:], 1, rtol=0.02):
        raise InputError(
            f"The PSFs in {path} have {_worded(own)} nm pixels, but the images {_worded(scale)} "
            "nm. Resample the PSFs."
        )
    _require_smaller(path, psfs.shape[-2:], frames)
    psfs = _mended(psfs, path, warnings)
    middle = np.array(psfs.shape[1:]) // 2
    offsets = np.array([_centre(np.abs(psf)) - middle for psf in psfs if psf.any()])
    is_aside = (offsets.min(axis=0) > 1) | (offsets.max(axis=0) < -1)
    if not (shift := np.rint(offsets.mean(axis=0) * is_aside).astype(int)).any():
        return psfs
    warnings.append(
        f"The PSFs in {path} lie off centre, by {shift[-1]} pixels in x and {shift[-2]} in y"
        + f", and by {shift[0]} planes" * (psfs.ndim == 4)
        + ". They were centred together."
    )
    return np.pad(psfs, [(0, 0), *((max(-2 * n, 0), max(2 * n, 0)) for n in shift)])


def read_psf(
    path: Path, frames: Array, scale: Scale, warnings: list[str]
) -> tuple[Array, float | None]:
    """The unsaturated PSF: centred, without background, on the frames' grid, with peak 1.

    Also returns its FWHM in nm, if the file's own pixels are known and fine enough to show it.
    A size that the file or the frames lack is taken to be the other's.
    """
    image = _read(path, warnings)
    if image.pixels.ndim > frames.ndim - 1:
        raise InputError(
            f"The PSF {path} has {math.prod(image.pixels.shape[:-2])} planes. Give ‹psf› the one "
            "in focus, or use ‹psfs› for one PSF per image."
        )
    if image.pixels.ndim < frames.ndim - 1:
        raise InputError(
            f"For a volume, ‹psf› must be a z-stack of one bead, and {path} is a plane."
        )
    psf = _mended(as_stack(image.pixels[None], f"PSF values in {path}"), path, warnings)[0]
    steps = _steps(scale, image.scale)[-psf.ndim :]
    if math.isclose(steps[-1], 1, rel_tol=0.01):  # otherwise it is cut to size as it is resampled
        _require_smaller(path, psf.shape[-2:], frames)
    core = np.maximum(psf - psf.max() / 2, 0)
    regions, _ = ndimage.label(core)
    spots = np.count_nonzero(np.bincount(regions.ravel())[1:] > 0.1 * np.count_nonzero(core))
    if spots != 1 or _ring(psf).max() > 0.3 * psf.max() or 2 * width_px(psf) > min(psf.shape[-2:]):
        raise InputError(
            f"The PSF {path} does not fit its image: it must be one bright spot that fades out "
            "well before the edges."
        )
    own, width = image.scale, fwhm_px(psf)
    fwhm_nm = width * own.x_nm * math.sqrt(own.aspect) if own.x_nm and width >= 2 else None
    psf = resampled(psf.astype(float), _centre(psf), steps, frames.shape[1:])
    if width_px(psf) < 1.2 and not fwhm_nm:
        warnings.append(f"The PSF {path} is a single pixel wide. Is it really a PSF?")
    return psf, fwhm_nm


def resampled(psf: Array, centre: Array, steps: Array, shape: tuple[int, ...]) -> Array:
    """Sample a PSF around its centre, every `steps` of its own pixels, for frames of this shape."""
    reach = np.maximum(centre, psf.shape - centre - 1) / steps
    reach[-2:] = min(reach[-2:].max(), max(shape[-2:]))
    reach[:-2] = np.minimum(reach[:-2], shape[:-2])
    axes = (
        np.arange(-r, r + 1) * s + c
        for r, s, c in zip(reach.astype(int), steps, centre, strict=True)
    )
    at = np.meshgrid(*axes, indexing="ij")
    # Light cannot be negative, and the saturation laws are not defined there.
    psf = np.maximum(ndimage.map_coordinates(psf, at, order=3, mode="grid-constant"), 0)
    return np.asarray(psf / psf.max())


def _read(path: Path, warnings: list[str]) -> Image:
    """The image. Its notes join the warnings, but not those on settings that are the frames'."""
    image = read_image(path)
    warnings += [n for n in image.notes if "‹wavelength_nm›" not in n and "‹pixel_nm›" not in n]
    return image


def _steps(wanted: Scale, own: Scale) -> Array:
    """The frames' z step, pixel height and pixel width, in those of a PSF's file."""
    across = wanted.x_nm / own.x_nm if wanted.x_nm and own.x_nm else 1.0
    down = across * wanted.aspect / own.aspect if own.x_nm else 1.0
    return np.array([wanted.z_nm / own.z_nm if wanted.z_nm and own.z_nm else 1.0, down, across])


def _worded(scale: Scale) -> str:
    width = "square" if scale.x_nm is None else f"{scale.x_nm:g}"
    return width if scale.aspect == 1 else f"{width} × {scale.y_nm:g}"


def _mended(psfs: Array, path: Path, warnings: list[str]) -> Array:
    """PSFs without their background, and whole if they were stored around a corner, for an FFT."""
    total = np.abs(psfs - np.median(psfs)).sum(axis=0)
    peak = np.unravel_index(total.argmax(), total.shape)
    wrapped = [
        axis + 1
        for axis, side in enumerate(total.shape)
        if side > 4
        and peak[axis] in (0, side - 1)
        and min(total.take(0, axis).max(), total.take(-1, axis).max()) > 0.1 * total.max()
        and total.take(side // 2, axis).max() < 0.1 * total.max()
    ]
    if wrapped:
        psfs = np.fft.fftshift(psfs, wrapped)
        warnings.append(f"{path} has its PSF's centre in a corner. It was moved to the middle.")
    levels = np.array([_background(psf) for psf in psfs], np.float32)
    if levels.any():
        level = levels[np.abs(levels).argmax()]
        warnings.append(f"A background of {level:.4g} was subtracted from the PSF {path}.")
    return np.asarray(psfs - levels.reshape(-1, *[1] * (psfs.ndim - 1)))


def _background(psf: Array) -> float:
    """The level at the border, unless that is the PSF's own light."""
    if min(psf.shape[-2:]) < 7:
        return 0.0
    level, further_in = (float(np.median(_ring(psf, depth))) for depth in (0, 1))
    # Airy rings reach the border too, but they are faint and dip to zero. A skirt still slopes.
    is_flat = abs(further_in - level) < 0.1 * abs(level) + _ring(psf).std() / 4
    is_lifted = level < 0 or 0.3 * level < psf.min() <= level < 0.9 * psf.max()
    return level if is_flat and is_lifted and abs(level) > 0.005 * psf.max() else 0.0


def _ring(psf: Array, depth: int = 0) -> Array:
    return np.concatenate([psf.take([depth, -1 - depth], axis).ravel() for axis in (-2, -1)])


def _centre(psf: Array) -> Array:
    return np.array(ndimage.center_of_mass(np.maximum(psf - psf.max() / 2, 0)))


def _require_smaller(path: Path, shape: tuple[int, ...], frames: Array) -> None:
    # One pixel more is allowed, since a centred PSF is often made with an odd size.
    if any(side > limit + 1 for side, limit in zip(shape, frames.shape[-2:], strict=True)):
        raise InputError(
            f"The PSF {path} does not fit: it is {shape[0]} × {shape[1]} pixels, larger than the "
            f"{frames.shape[-2]} × {frames.shape[-1]} images. Crop it around its centre."
        )
