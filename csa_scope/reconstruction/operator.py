"""The forward model: blur an object on a padded, periodic grid, and keep what the frame shows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from csa_scope.arrays import Array


@dataclass(frozen=True)
class Grid:
    """The frame occupies the low corner; the rest holds the object beyond the frame's edges."""

    frame: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def around(cls, frame: Sequence[int], padding: Sequence[int]) -> "Grid":
        sides = (fft.next_fast_len(n + p, real=True) for n, p in zip(frame, padding, strict=True))
        return cls(tuple(frame), tuple(sides))

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))

    def crop(self, values: Array) -> Array:
        """A view of the part that the frame shows."""
        whole = [slice(None)] * (values.ndim - len(self.frame))
        return values[tuple(whole + [slice(n) for n in self.frame])]

    def extend(self, frames: Array) -> Array:
        """Frames on the whole grid, fading from each edge to the opposite one."""
        for axis, side in zip(self.axes, self.shape, strict=True):
            frames = np.moveaxis(frames, axis, -1)
            fade = np.linspace(0, 1, side - frames.shape[-1] + 2, dtype=frames.dtype)[1:-1]
            padding = frames[..., -1:] * (1 - fade) + frames[..., :1] * fade
            frames = np.moveaxis(np.concatenate([frames, padding], axis=-1), -1, axis)
        return np.ascontiguousarray(frames)

    def transform(self, values: Array) -> Array:
        """Real FFT over the last axes, which are padded with zeros to the grid."""
        return np.asarray(fft.rfftn(values, self.shape, self.axes))

    def invert(self, spectra: Array) -> Array:
        return np.asarray(fft.irfftn(spectra, self.shape, self.axes))

    @cached_property
    def frequencies(self) -> list[Array]:
        """Cycles per pixel along each axis of a transform."""
        return [*(fft.fftfreq(n) for n in self.shape[:-1]), fft.rfftfreq(self.shape[-1])]

    @cached_property
    def radius(self) -> Array:
        squares = np.ix_(*(f.astype(np.float32) ** 2 for f in self.frequencies))
        return np.asarray(np.sqrt(sum(squares)))

    @cached_property
    def laplacian(self) -> Array:
        terms = np.ix_(*(4 * np.sin(np.pi * f, dtype=np.float32) ** 2 for f in self.frequencies))
        return np.asarray(sum(terms))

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
class Blur:
    """One object to several frames, each through its own transfer function."""

    grid: Grid
    otfs: Array

    @cached_property
    def power(self) -> Array:
        """Σ|Ψ|² over the frames."""
        return np.asarray((self.otfs.real**2 + self.otfs.imag**2).sum(axis=0))

    def spread(self, spectrum: Array) -> Array:
        """The blurred images, over the whole grid, of the object with this spectrum."""
        return self.grid.invert(self.otfs * spectrum)

    def gather(self, images: Array) -> Array:
        """The adjoint of `spread`."""
        return np.asarray((self.otfs.conj() * self.grid.transform(images)).sum(axis=0))

    def forward(self, estimate: Array) -> Array:
        return self.grid.crop(self.spread(self.grid.transform(estimate)))

    def adjoint(self, frames: Array) -> Array:
        return self.grid.invert(self.gather(frames))
