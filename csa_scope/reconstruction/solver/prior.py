"""The prior, ½Σ (Hx)ᵀV⁻¹(Hx) with H the second derivatives at each pixel, and its ADMM split."""

from dataclasses import dataclass

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.blur import Grid
from csa_scope.reconstruction.solver.derivatives import (
    adjacent,
    curvature_spectrum,
    dot,
    hessian,
    hessian_adjoint,
)


@dataclass(frozen=True)
class Orientation:
    """How the covariance V departs from a multiple of the identity, at each pixel."""

    normal: Array
    """3 × Y × X: the unit vector of second derivatives that a straight edge or fibre has."""
    along: Array
    """The factor, up to 1, on the variance of the two components at right angles to it."""


class CurvaturePrior:
    """A Gaussian prior on the second derivatives, whose covariance V varies from pixel to pixel.

    In a volume, H also holds `axial` times the second derivative along z. Planes are worked on one
    at a time, so that they stay in the cache.
    """

    def __init__(self, grid: Grid, axial: float, x: Array) -> None:
        self.spectrum = curvature_spectrum(grid, axial)
        """Of HᵀH."""
        self.rho, self._axial, self._planes = 1.0, axial, list(np.ndindex(x.shape[:-2]))
        self._v = np.zeros((*x.shape[:-2], 3, *x.shape[-2:]), x.dtype)
        self._v_axial = np.zeros_like(x) if axial else None
        self._across, self._along = np.ones_like(x), np.ones_like(x)
        """V/(V + 1/ρ), across a structure and along z, and along the structure."""
        self._normal = np.broadcast_to(np.float32(0), self._v.shape)
        self.dual_update(x)

    def adapt(self, variance: Array, shape: Orientation, rho: float) -> None:
        """Take a new covariance, and a new ADMM penalty."""
        change = self.rho / rho - 1  # of u, which is v − z and goes as 1/ρ
        for at in self._planes:
            self._v[at] += change * (self._v[at] - self._prox(at))
            if self._v_axial is not None:
                self._v_axial[at] *= 1 + change * (1 - self._across[at])
            across = variance[at] * rho
            along = across * shape.along[at]
            self._across[at], self._along[at] = across / (across + 1), along / (along + 1)
        self.rho, self._normal = rho, shape.normal

    def z_update(self, onto: Array, scale: float, alpha: float) -> None:
        """Take the proximal step, add `scale`·Hᵀ(z − u) onto an image, and take αz from v."""
        for at in self._planes:
            onto[at] += scale * hessian_adjoint(_reflected(self._prox(at), self._v[at], alpha))
        if self._v_axial is None:
            return
        for at in self._planes:  # ∂zz is its own adjoint
            step = _reflected(self._across[at] * self._v_axial[at], self._v_axial[at], alpha)
            step *= scale * self._axial**2
            for plane in adjacent(onto, at):
                plane += step
            onto[at] -= 2 * step

    def dual_update(self, relaxed: Array) -> None:
        """Add αHx to v, given αx."""
        for at in self._planes:
            self._v[at] += hessian(relaxed[at])
            if self._v_axial is not None:
                self._v_axial[at] += np.add(*adjacent(relaxed, at)) - 2 * relaxed[at]

    def _prox(self, at: tuple[int, ...]) -> Array:
        """z = V(V + 1/ρ)⁻¹v, in one plane."""
        v, normal, along = self._v[at], self._normal[at], self._along[at]
        z = normal * ((self._across[at] - along) * dot(normal, v))
        z += along * v
        return np.asarray(z)


def _reflected(z: Array, v: Array, alpha: float) -> Array:
    """Take αz from v, and turn z into z − u, which is 2z − v. Both in place."""
    z *= alpha
    v -= z
    z *= 2 / alpha - 1
    z -= v
    return z
