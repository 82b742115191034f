"""Objects so much brighter than the rest that they would decide the resolution for all of it."""

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array, block_means
from csa_scope.reconstruction.estimation.corrections import Correction
from csa_scope.reconstruction.estimation.statistics import Statistics

_LEAST_RATIO, _LEAST_PEAKS = 7.0, 12


def bright_part(stats: Statistics, image: Array) -> tuple[Array, Correction] | None:
    """Split off what very bright objects have above the level of the rest, if there are any."""
    frame, noise = stats.measurement.frames[stats.reference], stats.noise
    side = max(round(stats.width_px / 2), 2)
    if frame.ndim > 2 or min(frame.shape) < 12 * side:
        return None
    small = block_means(frame, side) - noise.offset
    contrast = small - ndimage.gaussian_filter(small, 1.5)
    scatter = np.sqrt(noise.read_noise**2 + noise.gain * np.maximum(small, 0)) / side
    # A peak that is faint beside its neighbours may be one of their rings.
    least = np.maximum(4 * scatter, 0.1 * ndimage.maximum_filter(contrast, 11))
    is_peak = (contrast == ndimage.maximum_filter(contrast, 3)) & (contrast > least)
    if np.count_nonzero(is_peak) < _LEAST_PEAKS:  # then they are the sample
        return None
    heights = ndimage.maximum_filter(block_means(image, side), 3)
    ratios = heights * is_peak / max(np.percentile(heights[is_peak], 85), 1e-30)
    if not (near := ndimage.maximum_filter(ratios > _LEAST_RATIO, 7)).any() or near.all():
        return None
    near = np.pad(
        near.repeat(side, 0).repeat(side, 1), [(0, n % side) for n in frame.shape], "edge"
    )
    part = np.maximum(image - np.float32(np.percentile(image[~near], 99.5)), 0) * near
    finding = (
        f"Objects {ratios.max():.0f} times as bright as the rest do not count in its resolution"
    )
    remedy = "choose a field without aggregates"
    return part, Correction("bright", float(ratios.max()), "ratio", finding, remedy)
