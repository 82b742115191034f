"""The PSF from an image of beads."""

import math

import numpy as np
from scipy import ndimage, optimize, spatial

from csa_scope.arrays import Array
from csa_scope.errors import CalibrationError
from csa_scope.optics.psf import Psf, pixel_offsets
from csa_scope.settings import Frozen

_CUTOUT_FWHM = 3.0
_NEIGHBOUR_FWHM = 4.5


class BeadPsf(Frozen):
    psf: Psf
    beads: int
    fwhm_x_nm: float
    fwhm_y_nm: float
    power_mw: float | None = None
    """At which the beads were imaged."""


def measure_psf(
    image: Array, pixel_nm: float, expected: Psf, bead_nm: float, clipped: Array | None = None
) -> BeadPsf:
    """Average the isolated beads, and remove the background and the beads' own size."""
    fwhm_px = expected.fwhm_nm / pixel_nm
    cutouts = _isolated_beads(image.astype(float), fwhm_px, clipped)
    psf = _fit(cutouts, pixel_nm, expected, bead_nm)
    line_nm = np.linspace(-2, 2, 2001) * psf.fwhm_long_nm
    fwhm_y, fwhm_x = (
        float(np.ptp(line_nm[profile >= 0.5]))
        for profile in (psf.at(line_nm, 0 * line_nm), psf.at(0 * line_nm, line_nm))
    )
    return BeadPsf(psf=psf, beads=len(cutouts), fwhm_x_nm=fwhm_x, fwhm_y_nm=fwhm_y)


def _isolated_beads(image: Array, fwhm_px: float, clipped: Array | None) -> Array:
    smooth = ndimage.gaussian_filter(image, fwhm_px / 4)
    smooth -= np.median(smooth)
    floor = max(10 * 1.4826 * float(np.median(np.abs(smooth))), 0.1 * smooth.max())
    is_peak = (smooth == ndimage.maximum_filter(smooth, 2 * round(fwhm_px / 2) + 1)) & (
        smooth > floor
    )
    peaks = np.argwhere(is_peak)
    radius = math.ceil(_CUTOUT_FWHM * fwhm_px)
    y, x = pixel_offsets(radius)
    core = np.exp(-(y**2 + x**2) / (2 * (0.6 * fwhm_px) ** 2))
    neighbours = spatial.KDTree(peaks).query_ball_point(peaks, _NEIGHBOUR_FWHM * fwhm_px)
    cutouts = []
    for peak, near in zip(peaks, neighbours, strict=True):
        if (
            len(near) > 1
            or (peak < radius + 1).any()
            or (peak >= np.subtract(image.shape, radius + 1)).any()
        ):
            continue
        box = tuple(slice(p - radius, p + radius + 1) for p in peak)
        if clipped is not None and clipped[box].any():
            continue
        shift = np.zeros(2)
        for _ in range(8):
            weight = ndimage.shift(smooth[box], shift, mode="nearest") * core
            shift -= np.array([(weight * y).sum(), (weight * x).sum()]) / weight.sum()
        cutouts.append(ndimage.shift(image[box], shift, mode="nearest"))
    if not cutouts:
        raise CalibrationError(
            f"No usable bead: of {len(peaks)} bright spots, none is isolated, unclipped and away "
            "from the edge. Focus on a sparse bead sample."
        )
    # Beads too close to tell apart give one spot that is wider or brighter than the rest.
    stack = np.array(cutouts)
    flux = ((stack - np.median(image)) * core).sum(axis=(1, 2))
    shapes = (stack - np.median(image)) / flux[:, None, None]
    misfit = (((shapes - np.median(shapes, axis=0)) * core) ** 2).sum(axis=(1, 2))
    typical = (flux <= 1.5 * np.median(flux)) & (misfit <= 4 * np.median(misfit))
    return np.asarray(stack[typical])


def _fit(cutouts: Array, pixel_nm: float, expected: Psf, bead_nm: float) -> Psf:
    bead = cutouts.mean(axis=0)
    radius = len(bead) // 2
    y, x = (offset * pixel_nm for offset in pixel_offsets(radius))
    spread = bead_nm / math.sqrt(10)  # four points with the variance of a filled sphere

    def ellipse(p: Array) -> Psf:
        stretch = math.hypot(p[1], p[2])
        return Psf(
            photons=expected.photons,
            fwhm_long_nm=expected.fwhm_nm * math.exp(p[0] + stretch),
            fwhm_short_nm=expected.fwhm_nm * math.exp(p[0] - stretch),
            angle_deg=math.degrees(math.atan2(p[2], p[1]) / 2),
            taper=p[5],
        )

    def residual(p: Array) -> Array:
        psf = ellipse(p)
        points = ((spread, 0), (-spread, 0), (0, spread), (0, -spread))
        model = np.mean([psf.at(y + dy, x + dx) for dy, dx in points], axis=0)
        return np.asarray((bead - p[4] * np.ptp(bead)) / (p[3] * np.ptp(bead)) - model).ravel()

    start = [0, 0.01, 0.01, 1, float(np.median(bead) / np.ptp(bead)), 0.1]
    bound = np.array([1.5, 1, 1, np.inf, np.inf, 1])
    fit = optimize.least_squares(residual, start, bounds=(-bound, bound))
    misfit = fit.fun.reshape(bead.shape)
    psf = ellipse(fit.x)
    if (
        np.abs(ndimage.gaussian_filter(misfit, 1)).max() > 0.25
        or psf.fwhm_nm > 2.5 * expected.fwhm_nm
    ):
        raise CalibrationError(
            f"The spots ({psf.fwhm_nm:.0f} nm wide) do not look like a focus of about "
            f"{expected.fwhm_nm:.0f} nm. Check the focus, the beads, and the rig's optics."
        )
    # What the Airy model misses is kept where it is signal: near the core, smoothed, and only
    # as far as the beads agree on it.
    distance = np.hypot(y, x) / (radius * pixel_nm)
    taper = np.cos(np.pi / 2 * np.clip((distance - 0.6) / 0.4, 0, 1)) ** 2
    blur_px = 0.1 * psf.fwhm_nm / pixel_nm
    correction = ndimage.gaussian_filter(misfit, blur_px) * taper
    if len(cutouts) > 1:
        light = cutouts - np.median(cutouts)
        shapes = light / (light * taper).sum(axis=(1, 2), keepdims=True)
        smooth = ndimage.gaussian_filter(shapes, blur_px, axes=(1, 2))
        variance = smooth.var(axis=0, ddof=1) / len(cutouts) / shapes.mean(axis=0).max() ** 2
        signal, noise = ndimage.gaussian_filter([correction**2, variance], 3 * blur_px, axes=(1, 2))
        correction *= np.clip(1 - 2 * noise / (signal + 1e-30), 0, 1)
    return psf.replace(correction=correction.round(6).tolist(), correction_pixel_nm=pixel_nm)
