"""One plane of a mosaic, block by block, so that memory does not grow with the mosaic."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from multiview_stitcher import fusion, weights
from scipy import ndimage

from csa_scope.arrays import Array

_SPLINE_REACH_PX = 8


def block_for(tile_shape: Sequence[int]) -> tuple[int, int]:
    side = 256 if min(tile_shape) < 1024 else 1024
    return side, side


def blended(
    read: Callable[[int], Array],
    corners_px: Mapping[int, Array],
    tile_shape: Sequence[int],
    shape: Sequence[int],
) -> Iterator[Array]:
    """Yield the blocks row by row. Tiles fade into each other, and where there is none, it is 0.

    Args:
        read: Gives a tile, as y × x.
        corners_px: Each tile's (y, x) in the mosaic.
        tile_shape: Of every tile.
        shape: Of the mosaic.
    """
    tile, block = lru_cache(maxsize=6)(read), np.array(block_for(tile_shape))
    numbers, corners = np.array(list(corners_px)), np.reshape(list(corners_px.values()), (-1, 2))
    widths = _yx([side / 4 for side in tile_shape])
    for index in np.ndindex(*-(-np.array(shape) // block)):
        start = index * block
        inside = ((corners < start + block) & (corners + tile_shape > start)).all(axis=1)
        if not inside.any():
            yield np.zeros(block, np.float32)
            continue
        views, ramps = [], []
        for number, corner in zip(numbers[inside], corners[inside], strict=True):
            low = np.maximum(start - corner - _SPLINE_REACH_PX, 0).astype(int)
            high = (start + block - corner + _SPLINE_REACH_PX).astype(int)
            part = tile(int(number))[*map(slice, low, high)].astype(np.float32)
            # The splines are cubic, since linear ones would blur what the reconstruction resolved.
            offset = (start - corner - low).round(6)
            views.append(ndimage.affine_transform(part, np.eye(2), offset, block, cval=np.nan))
            ramp = weights.get_blending_weights(
                _box(start, block), _box(corner, tile_shape), np.eye(3), widths
            )
            ramps.append((ramp + 1e-9) * np.isfinite(views[-1]))
        shares = weights.normalize_weights(np.array(ramps))
        yield fusion.weighted_average_fusion(np.array(views), shares)


def _yx(values: Any) -> dict[str, Any]:
    return dict(zip("yx", values, strict=True))


def _box(corner: Any, shape: Any) -> dict[str, Any]:
    return {"origin": _yx(corner), "shape": _yx(map(int, shape)), "spacing": _yx((1, 1))}
