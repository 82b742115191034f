"""The prior's covariance V, as an estimate x shows it.

An object curves where it slopes, at the edges of bodies, spots and fibres. One with texture also
curves wherever it is bright. So the variance of its curvature is

    θ₁·|∇x|² + θ₂·x.

The first part holds an even region even. Along a straight edge or fibre the variance is lower.
"""

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.blur import Grid
from csa_scope.reconstruction.solver.derivatives import adjacent, dot, hessian, neighbours
from csa_scope.reconstruction.solver.prior import Orientation

_FAINT = 1e-3
"""Of the mean brightness. Less light than this, or less change in a PSF's width, counts as none."""
_DIRECTION_WIDTHS = 0.25
"""The σ of the window in which a direction is measured, over the PSF's width."""
_LEAST_ALONG = 0.025
"""The factor on the variance along a perfectly straight structure."""


def variance_parts(x: Array, z: Array, width_px: float, axial: float, spread: float) -> Array:
    """Compute |∇x|² and the brightness, on a new first axis.

    Args:
        x: The estimate, with a mean of about 1.
        z: The same with positivity.
        width_px: The PSF's width.
        axial: The factor on squared differences along z, or 0 for a plane.
        spread: The share of each neighbour's slope that a pixel takes.
    """
    parts = np.empty((2, *x.shape), x.dtype)
    for at in np.ndindex(x.shape[:-2]):
        slope = neighbours(x[at], -2, np.subtract) ** 2 + neighbours(x[at], -1, np.subtract) ** 2
        if axial:
            slope += axial * np.subtract(*adjacent(x, at)) ** 2
        for axis in (-2, -1):
            slope = (1 - 2 * spread) * slope + spread * neighbours(slope, axis, np.add)
        np.add(slope, (_FAINT / width_px) ** 2, out=parts[0][at])
    np.add(z, _FAINT, out=parts[1])
    return parts


def orientation(x: Array, grid: Grid, width_px: float) -> Orientation:
    """Measure the direction of edges and fibres by the structure tensor, and its coherence.

    A round spot has no direction, and so stays round.
    """
    normal, along = np.empty((*x.shape[:-2], 3, *x.shape[-2:]), x.dtype), np.empty_like(x)
    plane = Grid(grid.frame[-2:], grid.shape[-2:])
    window = plane.gaussian(_DIRECTION_WIDTHS * width_px)
    for at in np.ndindex(x.shape[:-2]):
        dy, dx = (neighbours(x[at], axis, np.subtract) for axis in (-2, -1))
        tensor = np.array([dy * dy + dx * dx, dy * dy - dx * dx, 2 * dy * dx])
        trace, cos, sin = plane.invert(plane.transform(tensor) * window)  # of twice the angle
        size = np.sqrt(cos * cos + sin * sin) + 1e-12
        coherence = np.minimum(size / (np.abs(trace) + (10 * _FAINT / width_px) ** 2), 1)
        cos /= 2 * size
        normal[at] = 0.5 + cos, 0.5 - cos, 0.5**0.5 * sin / size
        along[at] = 1 - (1 - _LEAST_ALONG) * coherence
    return Orientation(normal, along)


def squared_curvature(x: Array, shape: Orientation, axial: float) -> Array:
    """Compute (Hx)ᵀV⁻¹(Hx) at each pixel, for a V of variance 1 and of that orientation."""
    total = np.empty_like(x)
    for at in np.ndindex(x.shape[:-2]):
        curvature = hessian(x[at])
        across = dot(shape.normal[at], curvature) ** 2
        total[at] = across + (dot(curvature, curvature) - across) / shape.along[at]
        if axial:
            total[at] += (axial * (np.add(*adjacent(x, at)) - 2 * x[at])) ** 2
    return total
