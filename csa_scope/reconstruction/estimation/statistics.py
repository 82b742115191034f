"""The first look at a stack: its noise, its band, and each frame's shift and brightness."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.optics.psf import pixel_offsets, width_px
from csa_scope.reconstruction.blur import Blur, Grid, Sampling, squared
from csa_scope.reconstruction.estimation.measurement import (
    FINE_WIDTH_PX,
    Layer,
    Measurement,
    Window,
    per_frame,
)
from csa_scope.reconstruction.estimation.noise import Noise, noise_level, shot_share
from csa_scope.reconstruction.estimation.registration import Alignment, align
from csa_scope.reconstruction.spectrum import Band, Rings, windowed_spectra

SHIFT_ALLOWANCE_PX = 4
_HALF_BAND = 0.18
"""Cycles per pixel. Frames with no signal above it are solved on every second pixel."""
_HAZE_WIDTHS = 0.6
"""The σ of the blur of haze, in PSF widths."""


@dataclass(frozen=True)
class Statistics:
    """A stack's noise, band and registration, and its frames scaled to noise of variance 1."""

    measurement: Measurement
    window: Window | None
    """The part of the field that was looked at, if not all of it."""
    reference: int
    sigma: Array
    """Each frame's root-mean-square noise."""
    unit: float
    """Turns an object that `blur` acts on into the caller's units."""
    shot_share: float
    noise: Noise
    alignment: Alignment
    padding: Array
    frames: Array
    """The window's frames on `blur`'s data grid, without their offset, over their noise."""
    blur: Blur
    band: Band

    @property
    def cutoff(self) -> float | None:
        """Cycles per pixel at which the signal sinks into the noise."""
        return self.band.cutoff / self.blur.sampling.step if self.band.cutoff else None

    @cached_property
    def width_px(self) -> float:
        """Of the reference's PSF."""
        return width_px(self.measurement.psfs[self.reference])

    @property
    def coarse_step(self) -> int:
        """How many pixels one sample can stand for without a loss of signal."""
        step = max(round(0.55 / (self.cutoff or 1)), round(self.width_px / FINE_WIDTH_PX))
        return max(min(step, int(self.measurement.psf_width_px / 2)), 1)

    @property
    def can_compare(self) -> bool:
        """Whether the frames can show how they differ."""
        return bool(self.cutoff) and self.measurement.can_compare

    def haze(self, weight: float) -> Layer:
        """Make a layer so far from the focus that it does not saturate, and is a Gaussian blur."""
        sigma_px = _HAZE_WIDTHS * self.width_px
        y, x = pixel_offsets(round(3.5 * sigma_px))
        blur = np.exp(-(y * y + x * x) / (2 * sigma_px**2))
        psfs = np.multiply.outer(self.measurement.unsaturated, blur / blur.sum())
        return Layer(psfs.astype(np.float32), weight)

    def whitened(self, part: Measurement, sampling: Sampling) -> Array:
        """Prepare any part of the field as `frames` was prepared."""
        frames = (part.frames - np.float32(self.noise.offset)) / per_frame(self.sigma, part.frames)
        _fill_unusable(frames, part.unusable)
        return _reduced(frames, sampling)

    def blur_on(self, sampling: Sampling, psfs: Array | None = None) -> Blur:
        """Build the forward operator on any grid, with the measurement's PSFs or with others."""
        otfs = sampling.transfer(self.measurement.psfs if psfs is None else psfs)
        return _placed(otfs * per_frame(self.unit / self.sigma, otfs), sampling, self.alignment)


def measure(measurement: Measurement, window: Window | None = None) -> Statistics:
    """Measure a stack's noise, band, shifts and gains, within `window` if there is one."""
    part, psfs, reference = measurement.within(window), measurement.psfs, measurement.reference
    dark_level, unusable = part.dark_level or 0.0, part.unusable
    masks = [None if unusable is None else unusable[i] for i in range(len(psfs))]
    frames, sigma = _whitened(part.frames, masks, dark_level, measurement.is_coarse)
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
    _fill_unusable(frames, unusable)

    padding = _padding(psfs[reference])
    is_whole = measurement.unusable is None or not measurement.unusable.any()
    step = _step(frames, reference) if is_whole else 1
    sampling = Sampling.around(
        frames.shape[1:], padding + SHIFT_ALLOWANCE_PX, step, _elongation(psfs[reference])
    )
    small = _reduced(frames, sampling)
    rings, spectra = Rings(sampling.data), windowed_spectra(small, sampling.data)
    otfs = sampling.transfer(psfs)
    otfs *= per_frame(scales, otfs)
    # A PSF with negative lobes has no brightness to match, nor has a calibrated thick sample.
    is_matched = part.match_brightness and not (part.layers and part.given)
    alignment = align(
        small,
        spectra,
        otfs,
        rings,
        reference,
        np.where(is_matched & (sums > 0.5 * masses * scales), sums, 0),
        step / sigma if part.dark_level is None else None,
        part.register,
        sampling.steps,
    )
    blur = _placed(otfs, sampling, alignment)
    light = frames[reference] - np.float32(alignment.offset / sigma[reference])
    shot = shot_share(light, masks[reference], measurement.is_coarse)
    noise = Noise(
        gain=float(shot * sigma[reference] / max(np.maximum(light, 0).mean(), 1e-20)),
        offset=dark_level + alignment.offset,
        read_noise=float(np.sqrt(1 - shot) * sigma[reference]),
    )
    small -= per_frame(alignment.offset * step / sigma, small)
    band = Band.measure(rings, spectra, blur)
    return Statistics(
        measurement,
        window,
        reference,
        sigma,
        unit,
        shot,
        noise,
        alignment,
        padding,
        small,
        blur,
        band,
    )


def _flat(stack: Array) -> Array:
    return stack.reshape(len(stack), -1)


def _reduced(frames: Array, sampling: Sampling) -> Array:
    return np.array([sampling.reduce(frame) for frame in frames]) if sampling.step > 1 else frames


def _whitened(
    frames: Array, masks: list[Array | None], dark_level: float, is_coarse: bool
) -> tuple[Array, Array]:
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
        level = max(noise_level(whitened[index], mask, is_coarse), 1e-4) if peaks[index] else 1.0
        whitened[index] /= level
        sigma[index] = peak * level
    return whitened, sigma


def _fill_unusable(frames: Array, unusable: Array | None) -> None:
    """Stand-ins from the most complete frame, for the analysis. The solver gives them no weight."""
    if unusable is None or not unusable.any():
        return
    counts = _flat(unusable).sum(axis=1)
    best = min(range(len(frames)), key=lambda index: (counts[index], -frames[index].mean()))
    model = ndimage.gaussian_filter(frames[best], 1.5, axes=(-2, -1))
    for frame, mask in zip(frames, unusable, strict=True):
        if mask.any() and (rim := ndimage.maximum_filter(mask, 5) & ~mask).any():
            ratio = frame[rim].sum() / max(model[rim].sum(), 1e-20)
            frame[mask] = np.maximum(frame[mask], ratio * model[mask])


def _padding(psf: Array) -> Array:
    """Room for the object beyond both edges: twice the width that holds most of the PSF.

    A volume gets that width once, since its room costs far more.
    """
    widths = []
    for axis, side in enumerate(psf.shape):
        profile = _flat(np.abs(np.moveaxis(psf, axis, 0))).sum(axis=1)
        within = np.cumsum(np.bincount(np.abs(np.arange(side) - side // 2), profile))
        widths.append((4 if psf.ndim == 2 else 2) * np.searchsorted(within, 0.88 * within[-1]) + 2)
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


def _placed(otfs: Array, sampling: Sampling, alignment: Alignment) -> Blur:
    placed = otfs * per_frame(alignment.gains, otfs)
    for index, shift in enumerate(alignment.shifts_px):
        if shift.any():
            placed[index] = sampling.data.shifted(placed[index], shift / sampling.steps)
    return Blur(sampling, placed)
