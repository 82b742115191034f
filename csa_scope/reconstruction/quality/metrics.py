"""Measures of an image: against a known truth, and against an independent twin."""

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.reconstruction.blur import Grid, squared
from csa_scope.reconstruction.spectrum import Rings, windowed_spectra


def _pair(image: Array, truth: Array, border_px: int) -> tuple[Array, Array]:
    """Both without their borders, and the image at the scale that fits the truth best."""
    if image.shape != truth.shape or min(truth.shape[-2:]) <= 2 * border_px:
        raise InputError(
            f"The images ({image.shape} and {truth.shape}) must be alike, and larger than their "
            "borders."
        )
    rows, columns = (slice(border_px, side - border_px) for side in truth.shape[-2:])
    x, t = (values[..., rows, columns].astype(float).ravel() for values in (image, truth))
    return x * (x @ t) / (x @ x or 1), t


def relative_error(image: Array, truth: Array, border_px: int = 8) -> float:
    """Relative L2 error after the best overall scale, leaving out a border."""
    x, t = _pair(image, truth, border_px)
    return float(np.linalg.norm(x - t) / np.linalg.norm(t))


def mse(image: Array, truth: Array, border_px: int = 8) -> float:
    """Mean squared error in the truth's units, likewise."""
    x, t = _pair(image, truth, border_px)
    return float(np.mean((x - t) ** 2))


def snr_db(image: Array, truth: Array, border_px: int = 8) -> float:
    """10·log10(Σx² / Σ(x − truth)²), likewise."""
    x, t = _pair(image, truth, border_px)
    with np.errstate(divide="ignore"):
        return float(10 * np.log10((x @ x) / ((x - t) @ (x - t))))


def _spectra(*images: Array) -> tuple[Rings, Array, Array]:
    """Rings, windowed spectra, and which rings lie within the band along both axes."""
    if len({image.shape for image in images}) > 1:
        raise InputError("The images must have the same size.")
    rings = Rings(Grid(images[0].shape, images[0].shape))
    return rings, windowed_spectra(np.array(images, float), rings.grid), rings.frequencies < 0.5


def radial_spectrum(image: Array) -> tuple[Array, Array]:
    """Cycles per pixel, and the mean Fourier amplitude there relative to that of the mean level."""
    rings, spectra, band = _spectra(image)
    zero = abs(image.mean()) * np.sqrt(image.size)
    return rings.frequencies[band], rings.mean(np.abs(spectra[0]))[band] / zero


def transfer_function(image: Array, truth: Array) -> tuple[Array, Array]:
    """Cycles per pixel, and the share of the truth that the image holds there, at equal means.

    It is a regression within each ring, so noise does not pass for transfer.
    """
    rings, (found, true), band = _spectra(image / image.mean(), truth / truth.mean())
    share = rings.mean((found * true.conj()).real) / np.maximum(
        rings.mean(squared(true[None])), 1e-300
    )
    return rings.frequencies[band], share[band]


def fourier_ring_correlation(first: Array, second: Array) -> tuple[Array, Array]:
    """Cycles per pixel, and the correlation there of two images with independent noise."""
    rings, (a, b), band = _spectra(first, second)
    powers = rings.mean(squared(a[None])) * rings.mean(squared(b[None]))
    correlation = rings.mean((a * b.conj()).real) / np.sqrt(np.maximum(powers, 1e-300))
    return rings.frequencies[band], correlation[band]


def frc_resolution_px(first: Array, second: Array, threshold: float = 1 / 7) -> float | None:
    """The period at which that correlation, as a median of five rings, first falls that low."""
    return crossing_period_px(*fourier_ring_correlation(first, second), threshold)


def crossing_period_px(
    frequencies: Array, correlation: Array, threshold: float = 1 / 7
) -> float | None:
    """The same for a ring correlation that is already known."""
    # A mean would smear a steep fall towards finer detail, and so overstate the resolution.
    smooth = ndimage.median_filter(correlation, 5, mode="nearest")
    below = np.flatnonzero(smooth < threshold)
    if not below.size or not below[0]:
        return None
    around = [below[0], below[0] - 1]
    return 1 / float(np.interp(threshold, smooth[around], frequencies[around]))
