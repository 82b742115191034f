"""How far a stack's levels disagree with each other, under a model of their ePSFs.

Whatever the object, the frames' spectra are in the ratio of their transfer functions. The object
is eliminated at each frequency by variable projection (Kaufman, BIT 15, 49).
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.blur import Blur, inner, squared
from csa_scope.reconstruction.estimation.faults import Whitening
from csa_scope.reconstruction.estimation.focus.model import (
    ALPHA,
    LAYER_WAVES,
    LIMITS,
    PRIOR,
    FocusModel,
)
from csa_scope.reconstruction.estimation.lopsided import lopsided
from csa_scope.reconstruction.estimation.measurement import per_frame
from csa_scope.reconstruction.estimation.model import Model, gain_precision
from csa_scope.reconstruction.inputs.stack import Saturation

_MOST_GROUPS = 5
_HAZE_BAND, _LOW_BAND = 0.3, 0.45
"""Cycles per PSF width. Below the first, light that is linear in α is left out of the comparison.
Below the second, the transfer functions have no zeros, and so the fit has no local minima."""
_TRUSTED_SNR = 2000.0
"""Stronger frequencies count no more than that, since the edges' errors grow with them."""
_FAR = 4.0
"""Of (log α)². Beyond it, any α is as likely as another."""
_TAILS = 20
"""The degrees of freedom of the gains' Student prior: the levels may be far from as stated."""


class Comparison:
    """Compares a stack's levels with each other, summed into a few groups on a coarse grid.

    Its values are those of a `Focus`, then each group's log gain, and its shift by axes.
    """

    def __init__(self, model: Model, given: Saturation) -> None:
        linear, stats, sums = model.coarse, model.stats, model.measurement.brightness
        self.top_alpha = float(given.alphas.max())
        self._grid = grid = linear.grid
        order = np.argsort(given.alphas, kind="stable")
        groups = np.array_split(order, min(_MOST_GROUPS, len(sums)))
        mixing = np.array([np.isin(range(len(sums)), g) for g in groups]) * sums / stats.sigma
        mixing = (mixing / np.linalg.norm(mixing, axis=1, keepdims=True)).astype(np.float32)
        self._count, self._levels = len(groups), mixing / stats.sigma * stats.sigma.max()
        self._dose = mixing**2 @ np.cumsum(sums) / sums.sum() * (model.measurement.order != "lines")
        self._spreads = np.r_[PRIOR, [np.inf] * self._count, [1.0] * self._count * len(grid.shape)]
        shifts = stats.alignment.shifts_px / linear.blur.sampling.steps
        still = [grid.shifted(s, -d) for s, d in zip(linear.spectra, shifts, strict=True)]
        images = grid.invert(np.tensordot(mixing, still, 1))
        if (unusable := linear.unusable) is not None:
            unusable = np.broadcast_to(unusable.any(axis=0), (len(groups), *grid.frame))
        self.linear = replace(linear, frames=grid.crop(images), unusable=unusable, surround=images)

        pitch, is_thick = max(linear.step / 2, 1), model.measurement.is_thick
        self._model = FocusModel(given, pitch)
        self._near = FocusModel(given, pitch, waves=LAYER_WAVES) if is_thick else None
        self._tilt = np.ones((), np.float32)
        if bleached := stats.measurement.bleached:
            psfs = self._model.epsfs(np.zeros(PRIOR.size), self._levels)
            self._tilt = lopsided(psfs, -math.log1p(-bleached), stats.measurement.order)
        offsets = [np.arange(n) - n // 2 for n in given.psf.shape[:-2]]
        offsets += [self._model.offsets / linear.step] * 2
        turns = (np.outer(o, f) for o, f in zip(offsets, grid.frequencies, strict=True))
        self._waves = [np.exp(-2j * np.pi * turn).astype(np.complex64) for turn in turns]
        self._slopes = [(-2j * np.pi * f).astype(np.complex64) for f in np.ix_(*grid.frequencies)]

        snr = linear.band.rings.spread(linear.signal)
        cycles = grid.radius * stats.width_px / linear.step
        self._all = np.sqrt(snr / (2 + snr) / (1 + snr / _TRUSTED_SNR)) * (cycles > 0)
        self._all *= np.clip(6 - 12 * grid.radius, 0, 1)
        self._low, self.weights = np.exp(-((cycles / _LOW_BAND) ** 4)), self._all
        haze = per_frame(self._levels @ given.alphas, linear.frames).astype(np.complex64)
        self._haze = haze / haze.max() * np.sqrt(snr) * 30 * np.exp(-((cycles / _HAZE_BAND) ** 6))
        share = np.mean(self._all**2) ** 2 / max(np.mean(self._all**4), 1e-30)
        self.freedom = float(share * linear.counts.sum() * (self._count - 1))
        """How many independent numbers the residual holds."""
        self._window, self._nuisance = linear.window, Whitening([self._haze])

    def use_low_band(self, is_low: bool) -> None:
        self.weights = self._all * self._low if is_low else self._all

    def begin(self, focus: Sequence[float] | Array) -> Array:
        """Make starting values whose gains match the frames' contrast."""
        values: Array = np.r_[focus, np.zeros(self._spreads.size - PRIOR.size)]
        otfs, spectra = self._otfs(values), self.linear.spectra
        predicted = otfs * (inner(otfs, spectra) / (squared(otfs) + 1e-20))
        weights = (self.weights / (1 + squared(self._haze))).ravel()
        seen, due = (
            (np.abs(s) ** 2).reshape(self._count, -1) @ weights for s in (spectra, predicted)
        )
        self._gains(values)[:] = np.log((seen + 1e-20) / (due + 1e-20)).clip(-6, 6) / 2
        return values

    def refresh(self, values: Array) -> None:
        """Fit the frames' edges and the layers to this model. They stay so while it is improved."""
        layers = list(self._otfs(values, self._near)) if self._near else []
        blur = Blur(self.linear.blur.sampling, self._otfs(values))
        linear = replace(self.linear, blur=blur, layers=layers)
        amplitude = np.sqrt(linear.object_power)
        self._nuisance = Whitening([self._haze, *(otfs * amplitude for otfs in linear.layers)])
        linear = replace(linear, layers=[*linear.layers, self._haze / amplitude])
        self.linear = linear.fit([], 10)[2]

    def costs(self, values: Array) -> tuple[float, float]:
        """−2·log of the likelihood, for noise of unknown size, and of the prior."""
        residual = self._residual(self._nuisance(otfs := self._otfs(values)))
        # The haze takes some noise with it, but none once it is as linear in α as the sample.
        apart = squared(self._haze) - np.abs(inner(otfs, self._haze)) ** 2 / (squared(otfs) + 1e-30)
        left = self._count - 2 + np.average(1 / (1 + apart.clip(0)), None, self.weights**2 + 1e-30)
        residual *= math.sqrt((self._count - 1) / left)
        gains, rest = self._gains(values), np.delete(values / self._spreads, ALPHA)
        prior = _TAILS * np.log1p(gains @ gain_precision(gains, self._dose) @ gains / _TAILS)
        prior += rest @ rest + np.log1p(min(values[ALPHA] ** 2, _FAR)) / PRIOR[ALPHA] ** 2
        return self.freedom * math.log(float(np.vdot(residual, residual)) + 1e-30), float(prior)

    def improved(self, values: Array, rounds: int, free: Sequence[int]) -> Array:
        """Take Levenberg steps on these of the focus's values, and on the gains and shifts."""
        moving = np.r_[np.array(free, int), PRIOR.size : values.size]
        limits = np.r_[LIMITS, [9] * (values.size - PRIOR.size)]
        metric = np.diag(np.minimum(self._spreads[moving], 1) ** -2.0)
        cost, damping = sum(self.costs(values)), 0.3
        for _ in range(rounds):
            (normal, slope), before = self.normal_equations(values, free), cost
            for _ in range(6):
                trial = values.copy()
                trial[moving] += np.linalg.solve(normal + damping * metric, slope)
                if (after := sum(self.costs(trial := trial.clip(-limits, limits)))) < cost:
                    values, cost, damping = trial, after, damping / 3
                    break
                damping = max(damping * 5, 1)
            if before - cost < 2:
                break
        return values

    def normal_equations(self, values: Array, free: Sequence[int]) -> tuple[Array, Array]:
        """Gauss–Newton's matrix and right side, for the values that `improved` moves.

        The right side is exact. The matrix takes the window to commute with the blur.
        """
        grid, otfs = self._grid, self._otfs(values)
        seen = self._nuisance(otfs)
        residual, size = self._residual(seen), np.sqrt(squared(seen) + 1e-30)
        along = inner(seen, self._nuisance(self.linear.spectra)) / size * self.weights
        windowed = grid.transform(grid.crop(grid.invert(along)) * self._window)
        own = np.eye(self._count, dtype="f4").reshape(-1, self._count, *[1] * size.ndim) * otfs
        slopes = self._model.derivatives(values[: PRIOR.size], self._levels, free)
        parts = [self._transformed(slopes, values), own, *(own * s for s in self._slopes)]
        changes = self._nuisance(np.concatenate(parts))[..., (band := self.weights > 0.1)]
        unit = (seen / size)[:, band]
        changes -= unit * (unit.conj() * changes).sum(axis=1, keepdims=True)
        # Half of the spectrum is stored.
        scale = (
            2 * self.freedom / math.prod(grid.shape) / float(np.vdot(residual, residual) + 1e-30)
        )
        back = grid.transform(residual * self._window)[:, band] * (along / size)[band].conj()
        slope = scale * (changes.reshape(len(changes), -1) @ back.ravel().conj()).real
        changes = (changes * np.abs(windowed / size)[band]).reshape(len(changes), -1)
        precision, gains = np.diag(self._spreads**-2.0), self._gains(values)
        inverse, at = gain_precision(gains, self._dose), slice(PRIOR.size, PRIOR.size + self._count)
        precision[at, at] = inverse / (1 + gains @ inverse @ gains / _TAILS)
        precision[ALPHA, ALPHA] *= (values[ALPHA] ** 2 < _FAR) / (1 + values[ALPHA] ** 2)
        moving = np.r_[np.array(free, int), PRIOR.size : values.size]
        normal = scale * (changes @ changes.conj().T).real + precision[np.ix_(moving, moving)]
        return normal, slope - (precision @ values)[moving]

    def _gains(self, values: Array) -> Array:
        return values[PRIOR.size : PRIOR.size + self._count]

    def _otfs(self, values: Array, model: FocusModel | None = None) -> Array:
        """Of the groups, or of each layer of another model and each group."""
        psfs = (model or self._model).epsfs(values[: PRIOR.size], self._levels)
        return self._transformed(psfs.swapaxes(0, 1) if model else psfs, values)

    def _transformed(self, psfs: Array, values: Array) -> Array:
        psfs = psfs * self._tilt
        for axis in range(-1, -len(self._waves) - 1, -1):
            psfs = np.moveaxis(np.tensordot(psfs, self._waves[axis], (axis, 0)), -1, axis)
        gains, *shifts = (
            values[PRIOR.size :].astype("f4").reshape(-1, self._count, *[1] * len(self._waves))
        )
        turns = (np.exp(slope * shift) for slope, shift in zip(self._slopes, shifts, strict=True))
        return np.asarray(psfs * math.prod(turns, start=np.exp(gains)))

    def _residual(self, otfs: Array) -> Array:
        """What no object explains of the frames, in images. `otfs` are through `_nuisance`."""
        spectra = self._nuisance(self.linear.spectra)
        spectra = spectra - otfs * (inner(otfs, spectra) / (squared(otfs) + 1e-30))
        return np.asarray(self._grid.crop(self._grid.invert(spectra * self.weights)) * self._window)
