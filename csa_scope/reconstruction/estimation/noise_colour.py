"""Noise that pixels share: from a slow preamplifier, an interpolation or a flickering laser."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from csa_scope.arrays import Array
from csa_scope.reconstruction.blur import Grid, squared
from csa_scope.reconstruction.estimation.noise import noise_levels
from csa_scope.reconstruction.spectrum import windowed_spectra

_ORDERS = np.arange(1, 4)
_BINS = 8
_BANDS = ((0.25, 0.38), (0.38, 0.51))
"""Cycles per pixel across an axis. The image can leak into the first, a zigzag into the second."""


@dataclass(frozen=True)
class NoiseColour:
    terms: Array
    """For y and x: the cosine series of the noise's log power. Zeros for independent pixels."""

    @classmethod
    def measure(cls, frames: Array) -> "NoiseColour":
        """Along each axis, from frequencies across it that are too high for the optics."""
        grid = Grid(frames.shape[1:], frames.shape[1:])
        power = squared(windowed_spectra(frames / noise_levels(frames), grid))
        y, x = map(np.abs, grid.frequencies)
        terms = np.array([_fit(power.T, x, y), _fit(power, y, x)])
        chance = 4.7 / np.sqrt(frames.size)  # how much white noise scatters the first term
        return cls(terms * (np.abs(terms[:, :1]) > 3 * chance))

    @property
    def correlation(self) -> float:
        """Of a pixel's noise with its neighbour's, along the axis where that is larger."""
        cycles = (np.arange(64) + 0.5) / 128
        power = np.exp(self.terms @ _cosines(cycles).T)
        return float((power @ np.cos(2 * np.pi * cycles) / power.sum(axis=1)).max())

    def removed_from(self, frames: Array) -> Array:
        """Filtered so that the noise is white, without a shift or a change of the mean."""
        for axis, terms in zip((-2, -1), self.terms, strict=True):
            if terms.any():
                side = frames.shape[axis]
                gain = np.exp((1 - _cosines(np.arange(side) / (2 * side))) @ terms / 2)
                gain = gain.astype(np.float32).reshape(side, *[1] * (-1 - axis))
                frames = fft.idct(fft.dct(frames, axis=axis) * gain, axis=axis)
        return frames


def without_streaks(frame: Array) -> Array:
    """Damp to the common level the few frequencies along the rows, or columns, with more noise."""
    for _ in range(2):
        lines = fft.dct(frame, norm="ortho")
        grid = Grid(lines.shape[:1], lines.shape[:1])
        power, across = np.abs(windowed_spectra(lines.T, grid).T) ** 2, grid.frequencies[0]
        bands = np.array([power[(across >= a) & (across < b)].mean(axis=0) for a, b in _BANDS])
        bands /= np.maximum(np.median(bands, axis=1, keepdims=True), 1e-30)
        streaks = bands.min(axis=0) > 1 + 10 / np.sqrt(len(lines))  # in both, so not by chance
        lines[:, streaks] /= np.sqrt(bands[:, streaks].mean(axis=0))
        frame = fft.idct(lines, norm="ortho").T
    return frame


def _cosines(cycles: Array) -> Array:
    return np.asarray(np.cos(2 * np.pi * np.outer(cycles, _ORDERS)))


def _fit(power: Array, across: Array, along: Array) -> Array:
    """Whatever is not noise looks like correlation, so the band that shows less is believed."""
    bins = np.array_split(np.argsort(along), _BINS)
    design = np.array([[1, *_cosines(along[part]).mean(axis=0)] for part in bins])
    fits = []
    for low, high in _BANDS:
        band = power[(across >= low) & (across < high)]
        levels = np.log([max(np.median(band[:, part]), 1e-20) for part in bins])
        fits.append(np.linalg.lstsq(design, levels, rcond=None)[0][1:])
    return np.asarray(min(fits, key=lambda terms: abs(terms[0])))
