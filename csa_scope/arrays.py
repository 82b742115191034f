"""The array type used in annotations, and what several layers do with one."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def block_means(image: Array, side: int) -> Array:
    """The mean of each whole square of side × side pixels."""
    rows, columns = (n // side for n in image.shape)
    strips = image[: rows * side, : columns * side].reshape(rows, side, -1).mean(axis=1)
    return np.asarray(strips.reshape(rows, columns, side).mean(axis=2))


def white_level(image: Array) -> float:
    """The value to show as white: the 99.9th percentile, but at least a tenth of the maximum."""
    return max(float(np.percentile(image, 99.9)), float(image.max()) / 10)
