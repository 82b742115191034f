"""Line profiles through an image. Points are (y, x) in pixels, from the first pixel's centre."""

import math

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array

Point = tuple[float, float]


def line_profile(image: Array, start: Point, end: Point, width_px: int = 1) -> tuple[Array, Array]:
    """Sample an image along a line.

    Args:
        image: Y × X.
        start: One end, as (y, x) in pixels.
        end: The other end.
        width_px: The width across which it is averaged.

    Returns:
        Distances in pixels, and the values there. They are NaN outside the image.
    """
    length = math.dist(start, end)
    along = np.linspace(0, length, max(2, math.ceil(2 * length) + 1))
    dy, dx = np.subtract(end, start) / (length or 1)
    across = np.arange(width_px)[:, None] - (width_px - 1) / 2
    at = [start[0] + dy * along + dx * across, start[1] + dx * along - dy * across]
    return along, ndimage.map_coordinates(image, at, float, order=1, cval=np.nan).mean(axis=0)


def fwhm_px(distances: Array, values: Array) -> float | None:
    """Measure the width of a profile's highest peak, half-way down to its lowest value.

    Args:
        distances: In pixels, as `line_profile` gives them.
        values: One for each distance.

    Returns:
        The width. None if the profile does not fall that far on both sides.
    """
    distances, values = distances[np.isfinite(values)], values[np.isfinite(values)]
    if not values.size:
        return None
    peak, half = int(values.argmax()), (values.max() + values.min()) / 2
    below = np.flatnonzero(values < half)
    if not (below.size and below[0] < peak < below[-1]):
        return None
    left, right = below[below < peak][-1], below[below > peak][0]
    edges = ([left, left + 1], [right, right - 1])
    first, last = (float(np.interp(half, values[pair], distances[pair])) for pair in edges)
    return last - first


def line_across_structure(image: Array, length_px: float) -> tuple[Point, Point]:
    """Choose a line that crosses a bright ridge or spot at right angles, and meets little else.

    Args:
        image: Y × X.
        length_px: The line's length.

    Returns:
        Its two ends, as (y, x) in pixels.
    """
    half = min(length_px, 0.8 * min(image.shape)) / 2
    smooth = ndimage.gaussian_filter(image, max(half / 12, 1))
    margin = math.ceil(half) + 1
    inside = smooth[margin:-margin, margin:-margin]
    middle = (np.array(image.shape) - 1) / 2
    tops = np.argwhere(
        (inside == ndimage.maximum_filter1d(inside, 5, 0))
        | (inside == ndimage.maximum_filter1d(inside, 5, 1))
    )
    if not len(tops):
        return (middle[0], middle[1] - half), (middle[0], middle[1] + half)
    tops = tops[np.argsort(-inside[tuple(tops.T)])][: max(len(tops) // 3, 1)] + margin
    tops = tops[:: 1 + len(tops) // 500]
    angles = np.linspace(0, np.pi, 18, endpoint=False)
    steps = np.array([np.sin(angles), np.cos(angles)])[..., None] * np.linspace(-half, half, 25)
    lines = ndimage.map_coordinates(smooth, tops.T[..., None, None] + steps[:, None], order=1)
    # The less light lies along a line, for the height of its middle, the cleaner its peak.
    clutter = lines.mean(axis=-1) / np.maximum(lines[..., 12], 1e-30)
    top, angle = np.unravel_index(clutter.argmin(), clutter.shape)
    (y0, x0), (y1, x1) = (tops[top] + steps[:, angle, end] for end in (0, -1))
    return (float(y0), float(x0)), (float(y1), float(x1))
