"""The optimiser: over-relaxed ADMM for a data term, a prior and positivity.

See Boyd and others, "Distributed optimization and statistical learning via the alternating
direction method of multipliers" (2011), sections 3.1 and 3.4.3.
"""

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.solver.data_term import DataTerm
from csa_scope.reconstruction.solver.prior import CurvaturePrior
from csa_scope.reconstruction.solver.strips import in_strips

_RELAXATION = 1.8


class Admm:
    """Minimises data(c) + prior(c) over c ≥ 0, with the ADMM penalty `rho` for positivity.

    Each of the three has its own split, kept as one array: its value plus its multiplier, before
    the proximal step. What remains of an iteration is a division in the Fourier domain.
    """

    def __init__(
        self, data: DataTerm, prior: CurvaturePrior, rho: float, guess: Array | None = None
    ) -> None:
        self._data, self._prior, self._rho, self._grid = data, prior, rho, data.blur.sampling.grid
        # Starting from the Wiener filter's result leaves only positivity and the edges to do.
        spectrum = data.back_projection()
        if guess is not None:  # it supplies what that filter leaves out
            spectrum += (prior.spectrum + rho) * self._grid.transform(guess)
        start = self._grid.invert(spectrum / (data.power + prior.spectrum + rho))
        self._positive, self._target = start, np.empty_like(start)
        self._relaxed = _RELAXATION * start
        self.iterations = 0

    @property
    def estimate(self) -> Array:
        """The object, on the whole grid."""
        return np.maximum(self._positive, 0)

    @property
    def unconstrained(self) -> Array:
        """The latest estimate before positivity."""
        return self._relaxed / _RELAXATION

    def run(self, iterations: int) -> None:
        grid, data, prior = self._grid, self._data, self._prior
        gain = _RELAXATION * self._rho / (data.rho * data.power + self._rho + prior.spectrum)
        for _ in range(iterations):
            if prior.is_split:
                in_strips(grid.shape, lambda rows: prior.reflect(rows, _RELAXATION))
            in_strips(grid.shape, self._aim)
            spectrum = data.pull(grid.transform(self._target), self._rho, _RELAXATION)
            spectrum *= gain
            data.follow(spectrum)
            self._relaxed = grid.invert(spectrum)
            in_strips(grid.shape, self._follow)
        self.iterations += iterations

    def _aim(self, rows: slice) -> None:
        """Where positivity and the prior want the object to be."""
        target = np.abs(self._positive[..., rows, :], out=self._target[..., rows, :])
        if self._prior.is_split:
            target += self._prior.pull(rows, self._rho)

    def _follow(self, rows: slice) -> None:
        positive = self._positive[..., rows, :]
        kept = np.maximum(positive, 0, out=self._target[..., rows, :])
        kept *= _RELAXATION
        positive -= kept
        positive += self._relaxed[..., rows, :]
        if self._prior.is_split:
            self._prior.follow(rows, self._relaxed)
