"""The CSA paper's own solvers, with its misprints corrected.

λ is given for an operator scaled to norm 1, so λ² is a fraction of the peak of Σ|Ψ|².
"""

import math
from collections.abc import Callable

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.blur import Blur, Grid, Sampling, squared
from csa_scope.reconstruction.inputs.stack import Stack
from csa_scope.reconstruction.methods.alignment import light_of, placed_psfs, with_image
from csa_scope.reconstruction.methods.joint import Deconvolution, Progress
from csa_scope.reconstruction.methods.method import Method, Normalisation


def paper(
    stack: Stack, joint: Deconvolution, method: Method, progress: Progress | None
) -> tuple[Deconvolution, Method]:
    """Solve by FISTA, as the paper does."""
    l1 = method.l1 if method.prox == "l1" else 0.0
    image = fista(*_normalised(stack, joint, method), method.lam, method.iterations, l1, progress)
    return with_image(joint, image, method.iterations), method


def pinv(
    stack: Stack, joint: Deconvolution, method: Method, progress: Progress | None
) -> tuple[Deconvolution, Method]:
    """Solve by the paper's regularised pseudoinverse."""
    image = pseudoinverse(*_normalised(stack, joint, method), method.lam)
    return with_image(joint, image, 0), method


def _normalised(stack: Stack, joint: Deconvolution, method: Method) -> tuple[Array, Array]:
    psfs = placed_psfs(stack, joint)
    factors = level_weights(psfs, method.normalisation)
    return light_of(stack, joint) * factors, psfs * factors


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
    """Minimise ½‖Ac − y‖² + ½λ²‖c‖² + μ‖c‖₁ over c ≥ 0 by FISTA.

    See Beck and Teboulle, SIAM Journal on Imaging Sciences 2, 183 (2009).

    Args:
        frames: y, as M × Y × X.
        psfs: M × y × x, centred.
        lam: λ, for A scaled to norm 1.
        iterations: How many to run.
        l1: μ over the largest value of A†y, at which the result would be all zero.
        progress: Called with the iteration and the estimate.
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
    """Deconvolve by the Tikhonov-regularised pseudoinverse, (A†A + λ²)⁻¹A†y.

    It is one division in the Fourier domain, with the edges faded outwards.

    Args:
        frames: y, as M × Y × X.
        psfs: M × y × x, centred.
        lam: λ, for A scaled to norm 1.

    Returns:
        Y × X. It may be negative.
    """
    blur = _blur(frames, psfs)
    grid = blur.sampling.grid
    spectrum = blur.gather(grid.extend(frames), np.zeros(blur.power.shape, blur.otfs.dtype))
    return grid.crop(grid.invert(spectrum / (blur.power + lam**2 * blur.power.max() + 1e-30)))


def pseudoinverse_mtf(psfs: Array, lam: float) -> tuple[Array, Array]:
    """Compute the pseudoinverse's MTF along x: Σ|Ψ|² / (Σ|Ψ|² + λ²).

    Args:
        psfs: M × y × x, whose Fourier transforms are Ψ.
        lam: λ, for an operator scaled to norm 1.

    Returns:
        Cycles per pixel, and the MTF there.
    """
    projections = psfs.reshape(len(psfs), -1, psfs.shape[-1]).sum(axis=1, dtype=float)
    side = 4 * psfs.shape[-1]
    power = squared(np.fft.rfft(projections, side))
    return np.fft.rfftfreq(side), power / (power + lam**2 * power.max())
