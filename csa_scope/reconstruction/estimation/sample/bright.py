"""Objects so much brighter than the rest that they would decide the resolution for all of it.

They are found in the solution. The rest is then judged without their light.
"""

from dataclasses import replace

import numpy as np
import scipy
from scipy import ndimage

from csa_scope.arrays import Array, block_means
from csa_scope.optics.psf import width_px
from csa_scope.reconstruction.estimation.corrections import Correction
from csa_scope.reconstruction.estimation.measurement import Measurement
from csa_scope.reconstruction.estimation.survey import Survey

_LEAST_RATIO, _LEAST_PEAKS = 7.0, 12


def bright_part(survey: Survey, image: Array) -> tuple[Array, Correction] | None:
    """Split off what very bright objects have above the level of the rest, if there are any."""
    frame, noise = survey.measurement.frames[survey.reference], survey.noise
    side = max(round(width_px(survey.measurement.psfs[survey.reference]) / 2), 2)
    if frame.ndim > 2 or min(frame.shape) < 12 * side:
        return None
    small = block_means(frame, side) - noise.offset
    contrast = small - ndimage.gaussian_filter(small, 1.5)
    scatter = np.sqrt(noise.read_noise**2 + noise.gain * np.maximum(small, 0)) / side
    is_peak = (contrast == ndimage.maximum_filter(contrast, 3)) & (contrast > 4 * scatter)
    # A peak that is faint beside its neighbours may be one of their rings.
    is_peak &= contrast > np.maximum(0.1 * ndimage.maximum_filter(contrast, 11), noise.gain / side)
    is_busy = np.count_nonzero(is_peak) >= _LEAST_PEAKS
    usual = float(np.percentile(contrast[is_peak], 85) if is_busy else 5 * scatter.mean())
    ratios = contrast / usual
    if is_busy and (rivals := is_peak & (ratios > _LEAST_RATIO / 2)).any():
        # Beside broad structure, a small clump stands out far more once it is resolved.
        heights = ndimage.maximum_filter(block_means(image, side), 3)
        ratios = np.where(
            rivals, np.maximum(ratios, heights / np.percentile(heights[is_peak], 85)), ratios
        )
    if not (cores := is_peak & (ratios > _LEAST_RATIO)).any():
        return None
    near = ndimage.maximum_filter(cores, 5)
    if near.mean() > 0.4 or not (is_busy or small[~near].sum() > 0.3 * small.sum()):
        return None  # they are the sample
    room = [(0, n % side) for n in frame.shape]
    near, cores = (np.pad(a.repeat(side, 0).repeat(side, 1), room, "edge") for a in (near, cores))
    level = np.float32(np.percentile(image[~near], 99.5))
    regions, _ = ndimage.label(image > level)
    part = np.where(np.isin(regions, regions[cores]), np.maximum(image - level, 0), 0)
    ratio = float(ratios.max())
    finding = (
        f"Objects up to {ratio:.0f} times as prominent as the rest do not count in its resolution"
    )
    return (part, Correction("bright", ratio, finding)) if part.any() else None


def without_part(survey: Survey, part: Array) -> Measurement:
    """The frames without that part's light, and without weight where its noise drowns the rest."""
    measurement, alignment, dark = survey.measurement, survey.alignment, survey.noise.offset
    frames, unusable = measurement.frames.copy(), np.zeros(measurement.frames.shape, bool)
    for level, (frame, psf) in enumerate(zip(frames, measurement.psfs, strict=True)):
        psf = np.pad(psf, [(0, 1 - n % 2) for n in psf.shape]) * np.float32(alignment.gains[level])
        light = scipy.signal.oaconvolve(part, psf, "same")
        if np.abs(alignment.shifts_px[level]).max() > 0:
            light = ndimage.shift(light, alignment.shifts_px[level], mode="nearest")
        frame -= light
        unusable[level] = drowned = light > 3 * max(np.percentile(frame[::3, ::3], 90) - dark, 0)
        frame[drowned] = ndimage.uniform_filter(frame, 5)[drowned]
    if measurement.unusable is not None:
        unusable |= measurement.unusable
    return replace(
        measurement, frames=frames, unusable=unusable, reference=survey.reference, dark_level=dark
    )
