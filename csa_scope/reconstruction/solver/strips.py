"""Pixel-by-pixel work on large images, in strips that stay in the cache and on all cores."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from csa_scope.arrays import Array

_STRIP_PIXELS = 1 << 17
_WHOLE = slice(None)


def in_strips(shape: tuple[int, ...], work: Callable[[slice], None]) -> None:
    """Call `work` with each strip's rows. Calls may overlap in time."""
    pixels, rows = math.prod(shape), shape[-2]
    if pixels < 3 * _STRIP_PIXELS:
        work(_WHOLE)
        return
    height = max(8, _STRIP_PIXELS * rows // pixels)
    strips = [slice(top, min(top + height, rows)) for top in range(0, rows, height)]
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8), "csa-strips") as pool:
        list(pool.map(work, strips))


def with_neighbours(stencil: Callable[[Array], Array], values: Array, rows: slice) -> Array:
    """These rows of a periodic stencil that reaches one row up and down."""
    if rows == _WHOLE:
        return stencil(values)
    taken = values.take(np.arange(rows.start - 1, rows.stop + 1), axis=-2, mode="wrap")
    return stencil(taken)[..., 1:-1, :]
