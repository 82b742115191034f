"""Noise, estimated from the frames themselves."""

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array


def roughness(frames: Array) -> Array:
    """Second differences along y and x, with unit gain for white noise.

    Optics pass next to nothing at the highest frequencies, so this is almost pure noise.
    """
    return np.asarray(np.diff(np.diff(frames, 2, axis=-1), 2, axis=-2) / 6)


def noise_levels(frames: Array) -> Array:
    """Root-mean-square noise of each frame."""
    rough = roughness(frames).reshape(len(frames), -1)
    sigma = np.sqrt(np.einsum("ij,ij->i", rough, rough) / rough.shape[1])
    # Noise-free data still have rounding errors, and a blank frame must not get infinite weight.
    peaks = np.abs(frames).reshape(len(frames), -1).max(axis=1)
    return np.asarray(np.where(peaks > 0, np.maximum(sigma, 1e-4 * peaks), peaks.max()))


def pixel_weights(image: Array) -> Array:
    """Inverse variances for an image whose mean variance is 1, from a shot plus read noise fit."""
    level = np.maximum(ndimage.uniform_filter(image, 5), 0)
    variance = roughness(image).ravel() ** 2
    if not level.any() or not variance.any():
        return np.ones_like(image)
    level /= level.mean()
    variance /= variance.mean()
    at = level[..., 1:-1, 1:-1].ravel()
    shot = 0.5
    for _ in range(3):  # the share of the variance that follows the signal
        trust = (at - 1) / (shot * at + 1.1 - shot) ** 2
        shot = float(np.clip(trust @ (variance - 1) / max(trust @ (at - 1), 1e-9), 0, 0.95))
    return np.asarray(1 / (shot * level + 1 - shot))
