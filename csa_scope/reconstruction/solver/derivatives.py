"""Finite differences on a periodic grid, their adjoints and their spectra."""

import math

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.blur import Grid

_CROSS = math.sqrt(2) / 4


def neighbours(values: Array, axis: int, combine: np.ufunc, out: Array | None = None) -> Array:
    """Combine the next and the previous pixel along an axis, by `np.add` or `np.subtract`."""
    out = np.empty(values.shape, values.dtype) if out is None else out
    step = math.prod(values.shape[axis:][1:])
    flat = values.reshape(-1)  # one long run is far quicker than a short one for each row
    combine(flat[2 * step :], flat[: -2 * step], out=out.reshape(-1)[step:-step])
    source, target = values.swapaxes(axis, 0), out.swapaxes(axis, 0)
    combine(source[1], source[-1], out=target[0])
    combine(source[0], source[-2], out=target[-1])
    return out


def adjacent(volume: Array, at: tuple[int, ...]) -> tuple[Array, Array]:
    """Views of the next and the previous plane."""
    *layer, plane = at
    return volume[*layer, (plane + 1) % volume.shape[-3]], volume[*layer, plane - 1]


def hessian(image: Array) -> Array:
    """Compute the second derivatives ∂yy, ∂xx and √2·∂xy, as 3 × Y × X."""
    out, twice = np.empty((3, *image.shape), image.dtype), image + image
    neighbours(neighbours(image, -1, np.subtract, out[0]), -2, np.subtract, out[2])
    out[2] *= _CROSS
    for component, axis in enumerate((-2, -1)):
        neighbours(image, axis, np.add, out[component])
        out[component] -= twice
    return out


def hessian_adjoint(field: Array) -> Array:
    """Apply the adjoint of `hessian` to 3 × Y × X values."""
    part = neighbours(field[2], -1, np.subtract)
    total = neighbours(part, -2, np.subtract)
    total *= _CROSS
    for component, axis in enumerate((-2, -1)):
        total += neighbours(field[component], axis, np.add, part)
    np.add(field[0], field[1], out=part)
    part *= 2
    total -= part
    return total


def curvature_spectrum(grid: Grid, axial: float = 0.0) -> Array:
    """The spectrum of HᵀH, for H the `hessian` and, in a volume, `axial` times ∂zz."""
    omegas = np.ix_(*((2 * np.pi * f).astype(np.float32) for f in grid.frequencies))
    *z, y, x = ((2 - 2 * np.cos(omega)) ** 2 for omega in omegas)
    in_plane = y + x + 2 * (np.sin(omegas[-2]) * np.sin(omegas[-1])) ** 2
    return np.asarray(in_plane + axial**2 * z[0] if z else in_plane)


def dot(first: Array, second: Array) -> Array:
    """Σ first·second over the first axis. BLAS would keep a second core spinning."""
    return np.asarray(np.einsum("i...,i...->...", first, second))
