"""Non-negative, weighted, regularised least squares by over-relaxed ADMM."""

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.blur import Blur
from csa_scope.reconstruction.solver.curvature import hessian, hessian_adjoint
from csa_scope.reconstruction.solver.strips import in_strips, with_neighbours

_RELAXATION = 1.8
_DATA_STIFFNESS = 0.09


class Admm:
    """Minimises ½Σ weights·(blur.forward(c) − frames)² + ½Σ penalty·|ĉ|² over c ≥ 0.

    One split stands for the blurred images, which meet the data only inside the frame, and one for
    positivity. A third, for the curvature, lets part of the penalty vary from place to place. What
    remains of each step is a division in the Fourier domain.

    Each split is kept as one array: its value plus its multiplier, before the proximal step.
    """

    def __init__(
        self,
        blur: Blur,
        frames: Array,
        weights: Array,
        penalty: Array,
        stiffness: float,
        guess: Array | None = None,
    ) -> None:
        self._blur, self._grid, self._data = blur, blur.sampling.grid, blur.sampling.data
        self._frames = frames
        self._stiffness = stiffness
        self._power = blur.sampling.add_low(
            np.zeros(self._grid.radius.shape, frames.dtype), blur.power
        )
        self.set_penalty(penalty)
        self.set_weights(weights)
        # Starting from the Wiener filter's result leaves only positivity and the edges to do.
        self._blurred = self._data.extend(frames)
        spectrum = blur.gather(self._blurred, np.zeros(self._power.shape, blur.otfs.dtype))
        if guess is not None:  # it supplies what that filter leaves out
            spectrum += (penalty + stiffness) * self._grid.transform(guess)
        start = self._grid.invert(spectrum / (self._power + penalty + stiffness))
        self._positive, self._target = start, np.empty_like(start)
        self._relaxed = _RELAXATION * start
        """The latest estimate before positivity, times the relaxation."""
        self._curved: Array | None = None
        self.iterations = 0

    @property
    def estimate(self) -> Array:
        """The object, on the whole grid."""
        return np.maximum(self._positive, 0)

    @property
    def curvature(self) -> Array:
        return hessian(self._relaxed / _RELAXATION)

    def set_weights(self, weights: Array) -> None:
        self._pull = weights / (weights + _DATA_STIFFNESS)

    def vary_penalty(self, shrinkage: Array, stiffness: float, penalty: Array) -> None:
        """From now on the curvature's proximal step is `shrinkage`, a 3 × 3 matrix at each pixel.

        `penalty` must include `stiffness` times the curvature's spectrum.
        """
        if self._curved is None:
            self._curved = 1.8 * self.curvature  # with a first guess at its multiplier
            self._reflected = np.empty_like(self._curved)
        self.set_penalty(penalty)
        self._shrinkage, self._curved_share = shrinkage, stiffness / self._stiffness

    def run(self, iterations: int) -> None:
        grid = self._grid
        for _ in range(iterations):
            if self._curved is not None:
                in_strips(grid.shape, self._shrink_curvature)
            in_strips(grid.shape, self._aim)
            inside = self._data.crop(self._blurred)
            correction = self._frames - inside
            correction *= self._pull
            inside += 2 * correction
            share = _DATA_STIFFNESS / self._stiffness
            spectrum = self._blur.gather(self._blurred, grid.transform(self._target), share)
            spectrum *= self._gain
            self._blurred *= 1 - _RELAXATION
            correction *= _RELAXATION - 2
            inside += correction
            self._blurred += self._blur.spread(spectrum)
            self._relaxed = grid.invert(spectrum)
            in_strips(grid.shape, self._follow)
        self.iterations += iterations

    def _shrink_curvature(self, rows: slice) -> None:
        assert self._curved is not None
        curved, reflected = self._curved[..., rows, :], self._reflected[..., rows, :]
        likely = np.einsum("ij...,j...->i...", self._shrinkage[..., rows, :], curved)
        np.subtract(likely, curved, out=reflected)
        reflected += likely
        likely *= _RELAXATION
        curved -= likely

    def _aim(self, rows: slice) -> None:
        """Where the positivity and curvature splits want the object to be."""
        target = np.abs(self._positive[..., rows, :], out=self._target[..., rows, :])
        if self._curved is not None:
            pull = with_neighbours(hessian_adjoint, self._reflected, rows)
            pull *= self._curved_share
            target += pull

    def _follow(self, rows: slice) -> None:
        positive = self._positive[..., rows, :]
        kept = np.maximum(positive, 0, out=self._target[..., rows, :])
        kept *= _RELAXATION
        positive -= kept
        positive += self._relaxed[..., rows, :]
        if self._curved is not None:
            self._curved[..., rows, :] += with_neighbours(hessian, self._relaxed, rows)

    def set_penalty(self, penalty: Array) -> None:
        self._gain = (
            _RELAXATION
            * self._stiffness
            / (_DATA_STIFFNESS * self._power + self._stiffness + penalty)
        )
