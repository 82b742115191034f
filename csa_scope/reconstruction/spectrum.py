"""What the frames' spectra say about the object and the noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.blur import Blur, Grid, squared


def hann_ramp(count: int) -> Array:
    """The rising half of a Hann window, sampled at the middles of `count` pixels."""
    return np.hanning(4 * count + 1)[1 : 2 * count : 2].astype(np.float32)


def tukey(side: int, share: float) -> Array:
    """A window whose two Hann ramps take this share of it. Importing SciPy's takes a second."""
    ramp = hann_ramp(min(round(share * side / 2), side // 2))
    return np.concatenate([ramp, np.ones(side - 2 * ramp.size, np.float32), ramp[::-1]])


@lru_cache(maxsize=2)
def _taper(shape: tuple[int, ...]) -> tuple[Array, float]:
    """A window that is flat over the middle half and has unit energy, and its sum."""
    taper = np.ones((), np.float32)
    for side in shape:
        factor = tukey(side, 0.5)
        taper = np.multiply.outer(taper, factor / np.linalg.norm(factor))
    return taper, float(taper.sum())


def windowed_means(frames: Array, grid: Grid) -> Array:
    """Average each frame under the window of `windowed_spectra`."""
    taper, total = _taper(grid.frame)
    return np.asarray((frames * taper).sum(axis=grid.axes) / total, float)


def windowed_spectra(frames: Array, grid: Grid) -> Array:
    """Spectra without edge effects, scaled so that noise of variance 1 has power 1."""
    taper, total = _taper(grid.frame)
    centred = frames * taper
    centred -= taper * (centred.sum(axis=grid.axes, keepdims=True) / total)
    return grid.transform(centred)


def peak_near(
    start: Array,
    span: Array,
    values: Array,
    axes: Sequence[Array],
    height: Callable[[Array], Array],
) -> Array:
    """Find the u within `span` of `start` at which Σ values·exp(2πi·u·x) has its greatest `height`.

    `axes` hold x along the last axes of `values`. The search zooms in on a grid of 9 a side.
    """
    for _ in range(4):
        trials, sums = start[:, None] + np.outer(span, [0, -1, 1, -2, 2, -3, 3, -4, 4]) / 4, values
        for x, u in zip(axes, trials, strict=True):
            waves = np.exp(2j * np.pi * np.outer(x, u)).astype(np.result_type(values, 1j))
            sums = np.tensordot(sums, waves, (-len(axes), 0))
        best = np.unravel_index(height(sums).argmax(), sums.shape[-len(axes) :])
        start, span = trials[range(len(axes)), best], span / 4
    return start


class Rings:
    """Averages over rings, or shells, of spatial frequency."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        steps = min(max(grid.shape) // 2, 200)
        self._index = (grid.radius * steps).astype(np.intp)
        self.counts = np.maximum(np.bincount(self._index.ravel()), 1)
        self.frequencies = (np.arange(self.counts.size) + 0.5) / steps
        # Padding and the window make neighbouring frequencies partly the same measurement.
        self._independent = self.counts * np.prod(0.6 * np.divide(grid.frame, grid.shape))

    def mean(self, values: Array) -> Array:
        return np.asarray(np.bincount(self._index.ravel(), values.ravel()) / self.counts)

    def spread(self, per_ring: Array) -> Array:
        return np.asarray(per_ring.astype(np.float32)[self._index])

    def excess(self, power: Array, floor: Array | float) -> Array:
        """Power above the noise floor, in the rings where it is more than chance."""
        return np.where(power > floor * (1 + 3 / np.sqrt(self._independent)), power - floor, 0)


@dataclass(frozen=True)
class Band:
    """Signal-to-noise power ratio of the best combination of the frames, ring by ring."""

    rings: Rings
    snr: Array
    transfer: Array
    """Σ|Ψ|² in each ring."""
    floor: Array
    """The power that no object explains, over that of white noise. `snr` is relative to it."""

    @classmethod
    def measure(cls, rings: Rings, spectra: Array, blur: Blur) -> "Band":
        combined = squared((blur.otfs.conj() * spectra).sum(axis=0)[None])
        explained = rings.mean(combined / np.maximum(blur.power, 1e-30))
        floor = np.ones_like(explained)
        if len(spectra) > 1:
            # What no object could explain is noise, even if it is not white or is a model error.
            total = rings.mean(squared(spectra))
            floor = np.maximum((total - explained) / (len(spectra) - 1), 1)
        transfer = rings.mean(blur.power)
        snr = rings.excess(explained, floor) / floor
        return cls(rings, np.where(transfer > 1e-10 * transfer.max(), snr, 0), transfer, floor)

    @property
    def cutoff(self) -> float | None:
        """Cycles per pixel at which the signal sinks into the noise, if there is any signal."""
        above = self.snr >= 1
        if not above.any():
            return None
        last = int(above.argmax())
        while above[last + 1 : last + 4].any():
            last += 1
        if last + 1 == above.size:
            return float(self.rings.frequencies[last])
        high, low = np.log(np.maximum(self.snr[last : last + 2], 0.05))
        return float(np.interp(0, [low, high], self.rings.frequencies[[last + 1, last]]))
