"""The operator and the solver against explicit matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from csa_scope.reconstruction.blur import Blur, Grid, Sampling
from csa_scope.reconstruction.methods import paper
from csa_scope.reconstruction.solver.admm import Admm
from csa_scope.reconstruction.solver.curvature import curvature_spectra, hessian, hessian_adjoint
from csa_scope.reconstruction.solver.data_term import DataTerm
from csa_scope.reconstruction.solver.prior import CurvaturePrior


def explicit_matrix(psfs, grid):
    """Built entry by entry from the definition of convolution, without any FFT."""
    rows = []
    for psf in psfs:
        for pixel in np.ndindex(grid.frame):
            row = np.zeros(grid.shape)
            for tap in np.ndindex(psf.shape):
                source = np.subtract(pixel, tap) + np.array(psf.shape) // 2
                row[tuple(source % grid.shape)] += psf[tap]
            rows.append(row.ravel())
    return np.array(rows)


@given(
    sizes=st.lists(st.tuples(*[st.integers(1, 5)] * 3), min_size=2, max_size=3),
    seed=st.integers(0, 99),
)
def test_forward_and_adjoint_match_an_explicit_matrix(sizes, seed):
    random = np.random.default_rng(seed)
    frame, taps, padding = zip(*sizes, strict=True)
    grid, psfs = Grid.around(frame, padding), random.normal(size=(2, *taps))
    blur, matrix = Blur(Sampling(grid), grid.transfer(psfs)), explicit_matrix(psfs, grid)
    estimate, frames = random.normal(size=grid.shape), random.normal(size=(2, *frame))
    assert blur.forward(estimate).ravel() == pytest.approx(matrix @ estimate.ravel())
    assert blur.adjoint(frames).ravel() == pytest.approx(matrix.T @ frames.ravel())


@pytest.mark.parametrize("ridge", [0.0, 0.05])
def test_the_solver_reaches_the_non_negative_least_squares_solution(ridge):
    random = np.random.default_rng(0)
    grid, psfs = Grid((8, 7), (10, 9)), random.uniform(size=(4, 3, 3))
    psfs /= 9
    matrix = explicit_matrix(psfs, grid)
    truth = random.uniform(-1, 1, 90).clip(0)
    frames = (matrix @ truth + random.normal(0, 0.03, 224)).reshape(4, 8, 7)
    weights = random.uniform(0.5, 2, (8, 7))
    root = np.sqrt(np.tile(weights.ravel(), 4))
    expected, _ = optimize.nnls(
        np.vstack([matrix * root[:, None], np.sqrt(ridge) * np.eye(90)]),
        np.r_[frames.ravel() * root, np.zeros(90)],
    )
    blur = Blur(Sampling(grid), grid.transfer(psfs))
    penalty = np.full(blur.power.shape, ridge)
    solver = Admm(DataTerm(blur, frames, weights), CurvaturePrior(penalty), 0.02)
    solver.run(3000)
    assert np.count_nonzero(expected == 0) > 5  # positivity really is at work
    assert solver.estimate.ravel() == pytest.approx(expected, abs=1e-6)


def test_the_solver_reaches_the_solution_under_a_penalty_that_varies_by_pixel():
    random = np.random.default_rng(1)
    grid, psfs = Grid((6, 7), (8, 9)), random.uniform(size=(2, 3, 3)) / 9
    frames = random.uniform(-0.3, 1, (2, 6, 7))
    roots = random.normal(0, 0.05, (8, 9, 3, 3))
    curvatures = np.array([hessian(pixel.reshape(8, 9)) for pixel in np.eye(72)])
    rows = np.einsum("yxij,pjyx->iyxp", roots, curvatures).reshape(-1, 72)
    expected, _ = optimize.nnls(
        np.vstack([explicit_matrix(psfs, grid), rows]), np.r_[frames.ravel(), np.zeros(216)]
    )
    shrinkage = np.linalg.inv(np.eye(3) + roots.swapaxes(2, 3) @ roots / 0.01).transpose(2, 3, 0, 1)
    penalty = 0.01 * curvature_spectra(grid)[0].astype(float)
    data = DataTerm(Blur(Sampling(grid), grid.transfer(psfs)), frames, np.ones((6, 7)))
    solver = Admm(data, prior := CurvaturePrior(penalty), 0.05)
    solver.run(1)
    prior.vary(shrinkage, 0.01, penalty, hessian(solver.unconstrained))
    solver.run(2000)
    assert solver.estimate.ravel() == pytest.approx(expected, abs=1e-4)


def test_the_curvature_has_the_adjoint_and_the_spectrum_that_the_solver_assumes():
    random = np.random.default_rng(0)
    grid = Grid((3, 10, 9), (3, 10, 9))
    image, field = random.normal(size=grid.shape), random.normal(size=(3, *grid.shape))
    assert np.vdot(hessian(image), field) == pytest.approx(np.vdot(image, hessian_adjoint(field)))
    by_spectrum = grid.invert(grid.transform(image) * curvature_spectra(grid)[0])
    assert hessian_adjoint(hessian(image)) == pytest.approx(by_spectrum, abs=1e-4)


@pytest.mark.parametrize("frame", [(40, 44), (41, 33)])
def test_half_sampled_frames_match_the_model_and_its_adjoint(frame):
    random = np.random.default_rng(0)
    y, x = np.mgrid[-12:13, -12:13]
    psfs = np.exp(-((y - 0.7) ** 2 + x**2) / 14)[None]
    sampling = Sampling.around(frame, (24, 24), 2)
    full = Sampling(sampling.grid)
    blur, estimate = Blur(sampling, sampling.transfer(psfs)), random.uniform(size=full.grid.shape)
    reduced = sampling.reduce(Blur(full, full.transfer(psfs)).forward(estimate))
    assert blur.forward(estimate) == pytest.approx(reduced, rel=0.02)
    assert blur.forward(estimate)[:, 3:-3, 3:-3] == pytest.approx(reduced[:, 3:-3, 3:-3], rel=3e-3)
    probe = random.normal(size=reduced.shape)
    assert np.vdot(blur.forward(estimate), probe) == pytest.approx(
        np.vdot(estimate, blur.adjoint(probe))
    )


@pytest.mark.parametrize("l1", [0.0, 0.1])
def test_the_papers_fista_reaches_the_same_kind_of_solution(l1):
    random = np.random.default_rng(2)
    frames, psfs = random.uniform(-0.5, 1, (3, 7, 8)), random.uniform(size=(3, 3, 3))
    grid = Grid((7, 8), (8, 9))
    matrix = explicit_matrix(psfs, grid)
    ridge = 0.1 * np.sqrt((psfs.sum(axis=(1, 2)) ** 2).sum())
    # Completing the square turns the L1 term of a non-negative unknown into a target.
    target = np.full(72, -l1 * (matrix.T @ frames.ravel()).max() / ridge)
    expected, _ = optimize.nnls(
        np.vstack([matrix, ridge * np.eye(72)]), np.r_[frames.ravel(), target]
    )
    found = paper.fista(frames, psfs, 0.1, 3000, l1)
    assert found == pytest.approx(grid.crop(expected.reshape(8, 9)), abs=1e-6)
