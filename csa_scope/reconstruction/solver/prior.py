"""The prior, ½λΣ (Hc)ᵀV⁻¹(Hc) with H the second derivatives at each pixel, and its ADMM split."""

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.solver.curvature import hessian, hessian_adjoint
from csa_scope.reconstruction.solver.strips import with_neighbours


class CurvaturePrior:
    """While V is the same everywhere, it is ½Σ spectrum·|ĉ|² and needs no split."""

    def __init__(self, spectrum: Array) -> None:
        self.spectrum, self.is_split = spectrum, False

    def vary(self, shrinkage: Array, rho: float, spectrum: Array, curvature: Array) -> None:
        """From now on the proximal step is `shrinkage`, a 3 × 3 matrix at each pixel.

        `spectrum` must include `rho` times that of the curvature. `curvature` is the estimate's.
        """
        if not self.is_split:
            self._split = 1.8 * curvature  # with a first guess at its multiplier
            self._reflected = np.empty_like(self._split)
        self._shrinkage, self._rho, self.spectrum, self.is_split = shrinkage, rho, spectrum, True

    def reflect(self, rows: slice, relaxation: float) -> None:
        """Take the proximal step in these rows."""
        split, reflected = self._split[..., rows, :], self._reflected[..., rows, :]
        likely = np.einsum("ij...,j...->i...", self._shrinkage[..., rows, :], split)
        np.subtract(likely, split, out=reflected)
        reflected += likely
        likely *= relaxation
        split -= likely

    def pull(self, rows: slice, per: float) -> Array:
        """ρ/`per` times the back-projection of that step."""
        pull = with_neighbours(hessian_adjoint, self._reflected, rows)
        pull *= self._rho / per
        return pull

    def follow(self, rows: slice, relaxed: Array) -> None:
        """Update the split with the new, relaxed estimate."""
        self._split[..., rows, :] += with_neighbours(hessian, relaxed, rows)
