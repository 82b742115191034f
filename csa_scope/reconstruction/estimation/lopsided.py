"""Bleaching while the beam passes, in a run. Like a shift, it is measured with the registration.

A fluorophore is lit by the rows that approach it before those that leave it, so it is brighter in
the first. That makes each effective PSF lopsided along the slow axis, the wider ones more so.
"""

import math
from dataclasses import replace

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.estimation.statistics import Statistics, measure

_NEGLIGIBLE = 0.03
"""A share of the dye."""


def lopsided(psfs: Array, loss: float, order: str | None) -> Array:
    """Levels × y × 1: the factors on the PSFs, if the whole stack leaves e^(−loss) of the dye."""
    rows = psfs.sum(axis=2, keepdims=True) / psfs.sum()
    rows = rows.sum(axis=0, keepdims=True) if order == "lines" else rows
    exposure = np.cumsum(rows, axis=1) - rows / 2 - rows.sum(axis=1, keepdims=True) / 2
    return np.asarray(np.exp(-loss * exposure), np.float32)


def allowing_for_bleaching(stats: Statistics) -> Statistics:
    """Make the PSFs lopsided if the levels' shifts or brightness show bleaching."""
    given, psfs, order = stats.measurement, stats.measurement.psfs, stats.measurement.order
    if not order or given.bleached or psfs.ndim > 3:
        return stats
    if order == "lines":  # they cannot drift apart, so their shifts along y are the lopsidedness
        before, after = (p.sum(axis=2) for p in (psfs, psfs * lopsided(psfs, 0.1, order)))
        cause = (after / after.sum(1)[:, None] - before / before.sum(1)[:, None]) * 10
        cause = cause @ np.arange(psfs.shape[1])
    else:  # each frame is dimmer by what those before it have bleached
        cause = (given.brightness / 2 - np.cumsum(given.brightness)) / psfs.sum()
    cause -= np.average(cause, weights=given.brightness)  # a bright level is measured best
    probe = given.brightness * cause

    def tried(loss: float) -> Statistics:
        tilted = psfs * lopsided(psfs, loss, order)
        return measure(replace(given, psfs=tilted, bleached=-math.expm1(-loss)), stats.window)

    def unexplained(measured: Statistics) -> float:
        alignment = measured.alignment
        effect = alignment.shifts_px[:, 0] if order == "lines" else np.log(alignment.gains)
        return 0.0 if alignment.unclear else float(probe @ effect / (probe @ cause))

    if np.abs(cause).max() < _NEGLIGIBLE or not _NEGLIGIBLE < (seen := unexplained(stats)) < 2:
        return stats
    loss = seen
    for _ in range(2 * (order == "lines")):  # registration answers to more than the centroid
        loss = seen / float(np.clip((seen - unexplained(tried(loss))) / loss, 0.7, 3))
    return tried(loss)
