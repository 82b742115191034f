"""Faults of whole scan lines: jitter, flicker and a wandering dark level.

A pattern that is locked to the line clock is the same fault of the columns, shared by all frames.
"""

import math

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.reconstruction.estimation.corrections import Correction
from csa_scope.reconstruction.estimation.faults import EACH, SAME
from csa_scope.reconstruction.estimation.linear import Linear
from csa_scope.reconstruction.estimation.model import Model
from csa_scope.reconstruction.estimation.scan.bidirectional import moved
from csa_scope.reconstruction.estimation.statistics import Statistics
from csa_scope.reconstruction.estimation.terms import Fault, Fitted, LinearTerm

_LEAST_GAIN, _LEAST_PX, _LEAST_NOISE = 0.003, 0.08, 0.15
"""The smallest RMS that is worth saying: of a gain, of a shift, and of a level over the noise."""
_SLOW_PX = 16


class Lines(LinearTerm):
    """Each line of each frame has its own gain, dark level and place."""

    axes: tuple[bool, ...] = (EACH, EACH, SAME)
    what = "lines"
    gain = "flicker", "check the laser and the AOM's driver"
    level = "baseline", "check the preamplifier's supply and grounding"

    def faults(self, model: Model) -> dict[str, Fault]:
        return {
            "gain": Fault(Linear.predicted, self.axes),
            "level": Fault(lambda linear: linear.unit, self.axes),
            "y": Fault(
                lambda linear: _inner(linear) * linear.predicted(dy=1),
                self.axes,
                undo=_moved_along_y,
            ),
            "x": Fault(
                lambda linear: linear.predicted(dx=1),
                self.axes,
                undo=lambda _, frames, shifts: moved(frames, shifts[..., 0]),
            ),
        }

    def constrained(self, values: Array) -> Array:
        """A slow change that all frames share cannot be told from the sample's own shape."""
        values = values - values.mean(axis=(1, 2), keepdims=True)
        return np.asarray(values - ndimage.gaussian_filter(values.mean(axis=0), _SLOW_PX))

    def findings(self, fitted: dict[str, Fitted], stats: Statistics) -> list[Correction]:
        rms = {name: float(fault.rms[stats.reference]) for name, fault in fitted.items()}
        found, dimmest = [], stats.sigma.argmin()
        if moves := {axis: rms[axis] for axis in "xy" if rms.get(axis, 0) > _LEAST_PX}:
            sizes = " and ".join(f"{size:.2f} px in {axis}" for axis, size in moves.items())
            size, remedy = (
                math.hypot(*moves.values()),
                "look for vibration, and check the galvos' tuning",
            )
            found.append(Correction("jitter", size, "px", f"Lines moved by {sizes} (RMS)", remedy))
        if (size := rms.get("gain", 0)) > _LEAST_GAIN:
            finding = f"The brightness of {self.what} varied by {100 * size:.1f} % (RMS)"
            found.append(Correction(self.gain[0], 100 * size, "%", finding, self.gain[1]))
        size = float(fitted["level"].rms[dimmest]) if "level" in fitted else 0
        if size > _LEAST_NOISE * stats.sigma[dimmest] * max(stats.frames[dimmest].mean() / 20, 1):
            finding = f"The dark level of {self.what} varied by {size:.3g} (RMS)"
            found.append(Correction(self.level[0], size, "frame units", finding, self.level[1]))
        return found


class Columns(Lines):
    """Each column has its own gain and dark level, alike in all frames."""

    axes, what = (SAME, SAME, EACH), "columns"
    gain = "column_gain", "look for dust near an image plane, or a ripple in the AOM's drive"
    level = "column_baseline", "keep the galvos' cables away from the detector's"

    def faults(self, model: Model) -> dict[str, Fault]:
        return {name: super(Columns, self).faults(model)[name] for name in ("gain", "level")}


def _inner(linear: Linear) -> Array:
    """The slope across the outermost lines depends on the sample beyond them, so those stay."""
    rows = np.arange(linear.frames.shape[1], dtype=np.float32)[:, None]
    return np.asarray(np.clip(np.minimum(rows, rows[::-1]) / 4 - 0.25, 0, 1))


def _moved_along_y(linear: Linear, frames: Array, dy: Array) -> Array:
    dy = dy * _inner(linear)
    return np.asarray(frames - dy * linear.predicted(dy=1) - dy**2 / 2 * linear.predicted(dy=2))
