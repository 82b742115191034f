"""The forward model: blur an object on a padded, periodic grid, and keep what the frame shows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from csa_scope.arrays import Array


@dataclass(frozen=True)
class Grid:
    """A periodic FFT grid. The frame lies in its low corner, and the rest is padding."""

    frame: tuple[int, ...]
    shape: tuple[int, ...]
    elongation: float = 1.0
    """Of a volume's PSF, in planes over pixels. It makes that PSF round in `radius`."""

    @classmethod
    def around(cls, frame: Sequence[int] | Array, padding: Sequence[int] | Array) -> "Grid":
        sides = (
            fft.next_fast_len(int(n + p), real=True) for n, p in zip(frame, padding, strict=True)
        )
        return cls(tuple(map(int, frame)), tuple(sides))

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))

    @cached_property
    def _threads(self) -> int:
        """A small transform is over before a second thread has started."""
        return fft.get_workers() if math.prod(self.shape) < 500_000 else -1

    def crop(self, values: Array) -> Array:
        """A view of the part that the frame shows."""
        whole = [slice(None)] * (values.ndim - len(self.frame))
        return values[tuple(whole + [slice(n) for n in self.frame])]

    def extend(self, frames: Array, mirror: bool = False) -> Array:
        """Frames on the whole grid, fading from each edge, or its mirror image, to the opposite."""
        for axis, side in zip(self.axes, self.shape, strict=True):
            frames = np.moveaxis(frames, axis, -1)
            fade = np.linspace(0, 1, side - frames.shape[-1] + 2, dtype=frames.dtype)[1:-1]
            back = np.minimum(np.arange(fade.size), frames.shape[-1] - 1) * mirror
            padding = frames[..., -1 - back] * (1 - fade) + frames[..., back[::-1]] * fade
            frames = np.moveaxis(np.concatenate([frames, padding], axis=-1), -1, axis)
        return np.ascontiguousarray(frames)

    def transform(self, values: Array) -> Array:
        """Real FFT over the last axes, which are padded with zeros to the grid."""
        return np.asarray(fft.rfftn(values, self.shape, self.axes, workers=self._threads))

    def invert(self, spectra: Array) -> Array:
        return np.asarray(fft.irfftn(spectra, self.shape, self.axes, workers=self._threads))

    @cached_property
    def frequencies(self) -> list[Array]:
        """Cycles per pixel along each axis of a transform."""
        return [*(fft.fftfreq(n) for n in self.shape[:-1]), fft.rfftfreq(self.shape[-1])]

    @cached_property
    def radius(self) -> Array:
        *z, y, x = self.frequencies
        axes = (*(f * self.elongation for f in z), y, x)
        squares = np.ix_(*(f.astype(np.float32) ** 2 for f in axes))
        return np.asarray(np.sqrt(sum(squares)))

    def gaussian(self, sigma_px: float) -> Array:
        """The transfer function of the lattice's own Gaussian in y and x, which cannot ring."""
        y, x = (
            np.exp(np.maximum(-2 * (sigma_px * np.sin(np.pi * f)) ** 2, -20), dtype=np.float32)
            for f in self.frequencies[-2:]
        )
        return np.outer(y, x)

    def transfer(self, psfs: Array) -> Array:
        """Transfer functions of centred PSFs. One wider than the grid wraps, keeping its sum."""
        for axis, side in zip(self.axes, self.shape, strict=True):
            source = np.moveaxis(psfs, axis, 0)
            shape = list(psfs.shape)
            shape[axis] = side
            psfs = np.zeros(shape, psfs.dtype)
            target = np.moveaxis(psfs, axis, 0)
            done = 0
            while done < len(source):
                at = (done - len(source) // 2) % side
                count = min(len(source) - done, side - at)
                target[at : at + count] += source[done : done + count]
                done += count
        return self.transform(psfs)

    def shifted(self, spectrum: Array, shift_px: Array) -> Array:
        """The spectrum of the same image moved by `shift_px`."""
        ramps = (
            np.exp(-2j * np.pi * f * d) for f, d in zip(self.frequencies, shift_px, strict=True)
        )
        for ramp in np.ix_(*ramps):
            spectrum = spectrum * ramp.astype(spectrum.dtype)
        return spectrum


@dataclass(frozen=True)
class Sampling:
    """How the frames sample the object's grid: at every pixel, or at every second in y and x.

    Frames with nothing but noise in the upper half of their band lose no information by keeping
    only the lower half, and everything done with them then costs a quarter.
    """

    grid: Grid
    step: int = 1

    @classmethod
    def around(
        cls,
        frame: Sequence[int],
        padding: Sequence[int] | Array,
        step: int,
        elongation: float = 1.0,
    ) -> "Sampling":
        steps = cls._steps(len(frame), step)
        data = Grid.around(-(-np.array(frame) // steps), -(-np.array(padding) // steps))
        return cls(
            Grid(tuple(frame), tuple(np.multiply(data.shape, steps).tolist()), elongation), step
        )

    @staticmethod
    def _steps(dimensions: int, step: int) -> Array:
        return np.array([1] * (dimensions - 2) + [step, step])

    @property
    def steps(self) -> Array:
        return self._steps(len(self.grid.shape), self.step)

    @cached_property
    def data(self) -> Grid:
        """The grid of the frames."""
        if self.step == 1:
            return self.grid
        frame, shape = (
            -(-np.array(sides) // self.steps) for sides in (self.grid.frame, self.grid.shape)
        )
        return Grid(tuple(frame.tolist()), tuple(shape.tolist()))

    def reduce(self, frames: Array) -> Array:
        """Frames on the data grid. The transform is orthonormal, so white noise stays white."""
        if self.step == 1:
            return frames
        for axis in (-2, -1):
            kept = self.data.frame[axis]
            if extra := kept * self.step - frames.shape[axis]:
                frames = np.concatenate([frames, frames.take([-1] * extra, axis)], axis)
            frames = fft.idct(
                fft.dct(frames, axis=axis, norm="ortho"), n=kept, axis=axis, norm="ortho"
            )
        return frames

    def enlarge(self, frames: Array) -> Array:
        """The inverse of `reduce`, for frames without finer detail."""
        if self.step == 1:
            return frames
        sides = [side * self.step for side in frames.shape[-2:]]
        spectra = fft.dctn(frames, axes=(-2, -1), norm="ortho")
        return self.grid.crop(fft.idctn(spectra, s=sides, axes=(-2, -1), norm="ortho"))

    def transfer(self, psfs: Array) -> Array:
        """Transfer functions from the object's grid to the data grid."""
        if self.step == 1:
            return self.grid.transfer(psfs)
        otfs = np.array([self.low(self.grid.transfer(psf)) for psf in psfs])
        otfs = self.data.shifted(otfs, (1 / self.steps - 1) / 2)  # a sample lies amid its pixels
        for axis in (-2, -1):  # the highest frequency of an even grid has no phase
            np.moveaxis(otfs, axis, 0)[np.abs(self.data.frequencies[axis]) == 0.5] = 0
        return otfs

    def _corners(self) -> tuple[tuple[slice, slice], slice]:
        rows, columns = self.data.shape[-2:]
        return (slice((rows + 1) // 2), slice(-(rows // 2), None)), slice(columns // 2 + 1)

    def low(self, spectrum: Array) -> Array:
        """The part of a spectrum that the data grid holds."""
        if self.step == 1:
            return spectrum
        halves, columns = self._corners()
        return np.concatenate([spectrum[..., rows, columns] for rows in halves], axis=-2)

    def add_low(self, spectrum: Array, low: Array) -> Array:
        """Add a spectrum on the data grid to the matching part of a whole one, in place."""
        halves, columns = self._corners()
        for rows in halves:
            spectrum[..., rows, columns] += low[..., rows, :]
        return spectrum


@dataclass(frozen=True)
class Blur:
    """The forward operator A: one object to M frames, each through its own OTF."""

    sampling: Sampling
    otfs: Array

    @cached_property
    def power(self) -> Array:
        """Σ|Ψ|² over the frames, on the data grid."""
        return squared(self.otfs)

    @cached_property
    def _conjugates(self) -> Array:
        return self.otfs.conj()

    def spread(self, spectrum: Array) -> Array:
        """The blurred images, over the whole data grid, of the object with this spectrum."""
        low, step = self.sampling.low(spectrum), self.sampling.step
        return self.sampling.data.invert(self.otfs * (low * (1 / step) if step > 1 else low))

    def gather(self, images: Array, onto: Array, scale: float = 1.0) -> Array:
        """The adjoint of `spread`, added onto a spectrum."""
        spectra = self.sampling.data.transform(images)
        spectra *= self._conjugates
        total = spectra.sum(axis=0) if len(spectra) > 1 else spectra[0]
        total *= scale * self.sampling.step
        return self.sampling.add_low(onto, total)

    def inverse(self, scale: float, diagonal: Array) -> Callable[[Array], Array]:
        """Make the function that applies (`scale`·AᵀA + `diagonal`)⁻¹ to a spectrum, in place."""
        gain = 1 / self.sampling.add_low(diagonal.copy(), scale * self.power)
        return lambda spectrum: np.multiply(spectrum, gain, out=spectrum)

    def forward(self, estimate: Array) -> Array:
        return self.sampling.data.crop(self.spread(self.sampling.grid.transform(estimate)))

    def adjoint(self, frames: Array) -> Array:
        grid = self.sampling.grid
        return grid.invert(self.gather(frames, np.zeros(grid.radius.shape, self.otfs.dtype)))


def inner(first: Array, second: Array) -> Array:
    """Σ conj(first)·second over the first axis."""
    return np.asarray((first.conj() * second).sum(axis=0))


def squared(spectra: Array) -> Array:
    """Σ|·|² over the first axis."""
    pairs = np.ascontiguousarray(spectra).view(spectra.real.dtype)
    total = np.einsum("i...,i...->...", pairs, pairs)
    return np.asarray(total[..., ::2] + total[..., 1::2])
