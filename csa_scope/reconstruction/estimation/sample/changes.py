"""Changes of the sample between the frames that vary smoothly over the field."""

from functools import partial

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.reconstruction.estimation.corrections import Correction
from csa_scope.reconstruction.estimation.faults import EACH, SAME
from csa_scope.reconstruction.estimation.linear import Linear
from csa_scope.reconstruction.estimation.measurement import per_frame
from csa_scope.reconstruction.estimation.model import Model
from csa_scope.reconstruction.estimation.statistics import Statistics
from csa_scope.reconstruction.estimation.terms import Fault, Fitted, LinearTerm

_LEAST_GAIN, _LEAST_PX = 0.03, 0.1
"""The smallest RMS that is worth saying: of a share of the dye, and of a displacement."""
_PRIOR, _PATCH_WIDTHS = 0.1, 1.3
"""The standard deviation of a frame's log brightness over the field, and its finest detail."""
_MOTION_PX, _MOTION_WIDTHS = 1.0, 2.5
"""The same of its displacement."""


class Bleaching(LinearTerm):
    """Each frame has its own smooth gain, and is brought to the state of the reference."""

    is_smooth = True

    def faults(self, model: Model) -> dict[str, Fault]:
        others, bumps = _others(model), partial(_bumps, _PATCH_WIDTHS)

        def basis(linear: Linear) -> Array:
            return np.asarray(others * linear.predicted())

        def undo(_: Linear, frames: Array, logarithms: Array) -> Array:
            return np.asarray(frames * np.exp(-others * logarithms))

        field = Fault(basis, (EACH, bumps, bumps), _PRIOR, undo)
        gains = Fault(basis, (EACH, SAME, SAME), _PRIOR, undo)
        return {"field": field, "gains": gains} if others.any() else {}

    def findings(self, fitted: dict[str, Fitted], stats: Statistics) -> list[Correction]:
        size = float(np.delete(fitted["field"].rms, stats.reference).max())
        finding = f"Bleaching between the frames varied by {size:.0%} over the field"
        remedy = "interleave the levels line by line, or use less light"
        return [Correction("bleaching", 100 * size, "%", finding, remedy)] * (size > _LEAST_GAIN)


class Motion(LinearTerm):
    """Each frame is smoothly warped or turned, and is brought to the shape of the reference."""

    is_smooth = True

    def faults(self, model: Model) -> dict[str, Fault]:
        others, bumps = _others(model), partial(_bumps, _MOTION_WIDTHS)

        def along(dy: int, dx: int) -> Fault:
            def undo(linear: Linear, frames: Array, shifts: Array) -> Array:
                return _moved_back(linear, frames, others * shifts / linear.step, 1 + dx)

            axes = EACH, bumps, bumps
            return Fault(lambda linear: others * linear.predicted(dy, dx), axes, _MOTION_PX, undo)

        return {"y": along(1, 0), "x": along(0, 1)} if others.any() else {}

    def findings(self, fitted: dict[str, Fitted], stats: Statistics) -> list[Correction]:
        size = float(np.delete(np.hypot(fitted["y"].rms, fitted["x"].rms), stats.reference).max())
        finding = f"The sample warped or turned between the frames, by {size:.1f} px (RMS)"
        remedy = "hold it more firmly, or interleave the levels line by line"
        return [Correction("motion", size, "px", finding, remedy)] * (size > _LEAST_PX)


def _moved_back(linear: Linear, frames: Array, shifts: Array, axis: int) -> Array:
    """Resample the frames along an axis. Their finest detail is noise, and must stay white."""
    grid, places = linear.grid, np.indices(frames.shape, dtype=np.float32)
    spectra = grid.transform(grid.extend(frames, mirror=True))
    smooth = grid.crop(grid.invert(spectra * np.clip(4 - 10 * grid.radius, 0, 1)))
    places[axis] -= shifts
    pairs = zip(smooth, places[1:].swapaxes(0, 1), strict=True)
    return np.asarray(
        frames - smooth + [ndimage.map_coordinates(*p, mode="nearest") for p in pairs]
    )


def _others(model: Model) -> Array:
    """1 for each frame that may differ from the reference. Interleaved levels change alike."""
    frames, stats = model.measurement.frames, model.stats
    can_differ = model.measurement.order != "lines" and frames.ndim == 3 and stats.can_compare
    return per_frame((np.arange(len(frames)) != stats.reference) & can_differ, frames)


def _bumps(widths: float, linear: Linear, side: int) -> Array:
    """side × n: Gaussians whose sum, with random weights of variance 1, has about that variance."""
    spacing = widths * linear.stats.width_px / linear.step
    centres = np.linspace(0, side - 1, max(round(side / spacing), 2) + 1)
    bumps = np.exp(-((np.arange(side)[:, None] - centres) ** 2) / (2 * centres[1] ** 2))
    return np.asarray(bumps / np.pi**0.25 * (bumps > 1e-6), np.float32)
