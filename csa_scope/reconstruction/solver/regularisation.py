"""A first guess at the regularisation weight λ, from the data's spectrum."""

from dataclasses import dataclass

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.spectrum import Band

_LEAST_TRANSFER = 5e-6
"""Where Σ|Ψ|² is below this share of its peak, no PSF is known well enough to go by."""


@dataclass(frozen=True)
class Regularisation:
    """Values of λ in the penalty ½λ·curvature²."""

    matched: float
    """With it, a linear filter passes as many frequencies as the data really measure."""
    least: float
    crossover: float
    """Σ|Ψ|² where that filter cuts off, which is the scale on which ADMM works best."""

    @classmethod
    def measure(cls, band: Band, curvature: Array) -> "Regularisation":
        counts, transfer = band.rings.counts, band.transfer
        trials = np.geomspace(1e-12, 1e6, 181) * transfer.max()
        penalties = np.outer(trials, band.rings.mean(curvature)) + 1e-30
        filters = transfer / (transfer + penalties)
        balance = counts * filters * (1 - filters) + 1e-300
        crossovers = np.exp((balance * np.log(penalties)).sum(axis=1) / balance.sum(axis=1))
        least = trials[np.argmax(crossovers >= _LEAST_TRANSFER * transfer.max())]
        measured = max(float(counts @ (band.snr / (1 + band.snr))), float(counts[:2].sum()))
        matched = max(np.interp(measured, (filters @ counts)[::-1], trials[::-1]), least)
        return cls(float(matched), float(least), float(np.interp(matched, trials, crossovers)))
