"""The optimiser: over-relaxed ADMM, with its x-update in the Fourier domain.

It minimises Σ_k g_k(K_k x), for three terms: the data, the prior and positivity. Each has a split
z_k = K_k x, a scaled dual variable u_k and a penalty ρ_k. One iteration is

    x   ← (Σ ρ_k K_kᵀK_k)⁻¹ Σ ρ_k K_kᵀ(z_k − u_k)       the x-update
    v_k ← α K_k x + (1 − α) z_k + u_k                   over-relaxation
    z_k ← prox of g_k/ρ_k at v_k                        the z-update
    u_k ← v_k − z_k                                     the dual update

Only v is stored, since z and u follow from it. Then z − u is 2z − v, and the second line is
v ← v + α(Kx − z). See Boyd and others, "Distributed optimization and statistical learning via the
alternating direction method of multipliers" (2011), sections 3.1 and 3.4.3.
"""

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.solver.data_term import DataTerm
from csa_scope.reconstruction.solver.prior import CurvaturePrior

_ALPHA = 1.8


class Admm:
    """Minimises data(x) + prior(x) over x ≥ 0, from a first `x`. `rho` is that of positivity.

    x is an image or a volume on the padded grid. It may have a further first axis of layers, if
    the data term's operator takes one.
    """

    def __init__(self, data: DataTerm, prior: CurvaturePrior, rho: float, x: Array) -> None:
        self._data, self._prior, self._rho = data, prior, rho
        self.x, self._v = x, x.copy()
        self.iterations = 0

    @property
    def z(self) -> Array:
        """The estimate that obeys positivity. At convergence it equals x."""
        return np.maximum(self._v, 0)

    def run(self, iterations: int) -> None:
        data, prior, rho, grid = self._data, self._prior, self._rho, self._data.grid
        # The equation is divided by positivity's ρ, and solved for αx, to save passes over x.
        solved = data.operator.inverse(
            data.rho / rho / _ALPHA, (1 + prior.rho / rho * prior.spectrum) / _ALPHA
        )
        for _ in range(iterations):
            target = np.abs(self._v, out=self.x)  # 2z − v, for z = max(v, 0)
            self._v -= _ALPHA / 2 * (self._v + target)
            prior.z_update(target, prior.rho / rho, _ALPHA)
            spectrum = solved(data.z_update(grid.transform(target), data.rho / rho, _ALPHA))
            data.dual_update(spectrum)
            self.x = grid.invert(spectrum)
            prior.dual_update(self.x)
            self._v += self.x
        self.x /= _ALPHA
        self.iterations += iterations
