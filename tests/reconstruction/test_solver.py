"""The operator and the solver against explicit matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from csa_scope.reconstruction import admm
from csa_scope.reconstruction.operator import Blur, Grid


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
    blur, matrix = Blur(grid, grid.transfer(psfs)), explicit_matrix(psfs, grid)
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
    blur = Blur(grid, grid.transfer(psfs))
    penalty = np.full(blur.power.shape, ridge)
    found, _ = admm.solve(blur, frames, weights, penalty, 0.02, tolerance=0, max_iterations=3000)
    assert np.count_nonzero(expected == 0) > 5  # positivity really is at work
    assert found.ravel() == pytest.approx(expected, abs=1e-6)
