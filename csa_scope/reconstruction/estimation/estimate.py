"""Estimate the measurement model from the stack: its outliers, its noise, and then its terms."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from csa_scope.reconstruction.estimation.corrections import Correction
from csa_scope.reconstruction.estimation.focus.fit import Refocus
from csa_scope.reconstruction.estimation.focus.layers import Layers
from csa_scope.reconstruction.estimation.measurement import Measurement, Window
from csa_scope.reconstruction.estimation.model import Model
from csa_scope.reconstruction.estimation.sample.bleaching import Bleaching
from csa_scope.reconstruction.estimation.sample.shading import Shading
from csa_scope.reconstruction.estimation.scan import bidirectional, noise_colour, pixels
from csa_scope.reconstruction.estimation.scan.hum import Hum
from csa_scope.reconstruction.estimation.scan.lines import Columns, Lines
from csa_scope.reconstruction.estimation.statistics import Statistics, measure
from csa_scope.reconstruction.estimation.terms import Term

SCAN_TERMS: list[Term] = [Hum(), Lines(), Columns()]
"""These are fitted to one plane at a time."""
TERMS: list[Term] = [Layers(), Refocus(Layers(), Shading()), Shading(), Bleaching()]
_LEAST_SIDE_PX, _MOST_STEPS = 32, 10
_WEAK_FILTER = 0.2
"""A correlation of the noise that jitter could cause, so that the lines are mended first."""
_LEAST, _MOST = 0.1, 0.8
"""Shares of the misfit. A term must take the first, since a wrong one takes a little of any fault.
One that takes the second is kept before the others are tried."""

_log = logging.getLogger(__name__)


def estimate(
    measurement: Measurement, window: Window | None
) -> tuple[Statistics, Measurement | None]:
    """Find and correct a stack's faults.

    Returns:
        The statistics of the frames to solve, and the measurement with its layers if it has any.
    """
    measurement = bidirectional.without_offset_or_spikes(pixels.without_blank_lines(measurement))
    if measurement.frames.ndim == 4:
        measurement, terms = _plane_by_plane(measurement, window), TERMS
    else:
        terms = SCAN_TERMS + TERMS
        filters = noise_colour.unfiltered(replace(measurement, corrections=()), window).corrections
        if any(found.size < _WEAK_FILTER for found in filters):
            measurement = with_terms(Model(measurement, window), SCAN_TERMS).measurement
    measurement = noise_colour.unfiltered(measurement, window)
    model = with_terms(Model(measurement, window), terms)
    stats = replace(
        model.stats, measurement=noise_colour.with_streaks(model.stats.measurement, window)
    )
    whole = stats.measurement
    del model
    for term in terms:
        stats = replace(stats, measurement=term.finished(stats))
    stats = measure(stats.measurement, window) if whole.layers else stats
    return stats, whole if stats.measurement.haze else None


def with_terms(model: Model, terms: Sequence[Term]) -> Model:
    """Keep the trial that lowers the cost most, and do so again until none lowers it enough.

    A term is fitted again only while its last gain is the largest: lazy greedy selection.
    """
    if min(model.measurement.frames.shape[-2:]) < _LEAST_SIDE_PX or model.measurement.is_coarse:
        return model
    gains = dict.fromkeys(terms, _MOST * model.misfit)
    for _ in range(_MOST_STEPS):
        price, fitted = model.price, dict[Term, Model]()
        if model.misfit < price and not (model.measurement.focus or model.measurement.layers):
            break  # no term could earn its price, and none can be taken out
        to_beat = model.cost(price) - price / 2 - _LEAST * model.misfit
        while (term := max(gains, key=gains.__getitem__)) not in fitted:
            gains[term], fitted[term] = 0, model
            for trial in term.trials(model):
                gain = to_beat - trial.cost(price)
                _log.debug("%s gains %.0f of %.0f", trial.measurement.unknowns, gain, model.misfit)
                if gain > gains[term]:
                    gains[term], fitted[term] = gain, trial
        if not gains[term]:
            break
        model, gains[term] = fitted[term], 0
        gains = {term: max(gain, 1e-9) for term, gain in gains.items()}
    return model


def _plane_by_plane(volume: Measurement, window: Window | None) -> Measurement:
    frames, found = volume.frames, list[Correction]()
    for number in range(frames.shape[1]):
        plane = replace(volume.plane(number), corrections=())
        if plane.frames.any():
            plane = with_terms(Model(plane, window), SCAN_TERMS).measurement
        if plane.corrections:
            frames = frames if found else frames.copy()
            frames[:, number] = plane.frames
            found += plane.corrections
    return volume.corrected(*found, frames=frames)
