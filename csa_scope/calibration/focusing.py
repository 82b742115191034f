"""How sharp an image is, where the sharpest plane lies, and how far an image has moved."""

import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array

Figure = tuple[float, float]
"""A focus figure, and its noise."""
_COARSE_FWHM, _FINE_FWHM = 0.8, 0.3
"""The steps of the search, in lengths of the focus."""


def focus_figure(image: Array, photons: int = 1) -> float:
    """Measure how well an image is focused. Higher is sharper.

    It is the root of Vollath's F5, the covariance of neighbouring rows, to which shot noise adds
    nothing (Journal of Microscopy 151, 133, 1988). Two-photon light also fades out of focus, so
    there the squared mean is added.

    Args:
        image: Y × X, as light above the dark level. NaN pixels are left out.
        photons: How many are absorbed at once.

    Returns:
        The figure, in the image's units.
    """
    return math.sqrt(max(squared_figure(image, photons)[0], 0))


def squared_figure(image: Array, photons: int) -> Figure:
    """Compute the square of `focus_figure`, which noise may make negative, and that noise."""
    known = np.isfinite(image[1:] + image[:-1])
    if not known.any():
        return 0.0, 0.0
    upper, lower = (rows[known].astype(float) for rows in (image[:-1], image[1:]))
    mean, variance = float((upper + lower).mean() / 2), float((upper - lower).var() / 2)
    brightness = mean**2 * (photons > 1)
    noise = math.sqrt(variance * (variance + 4 * brightness) / upper.size)
    return float(np.mean((upper - mean) * (lower - mean))) + brightness, noise


def without_spikes(image: Array) -> Array:
    """Fill in the pixels that tower over the rows above and below, as no focus can."""
    # The second brightest of four neighbours, since one of them may be a spike too.
    beside = ndimage.rank_filter(image, -2, footprint=np.c_[[1, 1, 0, 1, 1]], mode="mirror")
    usual = np.percentile(np.abs(np.diff(image, axis=0)), 90)
    return np.where(image > 3 * (beside.clip(0) + usual), beside, image)


def find_peak(
    measure: Callable[[float], Figure],
    start_um: float,
    span_um: tuple[float, float],
    fwhm_um: float,
) -> float | None:
    """Search a span of z for the highest figure. None if there is no clear peak inside it.

    Coarse steps spread from the start, uphill first, until a peak has fallen to half on both
    sides. A parabola through the logarithms of three closer planes then places it.

    Args:
        measure: Moves the focus to a z in µm, and returns the figure there.
        start_um: Where to begin.
        span_um: The lowest and highest z that may be visited.
        fwhm_um: The length of the focus.
    """
    seen, step_um = {start_um: measure(start_um)}, _COARSE_FWHM * fwhm_um
    while True:
        planes = sorted(seen)
        best = max(planes, key=seen.__getitem__)
        (peak, noise), ends = seen[best], (planes[0], planes[-1])
        has_signal = peak > 6 * noise
        is_open = [
            end != limit and not (has_signal and seen[end][0] < peak / 2)
            for end, limit in zip(ends, span_um, strict=True)
        ]
        if not any(is_open):
            break
        heights = [seen[end][0] if has_signal else -abs(end - start_um) for end in ends]
        up = is_open[1] and (not is_open[0] or heights[1] >= heights[0])
        plane = min(ends[1] + step_um, span_um[1]) if up else max(ends[0] - step_um, span_um[0])
        seen[plane] = measure(plane)
    at = planes.index(best)
    valleys = [min(seen[z][0] for z in side) for side in (planes[: at + 1], planes[at:])]
    if not has_signal or peak - max(valleys) < max(0.1 * peak, 3 * noise):
        return None
    z_um = _vertex({z: seen[z][0] for z in planes[at - 1 : at + 2]}, peak / 30)
    for _ in range(3):
        if z_um is None:
            break
        fine = [z_um + side * _FINE_FWHM * fwhm_um for side in (-1, 0, 1)]
        if fine[0] < span_um[0] or fine[-1] > span_um[1]:
            break
        z_um = _vertex({z: measure(z)[0] for z in fine}, peak / 30)
        if z_um is not None and fine[0] <= z_um <= fine[-1]:
            return z_um
    return None


def _vertex(figures: dict[float, float], floor: float) -> float | None:
    planes = np.array(list(figures))
    heights = np.log(np.maximum(list(figures.values()), floor))
    curvature, slope, _ = np.polyfit(planes - planes[1], heights, 2)
    return float(planes[1] - slope / curvature / 2) if curvature < 0 else None


def image_shift_px(image: Array, reference: Array) -> tuple[float, float] | None:
    """Measure how far an image's content lies from a reference's, as (y, x). None if unalike."""
    window = np.sqrt(np.outer(*map(np.hanning, image.shape)))
    first, second = (
        ndimage.gaussian_filter(values, 0.7) - ndimage.gaussian_filter(values, 4)
        for values in (image.astype(float), reference.astype(float))
    )
    second, shift = second * window, np.zeros(2)
    for _ in range(4):  # the window draws the peak towards zero, so what is left is measured again
        moved = window * ndimage.shift(first, -shift, mode="nearest")
        spectrum = np.fft.rfft2(moved) * np.fft.rfft2(second).conj()
        correlation = np.fft.irfft2(spectrum, image.shape)
        peak = np.unravel_index(correlation.argmax(), image.shape)
        around = np.roll(correlation, np.subtract(1, peak), (0, 1))
        if around[1, 1] <= 0.6 * np.linalg.norm(moved) * np.linalg.norm(second):
            return None
        for axis, (low, top, high) in enumerate((around[:3, 1], around[1, :3])):
            whole = (peak[axis] + (side := image.shape[axis]) // 2) % side - side // 2
            shift[axis] += whole + (low - high) / (low - 2 * top + high) / 2
    return float(shift[0]), float(shift[1])
