"""Many frames as a few virtual ones."""

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.operator import Blur

_KEPT_INFORMATION = 0.995


def mixing_matrix(blur: Blur, penalty: Array) -> Array:
    """Orthonormal combinations of the frames that keep nearly all they say about the object.

    Being orthonormal, they leave white noise white; being the same at every pixel, they commute
    with cropping. Each frequency counts by its share in the solution, so the faint high
    frequencies that carry the resolution weigh as much as the bright low ones.
    """
    useful = (blur.power > 1e-3 * penalty) & (blur.power > 0)
    whitened = blur.otfs[:, useful] / np.sqrt(blur.power[useful] + penalty[useful])
    gram = (whitened @ whitened.conj().T).real
    shares, vectors = np.linalg.eigh(gram.astype(float))
    count = 1 + np.searchsorted(np.cumsum(shares[::-1]), _KEPT_INFORMATION * shares.sum())
    return np.asarray(vectors[:, ::-1][:, :count].T, np.float32)
