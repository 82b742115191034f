"""From frames and PSFs to a small, well-scaled least-squares problem, with all choices made."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.optics.psf import width_px
from csa_scope.reconstruction.blur import Blur, Grid, Sampling, squared
from csa_scope.reconstruction.estimation.noise import Noise, noise_level, shot_share
from csa_scope.reconstruction.estimation.registration import Alignment, align
from csa_scope.reconstruction.solver.curvature import curvature_spectra
from csa_scope.reconstruction.solver.mixing import mixing_matrix
from csa_scope.reconstruction.solver.smoothness import Smoothness
from csa_scope.reconstruction.spectrum import Band, Rings, windowed_spectra

_SHIFT_ALLOWANCE_PX = 4
_HALF_BAND = 0.18


@dataclass(frozen=True)
class Mixing:
    """How frames become virtual ones."""

    psfs: Array
    dark_level: float
    sigma: Array
    matrix: Array
    apart: Array
    padding: Array


@dataclass(frozen=True)
class Problem:
    """A few virtual frames whose noise has a mean variance of 1."""

    blur: Blur
    frames: Array
    usable: Array | None
    """Which pixels of which virtual frame count, if not all."""
    shot_share: float
    smoothness: Smoothness
    cutoff: float | None
    """In cycles per pixel."""
    unit: float
    """Turns the solution into the caller's units."""
    reference: int
    alignment: Alignment
    noise: Noise
    mixing: Mixing

    def on(self, frames: Array, clipped: Array | None) -> "Problem":
        """The same analysis applied to another part of the field."""
        mixing = self.mixing
        frames = (frames - np.float32(mixing.dark_level)) / _column(mixing.sigma, frames)
        if clipped is not None and mixing.apart.any():
            _fill_clipped(frames, _masks(clipped, mixing.apart))
        sampling = Sampling.around(frames.shape[1:], mixing.padding, self.blur.sampling.step)
        otfs = _scaled(sampling.transfer(mixing.psfs), self.unit / mixing.sigma)
        otfs = np.tensordot(mixing.matrix, _placed(otfs, sampling, self.alignment), 1)
        small = (
            np.array([sampling.reduce(frame) for frame in frames]) if sampling.step > 1 else frames
        )
        virtual, usable = _virtual(small, clipped, mixing, self.alignment.offset * sampling.step)
        return replace(self, blur=Blur(sampling, otfs), frames=virtual, usable=usable)


def prepare(
    frames: Array,
    psfs: Array,
    clipped: Array | None = None,
    reference: int | None = None,
    dark_level: float | None = None,
    register: bool = True,
    match_brightness: bool = True,
    window: tuple[slice, slice] | None = None,
) -> Problem:
    """With a `window` in y and x, the problem of that part alone."""
    apart = np.array([clipped is not None and clipped[i].any() for i in range(len(frames))])
    if window:
        frames, clipped = frames[..., *window], None if clipped is None else clipped[..., *window]
    masks = _masks(clipped, apart)
    frames, sigma = _whitened(frames, masks, dark_level or 0.0)
    if reference is None:
        # The strongest signal, as the top level of a saturated stack has, unless it is far noisier.
        snr = _flat(frames)[:, ::3].var(axis=1) - 1
        reference = int(
            np.where(snr >= min(snr.max() / 4, snr.max()), snr * sigma**2, -np.inf).argmax()
        )
    masses = np.array([np.abs(psf).sum(dtype=float) for psf in psfs])
    unit = 1 / float(np.linalg.norm(masses / sigma))
    scales = unit / sigma
    sums = _flat(psfs).sum(axis=1) * scales
    if apart.any():
        _fill_clipped(frames, masks)

    padding = _padding(psfs[reference])
    step = 1 if apart.any() else _step(frames, reference)
    sampling = Sampling.around(
        frames.shape[1:],
        padding + _SHIFT_ALLOWANCE_PX,
        step,
        elongation := _elongation(psfs[reference]),
    )
    small = np.array([sampling.reduce(frame) for frame in frames]) if step > 1 else frames
    rings, spectra = Rings(sampling.data), windowed_spectra(small, sampling.data)
    otfs = _scaled(sampling.transfer(psfs), scales)
    alignment = align(
        small,
        spectra,
        otfs,
        rings,
        reference,
        # A PSF with negative lobes has no brightness to match.
        np.where(match_brightness & (sums > 0.5 * masses * scales), sums, 0),
        step / sigma if dark_level is None else None,
        register,
        sampling.steps,
    )
    blur = Blur(sampling, _placed(otfs, sampling, alignment))
    band = Band.measure(rings, spectra, blur)
    curvature = sampling.low(np.add(*curvature_spectra(sampling.grid)))
    smoothness = Smoothness.measure(band, curvature)
    mix = mixing_matrix(blur, smoothness.matched * curvature, apart)

    travel = np.ceil(np.ptp(alignment.shifts_px, axis=0)).astype(int)
    padding += travel if travel.max() > _SHIFT_ALLOWANCE_PX else _SHIFT_ALLOWANCE_PX
    if travel.max() > _SHIFT_ALLOWANCE_PX:
        sampling = Sampling.around(frames.shape[1:], padding, step, elongation)
        blur = Blur(
            sampling, _placed(_scaled(sampling.transfer(psfs), scales), sampling, alignment)
        )
    mixing = Mixing(psfs, dark_level or 0.0, sigma, mix, apart, padding)
    virtual, usable = _virtual(small, clipped, mixing, alignment.offset * step)
    light = frames[reference] - np.float32(alignment.offset / sigma[reference])
    shot = shot_share(light, masks[reference])
    noise = Noise(
        gain=float(shot * sigma[reference] / max(np.maximum(light, 0).mean(), 1e-20)),
        offset=(dark_level or 0.0) + alignment.offset,
        read_noise=float(np.sqrt(1 - shot) * sigma[reference]),
    )
    return Problem(
        Blur(sampling, np.tensordot(mix, blur.otfs, 1)),
        virtual,
        usable,
        shot,
        smoothness,
        band.cutoff / step if band.cutoff else None,
        unit,
        reference,
        alignment,
        noise,
        mixing,
    )


def _masks(clipped: Array | None, apart: Array) -> list[Array | None]:
    return [clipped[i] if clipped is not None and own else None for i, own in enumerate(apart)]


def _virtual(
    small: Array, clipped: Array | None, mixing: Mixing, offset: float
) -> tuple[Array, Array | None]:
    """The virtual frames, and which of their pixels count."""
    virtual = np.tensordot(mixing.matrix, small, 1)
    virtual -= _column(mixing.matrix @ (offset / mixing.sigma), virtual)
    if clipped is None or not mixing.apart.any():
        return virtual, None
    usable = np.ones(virtual.shape, bool)
    usable[-mixing.apart.sum() :] = ~clipped[mixing.apart]
    return virtual, usable


def _flat(stack: Array) -> Array:
    return stack.reshape(len(stack), -1)


def _column(values: Array, like: Array) -> Array:
    return values.astype(np.float32).reshape(-1, *[1] * (like.ndim - 1))


def _scaled(stack: Array, scales: Array) -> Array:
    return np.asarray(stack * _column(scales, stack))


def _whitened(frames: Array, masks: list[Array | None], dark_level: float) -> tuple[Array, Array]:
    """Each frame over its noise, and that noise."""
    whitened, sigma = np.empty(frames.shape, frames.dtype), np.empty(len(frames))
    peaks = np.maximum(
        _flat(frames).max(axis=1) - dark_level, dark_level - _flat(frames).min(axis=1)
    )
    for index, (frame, mask) in enumerate(zip(frames, masks, strict=True)):
        peak = float(peaks[index] or peaks.max() or 1)
        np.subtract(frame, dark_level, out=whitened[index])
        whitened[index] /= peak
        # Noise-free data still have rounding errors, and a blank frame must not get all the weight.
        level = max(noise_level(whitened[index], mask), 1e-4) if peaks[index] else 1.0
        whitened[index] /= level
        sigma[index] = peak * level
    return whitened, sigma


def _fill_clipped(frames: Array, masks: list[Array | None]) -> None:
    """Stand-ins from the least clipped frame, for the analysis. The solver gives them no weight."""
    counts = [0 if mask is None else mask.sum() for mask in masks]
    best = min(range(len(frames)), key=lambda index: (counts[index], -frames[index].mean()))
    model = ndimage.gaussian_filter(frames[best], 1.5, axes=(-2, -1))
    for frame, mask in zip(frames, masks, strict=True):
        if mask is not None and (rim := ndimage.maximum_filter(mask, 5) & ~mask).any():
            ratio = frame[rim].sum() / max(model[rim].sum(), 1e-20)
            frame[mask] = np.maximum(frame[mask], ratio * model[mask])


def _padding(psf: Array) -> Array:
    """Room for the object beyond both edges: twice the width that holds most of the PSF."""
    widths = []
    for axis, side in enumerate(psf.shape):
        profile = _flat(np.abs(np.moveaxis(psf, axis, 0))).sum(axis=1)
        within = np.cumsum(np.bincount(np.abs(np.arange(side) - side // 2), profile))
        widths.append(4 * np.searchsorted(within, 0.88 * within[-1]) + 2)
    return np.array(widths)


def _elongation(psf: Array) -> float:
    if psf.ndim == 2:
        return 1.0
    peaks = np.abs(psf).max(axis=(1, 2))
    return float(peaks.sum() / peaks.max()) / width_px(psf)


def _step(frames: Array, reference: int) -> int:
    """2 if the signal ends well below half the band, in the best frame and in the sum of all."""
    if frames.ndim > 3 or min(frames.shape[1:]) < 64:
        return 1
    weights = _flat(frames)[:, ::7].std(axis=1)
    summed = np.tensordot(weights / max(np.linalg.norm(weights), 1e-20), frames, 1)
    grid = Grid.around(frames.shape[1:], (0, 0))
    rings = Rings(grid)
    for spectrum in windowed_spectra(np.array([frames[reference], summed]), grid):
        snr = rings.excess(rings.mean(squared(spectrum[None])), 1.0)
        if (snr[(rings.frequencies > _HALF_BAND) & (rings.frequencies < 0.5)] > 1).any():
            return 1
    return 2


def _placed(otfs: Array, sampling: Sampling, alignment: Alignment) -> Array:
    placed = _scaled(otfs, alignment.gains)
    for index, shift in enumerate(alignment.shifts_px):
        if shift.any():
            placed[index] = sampling.data.shifted(placed[index], shift / sampling.steps)
    return placed
