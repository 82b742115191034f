"""From a measured stack to a small, well-scaled least-squares problem."""

from dataclasses import dataclass, replace

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.blur import Blur, Sampling
from csa_scope.reconstruction.estimation.measurement import Measurement, Window
from csa_scope.reconstruction.estimation.statistics import SHIFT_ALLOWANCE_PX, Statistics
from csa_scope.reconstruction.solver.compression import compression_matrix

_OPAQUE = 1e-5
"""Where Σ|Ψ|² is below this share of its peak, no PSF is known well enough to go by."""


@dataclass(frozen=True)
class Scales:
    """The few numbers of a stack that the solver's steps are scaled by."""

    light: float
    """The object's mean."""
    width_px: float
    """The narrowest PSF's FWHM. If even that one is saturated, twice the finest period passed."""
    cutoff: float
    """Cycles per pixel at which the signal sinks into the noise."""
    edge_power: float
    """Σ|Ψ|² there."""

    @classmethod
    def of(cls, stats: Statistics) -> "Scales":
        band, step = stats.band, stats.blur.sampling.step
        cycles = band.rings.frequencies / step
        logs = np.log(np.maximum.accumulate(band.transfer[::-1])[::-1] + 1e-30)
        limit = float(np.interp(-logs[0] - np.log(_OPAQUE), -logs, cycles))
        cutoff = min(stats.cutoff or limit / 4, limit)
        light = np.tensordot(_throughput(stats.blur), stats.frames, 1) / step
        edge_power = float(np.exp(np.interp(cutoff, cycles, logs)))
        width = min(stats.measurement.psf_width_px, 2 / limit)
        return cls(max(float(light.mean()), 1e-3), width, cutoff, edge_power)


@dataclass(frozen=True)
class Problem:
    """A few compressed channels whose noise has a mean variance of 1."""

    stats: Statistics
    scales: Scales
    compression: Array
    """Compressed channels × frames."""
    apart: Array
    """The frames with unusable pixels. They stay uncompressed, and come last."""
    padding: Array
    blur: Blur
    frames: Array
    usable: Array | None
    """Which pixels of which compressed channel count, if not all."""

    @property
    def throughput(self) -> Array:
        """What each compressed channel shows of an even object."""
        return _throughput(self.blur)

    def on(self, window: Window) -> "Problem":
        """The same analysis applied to another part of the field."""
        part = self.stats.measurement.within(window)
        sampling = Sampling.around(part.frames.shape[1:], self.padding, self.blur.sampling.step)
        return replace(
            self,
            blur=_compressed(self.stats.blur_on(sampling), self.compression),
            frames=np.tensordot(self.compression, self.stats.whitened(part, sampling), 1),
            usable=_usable(part, self.apart, len(self.compression)),
        )


def prepare(stats: Statistics) -> Problem:
    """Set up the least-squares problem for the stats's window."""
    whole, blur = stats.measurement, stats.blur
    sampling, unusable = blur.sampling, whole.unusable
    apart = np.array([unusable is not None and unusable[i].any() for i in range(len(whole.psfs))])
    scales = Scales.of(stats)
    penalty = scales.edge_power * (sampling.data.radius / sampling.step / scales.cutoff) ** 4
    compression = compression_matrix(blur, penalty, apart)
    travel = np.ceil(np.ptp(stats.alignment.shifts_px, axis=0)).astype(int)
    padding = stats.padding + (travel if travel.max() > SHIFT_ALLOWANCE_PX else SHIFT_ALLOWANCE_PX)
    if travel.max() > SHIFT_ALLOWANCE_PX:
        grid = sampling.grid
        blur = stats.blur_on(Sampling.around(grid.frame, padding, sampling.step, grid.elongation))
    return Problem(
        stats,
        scales,
        compression,
        apart,
        padding,
        _compressed(blur, compression),
        np.tensordot(compression, stats.frames, 1),
        _usable(whole.within(stats.window), apart, len(compression)),
    )


def _throughput(blur: Blur) -> Array:
    return np.asarray(blur.otfs.reshape(len(blur.otfs), -1)[:, 0].real)


def _compressed(blur: Blur, compression: Array) -> Blur:
    return Blur(blur.sampling, np.tensordot(compression, blur.otfs, 1))


def _usable(part: Measurement, apart: Array, count: int) -> Array | None:
    if part.unusable is None or not apart.any():
        return None
    usable = np.ones((count, *part.frames.shape[1:]), bool)
    usable[-apart.sum() :] = ~part.unusable[apart]
    return usable
