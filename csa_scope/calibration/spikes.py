"""Keeping a detector's spikes out of the calibrations that ramp the power.

A ramp changes smoothly from step to step, so a step that stands far out was hit by a spike.
"""

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array

_NEIGHBOURS = (1, 7)
_STANDS_OUT = 5.0


def spoilt_steps(variances: Array) -> Array:
    """Which steps are far noisier than their neighbours. `variances` is cycles × steps."""
    usual = ndimage.rank_filter(variances, 2, _NEIGHBOURS, mode="mirror")  # four may be hit
    # In the darkest steps a single photon would stand out, so they are held to a typical step.
    usual = np.maximum(usual, np.median(variances))
    return np.asarray((variances > _STANDS_OUT * usual) & (usual > 0))


def mend_steps(up: Array, down: Array) -> tuple[Array, Array]:
    """Replace each step that is far too bright from its twin on the other leg of the ramp.

    Both legs are cycles × steps, in rising order. Their steady difference, bleaching, is kept.
    """
    steady = ndimage.median_filter(up - down, _NEIGHBOURS, mode="mirror")
    excess = up - down - steady
    limit = _STANDS_OUT * np.percentile(np.abs(excess), 90) or np.inf
    return np.where(excess > limit, down + steady, up), np.where(-excess > limit, up - steady, down)
