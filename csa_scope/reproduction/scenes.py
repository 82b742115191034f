"""Test objects and their noisy images. The paper's own objects are not public."""

import numpy as np
from scipy import ndimage, signal

from csa_scope.arrays import Array

SIZE, MARGIN = 160, 64
_SIDE = SIZE + 2 * MARGIN


def _drawn(y: Array, x: Array, brightness: Array, sigma_px: float) -> Array:
    fine = np.zeros((3 * _SIDE, 3 * _SIDE))
    np.add.at(fine, tuple(np.rint(3 * at).astype(int) % len(fine) for at in (y, x)), brightness)
    image = ndimage.gaussian_filter(fine, 3 * sigma_px, mode="wrap")[::3, ::3]
    return np.asarray(image / inside(image).max())


def pores(random: np.random.Generator) -> Array:
    """Rings of eight, 120 nm across at 20 nm pixels."""
    y, x = random.uniform(0, _SIDE, (2, 170, 1))
    angle = random.uniform(0, 2 * np.pi, y.shape) + np.arange(8) * np.pi / 4
    return _drawn(
        y + 3 * np.sin(angle), x + 3 * np.cos(angle), random.uniform(0.6, 1, y.shape), 1.1
    )


def fibres(random: np.random.Generator) -> Array:
    y, x = random.uniform(0, _SIDE, (2, 70, 1))
    angle = random.uniform(0, 2 * np.pi, y.shape)
    angle = angle + random.normal(0, 0.002, y.shape) * np.arange(0, 240, 0.2)
    y, x = y + 0.2 * np.cumsum(np.sin(angle), 1), x + 0.2 * np.cumsum(np.cos(angle), 1)
    return _drawn(y, x, random.uniform(0.4, 1, (len(y), 1)), 1.25)


def inside(scene: Array) -> Array:
    return scene[MARGIN:-MARGIN, MARGIN:-MARGIN]


def imaged(scene: Array, psfs: Array) -> Array:
    return np.array([inside(signal.fftconvolve(scene, psf, "same")) for psf in psfs])


def with_noise(frames: Array, read: float, random: np.random.Generator) -> Array:
    """Shot noise, plus Gaussian noise of `read` times each frame's maximum."""
    gaussian = read * frames.max(axis=(1, 2), keepdims=True) * random.normal(size=frames.shape)
    return np.asarray(random.poisson(np.maximum(frames, 0)) + gaussian, np.float32)
