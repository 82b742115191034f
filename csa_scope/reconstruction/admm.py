"""Non-negative, weighted, regularised least squares by over-relaxed ADMM."""

from collections.abc import Callable

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.operator import Blur

_RELAXATION = 1.8
_DATA_STIFFNESS = 0.1
_CHECK_EVERY = 5


def solve(
    blur: Blur,
    frames: Array,
    weights: Array,
    penalty: Array,
    stiffness: float,
    *,
    tolerance: float,
    max_iterations: int,
    progress: Callable[[int, Array], None] | None = None,
) -> tuple[Array, int]:
    """Minimise ½Σ weights·(blur.forward(c) − frames)² + ½Σ penalty·|ĉ|² over c ≥ 0.

    One split stands for the blurred images, which meet the data only inside the frame, and one
    for positivity, tied on with `stiffness`. What remains is a division in the Fourier domain.
    Returns c on the whole grid, and the number of iterations.
    """
    grid = blur.grid
    divisor = _DATA_STIFFNESS * blur.power + stiffness + penalty
    from_data, from_positive = _DATA_STIFFNESS / divisor, stiffness / divisor
    pull = weights / (weights + _DATA_STIFFNESS)

    # Each split is kept as one array, its value plus its multiplier, before the proximal step.
    blurred = grid.extend(frames)
    positive = grid.invert(blur.gather(blurred) / (blur.power + penalty + stiffness))
    previous = grid.crop(positive).copy()
    for iteration in range(1, max_iterations + 1):
        inside = grid.crop(blurred)
        correction = pull * (frames - inside)
        inside += 2 * correction
        spectrum = from_data * blur.gather(blurred)
        spectrum += from_positive * grid.transform(np.abs(positive))
        blurred *= 1 - _RELAXATION
        inside += (_RELAXATION - 2) * correction
        spectrum *= _RELAXATION
        blurred += blur.spread(spectrum)
        positive += grid.invert(spectrum) - _RELAXATION * np.maximum(positive, 0)
        if iteration % _CHECK_EVERY == 0:
            image = np.maximum(grid.crop(positive), 0)
            if progress:
                progress(iteration, image)
            if np.linalg.norm(image - previous) <= tolerance * _CHECK_EVERY * np.linalg.norm(image):
                break
            previous = image
    return np.maximum(positive, 0), iteration
