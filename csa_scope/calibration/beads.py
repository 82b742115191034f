"""The PSF from an image or a z-stack of beads."""

import math

import numpy as np
import scipy
from pydantic import Field
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.errors import CalibrationError
from csa_scope.optics.psf import Psf, central_part, pixel_offsets, width_px
from csa_scope.settings import Frozen

_CUTOUT_FWHM = 3.0
_NEIGHBOUR_FWHM = 4.0
"""Along x and y, since a neighbour must stay out of the cutout's corners too."""
_MAX_BEADS = 300
_USUAL_TAPER, _TAPER_SPREAD = 0.25, 0.15


class BeadPsf(Frozen):
    """A PSF that was measured on beads, with its widths.

    The axial width and the spreads are not stored, so that earlier releases can read a run.
    """

    psf: Psf
    beads: int
    rejected: int = 0
    """Spots that were clumps, clipped, crowded or at the edge."""
    fwhm_x_nm: float
    fwhm_y_nm: float
    fwhm_z_nm: float | None = Field(default=None, exclude=True)
    """Along the axis, through the beads' middles. It needs a z-stack with a known step."""
    fwhm_x_sd_nm: float | None = Field(default=None, exclude=True)
    """The standard deviation between single beads, with their noise. Likewise for y and z."""
    fwhm_y_sd_nm: float | None = Field(default=None, exclude=True)
    fwhm_z_sd_nm: float | None = Field(default=None, exclude=True)
    power_mw: float | None = None
    """At which the beads were imaged."""
    warnings: tuple[str, ...] = Field(default=(), exclude=True)
    """About the file that the beads were read from. They are not stored."""


def measure_psf(
    image: Array,
    pixel_nm: float,
    photons: int | None,
    bead_nm: float,
    clipped: Array | None = None,
    z_step_nm: float | None = None,
) -> BeadPsf:
    """Average the isolated beads, each in its best plane, and remove background and bead size.

    Without `photons`, the order whose rings fit better is taken.
    """
    planes = np.asarray(image, np.float32).reshape(-1, *image.shape[-2:])
    mask = None if clipped is None else clipped.reshape(planes.shape)
    fwhm_px = _rough_width_px(planes)
    cutouts, axial, spots = _isolated_beads(planes, fwhm_px, mask)
    if bead_nm > 0.9 * fwhm_px * pixel_nm:
        raise CalibrationError(
            f"Beads of {bead_nm:g} nm hide the PSF: their images are only "
            f"{fwhm_px * pixel_nm:.0f} nm wide. Check their size and the pixel size."
        )
    orders = (photons,) if photons else (1, 2)
    fits = [_fit(cutouts, pixel_nm, fwhm_px * pixel_nm, order, bead_nm) for order in orders]
    psf, misfit = min(fits, key=lambda fit: fit[1])
    if misfit > 0.25:
        raise CalibrationError("The spots do not look like a focus. Check the focus and the beads.")
    found, middle = _described(psf, len(cutouts), spots - len(cutouts)), cutouts.shape[1] // 2
    lines = {"x": (cutouts[:, middle], pixel_nm), "y": (cutouts[..., middle], pixel_nm)}
    for axis, (profiles, step_nm) in (lines | {"z": (axial, z_step_nm or 0)}).items():
        seen_nm = step_nm * np.array([_peak_width(profile) for profile in profiles])
        # A filled sphere adds a variance of d² / 20 along each axis.
        squares = seen_nm**2 - 8 * math.log(2) * bead_nm**2 / 20
        widths_nm = np.sqrt(squares[squares > 0])
        if len(widths_nm) < len(profiles) / 2:  # the few that are left would be a biased choice
            continue
        if axis == "z":
            found = found.replace(fwhm_z_nm=float(np.median(widths_nm)))
        if len(widths_nm) > 1:
            found = found.replace(**{f"fwhm_{axis}_sd_nm": float(widths_nm.std(ddof=1))})
    return found


def _peak_width(profile: Array) -> float:
    """Fit a Gaussian to a peak's top, for its FWHM in samples. NaN if it is cut off or under 2."""
    peak = int(profile.argmax())
    low = np.flatnonzero(profile < 0.5 * profile[peak])
    if not (low.size and low[0] < peak < low[-1]):
        return math.nan
    at = np.arange(low[low < peak][-1], low[low > peak][0] + 1)
    at = at[profile[at] > 0]
    bend = np.polyfit(at - peak, np.log(profile[at]), 2, w=profile[at])[0] if at.size > 2 else 0
    return math.sqrt(-4 * math.log(2) / bend) if -math.log(2) <= bend < 0 else math.nan


def describe_psf(image: Array, pixel_nm: float, photons: int) -> BeadPsf:
    """Turn a centred, noise-free y × x PSF into one that can be resampled. It has no beads."""
    fwhm_px = width_px(image)
    cutout = central_part(image, min(math.ceil(_CUTOUT_FWHM * fwhm_px), (len(image) - 1) // 2))
    return _described(_fit(cutout[None], pixel_nm, fwhm_px * pixel_nm, photons, 0)[0], 0, 0)


def _described(psf: Psf, beads: int, rejected: int) -> BeadPsf:
    line_nm = np.linspace(-2, 2, 2001) * psf.fwhm_long_nm
    fwhm_y, fwhm_x = (
        float(np.ptp(line_nm[profile >= 0.5]))
        for profile in (psf.at(line_nm, 0 * line_nm), psf.at(0 * line_nm, line_nm))
    )
    return BeadPsf(psf=psf, beads=beads, rejected=rejected, fwhm_x_nm=fwhm_x, fwhm_y_nm=fwhm_y)


def _spots(planes: Array, sigma_px: float) -> tuple[Array, Array]:
    """The smoothed light above the background, and each spot's z, y and x, brightest first."""
    smooth = ndimage.gaussian_filter(planes, (0.5, sigma_px, sigma_px))
    smooth -= np.median(smooth, axis=(1, 2), keepdims=True)
    top = smooth.max(axis=0)
    sample = smooth[:, ::3, ::3]
    noise = _spread(sample) or float(sample[sample <= 0].std())
    # A plane that is bright all over has more shot noise than the dark planes around it.
    floors = 10 * np.maximum([_spread(plane) for plane in sample], noise)
    is_peak = top == ndimage.maximum_filter(top, 2 * math.ceil(2 * sigma_px) + 1)
    # The flat top of a clipped bead is one spot, not many.
    labels, count = ndimage.label(is_peak & (top > floors[smooth.argmax(axis=0)]), np.ones((3, 3)))
    if not count:
        raise CalibrationError(_why_no_spots(planes[floors.argmax()]))
    peaks = np.array(ndimage.maximum_position(top, labels, range(1, count + 1)))
    heights = top[tuple(peaks.T)]
    order = np.argsort(-heights)
    # Rings and dust are far dimmer than the beads, and one clump may be far brighter.
    typical = heights[order[min(2, count - 1)]] if count > 2 else heights.max()
    floor = max(0.15 * typical, 0.03 * heights.max())
    peaks = peaks[order[heights[order] > floor]]
    return smooth, np.c_[smooth[:, peaks[:, 0], peaks[:, 1]].argmax(axis=0), peaks]


def _spread(values: Array) -> float:
    """The standard deviation about zero, from the median, which a few beads do not move."""
    return 1.4826 * float(np.median(np.abs(values)))


def _why_no_spots(plane: Array) -> str:
    """Tell a crowd of beads from an even plane, by whether its texture exceeds the pixel noise."""

    def ratio(values: Array) -> float:
        finest = np.diff(np.diff(values, 2, axis=0), 2, axis=1)
        texture = ndimage.gaussian_filter(values, 1.5) - ndimage.gaussian_filter(values, 4.0)
        texture -= ndimage.gaussian_filter(texture, 4.0)  # what a vignetted field leaves
        return _spread(texture) / (float(finest.std()) or 1) if finest.size else 0

    if ratio(plane) > 3 * ratio(np.random.default_rng(0).normal(size=(128, 128))):
        return (
            "No usable bead: the image has structure all over, and no spot stands alone. If those "
            "are beads, they are too crowded. Use a sparser bead sample."
        )
    return (
        "No usable bead: nothing stands out from the noise, so there are no beads in focus. An "
        "even sheet of dye cannot give the PSF. Check the sample, the focus and the light."
    )


def _rough_width_px(planes: Array) -> float:
    smooth, spots = _spots(planes, 1.0)
    best = smooth[tuple(spots.T)]
    widths, brightest = list[float](), smooth.max(axis=0)
    for z, y, x in spots[best > 0.3 * best[:3].min()][:30]:
        top, left = max(y - 40, 0), max(x - 40, 0)
        box, half = np.s_[top : y + 41, left : x + 41], smooth[z, y, x] / 2
        labels, _ = ndimage.label(brightest[box] > half)
        if widths and brightest[box][labels == labels[y - top, x - left]].max() > 5 * half:
            continue  # it is a ring of a brighter bead, out of focus
        labels, _ = ndimage.label(smooth[z][box] > half)
        widths.append(np.count_nonzero(labels == labels[y - top, x - left]) * 4 / np.pi - 2.355**2)
    return math.sqrt(max(float(np.median(widths)), 1.5**2))


def _isolated_beads(
    planes: Array, fwhm_px: float, clipped: Array | None
) -> tuple[Array, Array, int]:
    """Each usable bead's centred cutout and its profile along z, and the number of all spots."""
    smooth, spots = _spots(planes, max(fwhm_px / 4, 0.7))
    heights, radius = smooth[tuple(spots.T)], math.ceil(_CUTOUT_FWHM * fwhm_px)
    y, x = pixel_offsets(radius)
    core = np.exp(-(y**2 + x**2) / (2 * (0.6 * fwhm_px) ** 2))
    tree = scipy.spatial.KDTree(spots[:, 1:])
    near = tree.query_ball_point(spots[:, 1:], _NEIGHBOUR_FWHM * fwhm_px, p=np.inf)
    cutouts, axial, backgrounds = [], [], np.median(planes, axis=(1, 2))
    for (z, *at), height, others in zip(spots, heights, near, strict=True):
        inside = all(radius <= p < n - radius for p, n in zip(at, planes.shape[1:], strict=True))
        crowded = np.count_nonzero(heights[others] > 0.15 * height) > 1
        box = (z, *(slice(p - radius, p + radius + 1) for p in at))
        if crowded or not inside or (clipped is not None and clipped[box].any()):
            continue
        shift, light = np.zeros(2), np.maximum(smooth[box], 0)
        for _ in range(8):
            weight = ndimage.shift(light, shift, mode="nearest") * core
            shift -= np.array([(weight * y).sum(), (weight * x).sum()]) / weight.sum()
        cutout = ndimage.shift(planes[box], shift, mode="nearest").astype(float)
        cutouts.append(cutout - np.median(cutout))
        column, middle = planes[:, *box[1:]], (radius - shift)[:, None]
        on_axis = [ndimage.map_coordinates(plane, middle, mode="nearest")[0] for plane in column]
        axial.append(on_axis - backgrounds)
        if len(cutouts) == _MAX_BEADS:
            break
    if not cutouts:
        raise CalibrationError(
            f"No usable bead: of {len(spots)} bright spots, none is isolated, unclipped and three "
            "widths from the edge. If they are crowded, use a sparser bead sample."
        )
    # Beads too close to tell apart give one spot that is wider or brighter than the rest.
    stack = np.array(cutouts)
    flux = (stack * core).sum(axis=(1, 2))
    shapes = stack / flux[:, None, None]
    misfit = (((shapes - np.median(shapes, axis=0)) * core) ** 2).sum(axis=(1, 2))
    typical = (flux <= 1.5 * np.median(flux)) & (misfit <= 4 * np.median(misfit) + 1e-12)
    typical |= not typical.any()
    return stack[typical], np.array(axial)[typical], len(spots)


def _fit(
    cutouts: Array, pixel_nm: float, fwhm_nm: float, photons: int, bead_nm: float
) -> tuple[Psf, float]:
    """The PSF, and how far at most the Airy model alone is from the beads."""
    bead = cutouts.mean(axis=0)
    bead /= bead.max()
    radius = len(bead) // 2
    y, x = (offset * pixel_nm for offset in pixel_offsets(radius))
    spread = bead_nm / math.sqrt(10)  # four points with the variance of a filled sphere

    def ellipse(p: Array) -> Psf:
        stretch = math.hypot(p[1], p[2])
        return Psf(
            photons=photons,
            fwhm_long_nm=fwhm_nm * math.exp(p[0] + stretch),
            fwhm_short_nm=fwhm_nm * math.exp(p[0] - stretch),
            angle_deg=math.degrees(math.atan2(p[2], p[1]) / 2),
            taper=p[5],
        )

    def residual(p: Array) -> Array:
        psf = ellipse(p)
        points = ((spread, 0), (-spread, 0), (0, spread), (0, -spread))
        model = np.mean([psf.at(y + dy, x + dx) for dy, dx in points], axis=0)
        return np.asarray(bead - p[4] - p[3] * model).ravel()

    lower, upper = [-1.5, -1, -1, 0.2, -1, -1], [1.5, 1, 1, 5, 1, 1]
    fit = scipy.optimize.least_squares(residual, [0, 0.01, 0.01, 1, 0, 0.1], bounds=(lower, upper))
    # Two-photon rings are too faint to fix the taper, so noise would decide it without a prior.
    weight = float(fit.fun[bead.ravel() > 0.2].std()) / _TAPER_SPREAD
    fit = scipy.optimize.least_squares(
        lambda p: np.r_[residual(p), weight * (p[5] - _USUAL_TAPER)], fit.x, bounds=(lower, upper)
    )
    misfit, psf = fit.fun[:-1].reshape(bead.shape) / fit.x[3], ellipse(fit.x)
    # What the Airy model misses is kept where it is signal: near the core, smoothed, and only
    # as far as it stands above the scatter between beads, or above the noise of a lone bead.
    distance = np.hypot(y, x) / (radius * pixel_nm)
    taper = np.cos(np.pi / 2 * np.clip((distance - 0.6) / 0.4, 0, 1)) ** 2
    blur_px = 0.1 * psf.fwhm_nm / pixel_nm
    correction = ndimage.gaussian_filter(misfit, blur_px)
    variance = np.full(bead.shape, correction[distance > 1].var())
    correction *= taper
    if len(cutouts) > 2:
        shapes = cutouts / (cutouts * np.maximum(bead, 0)).sum(axis=(1, 2), keepdims=True)
        smooth = ndimage.gaussian_filter(shapes, blur_px, axes=(1, 2))
        variance = smooth.var(axis=0, ddof=1) / len(cutouts) / shapes.mean(axis=0).max() ** 2
    signal, noise = ndimage.gaussian_filter([correction**2, variance], 3 * blur_px, axes=(1, 2))
    correction *= np.clip(1 - 2 * noise / (signal + 1e-30), 0, 1)
    corrected = psf.replace(correction=correction.round(6).tolist(), correction_pixel_nm=pixel_nm)
    return corrected, float(np.abs(ndimage.gaussian_filter(misfit, 1)).max())
