"""What the object's own spectrum says about a PSF that no second level can check.

The frames' spectrum over the PSF's is the object's. That of a real sample falls towards the edge of
the band. If it does not, the PSF is too wide, and deconvolving by it would draw a mesh.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.reconstruction.estimation.corrections import Correction
from csa_scope.reconstruction.estimation.measurement import Measurement, per_frame
from csa_scope.reconstruction.estimation.statistics import Statistics, measure

_SPARSE_SLOPE, _DENSE_SLOPE, _MARGIN = 1.5, -2.3, 1.0
"""Of log power against log frequency: the highest that is believed, and how far below it to aim."""
_UPPER = 0.38
"""The cycles per PSF width above which the slope is measured."""


def narrowed(stats: Statistics, image: Array) -> Measurement | None:
    """Narrow the PSF if the frames share one, and `image`, its solution, shows it too wide."""
    given, sums = stats.measurement, per_frame(stats.measurement.brightness, stats.frames)
    shapes = given.psfs / (sums + 1e-30)
    density = float(image.mean() ** 2 / max(np.mean(image**2), 1e-30)) ** 2
    most = _SPARSE_SLOPE + (_DENSE_SLOPE - _SPARSE_SLOPE) * min(density / 0.6, 1)
    if image.ndim > 2 or np.ptp(shapes, axis=0).max() > 0.03 * shapes.max() or _slope(stats) < most:
        return None
    for factor in (0.9, 0.82, 0.75, 0.68):
        offset = (np.array(shapes.shape[1:]) // 2) * (1 - 1 / factor)
        shape = ndimage.affine_transform(shapes[stats.reference], [1 / factor] * 2, offset)
        measurement = replace(given, psfs=shape / shape.sum() * sums, narrowed=factor)
        if _slope(measure(measurement, stats.window)) < most - _MARGIN:
            break
    finding = f"The detail was too fine for the given PSF, so that was narrowed to {factor:.0%}"
    sigma_px = stats.width_px * math.sqrt((1 - factor**2) / (8 * math.log(2)))
    remedy = "check the NA and the pixel size, or measure the PSF"
    return measurement.corrected(Correction("oversharpening", sigma_px, "px", finding, remedy))


def _slope(stats: Statistics) -> float:
    """Of the object's spectrum in the upper part of the band, if the frames reach that far."""
    band, cycles = stats.band, stats.band.rings.frequencies / stats.blur.sampling.step
    is_heard = (band.snr > 2) & (cycles > _UPPER / stats.width_px) & (cycles < (stats.cutoff or 0))
    heard = np.flatnonzero(is_heard)[:-1]  # the window leaks the others' power into the last
    if heard.size < 4 or cycles[heard[-1]] * stats.width_px < 1.4 * _UPPER:
        return -math.inf
    power = np.log(band.snr[heard] * band.floor[heard] / band.transfer[heard])
    return float(np.polyfit(np.log(cycles[heard]), power, 1, w=band.rings.counts[heard] ** 0.5)[0])
