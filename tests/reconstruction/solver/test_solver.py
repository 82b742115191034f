"""The operator and the solver against explicit matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from csa_scope.reconstruction.blur import Blur, Grid, Sampling
from csa_scope.reconstruction.methods import paper
from csa_scope.reconstruction.solver.admm import Admm
from csa_scope.reconstruction.solver.data_term import DataTerm
from csa_scope.reconstruction.solver.derivatives import curvature_spectrum, hessian, hessian_adjoint
from csa_scope.reconstruction.solver.prior import CurvaturePrior, Orientation
from csa_scope.reconstruction.solver.regularisation import EvidenceRule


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


def random_prior(random, grid, shape, axial):
    """A prior with a random covariance, and the rows R for which it is ½‖Rx‖²."""
    variance, along = random.uniform(50, 5000, shape), random.uniform(0.05, 1, shape)
    normal = random.normal(size=(*shape[:-2], 3, *shape[-2:]))
    normal /= np.linalg.norm(normal, axis=-3, keepdims=True)
    prior = CurvaturePrior(grid, axial, np.zeros(shape))
    prior.adapt(variance, Orientation(normal, along), 0.002)
    n, columns = np.moveaxis(normal, -3, 0), []
    for pixel in np.eye(variance.size).reshape(-1, *shape):
        curvature = hessian(pixel)
        across = n * (n * curvature).sum(axis=0)
        rows = [*(across + (curvature - across) / np.sqrt(along))]
        if axial:
            rows.append(axial * (np.roll(pixel, 1, -3) - 2 * pixel + np.roll(pixel, -1, -3)))
        columns.append(np.ravel(rows / np.sqrt(variance)))
    return prior, np.transpose(columns)


def check_against_nnls(random, operator, matrix, shape, axial=0.0):
    grid = operator.sampling.grid
    truth = random.uniform(-1, 1, matrix.shape[1]).clip(0)
    frames = (matrix @ truth + random.normal(0, 0.03, len(matrix))).reshape(-1, *grid.frame)
    weights = random.uniform(0.5, 2, frames.shape)
    prior, rows = random_prior(random, grid, shape, axial)
    root = np.sqrt(weights.ravel())
    expected, _ = optimize.nnls(
        np.vstack([matrix * root[:, None], rows]), np.r_[frames.ravel() * root, np.zeros(len(rows))]
    )
    solver = Admm(DataTerm(operator, frames, weights, 0.2), prior, 0.02, np.zeros(shape))
    solver.run(1500)
    assert np.count_nonzero(expected == 0) > 5  # positivity really is at work
    assert solver.z.ravel() == pytest.approx(expected, abs=1e-4)
    assert solver.x.ravel() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("frame", "shape", "axial"), [((8, 7), (10, 9), 0.0), ((3, 4, 5), (4, 6, 6), 0.7)]
)
def test_the_solver_reaches_the_non_negative_least_squares_solution(frame, shape, axial):
    random, grid = np.random.default_rng(0), Grid(frame, shape)
    psfs = random.uniform(size=(4, *[3] * len(frame))) / 3 ** len(frame)
    blur = Blur(Sampling(grid), grid.transfer(psfs))
    check_against_nnls(random, blur, explicit_matrix(psfs, grid), shape, axial)


class Layers:
    """An operator for several layers, each with its own PSFs."""

    def __init__(self, grid, psfs):
        self.sampling, self._otfs = Sampling(grid), grid.transfer(psfs)

    def spread(self, spectrum):
        return self.sampling.grid.invert((self._otfs * spectrum[:, None]).sum(axis=0))

    def gather(self, images, onto, scale=1.0):
        return onto + scale * (self._otfs.conj() * self.sampling.grid.transform(images)).sum(axis=1)

    def inverse(self, scale, diagonal):
        gram = np.einsum("imyx,jmyx->yxij", self._otfs.conj(), self._otfs)
        inverse = np.linalg.inv(scale * gram + diagonal[..., None, None] * np.eye(len(self._otfs)))
        return lambda spectrum: np.einsum("yxij,jyx->iyx", inverse, spectrum)


def test_the_solver_takes_an_object_of_several_layers():
    random, grid = np.random.default_rng(0), Grid((6, 7), (8, 9))
    psfs = random.uniform(size=(2, 4, 3, 3)) / 9
    matrix = np.hstack([explicit_matrix(layer, grid) for layer in psfs])
    check_against_nnls(random, Layers(grid, psfs), matrix, (2, 8, 9))


@pytest.mark.parametrize("variance", [0.1, 3.0, 100.0])
def test_the_evidence_rule_finds_the_variance_that_an_object_was_drawn_with(variance):
    random, grid = np.random.default_rng(0), Grid((256, 256), (256, 256))
    blur = Blur(Sampling(grid), grid.gaussian(1.5)[None] + 0j)
    curvature = curvature_spectrum(grid).astype(float) + 1e-12
    white, noise = grid.transform(random.normal(size=(2, 256, 256)))
    seen = blur.otfs[0] * white * np.sqrt(variance / curvature) + noise
    rule, ones, found = EvidenceRule(blur, curvature, (1, 1), 3, 1), np.ones((2, 256, 256)), 3
    for _ in range(30):
        x = grid.invert(blur.otfs[0] * seen / (blur.power + curvature / found))
        found = rule.update(ones, (hessian(x) ** 2).sum(axis=0), ones[0]).sum()
    assert found == pytest.approx(variance, rel=0.15)


def test_the_curvature_has_the_adjoint_and_the_spectrum_that_the_solver_assumes():
    random = np.random.default_rng(0)
    grid = Grid((3, 10, 9), (3, 10, 9))
    image, field = random.normal(size=grid.shape), random.normal(size=(3, *grid.shape))
    assert np.vdot(hessian(image), field) == pytest.approx(np.vdot(image, hessian_adjoint(field)))
    by_spectrum = grid.invert(grid.transform(image) * curvature_spectrum(Grid((10, 9), (10, 9))))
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
