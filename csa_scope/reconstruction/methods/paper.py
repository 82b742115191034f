"""The CSA paper's own solvers, with its misprints corrected.

λ is given for an operator scaled to norm 1, so λ² is a fraction of the peak of Σ|Ψ|².
"""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.blur import Blur, Grid, Sampling, squared

Normalisation = Literal["saturation", "energy", "peak"]


def level_weights(psfs: Array, normalisation: Normalisation) -> Array:
    """The factor for each image and its PSF: none, or to the PSF's unit sum or unit peak."""
    flat = np.abs(psfs).reshape(len(psfs), -1)
    sizes = {"saturation": np.ones(len(psfs)), "energy": flat.sum(1), "peak": flat.max(1)}
    return np.asarray(1 / sizes[normalisation], np.float32).reshape(-1, *[1] * (psfs.ndim - 1))


def _blur(frames: Array, psfs: Array) -> Blur:
    padding = np.minimum(np.array(psfs.shape[1:]) // 2, frames.shape[1:])
    sampling = Sampling(Grid.around(frames.shape[1:], padding))
    return Blur(sampling, sampling.transfer(psfs))


def fista(
    frames: Array,
    psfs: Array,
    lam: float,
    iterations: int,
    l1: float = 0.0,
    progress: Callable[[int, Array], None] | None = None,
) -> Array:
    """Minimise ½‖Ac − y‖² + ½λ²‖c‖² + μ‖c‖₁ over c ≥ 0.

    μ is `l1` times the largest value of A†y, the weight at which the result would be all zero.
    """
    blur = _blur(frames, psfs)
    grid, norm = blur.sampling.grid, float(blur.power.max())
    step = 1 / (norm * (1 + lam**2))
    threshold = step * l1 * float(blur.adjoint(frames).max())
    estimate = ahead = np.zeros(grid.shape, frames.dtype)
    t = 1.0
    for iteration in range(1, iterations + 1):
        gradient = blur.adjoint(blur.forward(ahead) - frames) + lam**2 * norm * ahead
        previous, estimate = estimate, np.maximum(ahead - step * gradient - threshold, 0)
        before, t = t, (1 + math.sqrt(1 + 4 * t * t)) / 2
        ahead = estimate + (before - 1) / t * (estimate - previous)
        if progress and iteration % 10 == 0:
            progress(iteration, grid.crop(estimate))
    return grid.crop(estimate)


def pseudoinverse(frames: Array, psfs: Array, lam: float) -> Array:
    """(A†A + λ²)⁻¹A†y, as a division in the Fourier domain, with the edges faded outwards."""
    blur = _blur(frames, psfs)
    grid = blur.sampling.grid
    spectrum = blur.gather(grid.extend(frames), np.zeros(blur.power.shape, blur.otfs.dtype))
    return grid.crop(grid.invert(spectrum / (blur.power + lam**2 * blur.power.max() + 1e-30)))


def pseudoinverse_mtf(psfs: Array, lam: float) -> tuple[Array, Array]:
    """Cycles per pixel along x, and the pseudoinverse's MTF there: Σ|Ψ|² / (Σ|Ψ|² + λ²)."""
    projections = psfs.reshape(len(psfs), -1, psfs.shape[-1]).sum(axis=1, dtype=float)
    side = 4 * psfs.shape[-1]
    power = squared(np.fft.rfft(projections, side))
    return np.fft.rfftfreq(side), power / (power + lam**2 * power.max())
