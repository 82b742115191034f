"""What the model leaves unexplained, and what that does to the image."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.optics.psf import width_px
from csa_scope.reconstruction.blur import Grid, squared
from csa_scope.reconstruction.estimation.measurement import Measurement
from csa_scope.reconstruction.estimation.model import Model
from csa_scope.reconstruction.estimation.noise import Noise, noise_level
from csa_scope.reconstruction.spectrum import Rings, windowed_spectra

_SMOOTHING_PX = 2.0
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

    @property
    def solved(self) -> float:
        """The solver's own error. It does better than that filter on sparse samples."""
        return float(0.33 * min(self.expected, 0.35) ** 0.6)

    @classmethod
    def of(cls, survey: Model, image: Array) -> "ErrorBudget":
        """Work out the errors of `image`, the solution of the whole field, by its model."""
        linear, stats = survey.linear, survey.stats
        rings, transfer = linear.band.rings, linear.blur.power
        # A pattern may fill only a small part of its ring.
        ratios = linear.residual_power / rings.spread(linear.expected)
        freedom = rings.spread(linear.freedom)
        ratios = ndimage.uniform_filter(ratios, 5, mode="nearest") / (freedom + 3 * freedom**0.5)
        excess = np.maximum(rings.spread(linear.excess), ratios) - 1
        # Bright objects count for less here too.
        small = linear.blur.sampling.reduce(image[..., *linear.part or ()] / np.float32(stats.unit))
        small *= linear.window
        energy = float(np.vdot(small, small)) + 1e-30
        spectrum = linear.grid.transform(small - linear.window * np.vdot(small, linear.window))
        detail = rings.spread(rings.mean(squared(spectrum[None])))
        snr = np.minimum(rings.spread(linear.signal), 3 * linear.object_power * transfer)
        passed = snr / (1 + snr)
        gain = passed**2 / np.maximum(transfer, 0.3 * rings.spread(linear.band.transfer) + 1e-30)
        gain *= float(linear.expected[-1]) / energy
        expected = math.sqrt(gain.mean() + np.mean(detail * (1 - passed) ** 2) / energy + 1e-30)
        # The ring correlation of two halves is 1/7 where their sum has this signal-to-noise ratio.
        is_lost = (linear.excess > 1.2) & (linear.signal < linear.power / 3)
        is_lost |= linear.band.transfer < 1e-8 * transfer.max()
        cycles = rings.frequencies / linear.step
        last = np.flatnonzero(is_lost & (cycles > (stats.cutoff or 0) / 2))
        finest_px = 1 / float(cycles[last[0]]) if last.size else 0.0
        is_smoothed = _is_smoothed(stats.measurement.within(stats.window), stats.reference)
        return cls(expected, math.sqrt(np.mean(gain * excess)), finest_px, is_smoothed)


def relative_noise(measurement: Measurement, noise: Noise) -> float:
    """The noise of a typical focal spot in all frames together, over its light."""
    side = max(round(width_px(measurement.psfs[measurement.reference])), 1)
    light = side**2 * ndimage.uniform_filter(np.abs(measurement.frames.sum(0)), side, axes=(-2, -1))
    typical = float(np.vdot(light, light)) / float(light.sum(dtype=float) + 1e-30)
    read = noise.read_noise**2 * side**2 * len(measurement.frames)
    # A photon sees itself in its own spot.
    return math.sqrt(noise.gain * typical + read) / max(typical - noise.gain, 1e-3 * typical, 1e-30)


def _is_smoothed(part: Measurement, reference: int) -> bool:
    """Whether the frame is too clean to be true, and its finest detail is no white noise."""
    frame, (*_, rows, columns) = part.frames[reference], part.frames.shape
    if np.percentile(frame, 99.8) < _SUSPECT_SNR * noise_level(frame) or part.is_coarse:
        return False
    rings = Rings(Grid((rows, columns), (rows, columns)))
    planes, psf = frame.reshape(-1, rows, columns), part.psfs[reference]
    transfer = rings.mean(squared(rings.grid.transfer(psf.reshape(-1, *psf.shape[-2:]))))
    edge = rings.frequencies[transfer < 1e-6 * transfer.max()].min(initial=0.44)
    power = rings.mean(squared(windowed_spectra(planes, rings.grid))) / len(planes)
    near, far = (
        np.median(power[np.abs(rings.frequencies - at) < 0.04]) for at in (edge + 0.02, 0.46)
    )
    return bool(near > 6 * far or far < 0.03 * (1e-4 * np.abs(frame).max()) ** 2)
