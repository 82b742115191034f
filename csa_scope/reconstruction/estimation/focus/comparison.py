"""How far a stack's levels disagree with each other, under a model of their ePSFs.

Whatever the object, the frames' spectra are in the ratio of their transfer functions. The object
is eliminated at each frequency by variable projection (Kaufman, BIT 15, 49).
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.optics.psf import width_px
from csa_scope.reconstruction.blur import Blur, inner, squared
from csa_scope.reconstruction.estimation.focus.model import ALPHA, PRIOR, Focus, FocusModel
from csa_scope.reconstruction.estimation.linear import Linear
from csa_scope.reconstruction.estimation.sample.bleaching import exposure
from csa_scope.reconstruction.estimation.scan.noise_colour import CYCLES
from csa_scope.reconstruction.estimation.survey import Survey
from csa_scope.reconstruction.inputs.stack import Saturation
from csa_scope.reconstruction.spectrum import tukey

_LARGEST_SIDE, _MOST_GROUPS = 384, 5
_LEAST_NOISE = 0.003
_HAZE_BAND = 0.27
"""Cycles per PSF width, below which light that is linear in α is left out of the comparison."""


class Comparison:
    """Compares a stack's levels with each other, summed into a few groups on a coarse grid."""

    def __init__(self, survey: Survey, given: Saturation) -> None:
        width, self._order = width_px(given.psf), survey.measurement.order
        step = min(max(round(0.55 / (survey.cutoff or 1)), round(width / 3.6)), int(width / 2))
        sides = np.array(survey.blur.sampling.grid.frame)
        kept = np.minimum(sides, max(_LARGEST_SIDE, round(24 * width)))
        corner = [part.start for part in survey.window] if survey.window else (0, 0)
        top, left = corner + (sides - kept) // 2
        linear = Linear.at(survey, step, np.s_[top : top + kept[0], left : left + kept[1]])
        self._sampling, self._grid = linear.blur.sampling, linear.grid
        self._unusable = None if linear.unusable is None else linear.unusable.max(axis=0)
        self._model = FocusModel(given, step / 2)
        cycles = [frequencies / step for frequencies in linear.grid.frequencies]
        turns = (np.exp(-2j * np.pi * np.outer(f, self._model.offsets)) for f in cycles)
        self._down, across = (turn.astype(np.complex64) for turn in turns)
        self._across = np.ascontiguousarray(across.T).view(np.float32)
        self._slopes = [(-2j * np.pi * f).astype(np.complex64) for f in np.ix_(*cycles)]
        self._group(survey, given, linear, cycles[1])
        self._weigh(survey, linear, width / step)

    def _group(self, survey: Survey, given: Saturation, linear: Linear, cycles: Array) -> None:
        count, sums = len(given.alphas), survey.measurement.psfs.sum(axis=(1, 2))
        groups = np.array_split(np.argsort(given.alphas, kind="stable"), min(_MOST_GROUPS, count))
        mixing = np.array([np.isin(range(count), group) * sums / survey.sigma for group in groups])
        mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
        self._count, self._levels = len(groups), mixing / survey.sigma * survey.sigma.max()
        self._sums = (mixing**2 @ sums / sums.sum()).astype(np.float32)[:, None, None]
        dose = mixing**2 @ np.cumsum(sums) / sums.sum()
        self._dose = (dose - dose.mean()) * (self._order != "lines")
        excess = survey.measurement.noise_excess
        excess = np.ones((count, CYCLES.size)) if excess is None else excess
        noise = [np.interp(cycles, CYCLES, spectrum) for spectrum in mixing**2 @ excess]
        self._filters = (np.array(noise, np.float32) ** -0.5)[:, None, :]
        # Interleaved levels cannot drift apart, which tells their bleaching from coma.
        shifts = survey.alignment.shifts_px / self._sampling.step * (self._order != "lines")
        still = [self._grid.shifted(s, -d) for s, d in zip(linear.spectra, shifts, strict=True)]
        self.spectra = np.tensordot(mixing.astype(np.float32), still, 1) * self._filters
        haze = self._levels @ given.alphas
        self._haze = (haze / haze.max()).astype(np.float32)[:, None, None] * self._filters
        spreads = (0.03, 0.3) if self._order == "lines" else (1.0, 1.0)
        self._spreads = np.r_[PRIOR, np.repeat((np.inf, *spreads), self._count), 0.3]

    def _weigh(self, survey: Survey, linear: Linear, width: float) -> None:
        """By frequency, where there is signal; and by place, away from edges and bright spots."""
        # In very bright frames, errors at the edges outweigh the noise.
        bright = float(np.percentile(linear.frames[survey.reference], 99)) / self._sampling.step
        noise = max((_LEAST_NOISE * bright) ** 2, 1)
        radius, snr = self._grid.radius, linear.rings.spread(linear.signal) / noise
        self._hazy = np.clip(4 - 3 * radius * width / _HAZE_BAND, 0, 1)
        self._low = np.exp(-((radius * width / 0.45) ** 4))
        self._weights = np.sqrt(snr / (2 + snr) / (1 + 1e-4 * snr)) * np.clip(6 - 12 * radius, 0, 1)
        self._weights[0, 0] = 0  # the dark level may be off
        light = ndimage.maximum_filter(np.maximum(linear.frames[survey.reference], 0), 5)
        light = ndimage.gaussian_filter(light, 2)
        variance = (
            0.3
            + light / max(light.mean(), 1e-20) * survey.shot_share
            + (0.004 * light) ** 2 / noise
        )
        window = np.outer(*(_window(side, width) for side in self._grid.frame))
        if self._unusable is not None:
            window *= ndimage.gaussian_filter(1.0 - ndimage.maximum_filter(self._unusable, 5), 1)
        self._window = (window / np.sqrt(variance)).astype(np.float32)
        share = np.mean(self._weights**2) ** 2 / max(np.mean(self._weights**4), 1e-30)
        self.freedom = float(share * np.count_nonzero(window > 0.4) * (self._count - 1))
        """How many independent numbers the residual holds."""
        self._least = 0.3 * (noise - 1) * self.freedom + 1e-20

    @contextmanager
    def low_band(self) -> Iterator[None]:
        whole, self._weights = self._weights, self._weights * self._low
        yield
        self._weights = whole

    def begin(self, focus: Focus) -> Array:
        """Make starting values whose gains match the frames' contrast."""
        values = np.concatenate([focus.values, np.zeros(3 * self._count + 1)])
        otfs, weights = self._otfs(values), self._weights * (1 - self._hazy)
        predicted = otfs * (inner(otfs, self.spectra) / (squared(otfs) + 1e-20))
        seen, due = ((np.abs(s) ** 2 * weights).sum(axis=(1, 2)) for s in (self.spectra, predicted))
        self._gains(values)[:] = np.log((seen + 1e-20) / (due + 1e-20)).clip(-6, 6) / 2
        return values

    def mend_edges(self, values: Array, rounds: int = 1) -> None:
        """Continue the frames past their edges as this model would, while that still helps."""
        blur, residual = Blur(self._sampling, self._otfs(values)), np.inf
        for attempt in range(rounds):
            images = self._grid.invert(self.spectra)
            linear = Linear.measured(blur, self._grid.crop(images), self._unusable)
            linear.extended = images
            linear.fit([], 12)
            self.spectra, before = linear.spectra, residual
            if attempt + 1 < rounds and (residual := self.misfit(values)[0]) > 0.95 * before:
                break

    def misfit(self, values: Array) -> tuple[float, float]:
        """The squared residual, and the prior's χ².

        The priors on α and the gains have heavy tails, since the levels may be far from as stated.
        """
        residual = self._projected(self.spectra, self._basis(self._otfs(values)))
        gains, rest = self._gains(values), np.delete(values / self._spreads, ALPHA)
        prior = rest @ rest + 20 * np.log1p(gains @ self._gain_precision(gains) @ gains / 20)
        prior += np.log1p(values[ALPHA] ** 2) / PRIOR[ALPHA] ** 2
        return float(residual @ residual) + self._least, float(prior)

    def cost(self, values: Array) -> float:
        """−2·log of the posterior, for noise of unknown size."""
        residual, prior = self.misfit(values)
        return self.freedom * math.log(residual) + prior

    def normal_equations(self, values: Array, free: Sequence[int]) -> tuple[Array, Array]:
        """Gauss–Newton's matrix and right side for `cost`. Of the focus, only `free` counts."""
        otfs = self._otfs(values)
        basis = self._basis(otfs)
        residual, jacobian = self._projected(self.spectra, basis), self._jacobian(values, free)
        variance = (float(residual @ residual) + self._least) / max(self.freedom, 1)
        precision, gains = np.diag(self._spreads**-2.0), self._gains(values)
        inverse, at = self._gain_precision(gains), slice(PRIOR.size, PRIOR.size + self._count)
        precision[at, at] = inverse / (1 + gains @ inverse @ gains / 20)
        precision[ALPHA, ALPHA] /= 1 + values[ALPHA] ** 2
        normal = (jacobian @ jacobian.T).astype(float) / variance + precision
        return normal, jacobian @ residual / variance - precision @ values

    def change(self, first: Array, second: Array) -> float:
        """How far two models' transfer functions differ in the band, apart from shifts."""
        a, b = (np.abs(self._otfs(values)) for values in (first, second))
        a, b = (otfs / otfs[:, :1, :1].clip(1e-30) for otfs in (a, b))
        weights = self._weights**2 / ((b**2).sum(axis=0) + 0.01)
        return math.sqrt(float((weights * (a - b) ** 2).sum() / max((weights * b**2).sum(), 1e-30)))

    def _gains(self, values: Array) -> Array:
        return values[PRIOR.size : PRIOR.size + self._count]

    def _gain_precision(self, gains: Array) -> Array:
        """Levels differ by a few percent and by a common unit, and later ones may have bleached."""
        bleaching = (0.15 * (gains @ self._dose < 0)) ** 2 * np.outer(self._dose, self._dose)
        return np.linalg.inv(0.015**2 * np.eye(self._count) + bleaching + 100)

    def _psfs(self, values: Array) -> tuple[Array, Array]:
        """Before bleaching, and the share of the stack's dose that lies behind each row."""
        psfs = self._model.epsfs(values[: PRIOR.size], self._levels)
        shares = psfs / psfs.sum(axis=(1, 2), keepdims=True) * self._sums
        if self._order == "lines":
            shares /= self._sums.sum()
        return psfs, exposure(shares, self._order == "lines") * bool(self._order)

    def _transformed(self, psfs: Array, behind: Array, values: Array) -> Array:
        gains, dy, dx = values[PRIOR.size : -1].astype(np.float32).reshape(3, -1, 1, 1)
        rows = (psfs @ self._across).view(np.complex64) * np.exp(-float(values[-1]) * behind)
        across = np.exp(self._slopes[1] * dx) * self._filters
        return np.asarray(self._down @ rows * (np.exp(gains + self._slopes[0] * dy) * across))

    def _otfs(self, values: Array) -> Array:
        return self._transformed(*self._psfs(values), values)

    def _basis(self, otfs: Array) -> tuple[Array, Array]:
        """Unit vectors over the groups at each frequency: of the object, and of the haze."""
        unit = otfs / np.sqrt(squared(otfs) + 1e-30)
        haze = self._haze - unit * inner(unit, self._haze)
        return unit, haze * np.sqrt(self._hazy / (squared(haze) + 1e-7))

    def _projected(self, spectra: Array, basis: tuple[Array, Array]) -> Array:
        for unit in basis:
            spectra = spectra - unit * (unit.conj() * spectra).sum(axis=-3, keepdims=True)
        images = self._grid.crop(self._grid.invert(spectra * self._weights)) * self._window
        return np.asarray(images.reshape(*spectra.shape[:-3], -1))

    def _jacobian(self, values: Array, free: Sequence[int]) -> Array:
        psfs, behind = self._psfs(values)
        otfs = self._transformed(psfs, behind, values)
        unit, haze = basis = self._basis(otfs)
        beyond = squared(self._haze - unit * inner(unit, self._haze)) + 1e-7
        glow = self._haze * (inner(haze, self.spectra) * inner(haze, self._haze) / beyond)
        estimate = inner(otfs, self.spectra - glow) / (squared(otfs) + 1e-30)
        slopes = [
            *self._model.derivatives(values[: PRIOR.size], self._levels, free),
            -psfs * behind,
        ]
        own = np.eye(self._count, dtype=np.float32)[..., None, None] * otfs
        changes = self._transformed(np.array(slopes), behind, values)
        changes = np.concatenate([changes, own, own * self._slopes[0], own * self._slopes[1]])
        jacobian = np.zeros((values.size, self._count * self._window.size), np.float32)
        rows = [*free, values.size - 1, *range(PRIOR.size, values.size - 1)]
        jacobian[rows] = self._projected(changes * estimate, basis)
        return jacobian


def _window(side: int, width: float) -> Array:
    """Zero as far in from each edge as the sample beyond it shows."""
    margin = min(round(1.2 * width), side // 5)
    ramp = min(4 * width / (side - 2 * margin), 0.6)
    return np.pad(tukey(side - 2 * margin, ramp), margin)
