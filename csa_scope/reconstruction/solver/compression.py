"""Channel compression: many frames as a few channels, by principal components."""

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.blur import Blur

_KEPT_INFORMATION = 0.995


def compression_matrix(blur: Blur, penalty: Array, apart: Array) -> Array:
    """Orthonormal combinations of the frames that keep nearly all they say about the object.

    Being orthonormal, they leave white noise white; being the same at every pixel, they commute
    with cropping. Each frequency counts by its share in the solution, so the faint high frequencies
    that carry the resolution weigh as much as the bright low ones. Frames marked `apart` are left
    uncompressed, and come last.

    This is the array compression of MRI: Buehrer and others, Magnetic Resonance in Medicine 57,
    1131 (2007).

    Args:
        blur: The M frames' transfer functions.
        penalty: The damping of a Wiener filter, on the same grid.
        apart: M flags.

    Returns:
        Channels × M.
    """
    rows = np.eye(len(apart), dtype=np.float32)
    if apart.all():
        return rows
    useful = np.flatnonzero((blur.power > 1e-3 * penalty) & (blur.power > 0))
    useful = useful[:: 1 + useful.size // 20_000]
    whitened = blur.otfs.reshape(len(apart), -1)[np.ix_(~apart, useful)]
    whitened /= np.sqrt((blur.power + penalty).ravel()[useful])
    shares, vectors = np.linalg.eigh((whitened @ whitened.conj().T).real.astype(float))
    count = 1 + np.searchsorted(np.cumsum(shares[::-1]), _KEPT_INFORMATION * shares.sum())
    mixed = vectors[:, ::-1][:, :count].T.astype(np.float32) @ rows[~apart]
    return np.vstack([mixed, rows[apart]])
