"""Minimise ½‖W(Ac − y)‖² + λR(c) over c ≥ 0 by ADMM.

λ is chosen by the evidence rule of MacKay, "Bayesian interpolation" (1992), under a uniform prior.
The prior R is then adapted to the image. docs/method.md has the whole cost function.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.reconstruction.solver.admm import Admm
from csa_scope.reconstruction.solver.curvature import LocalCovariance, curvature_spectra, hessian
from csa_scope.reconstruction.solver.data_term import DataTerm
from csa_scope.reconstruction.solver.prior import CurvaturePrior
from csa_scope.reconstruction.solver.problem import Problem
from csa_scope.reconstruction.tuning import TUNING

_ROUND = 5
"""Iterations between two looks at the estimate."""
_EVIDENCE_ROUNDS, _ADAPTATIONS = 4, 3
_TOLERANCE, _MAX_ITERATIONS = 4e-3, 120
"""Relative change of the image per iteration at which to stop."""
_AXIAL_SHARE, _VOLUME_RHO = 0.02, 8.0
"""A structure is often one plane thick, and the empty planes make positivity slow to settle."""
_MOST_CHANGE = 0.1
"""The share of the frames' variance that an earlier solution may miss, and still be a start."""
_LEAST_PERIODS = 4
"""A field of fewer resolved periods has too coarse a spectrum to set a floor for λ."""
_MAX_SHOT_SHARE = 0.95
"""Even a pixel predicted to be dark must not get an infinite weight."""


class Decisions:
    """Every number that a solve takes from the whole image, so that another can repeat them."""

    def __init__(self, earlier: list[float] | None = None) -> None:
        self._made: list[float] = []
        self._earlier = None if earlier is None else iter(earlier)

    def __call__(self, measure: Callable[[], float]) -> float:
        self._made.append(measure() if self._earlier is None else next(self._earlier))
        return self._made[-1]

    def again(self) -> "Decisions":
        return Decisions(self._made)


def solve(
    problem: Problem,
    strength: float = 1.0,
    progress: Callable[[int, Array], None] | None = None,
    earlier: tuple[Array, float] | None = None,
    decisions: Decisions | None = None,
) -> tuple[Array, int, float]:
    """Minimise ½‖W(Ac − y)‖² + λR(c) over c ≥ 0, choosing λ from the data.

    Args:
        problem: A and y, after channel compression.
        strength: A factor on the chosen λ.
        progress: Called with the iteration and the estimate, Y × X.
        earlier: The padded object and the relative λ of a like stack, as a warm start.
        decisions: Records what is measured on the whole image, or replays it for a tile.

    Returns:
        The padded object in the problem's units, the iterations, and λ over its first guess.
    """
    blur, grid = problem.blur, problem.blur.sampling.grid
    decide = decisions or Decisions()
    in_plane, axial = curvature_spectra(grid)
    axial = axial * _AXIAL_SHARE
    curvature = in_plane + axial

    def advance(iterations: int) -> Array:
        solver.run(iterations)
        image = grid.crop(solver.estimate)
        if progress:
            progress(solver.iterations, image)
        return image

    guess = _fitted_guess(problem, earlier[0]) if earlier else None
    smoothing = earlier[1] if earlier and guess is not None else TUNING.first_weight
    lam = smoothing * problem.regularisation.matched
    least = _least_weight(problem)
    weights = _weights(problem, ndimage.uniform_filter(problem.frames, 3, axes=(-2, -1)), decide)
    rho = TUNING.positive_rho * problem.regularisation.crossover
    rho *= _VOLUME_RHO if axial.ndim else 1
    data, prior = DataTerm(blur, problem.frames, weights), CurvaturePrior(lam * curvature)
    solver = Admm(data, prior, rho, guess)
    for _ in range(_EVIDENCE_ROUNDS if guess is None else 0):
        image = advance(_ROUND)
        change = decide(partial(_evidence, problem, image, solver, weights, lam, curvature))
        change = max(change, least / lam)
        lam *= change
        if 0.7 < change < 1.5:
            break
        prior.spectrum = lam * curvature
    smoothing = lam / problem.regularisation.matched
    lam *= strength
    if not 0.5 < strength < 2:
        prior.spectrum = lam * curvature
        advance(2 * _ROUND)

    # Weights from the predicted light, not the counted, make this a fit to the Poisson likelihood.
    data.set_weights(_weights(problem, blur.forward(solver.estimate), decide))
    cutoff = problem.survey.cutoff or 0.05
    covariance = LocalCovariance(grid, cutoff, solver.estimate, decide)
    if len(problem.frames) == 1:
        lam *= TUNING.single_weight**covariance.density
    rho = TUNING.curvature_rho * lam
    slope = TUNING.slope_weight * covariance.density * lam * (2 * np.pi * cutoff) ** 2
    uniform = rho * in_plane + np.float32(slope) * grid.laplacian
    lam *= TUNING.adapted_weight / min(max(covariance.sparsity, 1), 20) ** TUNING.sparsity_power
    for _ in range(_ADAPTATIONS - (guess is not None)):
        curved = hessian(solver.unconstrained)
        shrinkage = covariance.shrinkage(curved, solver.estimate, rho / lam)
        prior.vary(shrinkage, rho, uniform + lam * axial, curved)
        image = advance(_ROUND)
    while solver.iterations < _MAX_ITERATIONS:
        previous, image = image, advance(_ROUND // 2)
        if decide(partial(_change, image, previous)) <= _TOLERANCE * _ROUND / 2:
            break
    return solver.estimate, solver.iterations, smoothing


def _least_weight(problem: Problem) -> float:
    """The lowest λ. In bright frames, the edges and the model's errors would pass for detail."""
    survey, scale = problem.survey, problem.regularisation
    least = TUNING.least_weight * scale.least
    if min(survey.blur.sampling.grid.frame[-2:]) * (survey.cutoff or 0) < _LEAST_PERIODS:
        return least
    photons = (float(survey.frames[survey.reference].mean()) / survey.blur.sampling.step) ** 2
    clear = TUNING.clear_weight * min(photons / 3000, 1.5) ** TUNING.clear_power
    return max(least, float(clear) * scale.matched)


def _change(image: Array, previous: Array) -> float:
    return float(np.linalg.norm(image - previous)) / max(float(np.linalg.norm(image)), 1e-30)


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


def _weights(problem: Problem, frames: Array, decide: Decisions) -> Array:
    """Inverse variances of the pixels, if the compressed channels show this light."""
    throughput = problem.blur.otfs.reshape(len(frames), -1)[:, 0].real
    light = np.maximum(np.tensordot(throughput, frames, 1), 0)
    shot = min(problem.survey.shot_share, _MAX_SHOT_SHARE)
    mean = decide(lambda: float(light.mean()))
    weights = 1 / (shot * light / mean + 1 - shot) if mean else np.ones_like(light)
    return np.asarray(weights if problem.usable is None else weights * problem.usable)


def _evidence(
    problem: Problem,
    image: Array,
    solver: Admm,
    weights: Array,
    lam: float,
    curvature: Array,
) -> float:
    """The factor by which to change λ.

    At the most probable λ, the penalty paid is proportional to the number of parameters
    that the data determine. Detail that only positivity reveals raises the first, and so lowers it.
    """
    blur, step = problem.blur, problem.blur.sampling.step
    counted = weights[(image[..., ::step, ::step] > 0) & (weights > 0)]
    curved = blur.sampling.grid.crop(hessian(solver.unconstrained))
    paid = lam * 3 * float(np.mean(curved**2))
    if not counted.size or not paid:
        return 1.0
    power = float(np.exp(np.log(counted).mean())) * blur.power
    determined = (power / (power + lam * blur.sampling.low(curvature) + 1e-30)).sum()
    return float(np.clip(TUNING.evidence * determined / curvature.size / paid, 0.02, 20))
