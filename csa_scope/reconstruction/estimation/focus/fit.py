"""Test a calibration against the stack's own levels, and fit a better one if they reject it.

The given calibration is the prior. A blur that all levels share cannot be seen in this way.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.estimation.focus.comparison import Comparison
from csa_scope.reconstruction.estimation.focus.model import (
    ALPHA,
    DEFOCUS,
    EVEN,
    PRIOR,
    Focus,
    near_layers,
)
from csa_scope.reconstruction.estimation.measurement import Measurement
from csa_scope.reconstruction.estimation.model import Model
from csa_scope.reconstruction.estimation.statistics import Statistics
from csa_scope.reconstruction.estimation.terms import Term
from csa_scope.reconstruction.inputs.stack import LEAST_ALPHA

_UNLIKELY = 25.0
"""A χ² that chance does not give these numbers. A fit that is half as far from the prior may be a
local minimum, so another start is tried."""
_SETTLED = 0.006
"""A fit ends when a round takes less than this share of the residual."""
_ALL, _WIDTHS_AND_ALPHA = range(PRIOR.size), (0, 1, 2, ALPHA)


class Refocus(Term):
    """The PSF, α or the dye's law are not as they were calibrated.

    A wrong focus hides the terms in `then`, and they hide it, so each is also tried with it.
    """

    def __init__(self, *then: Term) -> None:
        self._then = then

    def trials(self, model: Model) -> Iterator[Model]:
        measurement = model.measurement
        if not (measurement.given and model.stats.can_compare):
            return
        if measurement.focus:
            yield model.of(with_focus(measurement, None))
        # From the calibration, the score test does not see what the even aberrations would gain.
        least = model.price / 3 if measurement.focus else _UNLIKELY
        if model.misfit < model.price or (refocused := refitted(model, least)) is model:
            return
        yield refocused
        for term in () if measurement.layers else self._then:
            yield from term.trials(refocused)

    def finished(self, stats: Statistics) -> Measurement:
        focus, given = stats.measurement.focus, stats.measurement.given
        return stats.measurement.corrected(*(focus.corrections(given) if focus and given else ()))


def with_focus(measurement: Measurement, focus: Focus | None) -> Measurement:
    """Give a measurement the PSFs and the layers of another focus."""
    if not (used := replace(measurement, focus=focus).saturation):
        return measurement
    layers = measurement.layers
    layers = (*near_layers(used), layers[-1]) if measurement.is_thick else layers
    return measurement.with_term(
        "focus", PRIOR.size * bool(focus), focus=focus, psfs=used.epsfs(), layers=layers
    )


def refitted(model: Model, least: float = 0.0, free: Sequence[int] = _ALL) -> Model:
    """Fit these of the focus's values, unless the score test promises a gain below `least`."""
    measurement, given = model.measurement, model.measurement.given
    assert given
    # In a thick sample, what is even in the defocus cannot be told from dye at another depth.
    fixed = np.isin(_ALL, EVEN) & measurement.is_thick
    levels, free = Comparison(model, given), [n for n in free if not fixed[n]]
    kept = levels.improved(levels.begin((measurement.focus or Focus()).values * ~fixed), 1, ())
    levels.refresh(kept)
    normal, slope = levels.normal_equations(kept, free)
    promise = slope @ np.linalg.solve(normal, slope)
    if promise + model.brightness_misfit() * (not measurement.focus) < least:
        return model
    focus = _fitted(levels, kept if measurement.focus else None, free)
    is_worth_it = focus.corrections(given) or given.is_from_stack or not least
    return model.of(with_focus(measurement, focus)) if is_worth_it else model


def _fitted(levels: Comparison, earlier: Array | None, free: list[int]) -> Focus:
    """Fit from one start after another, until a fit is not unlikely."""
    edges, fits, top = levels.linear, list[tuple[float, Array]](), levels.top_alpha
    for values in _starts(levels, earlier, np.isin(_ALL, free) * np.isin(_ALL, EVEN) * PRIOR / 3):
        cost = math.inf
        for _ in range(5):
            is_saturated = top * math.exp(values[ALPHA]) > LEAST_ALPHA  # or nothing else is known
            values = levels.improved(values, 3, free * is_saturated)
            levels.refresh(values)
            before, (cost, prior) = cost, levels.costs(values)
            if before - cost < _SETTLED * levels.freedom:
                break
        # The model's own errors favour a far-fetched fit, and any fit over none at all.
        fits.append((cost + 1.5 * prior + _UNLIKELY * is_saturated, values))
        levels.linear = edges
        if prior < _UNLIKELY / 2 and values[ALPHA] > -1:
            break
    return Focus(tuple(min(fits, key=lambda fit: fit[0])[1][_ALL].round(4).tolist()))


def _starts(levels: Comparison, earlier: Array | None, nudge: Array) -> Iterator[Array]:
    """The earlier fit, then a rough one of the widths and α alone, then the calibration.

    The `nudge` is for values that have no effect at zero, to first order.
    """
    if earlier is not None:
        yield earlier
    levels.use_low_band(True)
    factors = (LEAST_ALPHA / 10 / levels.top_alpha, 0.45, 1, 2.2, 3 / levels.top_alpha)
    starts = [levels.begin(math.log(factor) * np.equal(_ALL, ALPHA)) for factor in factors]
    values = min(starts, key=lambda start: levels.costs(start)[1])
    if values is not starts[0]:
        values = levels.improved(values, 5, _WIDTHS_AND_ALPHA)
        values[_ALL] += nudge
    levels.use_low_band(False)
    yield values
    yield levels.begin(nudge)
    # A defocus weakens the saturation too, and no small step leads there. It only moves a volume.
    if nudge[DEFOCUS] and levels.linear.frames.ndim == 3:
        starts = [levels.begin(waves * np.equal(_ALL, DEFOCUS)) for waves in (0.12, 0.16, 0.2)]
        yield min(starts, key=lambda start: sum(levels.costs(start)))
