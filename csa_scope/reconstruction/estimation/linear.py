"""The linear model of a stack, against which every term is fitted and tested.

At each spatial frequency, M frames hold one number about the object. What is left over in the
other M − 1, and all that lies beyond the optical band, is noise or a fault, whatever the object.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.reconstruction.blur import Blur, Grid, Sampling, inner, squared
from csa_scope.reconstruction.estimation.faults import Design, Whitening
from csa_scope.reconstruction.estimation.measurement import Window, per_frame
from csa_scope.reconstruction.estimation.statistics import Statistics
from csa_scope.reconstruction.spectrum import Band, Rings, tukey, windowed_spectra

GENEROUS = 30.0
"""The factor on the object's spectrum, where nothing is to depend on what the sample looks like."""
TOLERANCE = 1e-5
"""Of the signal's power. No model is right to better than that, so it counts as noise."""
_MOST_SNR, _OPAQUE = 1e6, 1e-4
"""Where Σ|Ψ|² is below the last share of its peak, strong detail is more likely a fault."""
_WHITE_CYCLES = 0.33
"""Per sample. Above it, the residual is taken for white noise."""
_PLANE_ERROR = 0.005
"""How well a sound model predicts the brightness of a level in one plane of a volume."""
_MARGIN_WIDTHS = 1.2
"""How far in from an edge the sample beyond it shows."""


@dataclass
class Linear:
    """Frames of noise variance 1, as Gaussian objects with one isotropic spectrum, blurred."""

    stats: Statistics
    blur: Blur
    layers: Sequence[Array]
    """The transfer functions of each layer that is out of focus, times its amplitude."""
    frames: Array
    unusable: Array | None
    surround: Array | None = None
    """The fitted continuation of the frames past their edges, and under their unusable pixels."""
    part: Window | None = None
    """Of the field."""

    @classmethod
    def at(cls, stats: Statistics, step: int, window: Window | None) -> "Linear":
        """Build the model on any part of the field, with one sample for every `step` pixels."""
        part, elongation = stats.measurement.within(window), stats.blur.sampling.grid.elongation
        sampling = Sampling.around(part.frames.shape[1:], stats.padding + 4, step, elongation)
        unusable = part.unusable if part.unusable is not None and part.unusable.any() else None
        if unusable is not None:
            unusable = ndimage.maximum_filter(unusable, 2 * step - 1, axes=(-2, -1))
            unusable = unusable[..., ::step, ::step]
        layers = [stats.blur_on(sampling, layer.psfs).otfs * layer.weight for layer in part.layers]
        frames = stats.whitened(part, sampling)
        return cls(stats, stats.blur_on(sampling), layers, frames, unusable, part=window)

    @property
    def grid(self) -> Grid:
        return self.blur.sampling.data

    @property
    def step(self) -> int:
        return self.blur.sampling.step

    @property
    def unit(self) -> Array:
        """What a pixel value of 1 is in each of these frames."""
        return per_frame(self.step / self.stats.sigma, self.frames)

    @cached_property
    def band(self) -> Band:
        return Band.measure(Rings(self.grid), windowed_spectra(self.frames, self.grid), self.blur)

    @cached_property
    def signal(self) -> Array:
        """In each ring, the sample's power over the noise's."""
        return np.asarray(self.band.snr * self.band.floor)

    @cached_property
    def object_power(self) -> Array:
        transfer = self.band.transfer
        power = (self.signal + 0.1) / np.maximum(transfer, 1e-12 * transfer.max())
        power = np.where(transfer < _OPAQUE * transfer.max(), np.minimum.accumulate(power), power)
        return np.minimum(self.band.rings.spread(power), _MOST_SNR / (self.blur.power + 1e-20))

    @cached_property
    def spectra(self) -> Array:
        extended = self.grid.extend(self.frames, mirror=True)
        if self.surround is not None:
            extended = np.where(self._free, self.surround, extended)
        return self.grid.transform(extended)

    @cached_property
    def window(self) -> Array:
        """Each pixel's weight in a test: less where it is bright, and none at the edges."""
        light = np.maximum(self.frames.sum(axis=0), 0)
        light = ndimage.maximum_filter(light, 5, axes=(-2, -1))
        light = ndimage.gaussian_filter(light, 2, axes=(-2, -1))
        variance = 0.3 + self.stats.shot_share * light / max(light.mean(), 1e-20)
        width = self.stats.width_px / self.step
        widths = (self.stats.width_px * self.blur.sampling.grid.elongation, width, width)
        sides = zip(self.grid.frame, widths[-light.ndim :], strict=True)
        window = reduce(np.multiply.outer, (_taper(*side) for side in sides))
        if self.unusable is not None:
            window *= ndimage.uniform_filter(1.0 - ndimage.maximum_filter(self.unusable.any(0), 3))
        window /= np.sqrt(variance + TOLERANCE * light**2 / (self.step**2 * len(self.frames)))
        return np.asarray(window / max(np.linalg.norm(window), 1e-20), np.float32)

    @cached_property
    def whitening(self) -> Whitening:
        """Takes out of the frames all that any likely sample could give."""
        return self._whitening(GENEROUS, 1, np.ones((), np.float32))

    @cached_property
    def residual(self) -> Array:
        """The frames through `whitening`, without their means, since the dark level may be off."""
        left = self.whitening(self.spectra) * (self.grid.radius > 0)
        return self.grid.crop(self.grid.invert(left))

    @cached_property
    def residual_power(self) -> Array:
        return squared(self.grid.transform(self.residual * self.window))

    @cached_property
    def freedom(self) -> Array:
        """In each ring, how many of the M numbers at a frequency the residual holds."""
        passed = self.object_power * self.blur.power
        return len(self.frames) - 1 + self.band.rings.mean((1 + passed) / (1 + GENEROUS * passed))

    @cached_property
    def power(self) -> Array:
        """In each ring, the residual's power over that of the white noise and `TOLERANCE`."""
        return np.asarray(self.band.rings.mean(self.residual_power) / self.freedom / self.expected)

    @cached_property
    def expected(self) -> Array:
        """In each ring, the residual's power if the model is sound."""
        rings = self.band.rings
        power = (rings.mean(self.residual_power) / self.freedom)[rings.frequencies > _WHITE_CYCLES]
        return np.asarray((np.median(power) + 1e-20) * self._tolerated)

    @cached_property
    def counts(self) -> Array:
        """In each ring, how many independent numbers a frame holds under the window."""
        pixels = 1 / max(float((self.window**4).sum()), 1e-20)
        return np.asarray(self.band.rings.counts / self.band.rings.counts.sum() * pixels)

    @cached_property
    def excess(self) -> Array:
        """In each ring, `power` over what chance allows. At least 1."""
        chance = 1 + 2 * np.sqrt(2 / (self.counts * self.freedom + 1))
        return np.asarray(np.maximum(self.power / chance, 1))

    @cached_property
    def misfit(self) -> float:
        """−2·log of the likelihood, if each ring has its own noise. 0 for white noise alone."""
        misfit = float(self.counts @ (self.freedom * np.log(self.excess)))
        # Faults of lines and of columns lie on the axes, where a ring's mean hides them.
        freedom, noise = map(self.band.rings.spread, (self.freedom, self.power))
        ratios = self.residual_power / (noise * self.band.rings.spread(self.expected))
        for axis in (np.s_[..., 0], np.s_[..., 0, :]):
            count = float(freedom[axis].sum()) * self.counts.sum() / ratios.size * 2
            ratio = ratios[axis].sum() / freedom[axis].sum() / (1 + 3 * math.sqrt(2 / count))
            misfit += count * math.log(max(ratio, 1))
        if self.frames.ndim == 4:  # so does a trend with depth, which each plane's mean shows
            weights = self.window**2 * (self.window > 0).sum()
            left, light = ((a * weights).sum(axis=(2, 3)) for a in (self.residual, self.frames))
            variance = (_PLANE_ERROR * light) ** 2 + (weights**2).sum(axis=(1, 2)) + 1e-30
            misfit += max(float((left**2 / variance).sum()) - 2 * left.size, 0)
        return misfit

    def predicted(self, dy: int = 0, dx: int = 0) -> Array:
        """The frames without noise, or these derivatives of them."""
        y, x = (2j * np.pi / self.step * f.astype(np.complex64) for f in self.grid.frequencies[-2:])
        return self.grid.crop(self.grid.invert(self._denoised * (y[:, None] ** dy * x**dx)))

    def through(self, psfs: Array) -> Array:
        """The object in focus as other PSFs would show it, with even its faintest detail."""
        weighted = self._whitening(GENEROUS, GENEROUS, self._noise).twice(self.spectra)
        spectrum = inner(self.blur.otfs, weighted) * (GENEROUS * self.object_power / self._noise)
        otfs = self.stats.blur_on(self.blur.sampling, psfs).otfs
        return self.grid.crop(self.grid.invert(otfs * spectrum))

    def fit(
        self, designs: Sequence[Design], iterations: int, prior: float = 1.0
    ) -> tuple[list[Array], float, "Linear"]:
        """Find the most probable values of these faults, and the frames' `surround` with them.

        It is a linear least-squares problem, solved by preconditioned conjugate gradients. `prior`
        multiplies the object's spectrum.

        Returns:
            The values, how many of them the frames determine, and the model with that surround.
        """
        grid, free, otfs, noise = self.grid, self._free, self.blur.otfs, self._noise
        whitening, weights = self._whitening(prior, prior, noise), (grid.radius > 0) / noise

        def change(parts: Sequence[Array]) -> Array:
            images = parts[-1].copy()
            for design, values in zip(designs, parts, strict=False):
                grid.crop(images)[:] += design.basis * design.field(values)
            return grid.transform(images)

        def gradient(spectra: Array, parts: Sequence[Array]) -> list[Array]:
            images = grid.invert(whitening.twice(spectra) * weights)
            pairs, inside = zip(designs, parts, strict=False), grid.crop(images)
            own = [d.gathered(d.basis * inside) + part / d.sigma**2 for d, part in pairs]
            return [*own, images * free]

        information = [self._information(design, whitening, weights) for design in designs]
        scales = [1 / (each + d.sigma**-2) for each, d in zip(information, designs, strict=True)]
        determined = sum(float(np.sum(a * b)) for a, b in zip(information, scales, strict=True))
        # The free pixels' preconditioner favours changes that an object could make.
        power = self.blur.power + 1e-30
        boost = ((1 + self.object_power * power / noise) ** 0.4 - 1) / power
        left = gradient(self.spectra, [-design.removed for design in designs])
        steps = [np.zeros_like(part) for part in left]
        direction, size = [0 * part for part in left], np.inf
        for _ in range(iterations):
            scaled = [scale * part for scale, part in zip(scales, left, strict=False)]
            edges = otfs * (inner(otfs, grid.transform(left[-1])) * boost)
            scaled.append(left[-1] + grid.invert(edges) * free)
            before, size = size, _dot(scaled, left)
            direction = [s + size / before * d for s, d in zip(scaled, direction, strict=True)]
            bend = gradient(change(direction), direction)
            if not (size > 1e-12 and (curvature := _dot(direction, bend)) > 0):
                break
            for step, part, d, b in zip(steps, left, direction, bend, strict=True):
                step += size / curvature * d
                part -= size / curvature * b
        values = [design.removed + step for design, step in zip(designs, steps, strict=False)]
        return values, determined, replace(self, surround=grid.invert(self.spectra) - steps[-1])

    def _information(self, design: Design, whitening: Whitening, weights: Array) -> Array:
        """Each value's inverse variance. A random probe shows what share no object could mimic."""
        signs = np.random.default_rng(0).choice(np.array([-1, 1], "f4"), design.removed.shape)
        probe = design.basis * design.field(signs * design.sigma)
        spectra = whitening(self.grid.transform(self.grid.extend(probe, mirror=True)))
        left = self.grid.crop(self.grid.invert(spectra * np.sqrt(weights)))
        share = np.vdot(left, left) / (np.vdot(probe, probe) + 1e-30)
        return np.asarray(share * design.gathered(design.basis**2, 2))

    @cached_property
    def _tolerated(self) -> Array:
        """In each ring, the white noise with the errors of a sound model, which also leak."""
        leak = 3 * float(np.mean(self.frames**2)) / self.step**2
        return np.asarray(1 + TOLERANCE * (self.signal + leak))

    @cached_property
    def _noise(self) -> Array:
        """At each frequency, with the model's errors counted in."""
        return self.band.rings.spread(np.maximum(self.power, 1) * self._tolerated)

    @cached_property
    def _free(self) -> Array:
        free = np.ones((len(self.frames), *self.grid.shape), bool)
        self.grid.crop(free)[:] = False if self.unusable is None else self.unusable
        return free

    @cached_property
    def _denoised(self) -> Array:
        """The frames' spectra through a Wiener filter."""
        return np.asarray(self.spectra - self._whitening(1, 1, self._noise).twice(self.spectra))

    def _whitening(self, in_focus: float, layers: float, noise: Array) -> Whitening:
        amplitude = np.sqrt(self.object_power / noise)
        factors = math.sqrt(in_focus), *[math.sqrt(layers)] * len(self.layers)
        pairs = zip((self.blur.otfs, *self.layers), factors, strict=True)
        return Whitening([otfs * (factor * amplitude) for otfs, factor in pairs])


def _taper(side: int, width: float) -> Array:
    margin = min(round(_MARGIN_WIDTHS * width), side // 5)
    return np.pad(tukey(side - 2 * margin, min(4 * width / (side - 2 * margin), 0.6)), margin)


def _dot(first: Sequence[Array], second: Sequence[Array]) -> float:
    return sum(float(np.vdot(a, b)) for a, b in zip(first, second, strict=True))
