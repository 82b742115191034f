"""Joint deconvolution of several images of one object, each with its own PSF."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.reconstruction import admm, checks
from csa_scope.reconstruction.mixing import mixing_matrix
from csa_scope.reconstruction.noise import noise_levels, pixel_weights
from csa_scope.reconstruction.operator import Blur, Grid
from csa_scope.reconstruction.prior import contrast, smoothness_weight
from csa_scope.reconstruction.registration import Registration, brightness
from csa_scope.reconstruction.spectrum import Band, Rings, windowed_spectra

MAX_ITERATIONS = 200
_SHIFT_ALLOWANCE_PX = 4


@dataclass(frozen=True)
class Deconvolution:
    image: Array
    """Float32, on the frames' grid. Blurred with the reference PSF it gives the reference frame."""
    reference: int
    """The frame that the image is aligned with."""
    shifts_px: Array
    """How far each frame's content lies from the reference's, as (y, x) or (z, y, x)."""
    gains: Array
    """Each frame's brightness over what its PSF predicts from the reference."""
    resolution_px: float | None
    """The finest period at which the frames together still hold more signal than noise."""
    iterations: int
    warnings: tuple[str, ...]


def deconvolve(
    images: ArrayLike,
    psfs: ArrayLike,
    *,
    strength: float = 1.0,
    reference: int | None = None,
    register: bool = True,
    match_brightness: bool = True,
    progress: Callable[[int, Array], None] | None = None,
) -> Deconvolution:
    """Find the non-negative object that best explains M images, given their M PSFs.

    Args:
        images: M × Y × X, or M × Z × Y × X, with zero meaning no light.
        psfs: M × y × x, or M × z × y × x, centred on index n // 2 of each axis.
        strength: Multiplies the smoothing chosen from the data.
        reference: The image that the result is aligned with; by default the clearest.
        register: Measure and allow for shifts between the images.
        match_brightness: Scale each PSF to its image's brightness, which allows for bleaching
            and for PSFs that were normalised one by one.
        progress: Called now and then with the iteration and an unscaled preview. An exception
            from it ends the work.
    """
    frames, kernels = checks.as_stack(images, "images"), checks.as_stack(psfs, "PSFs")
    checks.require_matching(frames, kernels)
    if not (math.isfinite(strength) and strength > 0):
        raise InputError(f"The strength must be a positive number, not {strength}.")
    if reference is not None and not 0 <= reference < len(frames):
        raise InputError(f"The reference must be an image from 0 to {len(frames) - 1}.")

    # From here on each frame has noise of variance 1, and its PSF is scaled along with it.
    frame_scale, kernel_scale = float(np.abs(frames).max()), float(np.abs(kernels).max())
    frames = frames / np.float32(frame_scale)
    sigma = np.expand_dims(noise_levels(frames), tuple(range(1, frames.ndim)))
    frames /= sigma
    kernels = kernels / np.float32(kernel_scale) / sigma
    norm = float(np.linalg.norm(np.abs(kernels).reshape(len(kernels), -1).sum(axis=1)))
    kernels /= norm
    if reference is None:
        reference = int(frames.reshape(len(frames), -1).var(axis=1).argmax())

    padding = _padding(kernels[reference])
    grid = Grid.around(frames.shape[1:], [p + _SHIFT_ALLOWANCE_PX for p in padding])
    rings, otfs, spectra = Rings(grid), grid.transfer(kernels), windowed_spectra(frames, grid)
    warnings: list[str] = []
    gains, shifts = np.ones(len(frames)), np.zeros((len(frames), frames.ndim - 1))
    if match_brightness:
        gains = _gains(frames, kernels, grid, shifts, reference)
    if register and len(frames) > 1:
        shifts = _shifts(frames, rings, spectra, _placed(otfs, grid, gains), reference, warnings)
        if match_brightness:
            gains = _gains(frames, kernels, grid, shifts, reference)
    blur = Blur(grid, _placed(otfs, grid, gains, shifts))
    band = Band.measure(rings, spectra, blur)
    del spectra, otfs

    if (travel := np.ptp(shifts, axis=0)).max() > _SHIFT_ALLOWANCE_PX:
        grid = Grid.around(grid.frame, np.ceil(padding + travel).astype(int).tolist())
        blur = Blur(grid, _placed(grid.transfer(kernels), grid, gains, shifts))
    brightest = np.tensordot(np.abs(blur.otfs.reshape(len(frames), -1)[:, 0]), frames, 1)
    # In a sparse image positivity does much of the penalty's work.
    weight = strength * smoothness_weight(band) * 0.7 / (1 + 4 * min(contrast(brightest), 1.5) ** 2)
    penalty = weight * grid.laplacian**2
    mix = mixing_matrix(blur, penalty)
    blur = Blur(grid, np.tensordot(mix, blur.otfs, 1))
    estimate, iterations = admm.solve(
        blur,
        np.tensordot(mix, frames, 1),
        pixel_weights(brightest),
        penalty,
        2 * _crossover(blur.power, penalty),
        tolerance=7e-4,
        max_iterations=MAX_ITERATIONS,
        progress=progress,
    )
    image = grid.crop(estimate) * np.float32(frame_scale / kernel_scale / norm)
    if band.cutoff is None:
        warnings.append("The images show no structure above their noise.")
    resolution_px = 1 / band.cutoff if band.cutoff else None
    return Deconvolution(
        image, reference, shifts, gains, resolution_px, iterations, tuple(warnings)
    )


def _padding(psf: Array) -> Array:
    """Room for the object beyond both edges: the width that holds most of the PSF, per axis."""
    widths = []
    for axis, side in enumerate(psf.shape):
        profile = np.abs(np.moveaxis(psf, axis, 0)).reshape(side, -1).sum(axis=1)
        within = np.cumsum(np.bincount(np.abs(np.arange(side) - side // 2), profile))
        widths.append(4 * np.searchsorted(within, 0.85 * within[-1]) + 2)
    return np.array(widths)


def _placed(otfs: Array, grid: Grid, gains: Array, shifts: Array | None = None) -> Array:
    placed = otfs * np.expand_dims(gains.astype(np.float32), grid.axes)
    for index, shift in enumerate(() if shifts is None else shifts):
        if shift.any():
            placed[index] = grid.shifted(placed[index], shift)
    return np.asarray(placed)


def _gains(frames: Array, kernels: Array, grid: Grid, shifts: Array, reference: int) -> Array:
    flat = kernels.reshape(len(kernels), -1)
    sums, means = flat.sum(axis=1), brightness(frames, grid, shifts)
    # A PSF with negative lobes, or a frame lost in its noise, has no brightness to match.
    usable = (sums > 0.5 * np.abs(flat).sum(axis=1)) & (means > 20 / np.sqrt(frames[0].size))
    if not usable[reference]:
        return np.ones(len(frames))
    ratios = np.divide(means, sums, out=np.ones(len(frames)), where=usable)
    return np.where(usable, ratios / ratios[reference], 1)


def _shifts(
    frames: Array, rings: Rings, spectra: Array, otfs: Array, reference: int, warnings: list[str]
) -> Array:
    registration = Registration(rings, frames[reference], spectra[reference], otfs[reference])
    shifts = np.zeros((len(frames), frames.ndim - 1))
    unclear = []
    for index in set(range(len(frames))) - {reference}:
        shift = registration.shift_px(spectra[index], otfs[index])
        if shift is None:
            unclear.append(str(index + 1))
        else:
            shifts[index] = shift
    if unclear:
        warnings.append(
            f"Frame {', '.join(unclear)} of {len(frames)} has too little in common with the "
            "others to be registered, and is taken as unshifted."
        )
    return shifts


def _crossover(power: Array, penalty: Array) -> float:
    """The curvature of the cost where data and penalty weigh the same, which ADMM likes best."""
    balance = power * penalty / (power + penalty + 1e-30) ** 2
    return float(np.exp((balance * np.log(penalty + 1e-30)).sum() / balance.sum()))
