"""The prior's strength, from the data, by the evidence rule.

At the most probable strength, the penalty that the image pays equals the number of its parameters
that the data determine. See MacKay, "Bayesian interpolation", Neural Computation 4, 415 (1992).
"""

import math

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.blur import Blur
from csa_scope.reconstruction.solver.derivatives import dot

_STEP, _LOWEST, _STEPS = 1 / 8, -30.0, 480
"""The logarithms at which the determined parameters are tabulated."""
_MOST_PIXELS = 100_000


class EvidenceRule:
    """Finds the factors θ in the prior's variance, θ₁·slope + θ₂·brightness.

    Args:
        blur: The operator A.
        curvature: The spectrum of HᵀH.
        paid: The penalty for each determined parameter, for both parts.
        first: A first guess at the mean variance.
        unit: The object's unit, in the noise's standard deviations.
    """

    def __init__(
        self, blur: Blur, curvature: Array, paid: tuple[float, float], first: float, unit: float
    ) -> None:
        self._sampling, self._first = blur.sampling, first
        self._paid = np.array(paid) / unit**2
        self._theta: Array | None = None
        ratios = (blur.power + 1e-30) / (blur.sampling.low(curvature) + 1e-12)
        counts = np.bincount(_index(ratios.ravel()), minlength=_STEPS)
        values = np.exp(_LOWEST + _STEP * np.arange(_STEPS))
        # A Wiener filter passes this share of each frequency. Half of the spectrum is stored.
        passed = 1 - 1 / (1 + np.outer(values, values[counts > 0]))
        self._gamma = dot(passed.T, counts[counts > 0]) * 2 / math.prod(blur.sampling.grid.shape)
        """The determined parameters per pixel, against the variance times the data's weight."""

    def update(self, parts: Array, squared: Array, weights: Array) -> Array:
        """Take one step of the fixed-point iteration, and return θ.

        Args:
            parts: The two parts of the variance, on the padded grid.
            squared: The squared curvature there.
            weights: The data's inverse variances.
        """
        grid, data, step = self._sampling.grid, self._sampling.data, self._sampling.step
        every = 2 * math.ceil(math.sqrt(math.prod(grid.frame) / _MOST_PIXELS) / 2)
        parts = grid.crop(parts)[..., ::every, ::every].reshape(2, -1).astype(float)
        squared = grid.crop(squared)[..., ::every, ::every].ravel()
        weights = weights[..., :: every // step, :: every // step]
        weights = weights.reshape(-1, *weights.shape[-len(data.frame) :]).mean(axis=0).ravel()

        def ratio(theta: Array) -> Array:
            variance = dot(theta, parts)
            paid = dot(parts.T, squared / variance**2)
            determined = dot(parts.T, self._gamma[_index(variance * weights)] / variance)
            return np.asarray(np.clip(paid / (self._paid * determined + 1e-300), 0.02, 50))

        if self._theta is None:  # both parts start equally large
            self._theta = self._first / 2 / parts.mean(axis=1)
            for _ in range(3):
                self._theta = self._theta * ratio(self._theta)[0]
        self._theta = self._theta * ratio(self._theta)
        return np.asarray(self._theta)


def _index(values: Array) -> Array:
    steps = (np.log(values + 1e-30) - _LOWEST) / _STEP + 0.5
    return np.asarray(np.clip(steps, 0, _STEPS - 1).astype(np.intp))
