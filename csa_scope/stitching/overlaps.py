"""How far one tile lies from another, by normalised cross-correlation of their overlap.

Phase correlation of the nominal overlap always gives an answer, and fails once the stage misses by
half the overlap. This tries every shift that the stage could have made, and can find none.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from csa_scope.arrays import Array, block_means

REACH = 0.4
"""How far two tiles may lie from where the stage put them against each other, in tile sides."""
_COARSE_SIDE_PX, _LEAST_OVERLAP_PX = 384, 6
_LEAST_SCORE, _LEAST_LEAD = 7.0, 1.4
"""A match stands this many standard errors above noise, and this many times above any other."""


class Match(NamedTuple):
    shift_px: Array
    """The second tile's corner in the first, as (y, x)."""
    score: float


def _detail(image: Array, fwhm_px: float) -> Array:
    """An image's structure, without its noise and its shading. Bright clumps count for less."""
    image = np.sign(image) * np.sqrt(np.abs(image))
    fine, broad = (ndimage.gaussian_filter(image, s * _sigma_px(fwhm_px)) for s in (1, 6))
    return np.asarray(fine - broad, float)


def _sigma_px(fwhm_px: float) -> float:
    return max(fwhm_px / 4, 0.7)


def matches(
    first: Array, second: Array, expected_px: Sequence[Array], fwhm_px: float
) -> list[Match | None]:
    """Look for the second tile in the first, near each of these shifts."""
    step = min(math.ceil(max(first.shape) / _COARSE_SIDE_PX), max(min(first.shape) // 32, 1))
    a, b = (_detail(block_means(tile, step), fwhm_px / step) for tile in (first, second))
    ones = np.ones(a.shape)
    both, own, other = (
        signal.correlate(*pair, method="fft") for pair in ((a, b), (a * a, ones), (ones, b * b))
    )
    floor = 1e-9 * max(own.max(), other.max(), 1e-100)
    correlation = both / np.sqrt(np.maximum(own, floor) * np.maximum(other, floor))
    shifts = np.ix_(*(np.arange(1 - side, side) * step for side in a.shape))
    height, width = (side - np.abs(at) for side, at in zip(first.shape, shifts, strict=True))
    # Fisher's z over its standard error, for as many independent samples as smoothed noise has.
    samples = height * width / max(2 * np.pi * _sigma_px(fwhm_px) ** 2, step**2)
    scores = np.arctanh(correlation.clip(0, 0.98)) * np.sqrt(samples)
    scores *= np.minimum(height, width) >= _LEAST_OVERLAP_PX

    def near(centre: Array, reach: Array) -> Array:
        y, x = (np.abs(at - c) <= r for at, c, r in zip(shifts, centre, reach, strict=True))
        return np.asarray(y & x)

    found: list[Match | None] = []
    for expected in expected_px:
        allowed = scores * near(expected, REACH * np.array(first.shape))
        peak = (np.array(np.unravel_index(allowed.argmax(), allowed.shape)) + 1 - a.shape) * step
        # A lone straight fibre fits anywhere along itself, and a lattice in many places.
        rival = (allowed * ~near(peak, np.full(2, 1.5 * max(fwhm_px, 2 * step)))).max()
        is_sure = allowed.max() > max(_LEAST_SCORE, _LEAST_LEAD * rival)
        shift = _refined(first, second, peak, step, fwhm_px) if is_sure else None
        found.append(None if shift is None else Match(shift, float(allowed.max())))
    return found


def _refined(first: Array, second: Array, shift: Array, step: int, fwhm_px: float) -> Array | None:
    """Climb to the best whole shift, and fit a paraboloid to the correlations around it.

    The overlaps are cut out before they are filtered, so that their edges are alike.
    """
    around = np.array(list(np.ndindex(3, 3))) - 1
    for _ in range(step + 3):
        low, high = np.maximum(shift, 0), np.minimum(shift, 0) + first.shape
        if (high - low).min() < 4:
            return None
        fixed = _detail(first[*map(slice, low, high)], fwhm_px)
        other = _detail(second[*map(slice, low - shift, high - shift)], fwhm_px)
        tapers = (signal.windows.tukey(n + 2, 2 * fwhm_px / n)[1:-1] for n in fixed.shape)
        window = np.outer(*tapers)
        values = np.array([_correlation(fixed, other, window, at) for at in around])
        if (best := around[values.argmax()]).any():
            shift = shift + best
            continue
        y, x = around.T
        terms = np.linalg.lstsq(np.c_[y, x, y * y, x * x, y * x, np.ones(9)], values)[0]
        bend = np.array([[2 * terms[2], terms[4]], [terms[4], 2 * terms[3]]])
        fraction = -np.linalg.lstsq(bend, terms[:2])[0]
        return np.asarray(shift + fraction) if np.abs(fraction).max() < 1 else None
    return None


def _correlation(fixed: Array, other: Array, window: Array, shift: Array) -> float:
    weights, moved = window * np.roll(window, shift, (0, 1)), np.roll(other, shift, (0, 1))
    norms = (weights * fixed**2).sum() * (weights * moved**2).sum()
    return float((weights * fixed * moved).sum() / np.sqrt(norms + 1e-60))
