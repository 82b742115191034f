"""Fast AOM ramps with the beam parked."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from csa_scope.arrays import Array
from csa_scope.scan.motion import MotionLimits, Piece, Pose, glide_to_rest


@dataclass(frozen=True)
class Ramps:
    """AOM staircases, up and down at each spot. Averaging the two legs cancels steady bleaching."""

    steps_v: Array
    spots_um: Sequence[tuple[float, float]]
    """One cycle for each; they may all be the same spot."""
    rate_hz: float
    skipped: int
    """Samples at the start of each step, in which the AOM and the detector catch up."""
    averaged: int
    run_up: int
    """Samples in which the mirrors settle on a spot."""
    limits: MotionLimits

    @property
    def cycle_s(self) -> float:
        return 2 * self.steps_v.size * (self.skipped + self.averaged) / self.rate_hz

    def program(self, off_v: float, park_um: tuple[float, float]) -> Iterator[Piece]:
        staircase = np.repeat(np.r_[self.steps_v, self.steps_v[::-1]], self.skipped + self.averaged)
        here = park_um
        for cycle, spot in enumerate(self.spots_um):
            move = glide_to_rest(Pose.resting(here), spot, self.limits, self.rate_hz)
            yield Piece.dark(np.pad(move, ((0, 0), (0, self.run_up)), mode="edge"), off_v)
            yield Piece(np.repeat(move[:, -1:], staircase.size, axis=1), staircase, cycle)
            here = spot
        home = glide_to_rest(Pose.resting(here), park_um, self.limits, self.rate_hz)
        yield Piece.dark(home, off_v)

    def step_means(self, samples: Array) -> Array:
        """One cycle's samples as 2 × steps: going up and coming down, both in rising order."""
        means = samples.reshape(2, self.steps_v.size, -1)[:, :, self.skipped :].mean(axis=-1)
        return np.array([means[0], means[1, ::-1]])
