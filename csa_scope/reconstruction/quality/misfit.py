"""What the model leaves unexplained, and what that does to the image."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.reconstruction.blur import Grid, squared
from csa_scope.reconstruction.estimation.linear import Linear
from csa_scope.reconstruction.estimation.measurement import Measurement
from csa_scope.reconstruction.estimation.noise import noise_level
from csa_scope.reconstruction.estimation.survey import Survey
from csa_scope.reconstruction.spectrum import windowed_spectra

_SMOOTHING_PX = 2.0
_LEAST_SIDE_PX = 56
"""In a smaller field, what lies beyond the edges cannot be told from a misfit."""
_SUSPECT_SNR = 300
"""Of a frame's bright parts. Few detectors count enough photons for that."""


@dataclass(frozen=True)
class Residuals:
    """The frames less the model's prediction of them."""

    chi_squared: Array
    """For each frame, per pixel: 1 when only noise is left."""
    misfits: Array
    """For each frame: what is left beyond the noise, as a share of its signal."""
    worst: Array
    """The smoothed residual of the worst frame, as a share of its bright parts."""
    overall: float
    """The misfit of all the frames together, each by how much it tells."""

    @classmethod
    def of(cls, measurement: Measurement, padded: Array) -> "Residuals":
        frames, psfs, unusable = measurement.frames, measurement.psfs, measurement.unusable
        assert unusable is not None
        grid = Grid(frames.shape[1:], padded.shape)
        spectrum = grid.transform(padded)
        left = 1 / (4 * np.pi * _SMOOTHING_PX**2)  # of white noise's variance, after smoothing
        least_noise = 1e-4 * float(np.abs(frames).max())
        chi_squared, misfits, shares, worst = [], [], [], (-np.inf, frames[0])
        for frame, psf, mask in zip(frames, psfs, unusable, strict=True):
            predicted = grid.crop(grid.invert(grid.transfer(psf) * spectrum))
            level = max(noise_level(frame, mask, measurement.is_coarse), least_noise)
            residual = np.where(mask, 0, frame - predicted)
            chi_squared.append(float(np.mean(residual**2)) / level**2)
            smooth = ndimage.gaussian_filter(
                residual, _SMOOTHING_PX, mode="constant", axes=(-2, -1)
            )
            excess = float(np.mean(smooth**2)) - 1.5 * left * level**2  # with room for chance
            misfits.append(np.sqrt(max(excess, 0) / max(float(np.mean(frame**2)), 1e-30)))
            shares.append(float(np.mean(predicted**2)) / level**2 + 1e-30)
            relative = smooth / max(float(np.percentile(predicted, 99)), level)
            worst = max(worst, (excess / level**2, relative), key=lambda pair: pair[0])
        overall = math.sqrt(np.average(np.square(misfits), weights=shares))
        return cls(np.array(chi_squared), np.array(misfits), worst[1], overall)


@dataclass(frozen=True)
class ErrorBudget:
    """Relative L2 errors of a plane's solution, from a linear filter that resembles the solver."""

    expected: float
    """From noise and from detail beyond the band, on a perfect rig."""
    added: float
    """From the misfit, if as much of it passes for the object as does not."""
    finest_px: float
    """The period below which the misfit drowns the signal, or the PSFs pass nothing."""
    is_smoothed: bool = False
    """Whether the noise has been filtered out of the finest detail, so that its size is unknown."""

    @classmethod
    def of(cls, survey: Survey, image: Array) -> "ErrorBudget":
        """Work out the errors of `image`, the solution in the survey's window."""
        linear = Linear.at(survey, 1, survey.window)
        for _ in range(2):  # the edges count as misfit until they are mended
            linear = linear.with_mended_edges(10)
        grid, rings, transfer = linear.grid, linear.rings, linear.blur.power
        power = squared(linear.unexplained_spectra) / len(linear.frames)
        # The window favours the middle of the field, whose noise need not be that of the whole.
        white = max(float(np.median(rings.mean(power)[rings.frequencies > 0.3])), 1)
        peak_snr = float(np.percentile(linear.frames, 99.8))
        white = max(white, (0.003 * peak_snr) ** 2)  # nor is any rig so clean
        floor = np.maximum(linear.floor / white - 3 / np.sqrt(rings.counts), 1)
        noise = np.maximum(rings.spread(floor), _streaks(power / white, linear))
        image = image / np.float32(survey.unit)
        detail = rings.spread(rings.mean(squared(windowed_spectra(image[None], grid))))
        snr = np.minimum(rings.spread(linear.signal), 3 * linear.object_power * transfer)
        passed = snr / (1 + snr)
        gain = passed**2 / np.maximum(transfer, 0.3 * rings.spread(rings.mean(transfer)) + 1e-30)
        total = float(np.mean(image**2)) + 1e-30
        expected = math.sqrt(float(np.mean(gain + detail * (1 - passed) ** 2)) / total)
        added = math.sqrt(float(np.mean(gain * (noise - 1))) / total)
        added *= min(grid.frame) >= _LEAST_SIDE_PX
        # The ring correlation of two halves is 1/7 where their sum has this signal-to-noise ratio.
        spoilt = (level := rings.mean(noise)) > 1.3
        lost = (spoilt & (linear.signal < level / 3)) | (
            rings.mean(transfer) < 1e-8 * transfer.max()
        )
        last = np.flatnonzero(lost & (rings.frequencies > (survey.cutoff or 0) / 2))
        # The solver does better than a linear filter on sparse samples, whose errors are large.
        expected = 0.33 * min(expected, 0.35) ** 0.6
        finest_px = 1 / float(rings.frequencies[last[0] if last.size else -1])
        return cls(expected, added, finest_px, peak_snr >= _SUSPECT_SNR and _is_smoothed(linear))


def _is_smoothed(linear: Linear) -> bool:
    """Whether what the frames hold beyond the optical band is anything but white noise."""
    cycles, transfer = linear.rings.frequencies, linear.rings.mean(linear.blur.power)
    edge = cycles[transfer < 1e-6 * transfer.max()].min(initial=0.44)
    power = linear.rings.mean(squared(windowed_spectra(linear.frames, linear.grid)))
    near, far = (np.median(power[np.abs(cycles - at) < 0.03]) for at in (edge + 0.02, 0.46))
    return bool(near > 6 * far or far < 0.03 * len(linear.frames))


def _streaks(power: Array, linear: Linear) -> Array:
    """Noise that runs along rows or columns shows beyond the band, and is as strong inside it."""
    y, x = map(np.abs, linear.grid.frequencies)
    if linear.is_open[y >= 0.3, 0].any():
        return np.ones_like(power)
    rows, columns = power[y >= 0.3].mean(axis=0), power[:, x >= 0.3].mean(axis=1)
    rows, columns = (np.where(p > 1.6, p, 1) for p in (rows, columns))
    return np.asarray(np.maximum.outer(columns, rows))
