"""A measurement, and how badly it explains its own frames."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.blur import Blur
from csa_scope.reconstruction.estimation.faults import EACH, SAME, Design
from csa_scope.reconstruction.estimation.linear import Linear
from csa_scope.reconstruction.estimation.lopsided import allowing_for_bleaching
from csa_scope.reconstruction.estimation.measurement import Measurement, Window, per_frame
from csa_scope.reconstruction.estimation.statistics import measure

_LEAST_PRICE, _PRICE_SHARE = 50.0, 0.025
"""Chance gives a χ² of about ten. Less than this share of the resolved values is not seen."""
_CHANCE = 0.6
"""The χ² that is charged for each unknown. Noise would give it 1, but the misfit forgives some."""
_DEAREST = 3.0
"""The most that a term's price may be for each unknown. A few numbers cannot spoil an image."""
_POWER_ERROR, _BLEACHING = 0.015, 0.15
"""The standard deviations of a calibrated level's log brightness, and of a stack's loss of dye."""
_PART_WIDTHS = (48, 20)
"""The side of the part of a plane, and of a volume, that the optics are judged on."""


class Model:
    """A measurement with its statistics, its linear model and its misfit."""

    def __init__(self, measurement: Measurement, window: Window | None) -> None:
        self.measurement = measurement
        self.stats = allowing_for_bleaching(measure(measurement, window))
        if measurement.layers:  # their light spoils the means, so the detail must give the gains
            for _ in range(2 if measurement.given else 3):  # without levels, they start far off
                self.coarse = _with_fitted_gains(self.coarse)
            self.stats = self.coarse.stats

    @cached_property
    def coarse(self) -> Linear:
        """The linear model of the middle of the field, with no more samples than it needs."""
        stats, sides = self.stats, np.array(self.stats.blur.sampling.grid.frame)
        kept = np.minimum(sides[-2:], round(_PART_WIDTHS[len(sides) - 2] * stats.width_px))
        corner = [part.start for part in stats.window] if stats.window else (0, 0)
        top, left = corner + (sides[-2:] - kept) // 2
        part = np.s_[top : top + kept[0], left : left + kept[1]]
        return Linear.at(stats, stats.coarse_step, part)

    @cached_property
    def resolved(self) -> float:
        """How many independent numbers the frames hold where the sample stands above the noise."""
        linear = self._unmended
        return len(linear.frames) * float(linear.counts[linear.signal > 1].sum())

    @property
    def price(self) -> float:
        """The least fall of the misfit that is worth a term."""
        return _LEAST_PRICE + _PRICE_SHARE * self.resolved

    @cached_property
    def linear(self) -> Linear:
        """With the frames' edges mended, for as long as that matters."""
        linear, before = self._unmended, np.inf
        while self.price / 2 < linear.misfit < before - self.price / 2 - linear.misfit / 10:
            before, linear = linear.misfit, linear.fit([], 10)[2]
        return linear

    def cost(self, price: float) -> float:
        """The misfit, with a `price` for each term, and what its unknowns would take from noise."""
        counts = self.measurement.unknowns.values()
        return self.misfit + sum(min(price, _DEAREST * n) + _CHANCE * n for n in counts)

    def of(self, measurement: Measurement) -> "Model":
        """Model another measurement of the same field."""
        return Model(measurement, self.stats.window)

    @cached_property
    def misfit(self) -> float:
        """The χ² beyond that of noise, with that of the levels' brightness."""
        return self.linear.misfit + self.brightness_misfit()

    def brightness_misfit(self, gains: Array | None = None) -> float:
        """The χ² of the levels' gains against the calibration, or of these other gains."""
        if not self.measurement.given:
            return 0.0
        logs = np.log(self.stats.alignment.gains if gains is None else gains)
        sums = self.measurement.brightness
        dose = np.cumsum(sums) / sums.sum() * (self.measurement.order != "lines")
        return float(logs @ gain_precision(logs, dose) @ logs)

    @cached_property
    def _unmended(self) -> Linear:
        if self.measurement.frames.ndim == 4:
            return self.coarse
        return Linear.at(self.stats, self.stats.blur.sampling.step, self.stats.window)


def gain_precision(gains: Array, dose: Array) -> Array:
    """The prior of log gains: a small error each, a common unit, and a loss with the dose."""
    dose = dose - dose.mean()
    bleaching = (_BLEACHING * (gains @ dose < 0)) ** 2 * np.outer(dose, dose)
    return np.linalg.inv(_POWER_ERROR**2 * np.eye(len(gains)) + bleaching + 100)


def _with_fitted_gains(linear: Linear) -> Linear:
    stats, light = linear.stats, linear.predicted()
    sigma = 2 * _POWER_ERROR if stats.measurement.given else 0.3
    removed = np.log(stats.alignment.gains, dtype=np.float32).reshape(-1, 1, 1)
    design = Design(light, (EACH, SAME, SAME), np.array(sigma, "f4"), removed - removed.mean())
    (values,), _, linear = linear.fit([design], 15)
    if given := stats.measurement.given:  # low levels that seem too dim are what the layers explain
        trend = per_frame(given.alphas - given.alphas.mean(), values)
        values -= trend * max(np.vdot(trend, values) / np.vdot(trend, trend), 0)
    factors = np.exp((values - design.removed).clip(-1, 1))
    factors /= factors[stats.reference]
    gains = stats.alignment.gains * factors.ravel()
    return replace(
        linear,
        stats=replace(stats, alignment=replace(stats.alignment, gains=gains)),
        blur=Blur(linear.blur.sampling, linear.blur.otfs * factors),
        layers=[otfs * factors for otfs in linear.layers],
    )
