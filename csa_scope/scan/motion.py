"""Moves of the focus that respect the mirrors' limits."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from csa_scope.arrays import Array
from csa_scope.errors import LimitError

BLOCK_S = 0.05
"""How long a piece of a program should last. Many small reads overflow a card."""
MAX_PIECE_SAMPLES = 1 << 23


@dataclass(frozen=True)
class MotionLimits:
    """Bounds on the length of the velocity and acceleration vectors, so any rotation is safe."""

    speed_um_per_s: float
    acceleration_um_per_s2: float


@dataclass(frozen=True)
class Pose:
    """Where the next sample will be, and how far the focus is moving per sample."""

    position_um: Array
    step_um: Array

    @classmethod
    def resting(cls, position_um: ArrayLike) -> "Pose":
        return cls(np.asarray(position_um, float), np.zeros(2))


@dataclass(frozen=True)
class Piece:
    """Consecutive samples of a program."""

    xy_um: Array
    aom_v: Array
    frame: int | None = None
    """The frame or ramp that these samples record. None while moving in the dark."""
    lines: range = range(0)

    @classmethod
    def dark(cls, xy_um: Array, off_v: float) -> "Piece":
        return cls(xy_um, np.full(xy_um.shape[1], off_v))


def glide(start: Pose, end: Pose, limits: MotionLimits, rate_hz: float) -> Array:
    """The 2 × n samples of a quick cubic from `start` up to, but without, `end`.

    Position and velocity match at both ends, so the joins keep to the limits too.
    """
    max_step = 0.999 * limits.speed_um_per_s / rate_hz
    max_bend = 0.999 * limits.acceleration_um_per_s2 / rate_hz**2
    distance = end.position_um - start.position_um
    probe = np.linspace(0, 1, 129)[:, None]
    tried = [max(2, int(np.linalg.norm(distance) / max_step))]
    while tried[-1] <= MAX_PIECE_SAMPLES:
        tried.append(math.ceil(tried[-1] * 1.06))
    counts = np.array(tried[:-1])[:, None]
    squares = 3 * distance / counts - 2 * start.step_um - end.step_um
    cubics = start.step_um + end.step_um - 2 * distance / counts
    bends = 2 * np.array([squares, squares + 3 * cubics]) / counts
    for i in np.flatnonzero(np.hypot(*bends.T).max(axis=1) <= max_bend):
        count, square, cubic = tried[i], squares[i], cubics[i]
        step = start.step_um + 2 * square * probe + 3 * cubic * probe**2
        if np.hypot(*step.T).max() <= max_step:
            t = np.arange(count)[:, None] / count
            path = count * t * (start.step_um + t * (square + t * cubic))
            return np.asarray((start.position_um + path).T)
    raise LimitError(
        "A move of the mirrors would take too long within the galvo speed and acceleration "
        "limits. Check limits.galvo_v_per_s and limits.galvo_v_per_s2."
    )


def glide_to_rest(start: Pose, end_um: ArrayLike, limits: MotionLimits, rate_hz: float) -> Array:
    """As `glide`, ending with two samples at rest on `end_um`."""
    end = Pose.resting(end_um)
    rest = np.repeat(end.position_um[:, None], 2, axis=1)
    return np.hstack([glide(start, end, limits, rate_hz), rest])
