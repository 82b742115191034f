"""Light from out of focus, as a few layers of dye that each have their own ePSFs.

Dye a little out of focus sees a weaker and wider beam, so it saturates less. Dye far from the
focus, which is haze, does not saturate at all. The levels therefore tell the layers apart.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.estimation.corrections import Correction
from csa_scope.reconstruction.estimation.focus.model import near_layers
from csa_scope.reconstruction.estimation.linear import Linear
from csa_scope.reconstruction.estimation.measurement import Measurement, per_frame
from csa_scope.reconstruction.estimation.model import Model
from csa_scope.reconstruction.estimation.statistics import Statistics
from csa_scope.reconstruction.estimation.terms import Term, changed

_HAZE_WEIGHTS, _NEAR_WEIGHT = (0.5, 2.5, 12.0), 0.7
"""The amplitudes that are tried, over that of the dye in focus."""
_LEAST_SHARE = 0.16
"""Of the reference's light. The layers are dye, so they must add to the frames' means."""
_LEAST_CONTRAST = 0.2
"""Of log brightness over the levels, between haze and the sample. Less cannot tell them apart."""
_DEARER = 1.25
"""The factor on the layers' unknowns. They also take a share of every fault not yet fitted."""
_ITERATIONS = 64
"""Of Richardson–Lucy. More would give each structure to one layer, and break it up."""


class Layers(Term):
    """The sample is thick, or lies in a haze. Only the section that is in focus is kept."""

    def trials(self, model: Model) -> Iterator[Model]:
        measurement, stats = model.measurement, model.stats
        if measurement.frames.ndim == 4 or not stats.can_compare:
            return
        if measurement.layers:
            yield model.of(measurement.with_term("layers", 0, layers=()))
        levels, used = measurement.unsaturated, measurement.saturation
        contrast = np.ptp(np.log(levels / measurement.brightness + 1e-30))
        if model.misfit < model.price or not contrast > _LEAST_CONTRAST:
            return
        near = near_layers(used) if used else ()
        every = (*near, stats.haze(1.0))
        linear = model.of(replace(measurement, layers=every)).coarse
        if _from_means(linear.stats)[0] < _LEAST_SHARE:
            return
        choices = [{len(near): far} for far in _HAZE_WEIGHTS]
        if near:
            choices += [{0: _NEAR_WEIGHT, 1: _NEAR_WEIGHT, 2: far} for far in _HAZE_WEIGHTS[:2]]
        tried = [replace(linear, layers=[linear.layers[n] * c[n] for n in c]) for c in choices]
        # If the frames cannot tell, a sample with light from out of focus is more likely thick.
        costs = [_evidence(each) - model.price / 2 * (len(each.layers) > 1) for each in tried]
        best = int(np.argmin(costs))
        layers = (*near[: len(choices[best]) - 1], stats.haze(choices[best][len(near)]))
        # The numbers that the layers take from the frames, in the whole window.
        taken = sum(-np.expm1(-logarithm) for logarithm in tried[best].whitening.logarithms[1:])
        count = model.linear.counts.sum() * (model.linear.step / linear.step) ** 2
        unknowns = _DEARER * float(np.mean(taken)) * count
        yield model.of(measurement.with_term("layers", math.ceil(unknowns), layers=layers))

    def finished(self, stats: Statistics) -> Measurement:
        recorded = stats.measurement
        if not recorded.layers:
            return recorded
        dark = stats.noise.offset + _from_means(stats)[1]
        stats = replace(stats, noise=replace(stats.noise, offset=dark))
        frames = changed(stats, stats.blur.sampling.step, _out_of_focus)
        before, after = (f.mean(axis=(1, 2), dtype=float) - dark for f in (recorded.frames, frames))
        top, taken = stats.reference, np.maximum(before - after, 1e-30)
        share, haze = float(taken[top] / before[top]), recorded.frames[top] - frames[top]
        if share < _LEAST_SHARE / 2:  # then they only took up some other misfit
            return replace(recorded, layers=())
        finding = f"{share:.0%} of the brightest frame's light was out of focus, and was taken out"
        remedy = "only its noise stays, which a thinner sample or less free dye would lower"
        section = replace(recorded, layers=(), dark_level=dark, haze=(taken / taken[top], haze))
        found = Correction("haze", 100 * share, "%", finding, remedy)
        return section.corrected(found, frames=frames)


def _evidence(linear: Linear) -> float:
    """−2·log of the marginal likelihood, which also charges for layers that are too strong."""
    noise, power = np.maximum(linear.power, 1), linear.power
    spread = sum(map(linear.band.rings.mean, linear.whitening.logarithms[1:]))
    return float(linear.counts @ (linear.freedom * (power / noise + np.log(noise)) + spread))


def _from_means(stats: Statistics) -> tuple[float, float]:
    """The share of the light that does not saturate, and any further dark level that is sure."""
    measurement, gains = stats.measurement, stats.alignment.gains
    means = measurement.frames.mean(axis=(1, 2), dtype=float) - stats.noise.offset
    errors = 0.01 * np.abs(means) + 0.05 * stats.sigma
    parts = np.c_[measurement.brightness * gains, measurement.unsaturated * gains, 1 + 0 * gains]
    weights = np.linalg.pinv(parts / errors[:, None])[2]
    dark = float(weights @ (means / errors))
    dark *= measurement.dark_level is None and len(means) > 2 and dark > 3 * np.linalg.norm(weights)
    sample, haze = np.linalg.lstsq(parts[:, :2] / errors[:, None], (means - dark) / errors)[0]
    return float(haze / (abs(sample + haze) + 1e-30)), dark


def _out_of_focus(linear: Linear) -> Array:
    """Minus the light that is not the section's, by Richardson–Lucy with momentum."""
    grid, stats, layers = linear.grid, linear.stats, linear.stats.measurement.layers
    sigma = per_frame(stats.sigma / stats.sigma.max(), linear.frames)
    weights = np.array([1, *(layer.weight for layer in layers)], np.float32)
    otfs = np.array([linear.blur.otfs, *linear.layers]) * sigma / weights[:, None, None, None]
    usable = np.ones_like(linear.frames) * (linear.unusable is None or ~linear.unusable)
    adjoints = otfs.conj()
    # With a pedestal, read noise is shot noise.
    y = linear.frames * sigma
    pedestal = max(-float(np.percentile(y, 0.1)), 0.02 * float(np.abs(y).mean()))
    y = np.maximum(y + pedestal, 0) * usable

    def seen(objects: Array) -> Array:
        return grid.crop(grid.invert(np.einsum("lm...,l...->m...", otfs, grid.transform(objects))))

    def back(images: Array) -> Array:
        return grid.invert(np.einsum("lm...,m...->l...", adjoints, grid.transform(images)))

    sensitivity = back(usable)
    sensitivity = np.maximum(sensitivity, 0.05 * sensitivity.max(axis=(1, 2), keepdims=True))
    # A thick sample starts with even dye. Haze alone starts with its share of the frames' means.
    haze = min(max(_from_means(stats)[0], 0.05), 0.95)
    amounts = np.ones(len(otfs)) if len(layers) > 1 else np.array([1 - haze, haze])
    amounts *= y.mean() / (amounts @ otfs[:, :, 0, 0].real).mean()
    c = ahead = per_frame(amounts, sensitivity) + 0 * sensitivity
    for k in range(_ITERATIONS):
        ratio = np.minimum(y / (np.maximum(seen(ahead), 0) + pedestal), 10)
        before, c = c, ahead * np.maximum(1 + back(ratio - usable) / sensitivity, 0.1)
        ahead = np.maximum(c + k / (k + 3) * (c - before), np.maximum(c / 10, 1e-3 * pedestal))
    c[0] = -sum(layer.in_section * dye for layer, dye in zip(layers, c[1:], strict=True))
    return np.asarray(-seen(c) / sigma)
