"""Bleaching while the beam passes.

A fluorophore is lit by the rows that approach it before those that leave it, so it is brighter in
the first. That makes each effective PSF lopsided along the slow axis, the wider ones more so.
"""

import math
from dataclasses import replace

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.estimation.measurement import Measurement
from csa_scope.reconstruction.estimation.survey import survey
from csa_scope.reconstruction.inputs import checks
from csa_scope.reconstruction.inputs.stack import Stack
from csa_scope.reconstruction.solver.tiles import pilot_window

_NEGLIGIBLE = 0.03


def lopsided(psfs: Array, rate: float, interleaved: bool) -> Array:
    """The PSFs if `rate` times a PSF's sum is the logarithm of the dye that its scan costs."""
    rows = psfs.sum(axis=2, keepdims=True)
    if interleaved:
        rows = np.broadcast_to(rows.sum(axis=0), rows.shape)
    so_far = np.cumsum(rows, axis=1) - rows / 2 - rows.sum(axis=1, keepdims=True) / 2
    return np.asarray(psfs * np.exp(-rate * so_far), np.float32)


def allowing_for_bleaching(stack: Stack) -> Stack:
    """The stack with lopsided PSFs, if its scan order is known and it shows any bleaching."""
    if not (stack.order and stack.saturation) or len(stack.frames) < 2 or stack.is_volume:
        return stack
    frames, psfs, top = checks.as_stack(stack.frames, "frames"), stack.psfs, stack.saturation.top
    checks.require_matching(frames, psfs)
    sums, window = psfs.sum(axis=(1, 2)), pilot_window(frames)
    if stack.interleaved:
        # Interleaved levels cannot drift apart, so their shifts along y are the lopsidedness.
        tilted = lopsided(psfs, 0.1 / sums.sum(), True).sum(axis=2)
        rows = np.arange(psfs.shape[1])
        moved = tilted @ rows / tilted.sum(axis=1) - psfs.sum(axis=2) @ rows / sums
        cause = moved * sums.sum() / 0.1
    else:  # each frame is dimmer by what those before it have bleached
        cause = sums / 2 - np.cumsum(sums)
    cause -= cause.mean()
    if not np.abs(cause).max() > 0.03 * sums.sum():
        return stack

    def unexplained(rate: float) -> float:
        tilted = Measurement(frames, lopsided(psfs, rate, True), stack.clipped, top, 0.0)
        found = survey(tilted, window).alignment
        effect = found.shifts_px[:, 0] if stack.interleaved else np.log(found.gains)
        return 0.0 if found.unclear else float(cause @ effect / (cause @ cause))

    rate = unexplained(0)
    if not _NEGLIGIBLE < rate * sums.sum() < 2:
        return stack
    if stack.interleaved:  # registration answers to more than the centroid, so measure how much
        rate /= float(np.clip(1 - unexplained(rate) / rate, 0.7, 3))
    lost = -math.expm1(-rate * float(sums.sum()))
    return replace(stack, psfs=lopsided(psfs, rate, stack.interleaved), bleached=lost)
