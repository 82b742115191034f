"""The data term, ½Σ w·(Ax − y)², and its ADMM split."""

from collections.abc import Callable
from typing import Protocol

from csa_scope.arrays import Array
from csa_scope.reconstruction.blur import Sampling


class Operator(Protocol):
    """The forward operator A, from the spectrum of an object to frames on the whole data grid.

    `Blur` is the one for a single layer. One for several layers, each with its own ePSFs, takes
    spectra with a first axis of layers, and inverts a small matrix at each frequency.
    """

    @property
    def sampling(self) -> Sampling: ...

    def spread(self, spectrum: Array) -> Array:
        """Apply A."""

    def gather(self, images: Array, onto: Array, scale: float = 1.0) -> Array:
        """Add `scale`·Aᵀ·images onto a spectrum."""

    def inverse(self, scale: float, diagonal: Array) -> Callable[[Array], Array]:
        """Make the function that applies (`scale`·AᵀA + `diagonal`)⁻¹ to a spectrum."""


class DataTerm:
    """½Σ weights·(Ax − y)², with the ADMM penalty `rho`.

    The split stands for the blurred images on the whole grid. They meet the frames y only inside
    the field, so the object is free to continue past the edges.
    """

    def __init__(self, operator: Operator, y: Array, weights: Array, rho: float) -> None:
        self.operator, self.grid, self.rho = operator, operator.sampling.grid, rho
        self._y, self._v = y, operator.sampling.data.extend(y)
        self.set_weights(weights)

    def set_weights(self, weights: Array) -> None:
        self._share = weights / (weights + self.rho)

    def z_update(self, onto: Array, scale: float, alpha: float) -> Array:
        """Take the proximal step, add `scale`·Aᵀ(z − u) onto a spectrum, and take αz from v."""
        inside = self.operator.sampling.data.crop(self._v)
        step = self._y - inside  # z − v, which is 0 outside the field
        step *= self._share
        inside += 2 * step
        spectrum = self.operator.gather(self._v, onto, scale)
        self._v *= 1 - alpha
        step *= alpha - 2
        inside += step
        return spectrum

    def dual_update(self, spectrum: Array) -> None:
        """Add αAx to v, given the spectrum of αx."""
        self._v += self.operator.spread(spectrum)
