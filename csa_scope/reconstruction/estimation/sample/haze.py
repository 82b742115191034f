"""Out-of-focus haze, and bleaching that varies over the field.

Both show at low frequencies, and either can pass for the other, so they are fitted together.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from csa_scope.arrays import Array
from csa_scope.optics.psf import width_px
from csa_scope.reconstruction.blur import inner, squared
from csa_scope.reconstruction.estimation.corrections import Correction
from csa_scope.reconstruction.estimation.linear import Fault, Linear
from csa_scope.reconstruction.estimation.measurement import Measurement, per_frame
from csa_scope.reconstruction.estimation.survey import Survey

_LEAST_MISFIT, _LEAST_HAZE, _LEAST_UNEVENNESS = 0.004, 0.1, 0.03
_HAZE_BAND = 0.5
"""Cycles per width of the narrowest PSF. Haze has no finer detail."""
_MOST_SAMPLES = 1 << 20


def differs_broadly(linear: Linear, survey: Survey) -> bool:
    """Whether the frames disagree, at the low frequencies, by enough to look for a cause."""
    psfs, rings = survey.measurement.psfs, linear.rings
    width = width_px(psfs[survey.reference])
    if len(psfs) < 2 or not 3 <= width <= min(survey.blur.sampling.grid.frame) / 8:
        return False
    low = rings.frequencies < _HAZE_BAND * linear.blur.sampling.step / width
    # The spectra's window favours the middle of the field, whose noise need not be the whole's.
    floor = linear.floor / np.median(linear.floor[~low])
    excess, signal = (rings.counts[low] @ power[low] for power in (floor - 1, linear.signal))
    least = max(0.3 * rings.counts[low].sum(), _LEAST_MISFIT**2 * signal / (len(psfs) - 1))
    if excess < least and survey.alignment.offset >= 0:  # an even haze looks like a negative one
        return False
    has_lobes = min(psf.sum() / np.abs(psf).sum() for psf in psfs) < 0.9
    return survey.measurement.match_brightness and not (has_lobes or survey.is_periodic)


def without_haze_or_bleaching(survey: Survey, alphas: Array | None) -> Measurement:
    """Subtract the haze, and bring every frame to the bleaching of the reference."""
    measurement, top, sigma = survey.measurement, survey.reference, survey.sigma
    fit, sums = _Fit(survey), measurement.psfs.sum(axis=(1, 2))
    wings = _wings(measurement.psfs) if alphas is None else alphas
    found, can_bleach = None, measurement.order != "lines"  # interleaved levels bleach alike
    # Haze can be told from the sample only if it grows differently from frame to frame.
    if wings.min() > 0 and np.ptp(np.log(wings / sums)) > 0.2:
        levels = (wings / wings[top] * sigma[top] / sigma).astype(np.float32)
        # The survey's gains match the frames' means, haze and all. The calibration's are nearer.
        gains = survey.alignment.gains
        gains = 0 * gains + 1 if alphas is not None and np.abs(np.log(gains)).max() < 1.2 else gains
        hazy_fit = _Fit(replace(survey, alignment=replace(survey.alignment, gains=gains)))
        found = hazy_fit.run(levels, max(-survey.alignment.offset, 0.0))
        if measurement.dark_level is None and (more := hazy_fit.offset(found, levels)):
            found = hazy_fit.run(levels, found.offset + more)
        if can_bleach and found.share > _LEAST_HAZE / 2:
            dose = np.cumsum(sums) / sums.sum()
            found = fit.better(found, hazy_fit.run(levels, found.offset, True, dose[top] - dose), 1)
    if not found or not _LEAST_HAZE < found.share < 1:
        if not can_bleach:
            return measurement
        hazy, even = found, fit.run(None, 0)
        found = fit.better(even, fit.run(None, 0, uneven=True), len(sums) - 1)
        if hazy and hazy.misfit < 0.75 * found.misfit:
            found = even  # haze of unknown level, which must not be hidden as bleaching
    if not (found.share or found.unevenness):
        return measurement

    frames, dark, made = (
        measurement.frames.copy(),
        np.float32(survey.noise.offset + found.offset),
        [],
    )
    if found.share:
        haze = fit.enlarged(found.haze) * np.float32(sigma[top] / fit.step)
        for frame, level in zip(frames, (wings / wings[top]).tolist(), strict=True):
            frame -= level * haze
        measurement = replace(measurement, haze=(wings / wings[top], haze))
        finding = f"Out-of-focus haze made up {found.share:.0%} of the brightest frame"
        made.append(Correction("haze", 100 * found.share, finding))
    if found.unevenness:
        for frame, gain in zip(frames, found.gains, strict=True):
            frame[:] = dark + (frame - dark) * np.exp(-fit.enlarged(gain - gain.mean()))
        finding = f"Bleaching between the frames varied by {found.unevenness:.0%} over the field"
        made.append(Correction("bleaching", 100 * found.unevenness, finding))
    return replace(measurement, dark_level=float(dark)).corrected(*made, frames=frames)


@dataclass(frozen=True)
class _Found:
    gains: Array
    """Levels × y × x: logarithms, relative to the reference."""
    unevenness: float
    """Their RMS over the light, in the frame where that is largest."""
    haze: Array
    share: float
    """The haze's, of the reference."""
    offset: float
    """What was taken from the frames, besides the survey's."""
    misfit: float


class _Fit:
    """Each frame's brightness, over the field or as a whole, with or without haze."""

    def __init__(self, survey: Survey) -> None:
        frames, self._survey = survey.measurement.frames, survey
        width = width_px(survey.measurement.psfs[survey.reference])
        fine = width / 2.6 * min(max(len(frames) / 7, 1), 4) ** 0.5  # many frames need less detail
        self.step = max(round(fine), math.ceil(math.sqrt(frames.size / _MOST_SAMPLES)))
        self._linear = linear = Linear.at(survey, self.step, None)
        narrowest = min(map(width_px, survey.measurement.psfs))
        self._band = linear.rings.frequencies * narrowest / self.step / _HAZE_BAND
        self._bumps = [_bumps(side, 1.5 * width / self.step) for side in linear.grid.frame]
        self._dark = per_frame(self.step / survey.sigma, linear.frames)

    def run(
        self, levels: Array | None, offset: float, uneven: bool = False, dose: Array | None = None
    ) -> _Found:
        """Fit haze of these `levels`. `uneven` gains vary over the field, as any `dose` does."""
        light, top = self._linear.frames - np.float32(offset) * self._dark, self._survey.reference
        linear = Linear.measured(self._linear.blur, light, self._linear.unusable)
        (rows, columns), is_tied = self._bumps, dose is not None
        down, across = (np.ones((side, 1), np.float32) for side in light.shape[1:])
        weights = per_frame(dose, light) if dose is not None else np.float32(1)
        whole = np.zeros((len(light), 1, 1), np.float32)
        local = np.zeros((1 if is_tied else len(light), rows.shape[1], columns.shape[1]), "f4")
        gains, haze = 0 * light, 0 * light[0]
        for attempt in range(3):
            # The haze's levels follow the mean gains. Putting all of it back would oscillate.
            scale = np.exp(-gains.mean(axis=(1, 2), keepdims=True))
            if attempt:
                glow = 0 if levels is None else per_frame(levels, light) * haze
                linear = linear.with_frames(glow * scale + (light - glow) * np.exp(-gains))
            linear.floor = 1 + 1e-5 * linear.signal  # no model is right to a part in a thousand
            if levels is not None:
                scaled = levels * scale.ravel()
                linear.allow_haze(scaled, self._haze_power(linear, scaled, attempt > 0))
            predicted = linear.predicted()
            faults = [Fault(predicted, down, across, whole, 0.3)]
            faults += [Fault(weights * predicted, rows, columns, local, 0.1)] * uneven
            (whole, *more), misfit = linear.fit(faults, 20)
            local = more[0] if more else local
            gains = (whole + weights * (rows @ local @ columns.T) + 0 * light).clip(-2, 2)
            haze = haze if levels is None else linear.grid.crop(linear.haze())
        gains -= gains[top]
        share = float(haze.mean() / max(light[top].mean(), 1e-30))
        if np.minimum(haze, 0).mean() < -haze.mean() / 4:  # so much below zero is not light
            share = 0.0
        unevenness = _unevenness(gains, light) if uneven else 0.0
        return _Found(gains, unevenness, haze, share, offset, misfit)

    def better(self, even: _Found, uneven: _Found, fields: int) -> _Found:
        """Choose the second fit if it gains far more than its extra unknowns would on noise."""
        knots = math.sqrt(fields) * math.prod(bumps.shape[1] for bumps in self._bumps)
        is_sure = even.misfit > uneven.misfit * (1 + 10 * knots / self._linear.frames.size)
        return uneven if is_sure and uneven.unevenness > _LEAST_UNEVENNESS else even

    def offset(self, found: _Found, levels: Array) -> float:
        """What the frames' means still need beside the sample and the haze, if surely anything."""
        dark = self._dark.ravel()
        means = self._linear.frames.mean(axis=(1, 2)) - found.offset * dark
        sample = self._linear.blur.otfs[:, 0, 0].real * np.exp(found.gains.mean(axis=(1, 2)))
        errors = 0.01 * np.abs(means) + 0.05
        weights = np.linalg.pinv(np.c_[sample, levels, dark] / errors[:, None])[2]
        offset = float(weights @ (means / errors))
        return offset if len(means) > 2 and abs(offset) > 3 * np.linalg.norm(weights) else 0.0

    def enlarged(self, image: Array) -> Array:
        """Interpolate from the coarse grid to the frames'."""
        spectrum = fft.dctn(image, norm="ortho") * self.step
        large = fft.idctn(spectrum, s=[side * self.step for side in image.shape], norm="ortho")
        return np.asarray(large[tuple(map(slice, self._survey.measurement.frames.shape[1:]))])

    def _haze_power(self, linear: Linear, levels: Array, measure: bool) -> Array:
        """Generous at first; then what the frames show in its direction beyond the other ones."""
        power = 10 * (linear.signal + 1) * np.exp(-((1.6 * self._band) ** 4))
        if measure:
            otfs, rings, left = linear.blur.otfs, linear.rings, linear.unexplained_spectra
            along = np.tensordot(levels, otfs.conj(), 1) / (linear.blur.power + 1e-30)
            direction = levels[:, None, None] - otfs * along
            size = squared(direction) + 1e-12
            seen = rings.mean(squared(inner(direction, left)[None]) / size)
            rest = (rings.mean(squared(left)) - seen) / max(len(levels) - 2, 1)
            power = 3 * np.maximum(seen - 1.5 * np.maximum(rest, 1), 0) / rings.mean(size)
            power[2:] *= np.cumprod((power[2:] > 0) & (self._band[2:] < 1))
        power[:2] = 1e3 * max(linear.signal[:3].max(), 1)
        return np.asarray(power)


def _bumps(side: int, spacing: float) -> Array:
    """side × n: Gaussians whose sum, with random weights of variance 1, has about that variance."""
    centres = np.linspace(0, side - 1, max(round(side / spacing), 2) + 1)
    bumps = np.exp(-((np.arange(side)[:, None] - centres) ** 2) / (2 * centres[1] ** 2))
    return np.asarray(bumps / np.pi**0.25 * (bumps > 1e-6), np.float32)


def _wings(psfs: Array) -> Array:
    """Each PSF's faint outskirts, which like haze are too weakly lit to saturate."""
    share = psfs.sum(axis=0)
    return np.asarray(psfs[:, share < 0.003 * share.max()].sum(axis=1))


def _unevenness(gains: Array, frames: Array) -> float:
    weights, brightness = np.maximum(frames.sum(axis=0), 0).ravel() + 1e-30, frames.mean((1, 2))
    flat = gains[brightness > 0.15 * brightness.max()].reshape(-1, weights.size)
    flat = flat - (flat @ weights / weights.sum())[:, None]
    return math.sqrt(float((flat**2 @ weights).max(initial=0) / weights.sum()))
