"""Electrical pick-up. A steady tone draws a plane wave on the frames, at another phase in each."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.blur import squared
from csa_scope.reconstruction.estimation.corrections import Correction
from csa_scope.reconstruction.estimation.faults import EACH, SAME
from csa_scope.reconstruction.estimation.linear import Linear
from csa_scope.reconstruction.estimation.model import Model
from csa_scope.reconstruction.estimation.statistics import Statistics
from csa_scope.reconstruction.estimation.terms import Fault, Fitted, LinearTerm, Term
from csa_scope.reconstruction.spectrum import peak_near

_MOST_WAVES = 12
"""A bidirectional scan makes four of each tone."""
_PROMINENCE, _NEAR = 20, np.arange(-10, 11)
"""A peak of the residual's power must be so many times these neighbours' along both axes."""


class Hum(Term):
    """Waves that no object explains. They are found as peaks in the residual's spectrum."""

    def trials(self, model: Model) -> Iterator[Model]:
        linear, tones = model.linear, []
        power, grid = linear.residual_power.copy(), linear.grid
        power[grid.radius < 3 / min(grid.frame)] = 0
        images, axes = linear.residual * linear.window, [np.arange(n) for n in grid.frame]
        for _ in range(_MOST_WAVES):
            row, column = np.unravel_index(power.argmax(), power.shape)
            rows, columns = (row + _NEAR) % len(power), np.abs(column + _NEAR) % power.shape[1]
            around = (linear.residual_power[at] for at in ((rows, column), (row, columns)))
            if not power[row, column] > _PROMINENCE * max(map(np.median, around)):
                break
            start = np.array([grid.frequencies[0][row], grid.frequencies[1][column]])
            cycles = peak_near(start, 1 / np.array(grid.frame), images, axes, squared)
            tones.append(cycles / linear.step)
            for near in rows[6:-6], -rows[6:-6] * (column < 4) + row * (column >= 4):
                power[np.ix_(near, columns[6:-6])] = 0
        yield from Waves(tones).trials(model)


@dataclass
class Waves(LinearTerm):
    """Each of these waves has its own amplitude and phase in each frame."""

    tones: list[Array]
    """Cycles per pixel along y and x, the strongest first."""

    def faults(self, model: Model) -> dict[str, Fault]:
        waves = (partial(_wave, cycles, turns) for cycles in self.tones for turns in (0, 0.25))
        sigma = 3 * float(model.stats.sigma.max())
        return {str(n): Fault(wave, (EACH, SAME, SAME), sigma) for n, wave in enumerate(waves)}

    def findings(self, fitted: dict[str, Fitted], stats: Statistics) -> list[Correction]:
        sizes = np.linalg.norm([wave.rms for wave in fitted.values()], axis=0)
        if sizes.min() < sizes.max() / 3:
            return []  # a tone is as strong in a dim frame as in a bright one
        size, period_px = float(np.median(sizes)), 1 / np.hypot(*self.tones[0])
        finding = f"Hum of amplitude {size:.3g} drew stripes {period_px:.1f} px apart"
        remedy = "look for a ground loop, or a power supply near the detector's cable"
        return [Correction("hum", size, "frame units", finding, remedy)]


def _wave(cycles: Array, turns: float, linear: Linear) -> Array:
    y, x = (c * linear.step * np.arange(n) for c, n in zip(cycles, linear.grid.frame, strict=True))
    return np.asarray(linear.unit * np.cos(2 * np.pi * (y[:, None] + x + turns), dtype=np.float32))
