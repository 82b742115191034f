"""Bleaching between the frames that varies over the field."""

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.estimation.corrections import Correction
from csa_scope.reconstruction.estimation.faults import EACH, SAME
from csa_scope.reconstruction.estimation.linear import Linear
from csa_scope.reconstruction.estimation.measurement import per_frame
from csa_scope.reconstruction.estimation.model import Model
from csa_scope.reconstruction.estimation.statistics import Statistics
from csa_scope.reconstruction.estimation.terms import Fault, Fitted, LinearTerm

_NEGLIGIBLE = 0.03
"""A share of the dye."""
_PRIOR, _PATCH_WIDTHS = 0.1, 1.3
"""The standard deviation of a frame's log brightness over the field, and its finest detail."""


class Bleaching(LinearTerm):
    """Each frame has its own smooth gain, and is brought to the state of the reference."""

    is_smooth = True

    def faults(self, model: Model) -> dict[str, Fault]:
        frames = model.measurement.frames
        # Interleaved levels bleach alike.
        if model.measurement.order == "lines" or frames.ndim == 4 or not model.stats.can_compare:
            return {}
        others = per_frame(np.arange(len(frames)) != model.stats.reference, frames)

        def basis(linear: Linear) -> Array:
            return np.asarray(others * linear.predicted())

        def undo(_: Linear, frames: Array, logarithms: Array) -> Array:
            return np.asarray(frames * np.exp(-others * logarithms))

        return {
            "field": Fault(basis, (EACH, _bumps, _bumps), _PRIOR, undo),
            "gains": Fault(basis, (EACH, SAME, SAME), _PRIOR, undo),
        }

    def findings(self, fitted: dict[str, Fitted], stats: Statistics) -> list[Correction]:
        size = float(np.delete(fitted["field"].rms, stats.reference).max())
        finding = f"Bleaching between the frames varied by {size:.0%} over the field"
        remedy = "interleave the levels line by line, or use less light"
        return [Correction("bleaching", 100 * size, "%", finding, remedy)] * (size > _NEGLIGIBLE)


def _bumps(linear: Linear, side: int) -> Array:
    """side × n: Gaussians whose sum, with random weights of variance 1, has about that variance."""
    spacing = _PATCH_WIDTHS * linear.stats.width_px / linear.step
    centres = np.linspace(0, side - 1, max(round(side / spacing), 2) + 1)
    bumps = np.exp(-((np.arange(side)[:, None] - centres) ** 2) / (2 * centres[1] ** 2))
    return np.asarray(bumps / np.pi**0.25 * (bumps > 1e-6), np.float32)
