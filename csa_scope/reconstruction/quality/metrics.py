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
    """Compute the relative L2 error ‖image − truth‖/‖truth‖.

    Args:
        image: Y × X, or Z × Y × X. It is first given the overall scale that fits the truth best.
        truth: Of the same shape.
        border_px: The width of the border that is left out.
    """
    x, t = _pair(image, truth, border_px)
    return float(np.linalg.norm(x - t) / np.linalg.norm(t))


def mse(image: Array, truth: Array, border_px: int = 8) -> float:
    """Compute the mean squared error, in the square of the truth's units.

    Args:
        image: Y × X, or Z × Y × X. It is first given the overall scale that fits the truth best.
        truth: Of the same shape.
        border_px: The width of the border that is left out.
    """
    x, t = _pair(image, truth, border_px)
    return float(np.mean((x - t) ** 2))


def snr_db(image: Array, truth: Array, border_px: int = 8) -> float:
    """Compute the signal-to-noise ratio 10·log10(Σimage² / Σ(image − truth)²), in dB.

    Args:
        image: Y × X, or Z × Y × X. It is first given the overall scale that fits the truth best.
        truth: Of the same shape.
        border_px: The width of the border that is left out.
    """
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
    """Average an image's Fourier amplitude over rings.

    Args:
        image: Y × X.

    Returns:
        Cycles per pixel, and the amplitude there over that of the mean level.
    """
    rings, spectra, band = _spectra(image)
    zero = abs(image.mean()) * np.sqrt(image.size)
    return rings.frequencies[band], rings.mean(np.abs(spectra[0]))[band] / zero


def transfer_function(image: Array, truth: Array) -> tuple[Array, Array]:
    """Measure the share of the truth that an image holds at each spatial frequency.

    It is a regression within each ring, so noise does not pass for transfer.

    Args:
        image: Y × X. It is first scaled to the truth's mean.
        truth: Of the same shape.

    Returns:
        Cycles per pixel, and the share there.
    """
    rings, (found, true), band = _spectra(image / image.mean(), truth / truth.mean())
    share = rings.mean((found * true.conj()).real) / np.maximum(
        rings.mean(squared(true[None])), 1e-300
    )
    return rings.frequencies[band], share[band]


def fourier_ring_correlation(first: Array, second: Array) -> tuple[Array, Array]:
    """Compute the FRC: Re Σ F₁·F₂* / √(Σ|F₁|²·Σ|F₂|²), over each ring of frequencies.

    See Nieuwenhuizen and others, Nature Methods 10, 557 (2013).

    Args:
        first: Y × X.
        second: The same field, with independent noise.

    Returns:
        Cycles per pixel, and the correlation there.
    """
    rings, (a, b), band = _spectra(first, second)
    powers = rings.mean(squared(a[None])) * rings.mean(squared(b[None]))
    correlation = rings.mean((a * b.conj()).real) / np.sqrt(np.maximum(powers, 1e-300))
    return rings.frequencies[band], correlation[band]


def frc_resolution_px(first: Array, second: Array, threshold: float = 1 / 7) -> float | None:
    """Find the period at which the FRC, as a median of five rings, first falls to a threshold.

    Args:
        first: Y × X.
        second: The same field, with independent noise.
        threshold: The correlation that counts as resolved.

    Returns:
        The period in pixels. None if the correlation is never above the threshold, or never below.
    """
    return crossing_period_px(*fourier_ring_correlation(first, second), threshold)


def crossing_period_px(
    frequencies: Array, correlation: Array, threshold: float = 1 / 7
) -> float | None:
    """Find the period in pixels at which a known FRC first falls to the threshold."""
    # A mean would smear a steep fall towards finer detail, and so overstate the resolution.
    smooth = ndimage.median_filter(correlation, 5, mode="nearest")
    below = np.flatnonzero(smooth < threshold)
    if not below.size or not below[0]:
        return None
    around = [below[0], below[0] - 1]
    return 1 / float(np.interp(threshold, smooth[around], frequencies[around]))
