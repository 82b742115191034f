"""The prior's covariance: an image curves only where, and in the way that, its structure does.

The three second derivatives at each pixel are taken as Gaussian. Their covariance has the shape
that the estimate itself shows around that pixel, so a fibre is smoothed along its length and stays
sharp across it. Its size grows with the brightness there, so dark surroundings are held flat.
"""

import math
from collections.abc import Callable

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.blur import Grid
from csa_scope.reconstruction.solver.strips import in_strips
from csa_scope.reconstruction.tuning import TUNING

Decide = Callable[[Callable[[], float]], float]
"""Takes a measure of the whole image, or recalls it from another part of the field."""

_CROSS = math.sqrt(2) / 4
_PAIRS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))


def _neighbours(values: Array, axis: int, combine: np.ufunc, out: Array) -> Array:
    """Combine the next and the previous pixel along y or x, around the periodic grid."""
    if axis == -1:  # one long run is far quicker than a short one for each row
        flat = values.reshape(-1)
        combine(flat[2:], flat[:-2], out=out.reshape(-1)[1:-1])
        source, target = values, out
    else:
        combine(values[..., 2:, :], values[..., :-2, :], out=out[..., 1:-1, :])
        source, target = values.swapaxes(-1, -2), out.swapaxes(-1, -2)
    combine(source[..., 1], source[..., -1], out=target[..., 0])
    combine(source[..., 0], source[..., -2], out=target[..., -1])
    return out


def hessian(image: Array) -> Array:
    """Compute the second derivatives ∂yy, ∂xx and √2·∂xy of a periodic image, as 3 × Y × X."""
    out, twice = np.empty((3, *image.shape), image.dtype), image + image
    _neighbours(_neighbours(image, -1, np.subtract, out[0]), -2, np.subtract, out[2])
    out[2] *= _CROSS
    for component, axis in enumerate((-2, -1)):
        _neighbours(image, axis, np.add, out[component])
        out[component] -= twice
    return out


def hessian_adjoint(field: Array) -> Array:
    """Apply the adjoint of `hessian` to 3 × Y × X values."""
    total, part = np.empty((2, *field.shape[1:]), field.dtype)
    _neighbours(_neighbours(field[2], -1, np.subtract, part), -2, np.subtract, total)
    total *= _CROSS
    for component, axis in enumerate((-2, -1)):
        total += _neighbours(field[component], axis, np.add, part)
    np.add(field[0], field[1], out=part)
    part *= 2
    total -= part
    return np.asarray(total)


def curvature_spectra(grid: Grid) -> tuple[Array, Array]:
    """The squared curvature at each frequency: within a plane, and all that involves z."""
    omegas = np.ix_(*((2 * np.pi * f).astype(np.float32) for f in grid.frequencies))
    *z, y, x = (2 - 2 * np.cos(omega) for omega in omegas)
    in_plane = y**2 + x**2 + 2 * (np.sin(omegas[-2]) * np.sin(omegas[-1])) ** 2
    return in_plane, z[0] * (z[0] + 2 * (y + x)) if z else np.zeros((), np.float32)


class LocalCovariance:
    """Measures the curvature's covariance around each pixel."""

    def __init__(self, grid: Grid, cutoff: float, image: Array, decide: Decide) -> None:
        self._grid = grid
        # The lattice's own Gaussian is nowhere negative, which keeps a covariance positive.
        self._blurs = [
            np.exp(np.maximum(-((periods / cutoff) ** 2) / 2 * grid.laplacian, -40))
            for periods in (TUNING.local_periods, TUNING.near_periods, TUNING.far_periods)
        ]
        inside = grid.crop(image)
        mean = decide(lambda: max(float(inside.mean()), 1e-20))
        self._bright = decide(lambda: max(float(np.mean(inside**2)) / mean, 1e-20))
        self.sparsity = self._bright / mean
        self.density = 1 / max(self.sparsity, 1) ** 2
        """Near 1 for an image that is lit everywhere, and near 0 for spots or lines in the dark."""
        self._decide = decide
        self._typical: float | None = None

    def shrinkage(self, curvature: Array, image: Array, rho: float) -> Array:
        """The 3 × 3 matrix at each pixel that takes a noisy curvature to its most likely value.

        That is V/(V + 1/rho), where V is the covariance relative to the image's mean.
        """
        grid, (local, near, far) = self._grid, self._blurs
        moments = [
            grid.invert(grid.transform(curvature[i] * curvature[j]) * local) for i, j in _PAIRS
        ]
        if self._typical is None:
            self._typical = self._decide(
                lambda: max(sum(float(grid.crop(m).mean()) for m in moments[:3]), 1e-20)
            )
        spectrum, typical = grid.transform(image / self._bright), self._typical
        lights = [grid.invert(spectrum * blur) for blur in (near, far)]
        lights[0] -= TUNING.background * lights[1]
        isotropy = min(TUNING.isotropy + TUNING.dense_isotropy * self.density, 1)
        power = TUNING.energy + TUNING.dense_energy * self.density
        matrix = np.empty((3, 3, *image.shape), image.dtype)

        def fill(rows: slice) -> None:
            a, b, c, d, e, f = (moment[..., rows, :] for moment in moments)
            energy = np.maximum(a + b + c, 0) / typical
            here, around = (
                np.maximum(light[..., rows, :], 0) + TUNING.least_light for light in lights
            )
            scale = here**TUNING.own_light * around**TUNING.surrounding_light
            scale *= rho * (energy + TUNING.least_energy) ** power
            scale = np.minimum(scale, 1e5 / (energy + 1))  # already free; more would overflow
            diagonal = 1 + scale * (isotropy * energy + TUNING.least_energy)
            scale *= 3 * (1 - isotropy) / typical
            for moment in (a, b, c, d, e, f):
                moment *= scale
            for moment in (a, b, c):
                moment += diagonal
            cofactors = [b * c - f * f, a * c - e * e, a * b - d * d]
            cofactors += [e * f - d * c, d * f - e * b, d * e - a * f]
            scale = -1 / np.maximum(a * cofactors[0] + d * cofactors[3] + e * cofactors[4], 1)
            for (i, j), cofactor in zip(_PAIRS, cofactors, strict=True):
                entry = np.multiply(cofactor, scale, out=matrix[i, j, ..., rows, :])
                if i == j:
                    entry += 1
                else:
                    matrix[j, i, ..., rows, :] = entry

        in_strips(grid.shape, fill)
        return matrix
