"""Find the object c = G ⊛ x by minimising, over x ≥ 0,

    ½ Σ w·(A G x − y)² + ½ Σ (Hx)ᵀV⁻¹(Hx).

y are the frames, A blurs with their ePSFs, and w is the inverse variance of each pixel. G is a
narrow Gaussian: the finest thing that is drawn. H takes the second derivatives at each pixel, and V
is their covariance there. It is iteratively reweighted least squares. Each round

1. measures V's shape on the estimate (`covariance`),
2. sets V's size by the evidence rule (`regularisation`),
3. and runs a few iterations of ADMM (`admm`).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.reconstruction.blur import Blur
from csa_scope.reconstruction.solver import covariance
from csa_scope.reconstruction.solver.admm import Admm
from csa_scope.reconstruction.solver.data_term import DataTerm
from csa_scope.reconstruction.solver.derivatives import dot
from csa_scope.reconstruction.solver.prior import CurvaturePrior
from csa_scope.reconstruction.solver.problem import Problem, Scales
from csa_scope.reconstruction.solver.regularisation import EvidenceRule
from csa_scope.reconstruction.solver.tuning import PLANE, VOLUME, Tuning

_KERNEL_WIDTHS, _KERNEL_PX, _MOST_KERNEL = 0.085, 0.38, 0.125
"""G's σ is the root sum of squares of a share of the PSF's width and of a part of a pixel. It is
never more than the last share of that width."""
_AXIAL = 0.65
"""A structure's depth over its width, in units of the PSF's own depth and width."""
_FIRST_DAMPING = 4.5
"""Of the first estimate's Wiener filter, over Σ|Ψ|² at the band's edge."""
_SMALL_WIDTHS = 10
"""A field of fewer PSF widths is mostly edge, which settles slowly. It gets more iterations."""
_MOST_SNR = 300.0
"""Of the mean light. In cleaner frames, the model's own errors would pass for detail."""
_MOST_CHANGE = 0.1
"""The share of the frames' variance that an earlier solution may miss, and still be a start."""
_MAX_SHOT_SHARE = 0.97
"""Even a pixel predicted to be dark must not get an infinite weight."""


@dataclass(frozen=True)
class Solution:
    """An object, and the choices that made it."""

    padded: Array
    """On the whole grid, in the problem's units."""
    iterations: int
    thetas: Array
    """Rounds × 2: the factors on the two parts of the variance."""
    smoothing: float
    """The prior's mean weight, over a first guess from the frames' spectrum."""


def solve(
    problem: Problem,
    progress: Callable[[int, Array], None] | None = None,
    earlier: Array | None = None,
    thetas: Array | None = None,
) -> Solution:
    """Solve for the object.

    Args:
        problem: A and y.
        progress: Called with the iteration and the estimate within the field.
        earlier: The padded object of a like stack, as a warm start.
        thetas: Those of another solution, to be used in place of the evidence rule's.
    """
    sampling, scales = problem.blur.sampling, problem.scales
    grid, width, light = sampling.grid, scales.width_px, np.float32(scales.light)
    sigma_px = min(math.hypot(_KERNEL_WIDTHS * width, _KERNEL_PX), _MOST_KERNEL * width)
    kernel = grid.gaussian(sigma_px)
    blur, y = Blur(sampling, problem.blur.otfs * sampling.low(kernel)), problem.frames / light
    tuning, axial = (VOLUME, (_AXIAL * grid.elongation) ** 2) if y.ndim == 4 else (PLANE, 0.0)
    # With this weight, a uniform prior would cut off where the signal sinks into the noise.
    matched = scales.edge_power / (2 * math.sin(math.pi * min(scales.cutoff, 0.5))) ** 4
    guess = None if earlier is None else _fitted_guess(problem, earlier)
    rounds = _rounds(problem, tuning, is_warm=guess is not None)

    x = _wiener(blur, y, scales, None if guess is None else guess / light)
    weights = _weights(problem, ndimage.uniform_filter(y, 3, axes=(-2, -1)))
    data, prior = DataTerm(blur, y, weights, tuning.data_rho), CurvaturePrior(grid, axial, x)
    admm = Admm(data, prior, tuning.positive_rho * scales.edge_power, x)
    snr = min(scales.light, _MOST_SNR)
    rule = EvidenceRule(blur, prior.spectrum, tuning.paid, 1 / matched, snr)
    del x  # ADMM lets go of it
    chosen = list[Array]()
    for n, (rho, iterations) in enumerate(rounds):
        if n % 5 == 2:  # weights from the predicted light make this a fit to Poisson's likelihood
            data.set_weights(weights := _weights(problem, blur.forward(admm.z)))
        if n % 2 == 0:
            shape = covariance.orientation(admm.x, grid, width)
        parts = covariance.variance_parts(admm.x, admm.z, width, axial, tuning.spread)
        if thetas is None:
            theta = rule.update(parts, covariance.squared_curvature(admm.x, shape, axial), weights)
        chosen.append(theta if thetas is None else thetas[n])
        parts = dot(chosen[-1].astype(np.float32), parts)
        prior.adapt(parts, shape, rho * matched)
        smoothing = 1 / (matched * float(grid.crop(parts).mean()))
        del parts
        admm.run(iterations)
        if progress:
            progress(admm.iterations, grid.crop(admm.z))
    padded = np.maximum(grid.invert(grid.transform(admm.z) * kernel), 0) * light
    return Solution(padded, admm.iterations, np.array(chosen), smoothing)


def missing_light(problem: Problem, padded: Array) -> float:
    """The factor that gives an object all the light of the frames.

    Under a photon a pixel, the weights favour the pixels that happened to stay dark.
    """
    usable = True if problem.usable is None else problem.usable
    seen, predicted = (
        float(dot(problem.throughput, frames * usable).sum(dtype=float))
        for frames in (problem.frames, problem.blur.forward(padded))
    )
    return seen / predicted if seen > 0 and predicted > 0 else 1.0


def _rounds(problem: Problem, tuning: Tuning, is_warm: bool) -> list[tuple[float, int]]:
    """Each round's ADMM penalty for the prior, and its iterations. A warm start skips a third."""
    scales, frame = problem.scales, problem.blur.sampling.grid.frame
    rhos = np.geomspace(*tuning.prior_rho, tuning.rounds)[tuning.rounds // 3 if is_warm else 0 :]
    each = tuning.iterations * (scales.edge_power / 1e-3) ** -tuning.iterations_power
    each *= max(_SMALL_WIDTHS * scales.width_px / math.sqrt(math.prod(frame[-2:])), 1)
    counts = np.diff(np.rint(each * np.arange(len(rhos) + 1))).clip(1).astype(int)
    return list(zip(rhos.tolist(), counts.tolist(), strict=True))


def _wiener(blur: Blur, y: Array, scales: Scales, guess: Array | None) -> Array:
    """A smooth first estimate. A `guess` supplies what its filter leaves out."""
    grid = blur.sampling.grid
    damping = _FIRST_DAMPING * scales.edge_power * (0.3 + (grid.radius / scales.cutoff) ** 4)
    known = damping * (np.complex64(0) if guess is None else grid.transform(guess))
    return grid.invert(blur.inverse(1, damping)(blur.gather(blur.sampling.data.extend(y), known)))


def _fitted_guess(problem: Problem, padded: Array) -> Array | None:
    """An earlier object at the brightness of these frames, if they look like it."""
    if padded.shape != problem.blur.sampling.grid.shape:
        return None
    frames, predicted = problem.frames, problem.blur.forward(padded)
    if not predicted.any():
        return None
    scale = np.vdot(predicted, frames) / np.vdot(predicted, predicted)
    # The noise has variance 1, so the rest of the misfit is a change in the sample.
    change = np.mean((frames - scale * predicted) ** 2) - 1
    contrast = np.mean(frames.var(axis=tuple(range(1, frames.ndim))))
    return scale * padded if change < _MOST_CHANGE * contrast else None


def _weights(problem: Problem, frames: Array) -> Array:
    """Inverse variances of the pixels, if the compressed channels show this light, of mean 1."""
    light = np.maximum(dot(problem.throughput, frames), 0) / problem.blur.sampling.step
    shot = min(problem.stats.shot_share, _MAX_SHOT_SHARE)
    weights = 1 / (shot * light + 1 - shot)
    return np.asarray(weights if problem.usable is None else weights * problem.usable)
