"""Test a calibration against the stack's own levels, and fit a better one if they reject it.

The given calibration is the prior. A blur that all levels share cannot be seen in this way.
"""

import math
from collections.abc import Sequence

import numpy as np

from csa_scope.arrays import Array
from csa_scope.optics.psf import width_px
from csa_scope.reconstruction.estimation.focus.comparison import Comparison
from csa_scope.reconstruction.estimation.focus.model import ALPHA, DEFOCUS, EVEN, PRIOR, Focus
from csa_scope.reconstruction.estimation.survey import Survey
from csa_scope.reconstruction.inputs.stack import LEAST_ALPHA, Saturation

_LEAST_PSF_WIDTHS = 8
_REJECTION = 50.0
"""The fall of χ² at which the data reject a calibration. Chance gives about ten."""
_UNLIKELY = 25.0
"""The prior's χ² above which a fit is tried again from the given calibration."""
_LEAST_CHANGE, _LARGE_CHANGE, _GREAT_CHANGE = 0.025, 0.1, 0.3
"""Of the transfer functions. Less than the first is not worth leaving a calibration for."""
_ALL = tuple(range(PRIOR.size))


def can_test(given: Saturation, shape: Sequence[int]) -> bool:
    """Whether the levels differ enough, and the field is large and fine enough, to show it."""
    width = width_px(given.psf)
    return bool(np.ptp(np.log(given.alphas)) > 0.3 and 3 <= width <= min(shape) / _LEAST_PSF_WIDTHS)


def fit_focus(
    survey: Survey, given: Saturation, start: Focus | None, guess: Focus | None = None
) -> Focus | None:
    """Fit the PSF and α to the levels. None if they keep the calibration, or cannot test it."""
    if not can_test(given, survey.blur.sampling.grid.frame):
        return None
    if not survey.cutoff or survey.is_periodic:
        return start
    levels = Comparison(survey, given)
    # A stack without any other fault keeps its calibration while the misfit is small.
    felt = max((0.05 if survey.measurement.corrections else 0.15) * levels.freedom, 3 * _REJECTION)
    mirrored, kept = levels.spectra, _improved(levels, levels.begin(start or Focus()), 1, ())
    for rounds in (1, 5):  # a sound stack rarely needs its edges mended further
        levels.mend_edges(kept, rounds)
        promise, change = _score_test(levels, kept)
        if start and promise < _REJECTION:  # however unlikely, it was the best of several fits
            return start
        if levels.misfit(kept)[1] > _REJECTION / 2:  # the levels' brightness is implausible
            break
        if not _matters(promise, change, felt):
            return start
    kept = _improved(levels, kept, 1, ())
    residual, prior = levels.misfit(kept)
    if change > _GREAT_CHANGE and not guess:  # edges fitted to so wrong a model hold the fit back
        levels.spectra = mirrored
    best = _best_of_several(levels, given.alphas.max(), guess)
    left, paid = levels.misfit(best)
    levels.mend_edges(kept, 3)
    residual = min(residual, levels.misfit(kept)[0])
    fall = (residual - left) / left * levels.freedom + prior - paid
    if not _matters(fall, levels.change(best, kept), felt):
        return start
    if start and levels.change(best, levels.begin(Focus())) < 2 * _LEAST_CHANGE:
        return None
    return Focus(tuple(best[: PRIOR.size].round(4).tolist()))


def _best_of_several(levels: Comparison, top_alpha: float, guess: Focus | None) -> Array:
    """The best fit from several starts. A fit that is unlikely may be a local minimum."""
    edges, fits = levels.spectra, []

    def fit_from(values: Array, is_near: bool = False) -> None:
        levels.spectra = edges
        values = _settled(levels, values if is_near else _nudged(values), top_alpha, is_near)
        # The model's own errors favour a far-fetched fit, so between fits the prior counts twice.
        prior = levels.misfit(values)[1]
        fits.append((levels.cost(values) + prior, prior, values, levels.spectra))
        fits.sort(key=lambda fit: fit[0])

    if guess:
        fit_from(levels.begin(guess), True)
    if not guess or fits[0][1] > _UNLIKELY:
        levels.spectra = edges
        for values in _first_guesses(levels, top_alpha):
            fit_from(values)
    if len(fits) == 1 and fits[0][1] > _UNLIKELY:
        levels.spectra = edges
        fit_from(levels.begin(Focus()))
    levels.spectra = fits[0][3]
    return fits[0][2]


def _settled(levels: Comparison, values: Array, top_alpha: float, is_near: bool) -> Array:
    """After fitting the values and the frames' edges in turn."""
    for attempt in range(5):
        if top_alpha * math.exp(values[ALPHA]) < LEAST_ALPHA / 10:
            break  # nothing else can be known
        before, values = values, _improved(levels, values, 3, _ALL)
        levels.mend_edges(values)
        if (attempt or is_near) and levels.change(values, before) < _LEAST_CHANGE:
            break
    return values


def _matters(fall: float, change: float, felt: float) -> bool:
    """A sure difference does, if it is large, or if its fall of χ² is above `felt`."""
    return fall > _REJECTION and change > (_LEAST_CHANGE if fall > felt else _LARGE_CHANGE)


def _score_test(levels: Comparison, values: Array) -> tuple[float, float]:
    """The fall of χ² that one step with a free focus promises, and the change that it makes."""
    normal, slope = levels.normal_equations(values, _ALL)
    rest, step = slice(PRIOR.size, None), np.linalg.solve(normal, slope)
    fall = float(slope @ step - slope[rest] @ np.linalg.solve(normal[rest, rest], slope[rest]))
    return fall, levels.change(_bounded(values + step), values)


def _first_guesses(levels: Comparison, top_alpha: float) -> list[Array]:
    """A fit of the widths and α alone, below the transfer functions' zeros and local minima."""
    with levels.low_band():
        trials = np.outer(
            (-5, -0.8, 0, 0.8, math.log(3 / top_alpha)), np.arange(PRIOR.size) == ALPHA
        )
        starts = (levels.begin(Focus(tuple(trial))) for trial in trials)
        values = min(starts, key=lambda start: levels.misfit(start)[1])
        values = _improved(levels, values, 5, (0, 1, 2, ALPHA))
        if values[ALPHA] < -0.2 and top_alpha * math.exp(values[ALPHA]) > LEAST_ALPHA / 10:
            # Defocus weakens the saturation too, and no small step leads there.
            trials = np.outer((0.08, 0.12, 0.16, 0.2), np.arange(PRIOR.size) == DEFOCUS)
            other = min((levels.begin(Focus(tuple(trial))) for trial in trials), key=levels.cost)
            other = _improved(levels, other, 3, (0, 1, DEFOCUS, ALPHA))
            if levels.cost(other) < levels.cost(values):
                return [values, other]
    return [values]


def _nudged(values: Array) -> Array:
    """With a little of the even aberrations, which at zero have no effect to first order."""
    values[EVEN] += PRIOR[EVEN] / 3
    return values


def _improved(levels: Comparison, values: Array, rounds: int, free: Sequence[int]) -> Array:
    """After Levenberg steps on these of the focus's values, and on all that follow the focus."""
    moving = np.r_[np.array(free, int), PRIOR.size : values.size]
    metric = np.diag(np.r_[PRIOR**-2.0, np.ones(values.size - PRIOR.size)][moving])
    cost, damping = levels.cost(values), 0.3
    for _ in range(rounds):
        normal, slope = levels.normal_equations(values, free)
        normal, slope, before = normal[np.ix_(moving, moving)], slope[moving], cost
        for _ in range(6):
            trial = values.copy()
            trial[moving] += np.linalg.solve(normal + damping * metric, slope)
            if (after := levels.cost(trial := _bounded(trial))) < cost:
                values, cost, damping = trial, after, damping / 3
                break
            damping = max(damping * 5, 1)
        if before - cost < 2:
            break
    return values


def _bounded(values: Array) -> Array:
    return np.concatenate([Focus.bounded(values[: PRIOR.size]), values[PRIOR.size :].clip(-9, 9)])
