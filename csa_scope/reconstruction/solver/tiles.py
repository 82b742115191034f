"""Large fields in overlapping tiles.

Everything that the solver decides from the data is decided once, on the field's richest part. The
tiles repeat those decisions, so they agree where they meet, and the result hardly depends on how
many there are.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.reconstruction.solver.problem import Problem
from csa_scope.reconstruction.solver.solve import solve

PILOT_PIXELS = 1024**2
"""A field of up to this many pixels is solved in one piece."""
USUAL_MEMORY_GIB = 0.4
_LEAST_PILOT_SIDE = 160
_VOLUME_PILOT_SIDE = 96
"""Many planes make up for a smaller area."""
_BLOCK = 16
_MARGIN_WIDTHS = 3
"""How far an edge of a tile is felt, in PSF widths."""
_ARRAYS, _ARRAYS_PER_FRAME = (44, 20), 8
"""The solver's arrays of the object's size, for a plane and for a volume, whose planes are worked
on one by one. Then those of each compressed channel's size."""


def pilot_window(frames: Array) -> tuple[slice, slice] | None:
    """The y and x of the part with the most structure. None if the field is small enough."""
    *planes, height, width = frames.shape[1:]
    area = max(PILOT_PIXELS // math.prod(planes), _LEAST_PILOT_SIDE**2)
    if height * width <= area:
        return None
    area = _VOLUME_PILOT_SIDE**2 if planes else area
    rows = min(height, max(math.isqrt(area), area // width))
    sides = np.array([rows, min(width, area // rows)])
    total = frames.sum(axis=tuple(range(frames.ndim - 2)))
    counts = np.maximum(np.array(total.shape) // _BLOCK, 1)
    blocks = total[: counts[0] * _BLOCK, : counts[1] * _BLOCK].reshape(
        counts[0], -1, counts[1], min(_BLOCK, width)
    )
    richness = blocks.std(axis=(1, 3), dtype=float)
    richness = ndimage.uniform_filter(richness, np.maximum(sides // _BLOCK, 1), mode="constant")
    middle = (np.array(np.unravel_index(richness.argmax(), richness.shape)) + 0.5) * _BLOCK
    top, left = np.clip(middle - sides / 2, 0, total.shape - sides).astype(int).tolist()
    return slice(top, top + int(sides[0])), slice(left, left + int(sides[1]))


def solve_in_tiles(
    pilot: Problem,
    thetas: Array,
    memory_gib: float | None,
    progress: Callable[[Array], None] | None,
) -> Array:
    """Solve the whole field tile by tile, with the pilot's decisions and in its units."""
    frames = pilot.stats.measurement.frames
    margin = 2 * math.ceil(max(_MARGIN_WIDTHS * pilot.scales.width_px, *pilot.padding[-2:]) / 2)
    counts = _tile_counts(pilot, frames.shape[1:], margin, memory_gib)
    image = np.zeros(frames.shape[1:], np.float32)
    spans = (_spans(image.shape[axis], counts[axis], margin) for axis in (-2, -1))
    for (rows, down), (columns, across) in itertools.product(*spans):
        part = (..., rows, columns)
        problem = pilot.on((rows, columns))
        estimate = solve(problem, thetas=thetas).padded
        image[part] += problem.blur.sampling.grid.crop(estimate) * down[:, None] * across
        del problem, estimate  # before the next tile takes its memory
        if progress:
            progress(image)
    return image


def require_room(problem: Problem, memory_gib: float | None) -> None:
    """Refuse a memory budget that is too small for the part that is solved first, and whole."""
    needed_gib = _needed_gib(problem, np.array(problem.blur.sampling.grid.frame))
    if memory_gib and needed_gib > memory_gib:
        raise InputError(f"This stack needs {needed_gib:.2g} GiB at least. Raise ‹memory_gib›.")


def _needed_gib(problem: Problem, sides: Array) -> float:
    per_frame = _ARRAYS_PER_FRAME / problem.blur.sampling.step**2
    arrays = (
        _ARRAYS[len(sides) - 2] + per_frame * len(problem.frames) + 2 * len(problem.stats.sigma)
    )
    return 4 * arrays * float(np.prod(sides + problem.padding)) / 2**30


def _tile_counts(
    pilot: Problem, shape: tuple[int, ...], margin: int, memory_gib: float | None
) -> tuple[int, int]:
    """The fewest tiles in y and x that each fit the budget.

    Without one, tiles stay large enough not to be mostly margin.
    """
    counts = np.ones(2, int)
    while True:
        cores = np.ceil(np.array(shape[-2:]) / counts)
        needed_gib = _needed_gib(
            pilot, np.r_[shape[:-2], cores + margin * np.minimum(counts - 1, 2)]
        )
        if needed_gib <= (memory_gib or USUAL_MEMORY_GIB):
            break
        if not memory_gib and cores.max() <= 5 * margin:
            break
        if cores.max() < 2 * margin:
            raise InputError(f"This stack needs {needed_gib:.2g} GiB at least. Raise ‹memory_gib›.")
        counts[cores.argmax()] += 1
    return int(counts[0]), int(counts[1])


def _spans(side: int, count: int, margin: int) -> list[tuple[slice, Array]]:
    """Each tile's pixels along one axis, and their weights, which sum to 1 over the tiles."""
    edges = [2 * round(side * n / count / 2) for n in range(count)] + [side]
    at = np.arange(side) + 0.5
    past = [np.clip(0.5 + (at - edge) / (margin / 2), 0, 1) for edge in edges[1:-1]]
    past = [np.ones(side), *past, np.zeros(side)]
    spans = [slice(max(a - margin, 0), min(b + margin, side)) for a, b in itertools.pairwise(edges)]
    return [
        (span, (past[n] - past[n + 1])[span].astype(np.float32)) for n, span in enumerate(spans)
    ]
