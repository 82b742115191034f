"""Bleaching while the beam passes.

A fluorophore is lit by the rows that approach it before those that leave it, so it is brighter in
the first. That makes each effective PSF lopsided along the slow axis, the wider ones more so.
"""

import math
from dataclasses import replace

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.estimation.survey import Survey, survey

_NEGLIGIBLE = 0.03


def exposure(psfs: Array, interleaved: bool) -> Array:
    """Levels × y × 1: the light that a fluorophore has had by each row, less half of it all."""
    rows = psfs.sum(axis=2, keepdims=True)
    if interleaved:
        rows = np.broadcast_to(rows.sum(axis=0), rows.shape)
    return np.asarray(np.cumsum(rows, axis=1) - rows / 2 - rows.sum(axis=1, keepdims=True) / 2)


def lopsided(psfs: Array, rate: float, interleaved: bool) -> Array:
    """The PSFs if `rate` times a PSF's sum is the logarithm of the dye that its scan costs."""
    return np.asarray(psfs * np.exp(-rate * exposure(psfs, interleaved)), np.float32)


def allowing_for_bleaching(found: Survey) -> tuple[Survey, float]:
    """The survey with lopsided PSFs if the stack shows bleaching, and the share of dye it cost."""
    measurement, interleaved = found.measurement, found.measurement.order == "lines"
    psfs, sums = measurement.psfs, measurement.psfs.sum(axis=(1, 2))
    if interleaved:
        # Interleaved levels cannot drift apart, so their shifts along y are the lopsidedness.
        tilted = lopsided(psfs, 0.1 / sums.sum(), True).sum(axis=2)
        rows = np.arange(psfs.shape[1])
        moved = tilted @ rows / tilted.sum(axis=1) - psfs.sum(axis=2) @ rows / sums
        cause = moved * sums.sum() / 0.1
    else:  # each frame is dimmer by what those before it have bleached
        cause = sums / 2 - np.cumsum(sums)
    cause -= cause.mean()
    if not np.abs(cause).max() > 0.03 * sums.sum():
        return found, 0.0

    def with_rate(rate: float) -> Survey:
        return survey(replace(measurement, psfs=lopsided(psfs, rate, interleaved)), found.window)

    def unexplained(seen: Survey) -> float:
        alignment = seen.alignment
        effect = alignment.shifts_px[:, 0] if interleaved else np.log(alignment.gains)
        return 0.0 if alignment.unclear else float(cause @ effect / (cause @ cause))

    rate = unexplained(found)
    if not _NEGLIGIBLE < rate * sums.sum() < 2:
        return found, 0.0
    if interleaved:  # registration answers to more than the centroid, so measure how much
        rate /= float(np.clip(1 - unexplained(with_rate(rate)) / rate, 0.7, 3))
    return with_rate(rate), -math.expm1(-rate * float(sums.sum()))
