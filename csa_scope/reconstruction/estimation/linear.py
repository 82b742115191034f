"""The linear model of a stack, against which faults are found and fitted.

At each spatial frequency, M frames hold one number about the object. What is left over in the
other M − 1, and all that lies beyond the optical band, is noise or a fault, whatever the object.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.reconstruction.blur import Blur, Grid, Sampling, inner, squared
from csa_scope.reconstruction.estimation.measurement import Window
from csa_scope.reconstruction.estimation.survey import Survey
from csa_scope.reconstruction.spectrum import Band, Rings, hann_ramp, windowed_spectra

_MOST_SNR, _ALL = 1e6, slice(None)
_OPAQUE = 1e-4
"""Where Σ|Ψ|² is below this share of its peak, strong detail is more likely a fault."""


@dataclass(frozen=True)
class Fault:
    """A linear change of the frames: basis · (rows @ values @ columnsᵀ), with a Gaussian prior."""

    basis: Array
    """Levels × y × x."""
    rows: Array | None
    """y × n. None gives each row its own value."""
    columns: Array
    """x × m."""
    values: Array
    """Levels × n × m, or 1 × n × m if the frames share them: what was removed so far."""
    sigma: float

    def field(self, values: Array) -> Array:
        across = values @ self.columns.T
        return np.asarray(across if self.rows is None else self.rows @ across)

    def gathered(self, images: Array, power: int = 1) -> Array:
        """The adjoint of `field`."""
        images = images.sum(axis=0, keepdims=True) if len(self.values) == 1 else images
        across = images @ self.columns**power
        return np.asarray(across if self.rows is None else self.rows.T**power @ across)


class Linear:
    """Frames of noise variance 1, as a Gaussian object with an isotropic spectrum, blurred."""

    def __init__(self, blur: Blur, frames: Array, band: Band, unusable: Array | None) -> None:
        self.blur, self.grid, self.rings = blur, blur.sampling.data, band.rings
        self.frames, self.signal = frames, band.snr * band.floor
        self.unusable = None if unusable is None or not unusable.any() else unusable
        self.extended = mirrored(frames, self.grid)
        spectrum = (self.signal + 0.1) / np.maximum(band.transfer, 1e-12 * band.transfer.max())
        opaque = band.transfer < _OPAQUE * band.transfer.max()
        spectrum = np.where(opaque, np.minimum(spectrum, np.minimum.accumulate(spectrum)), spectrum)
        self.object_power, self.is_open = self.rings.spread(spectrum), self.rings.spread(~opaque)
        self.object_power[0, 0] = _MOST_SNR / max(blur.power[0, 0], 1e-30)
        self._haze: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, survey: Survey) -> "Linear":
        """Build the model on the survey's own grid."""
        unusable = survey.measurement.within(survey.window).unusable
        return cls(survey.blur, survey.frames, survey.band, unusable)

    @classmethod
    def at(cls, survey: Survey, step: int, window: Window | None) -> "Linear":
        """Build it on any part of the field, with one sample for every `step` pixels."""
        part = survey.measurement.within(window)
        sampling = Sampling.around(part.frames.shape[1:], survey.padding + 4 * step, step)
        unusable = part.unusable
        if unusable is not None and step > 1 and unusable.any():
            unusable = ndimage.maximum_filter(unusable, (1, *[2 * step - 1] * 2))[:, ::step, ::step]
        return cls.measured(survey.blur_on(sampling), survey.whitened(part, sampling), unusable)

    @classmethod
    def measured(cls, blur: Blur, frames: Array, unusable: Array | None) -> "Linear":
        grid = blur.sampling.data
        band = Band.measure(Rings(grid), windowed_spectra(frames, grid), blur)
        return cls(blur, frames, band, unusable)

    def with_frames(self, frames: Array) -> "Linear":
        """Rebuild it for corrected frames, starting from this one's continuation past the edges."""
        linear = self.measured(self.blur, frames, self.unusable)
        linear.extended = np.where(self._free, self.extended, linear.extended)
        return linear

    def with_mended_edges(self, iterations: int) -> "Linear":
        """Rebuild it, and fit the continuation past the edges.

        Of many levels, a few mixtures hold all of the object, so only those are fitted.
        """
        linear, count = self.with_frames(self.frames), 4
        if len(self.frames) <= count or self.unusable is not None:
            linear.fit([], iterations)
            return linear
        otfs = self.blur.otfs.reshape(len(self.frames), -1)
        strengths, basis = np.linalg.eigh((otfs @ otfs.conj().T).real)
        count = max(count, int(np.count_nonzero(strengths > 1e-6 * strengths[-1])))
        mix = partial(np.tensordot, basis[:, -count:].T, axes=1)
        few = self.measured(Blur(self.blur.sampling, mix(self.blur.otfs)), mix(self.frames), None)
        few.extended = before = mix(linear.extended)
        few.fit([], iterations)
        linear.extended += np.tensordot(basis[:, -count:], few.extended - before, 1)
        return linear

    @cached_property
    def spectra(self) -> Array:
        return self.grid.transform(self.extended)

    @cached_property
    def unexplained(self) -> Array:
        """Levels × y × x: what no likely object could give."""
        left = self._without_object(self.spectra, 1 / (30 * self.object_power))
        left[:, 0, 0] = 0
        left = self.grid.crop(self.grid.invert(left))
        return left if self.unusable is None else left * ~self.unusable

    @cached_property
    def unexplained_spectra(self) -> Array:
        return windowed_spectra(self.unexplained, self.grid)

    @cached_property
    def floor(self) -> Array:
        """In each ring, the noise's power with the model's errors counted in. At least 1."""
        power = self.rings.mean(squared(self.unexplained_spectra))
        transfer = 30 * self.object_power * self.blur.power
        freedom = len(self.frames) - 1 + self.rings.mean(1 / (1 + transfer) ** 2)
        return np.asarray(np.where(freedom > 0.9, np.maximum(power / (freedom + 1e-9), 1), 1))

    @cached_property
    def _floor(self) -> Array:
        return self.rings.spread(self.floor)

    def predicted(self, dy: int = 0, dx: int = 0, levels: Array | slice = _ALL) -> Array:
        """Levels × y × x: the frames without noise or haze, or these derivatives of them."""
        y, x = (2j * np.pi * f.astype(np.complex64) for f in self.grid.frequencies)
        spectrum = self._estimate * (y[:, None] ** dy * x**dx)
        return self.grid.crop(self.grid.invert(self.blur.otfs[levels] * spectrum))

    def allow_haze(self, levels: Array, power: Array) -> None:
        """Add a second object, which frame s sees with the factor levels[s] and without blur.

        `power` is its spectrum, by rings.
        """
        direction = self._precision(levels[:, None, None] + 0 * self.blur.otfs)
        information = np.maximum(np.tensordot(levels, direction.real, 1), 0)
        self._haze = direction, 1 / (1 / self.rings.spread(power + 1e-20) + information)
        self._haze_levels = levels

    def haze(self) -> Array:
        """The fitted haze, as y × x on the whole grid."""
        assert self._haze is not None
        direction, variance = self._haze
        return self.grid.invert(variance * inner(direction, self.spectra))

    def fit(self, faults: Sequence[Fault], iterations: int) -> tuple[list[Array], float]:
        """The most probable values of these faults, and the χ² that is left with them.

        The frames' continuation past their edges, and their unusable pixels, are fitted along with
        them. It is a linear least-squares problem, solved by preconditioned conjugate gradients.
        """
        grid, free = self.grid, self._free

        def change(parts: Sequence[Array]) -> Array:
            images = parts[-1].copy()
            for fault, values in zip(faults, parts, strict=False):
                grid.crop(images)[:] += fault.basis * fault.field(values)
            return images

        def gradient(images: Array, parts: Sequence[Array]) -> list[Array]:
            pull = self._pull(grid.transform(images))
            pairs = zip(faults, parts, strict=False)
            own = [f.gathered(f.basis * grid.crop(pull)) + p / f.sigma**2 for f, p in pairs]
            return [*own, pull * free]

        scales = [1 / (0.5 * f.gathered(f.basis**2, 2) + f.sigma**-2) for f in faults]
        snr = np.minimum(self.object_power * self.blur.power / self._floor, _MOST_SNR)
        boost = ((1 + snr) ** 0.4 - 1) / (self.blur.power + 1e-30)
        by_line = any(fault.rows is None for fault in faults)  # too local to need exact edges
        left = gradient(self.extended, [-fault.values for fault in faults])
        steps = [np.zeros_like(part) for part in left]
        direction, size = [0 * part for part in left], np.inf
        for _ in range(iterations):
            scaled = [scale * part for scale, part in zip(scales, left, strict=False)]
            scaled.append(left[-1] if by_line else self._eased(left[-1], boost))
            before, size = size, _dot(scaled, left)
            if not size > 1e-12:
                break
            direction = [s + size / before * d for s, d in zip(scaled, direction, strict=True)]
            bend = gradient(change(direction), direction)
            if not (curvature := _dot(direction, bend)) > 0:
                break
            for step, part, d, b in zip(steps, left, direction, bend, strict=True):
                step += size / curvature * d
                part -= size / curvature * b
        self.extended = self.extended - change(steps)
        for name in ("spectra", "_estimate", "unexplained", "unexplained_spectra", "floor"):
            self.__dict__.pop(name, None)
        misfit = np.vdot(self.extended, self._pull(self.spectra))
        return [f.values + step for f, step in zip(faults, steps, strict=False)], float(misfit)

    @cached_property
    def _free(self) -> Array:
        free = np.ones(self.extended.shape, bool)
        self.grid.crop(free)[:] = False if self.unusable is None else self.unusable
        return free

    @cached_property
    def _estimate(self) -> Array:
        spectra = self.spectra
        if self._haze:
            spectra = spectra - self._haze_levels[:, None, None] * self.grid.transform(self.haze())
        return inner(self.blur.otfs, spectra) / (self.blur.power + self._floor / self.object_power)

    def _without_object(self, spectra: Array, damping: Array) -> Array:
        otfs = self.blur.otfs
        return np.asarray(spectra - otfs * (inner(otfs, spectra) / (self.blur.power + damping)))

    def _eased(self, images: Array, boost: Array) -> Array:
        """The preconditioner for the free pixels: it favours changes that an object could make."""
        spectra, otfs = self.grid.transform(images), self.blur.otfs
        spectra += otfs * (inner(otfs, spectra) * boost)
        return self.grid.invert(spectra) * self._free

    def _pull(self, spectra: Array) -> Array:
        """The gradient of χ²/2. The means do not count, since the dark level may be off."""
        weighted = self._precision(spectra)
        weighted[:, 0, 0] = 0
        return self.grid.invert(weighted)

    def _precision(self, spectra: Array) -> Array:
        """Multiply by the inverse of the frames' covariance."""
        damping = self._floor / self.object_power + self.blur.power / _MOST_SNR
        result = self._without_object(spectra, damping)
        result *= 1 / self._floor
        if self._haze:
            direction, variance = self._haze
            result -= direction * (variance * inner(direction, spectra))
        return result


def mirrored(frames: Array, grid: Grid) -> Array:
    """Frames on the whole grid. Each edge's mirror image fades into that of the opposite edge."""
    for axis in (-2, -1):
        side, room = frames.shape[axis], grid.shape[axis] - frames.shape[axis]
        back = np.minimum(np.arange(room), side - 1)
        fade = hann_ramp(room).reshape(-1, *[1] * (-1 - axis))
        gap = frames.take(side - 1 - back, axis) * (1 - fade) + frames.take(back[::-1], axis) * fade
        frames = np.concatenate([frames, gap], axis)
    return frames


def _dot(first: Sequence[Array], second: Sequence[Array]) -> float:
    return sum(float(np.vdot(a, b)) for a, b in zip(first, second, strict=True))
