"""Telling a compressing detector from a saturating dye.

Both bend the signal. But a saturated dye still gives shot noise in proportion to its light, while
a detector that gives V = L/(1 + c·L) for light L flattens the noise too: its variance falls to
(1 − c·V)³ of that.
"""

from collections.abc import Sequence

import numpy as np

from csa_scope.arrays import Array
from csa_scope.settings import Frozen

_BINS = 12


class Linearity(Frozen):
    """How far a detector reads low at high signals."""

    compression: float
    """The share by which the detector reads low at `top`."""
    error: float
    top: float
    """The highest signal that was examined."""

    @property
    def compresses(self) -> bool:
        return self.compression > max(0.03, 4 * self.error)

    def undo(self, signal: Array) -> Array:
        """The signal of a linear detector."""
        if not self.compresses:
            return signal
        return np.asarray(signal / np.maximum(1 - signal * (self.compression / self.top), 0.1))


def measure_linearity(groups: Sequence[tuple[Array, Array]]) -> Linearity | None:
    """Fit the compression to groups of (signal, squared noise). Each has its own read noise."""
    rows = []
    for group, (levels, squares) in enumerate(groups):
        if levels.size >= 20 * _BINS:
            bins = ((levels - levels.min()) / (np.ptp(levels) or 1) * (_BINS - 1e-6)).astype(int)
            counts = np.bincount(bins)
            for full in np.flatnonzero(counts >= 20):
                inside = bins == full
                rows.append((group, levels[inside].mean(), squares[inside].mean(), counts[full]))
    if len(rows) < len(groups) + 5:
        return None
    group_of, level, variance, count = np.array(rows).T
    if variance.min() <= 0 or (top := level.max()) <= 0:
        return None
    floors = np.equal.outer(group_of, np.unique(group_of)).astype(float)
    # Neighbouring noise samples overlap, so only about one in four is independent.
    sigma = np.sqrt(8 / count + 0.01**2)

    def misfit(compression: float) -> float:
        shot = level / top * (1 - compression * level / top) ** 3
        expected = variance
        for _ in range(2):  # weights from the noisy variances themselves would bias the fit
            basis = np.c_[shot, floors]
            scale = sigma * np.maximum(expected, variance / 3)
            expected = basis @ _terms(basis / scale[:, None], variance / scale)
        return float(np.sum(((expected - variance) / scale) ** 2))

    trials = np.arange(-0.8, 0.8, 0.01)  # so wide that its ends do not cut the error short
    costs = np.array([misfit(trial) for trial in trials])
    costs /= max(costs.min() / (len(rows) - floors.shape[1] - 2), 1)
    error = max(float(np.ptp(trials[costs <= costs.min() + 9])) / 6, 0.003)
    return Linearity(compression=round(float(trials[costs.argmin()]), 3), error=error, top=top)


def _terms(basis: Array, values: Array) -> Array:
    """Non-negative least squares, where all the columns but the first are orthogonal.

    Every verdict needs it, and scipy's takes longer to load than the verdict to run.
    """
    shot, floors = basis[:, 0], basis[:, 1:]
    plain, per_shot = np.array([values, shot]) @ floors / (floors**2).sum(axis=0)
    # The floors reach zero one by one as the shot noise grows. Between those places it is linear.
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = np.unique(np.r_[0, np.nan_to_num(plain / per_shot, posinf=0).clip(0)])
    ends = np.r_[ends, ends[-1] + abs(shot @ values) / (shot @ shot) + 1]
    rests = np.maximum(plain - np.outer(ends, per_shot), 0)
    slopes = (np.outer(ends, shot) + rests @ floors.T - values) @ shot
    gain = np.interp(0, slopes, ends)
    return np.asarray(np.r_[gain, np.maximum(plain - gain * per_shot, 0)])
