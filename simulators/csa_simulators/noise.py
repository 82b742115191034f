"""Coloured noise: what wavers in time, and what varies smoothly from place to place."""

import math

import numpy as np
from scipy import fft, ndimage, signal

from csa_scope.arrays import Array


class Waver:
    """Gaussian noise of RMS 1 whose correlation falls by e in `correlation_s`.

    It is an Ornstein–Uhlenbeck process, and carries on from one block of samples to the next.
    """

    def __init__(self, correlation_s: float, random: np.random.Generator) -> None:
        self._correlation_s = correlation_s
        self._random = random
        self._value = random.standard_normal()

    def __call__(self, count: int, dt_s: float) -> Array:
        step = dt_s / self._correlation_s
        keep, kick = math.exp(-step), math.sqrt(-math.expm1(-2 * step))
        white = self._random.standard_normal(count)
        values, _ = signal.lfilter([kick], [1, -keep], white, zi=[keep * self._value])
        self._value = float(values[-1])
        return np.asarray(values / math.sqrt(1 + step / 2))  # a long sample averages it away


def patchy(
    shape: tuple[int, ...], sigma: float, spread: float, random: np.random.Generator
) -> Array:
    """A smooth, repeating, positive map of mean 1, whose logarithm has the RMS `spread`.

    It is made from white noise under a Gaussian blur of `sigma` grid steps.
    """
    spectrum = fft.rfft2(random.standard_normal(shape, np.float32))
    spectrum[0, 0] = 0
    sigma = min(sigma, max(shape) / 4)  # any smoother, and nothing would be left
    field = fft.irfft2(ndimage.fourier_gaussian(spectrum, sigma, shape[1]), shape)
    factors = np.exp(spread * field / field.std())
    return np.asarray(factors / factors.mean())
