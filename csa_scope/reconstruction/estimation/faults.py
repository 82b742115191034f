"""The algebra of the linear model: how a fault acts, and how a sample is removed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.blur import squared

EACH, SAME = True, False
"""Along an axis of the frames, a fault has a value for each index, or the same one for all."""


@dataclass(frozen=True)
class Design:
    """A linear change of the frames, basis · field(values), with a Gaussian prior on the values."""

    basis: Array
    axes: Sequence[bool | Array]
    """For each axis of the frames: `EACH`, `SAME`, or a matrix with one column for each value."""
    sigma: Array
    removed: Array
    """The values that the frames are already without."""

    def field(self, values: Array) -> Array:
        for axis, along in enumerate(self.axes):
            if not isinstance(along, bool):
                values = np.moveaxis(np.moveaxis(values, axis, -1) @ along.T, -1, axis)
        return values

    def gathered(self, images: Array, power: int = 1) -> Array:
        """The adjoint of `field`."""
        for axis, along in reversed(list(enumerate(self.axes))):
            if along is SAME:
                images = images.sum(axis=axis, keepdims=True)
            elif not isinstance(along, bool):
                images = np.moveaxis(np.moveaxis(images, axis, -1) @ along**power, -1, axis)
        return images


class Whitening:
    """An inverse square root of the covariance I + Σ v·vᴴ over the levels, at each frequency."""

    def __init__(self, vectors: Sequence[Array]) -> None:
        self._factors: list[tuple[Array, Array]] = []
        self.logarithms: list[Array] = []
        """What each vector adds to the logarithm of the determinant."""
        for vector in map(self, vectors):
            root = np.sqrt(1 + (power := squared(vector)))
            self._factors.append((vector, 1 / (root * (1 + root))))
            self.logarithms.append(np.log1p(power))

    def __call__(self, spectra: Array, order: int = 1) -> Array:
        """Whiten any spectra whose levels lie where the vectors' do. Order −1 is the adjoint."""
        for vector, share in self._factors[::order]:
            along = (vector.conj() * spectra).sum(axis=-vector.ndim, keepdims=True)
            spectra = spectra - vector * (along * share)
        return spectra

    def twice(self, spectra: Array) -> Array:
        """Multiply by the inverse of the covariance."""
        return self(self(spectra), -1)
