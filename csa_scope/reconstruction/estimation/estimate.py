"""Estimate the measurement model from the stack: its outliers, its noise, and then its terms."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from csa_scope.reconstruction.estimation.focus.fit import Refocus, refitted
from csa_scope.reconstruction.estimation.focus.layers import Layers
from csa_scope.reconstruction.estimation.measurement import Measurement, Window
from csa_scope.reconstruction.estimation.model import Model
from csa_scope.reconstruction.estimation.sample.changes import Bleaching, Motion
from csa_scope.reconstruction.estimation.sample.shading import Shading
from csa_scope.reconstruction.estimation.scan import bidirectional, noise_colour, pixels
from csa_scope.reconstruction.estimation.scan.hum import Hum
from csa_scope.reconstruction.estimation.scan.lines import Columns, Lines
from csa_scope.reconstruction.estimation.statistics import Statistics, measure
from csa_scope.reconstruction.estimation.terms import Term

SCAN_TERMS: list[Term] = [Hum(), Lines(), Columns()]
"""These are fitted to one plane at a time."""
TERMS: list[Term] = [Layers(), Refocus(Layers(), Shading()), Shading(), Bleaching(), Motion()]
_LEAST_SIDE_PX, _MOST_STEPS = 32, 10
_WEAK_FILTER = 0.2
"""A correlation of the noise that jitter could cause, so that the lines are mended first."""
_LEAST, _PLAIN = 0.1, 0.8
"""Shares of the misfit. A term must take the first, since a wrong one takes a little of any fault.
One that takes the second is kept before the terms of later groups are tried, unless they could take
as much. They act within the optical band, so the coarse model's misfit is their bound."""

_log = logging.getLogger(__name__)


def estimate(
    measurement: Measurement, window: Window | None
) -> tuple[Statistics, Measurement | None]:
    """Find and correct a stack's faults.

    Returns:
        The statistics of the frames to solve, and the measurement with its layers if it has any.
    """
    recorded = bidirectional.without_offset_or_spikes(pixels.without_blank_lines(measurement))
    measurement, is_volume = noise_colour.unfiltered(recorded, window), recorded.frames.ndim == 4
    filters = set(measurement.corrections) - set(recorded.corrections)
    if is_volume or any(found.size < _WEAK_FILTER for found in filters):
        measurement = noise_colour.unfiltered(_plane_by_plane(recorded, window), window)
    del recorded
    model = with_terms(Model(measurement, window), [] if is_volume else SCAN_TERMS, TERMS)
    is_new = model.measurement.focus not in (None, measurement.focus)
    if is_new and sum(map(bool, model.measurement.unknowns.values())) > 1:
        model = refitted(model)  # the other terms had bent it
    stats = replace(
        model.stats, measurement=noise_colour.with_streaks(model.stats.measurement, window)
    )
    whole = stats.measurement
    del model
    for term in SCAN_TERMS + TERMS:
        stats = replace(stats, measurement=term.finished(stats))
    stats = measure(stats.measurement, window) if whole.layers else stats
    return stats, whole if stats.measurement.haze else None


def with_terms(model: Model, *groups: Sequence[Term]) -> Model:
    """Keep the trial that lowers the cost most, and do so again until none lowers it enough."""
    if min(model.measurement.frames.shape[-2:]) < _LEAST_SIDE_PX or model.measurement.is_coarse:
        return model
    for _ in range(_MOST_STEPS):
        price, best, most = model.price, model, 0.0
        if model.misfit < price and not (model.measurement.focus or model.measurement.layers):
            break  # no term could earn its price, and none can be taken out
        to_beat = model.cost(price) - price / 2 - _LEAST * model.misfit
        for group in groups:
            for trial in (trial for term in group for trial in term.trials(model)):
                gain = to_beat - trial.cost(price)
                _log.debug("%s gains %.0f of %.0f", trial.measurement.unknowns, gain, model.misfit)
                if gain > most:
                    best, most = trial, gain
            if most > _PLAIN * model.misfit and most > model.coarse.misfit:
                break
        if best is model:
            break
        model = best
    return model


def _plane_by_plane(stack: Measurement, window: Window | None) -> Measurement:
    """Correct the faults of the scan in a plane, or in each plane of a volume."""
    if stack.frames.ndim == 3:
        return with_terms(Model(stack, window), SCAN_TERMS).measurement
    frames = stack.frames.copy()
    for number in np.flatnonzero(frames.any(axis=(0, 2, 3))).tolist():
        plane = _plane_by_plane(stack.plane(number), window)
        frames[:, number], stack = plane.frames, stack.corrected(*plane.corrections)
    return replace(stack, frames=frames)
