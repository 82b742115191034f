"""Noise, estimated from the frames themselves."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array

NOISELESS = 7e-4
"""Of the brightest pixel. Less noise than that is hidden by what leaks from the image itself."""


@dataclass(frozen=True)
class Noise:
    """The Poisson–Gaussian noise model: variance = gain·(value − offset) + read_noise².

    All are in the units of the reference frame.
    """

    gain: float
    offset: float
    read_noise: float


def roughness(frame: Array, clipped: Array | None) -> tuple[Array, Array | None]:
    """Second differences along y and x, and which of them touch no clipped pixel.

    Optics pass next to nothing at the highest frequencies, so they are almost pure noise, six
    times as large as the frame's.
    """
    rough = np.diff(np.diff(frame, 2, axis=-2), 2, axis=-1)
    if clipped is None or not clipped.any():
        return rough, None
    usable = ~ndimage.maximum_filter(clipped, 3, axes=(-2, -1))[..., 1:-1, 1:-1]
    return rough, usable if usable.any() else None


def noise_level(frame: Array, clipped: Array | None = None) -> float:
    """Root-mean-square noise."""
    rough, usable = roughness(frame, clipped)
    values = rough.ravel() if usable is None else rough[usable]
    return float(np.sqrt(values @ values / values.size)) / 6


def noise_levels(frames: Array) -> Array:
    """Estimate each frame's RMS noise. It is never zero, and is shaped to divide the stack by."""
    levels = np.maximum([noise_level(frame) for frame in frames], 1e-6 * np.abs(frames).max())
    return np.asarray(levels, np.float32)[:, None, None]


def shot_share(frame: Array, clipped: Array | None = None) -> float:
    """The share of the frame's mean variance that is shot noise, and so follows the signal."""
    rough, usable = roughness(frame, clipped)
    level = np.maximum(ndimage.uniform_filter(frame, 5, axes=(-2, -1))[..., 1:-1, 1:-1], 0)
    variance, level = (a.ravel() if usable is None else a[usable] for a in (rough**2, level))
    if not level.any() or not variance.any():
        return 0.0
    variance, level = variance / variance.mean() - 1, level / level.mean() - 1
    share = 0.5
    for _ in range(3):  # a variance is known the less well the larger it is
        trust = level / (share * level + 1.1) ** 2
        share = float(np.clip(trust @ variance / max(trust @ level, 1e-9), 0, 1))
    return share
