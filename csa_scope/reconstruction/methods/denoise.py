"""Frames whose pixels are too coarse to be deconvolved. They only lose some of their noise."""

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.reconstruction.blur import Grid
from csa_scope.reconstruction.estimation.statistics import Statistics

_WINDOW_PX = 3


def denoised(stats: Statistics, image: Array, recorded: Array) -> Array:
    """Blur the object back into the reference frame, and restore whatever is more than noise.

    What the model misses is shrunk by the James–Stein rule, which cannot raise the expected error
    as long as the noise is not overestimated. But a crowded sample looks like noise in such pixels.
    So a photon is taken to be no larger than the smallest step between the `recorded` values. That
    is exact for a photon counter, and leaves an analog detector's frame nearly as it is.

    Returns:
        The frame, in the units of `image`.
    """
    measurement, index, noise = stats.measurement, stats.reference, stats.noise
    frame, psf = measurement.frames[index] - np.float32(noise.offset), measurement.psfs[index]
    grid = Grid.around(image.shape, np.minimum(psf.shape, 8))
    model = grid.crop(grid.invert(grid.transform(grid.extend(image)) * grid.transfer(psf)))
    model = np.maximum(model, 0)
    missed = frame - model
    if measurement.unusable is not None:
        missed *= ~measurement.unusable[index]
    step = float(np.diff(np.unique(recorded[index])).min(initial=np.inf))
    variance = min(step, noise.gain) * model
    noisy, total = (
        ndimage.uniform_filter(a, _WINDOW_PX, axes=(-2, -1)) for a in (variance, missed**2)
    )
    kept = 1 - np.clip((1 - 2 / _WINDOW_PX**2) * noisy / np.maximum(total, 1e-30), 0, 1)
    result = np.maximum(model + kept * missed, 0)
    result *= max(float((model + missed).mean()), 0) / max(float(result.mean()), 1e-30)
    return np.asarray(result / np.abs(psf).sum(), np.float32)
