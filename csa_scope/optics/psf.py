"""Unsaturated point spread functions h, with peak 1 at index n // 2 of each axis."""

import math
from functools import lru_cache

import numpy as np
from scipy import ndimage, special

from csa_scope.arrays import Array
from csa_scope.settings import Frozen, Positive

# By photon order, the Airy argument v at which the rings stop mattering. Saturation lifts them,
# and one-photon rings fade only as 1/v³, so they need a wide support.
_SUPPORT_V = {1: 40.0, 2: 12.0}


def pixel_offsets(radius_px: int) -> tuple[Array, Array]:
    """Broadcastable y and x offsets of a square with this radius."""
    steps = np.arange(-radius_px, radius_px + 1.0)
    return steps[:, None], steps[None, :]


def airy(v: Array, photons: int, taper: float = 0.0) -> Array:
    """Compute the Airy pattern h(v) = |2·J₁(v)/v|^(2·photons), with peak 1.

    See Born and Wolf, "Principles of Optics", section 8.5.2.

    Args:
        v: The optical radius 2π·NA·r/λ, of any shape.
        photons: How many are absorbed at once.
        taper: The pupil's amplitude is 1 − taper·ρ², which weakens the rings.
    """
    v = np.maximum(v, 1e-3)
    amplitude = 2 * special.j1(v) / v
    if taper:
        parabolic = 8 * (amplitude - special.j0(v)) / v**2  # 8·J2(v)/v²
        amplitude = ((1 - taper) * amplitude + taper / 2 * parabolic) / (1 - taper / 2)
    return np.asarray(amplitude ** (2 * photons))


@lru_cache(maxsize=8)
def _half_maximum_v(photons: int, taper: float) -> float:
    v = np.array([0.5, 3])
    for _ in range(6):  # scipy's root finders take longer to load than a stack to solve
        v = np.linspace(v[0], v[1], 257)
        v = v[np.argmax(airy(v, photons, taper) < 0.5) - 1 :]
    return float(v[0])


class Psf(Frozen):
    """An elliptical Airy pattern, plus a measured correction to its core."""

    photons: int
    fwhm_long_nm: Positive
    fwhm_short_nm: Positive
    angle_deg: float = 0.0
    """Direction of the long axis, from x towards y."""
    taper: float = 0.0
    """How far the beam's amplitude falls towards the pupil's edge, which weakens the rings."""
    correction: tuple[tuple[float, ...], ...] = ()
    correction_pixel_nm: Positive = 1.0

    @classmethod
    def ideal(cls, na: float, wavelength_nm: float, photons: int) -> "Psf":
        """Make the Airy PSF of a perfect objective.

        Args:
            na: The numerical aperture.
            wavelength_nm: Of the excitation, in vacuum.
            photons: How many are absorbed at once.
        """
        fwhm_nm = _half_maximum_v(photons, 0.0) * wavelength_nm / (math.pi * na)
        return cls(photons=photons, fwhm_long_nm=fwhm_nm, fwhm_short_nm=fwhm_nm)

    @property
    def fwhm_nm(self) -> float:
        """The full width at half maximum, as the geometric mean of both axes."""
        return math.sqrt(self.fwhm_long_nm * self.fwhm_short_nm)

    @property
    def v_per_fwhm(self) -> float:
        return 2 * _half_maximum_v(self.photons, self.taper)

    def airy_argument(self, y_nm: Array, x_nm: Array) -> Array:
        cos, sin = math.cos(math.radians(self.angle_deg)), math.sin(math.radians(self.angle_deg))
        along = (x_nm * cos + y_nm * sin) / self.fwhm_long_nm
        across = (y_nm * cos - x_nm * sin) / self.fwhm_short_nm
        return np.asarray(self.v_per_fwhm * np.hypot(along, across))

    def at(self, y_nm: Array, x_nm: Array) -> Array:
        """The PSF at these offsets from its centre."""
        h = airy(self.airy_argument(y_nm, x_nm), self.photons, self.taper)
        if not self.correction:
            return h
        table = np.array(self.correction)
        middle = len(table) // 2
        index = np.array(np.broadcast_arrays(y_nm, x_nm)) / self.correction_pixel_nm + middle
        h = h + ndimage.map_coordinates(table, index, order=3)
        return np.asarray(np.maximum(h, 0) / (1 + table[middle, middle]))

    def sample(self, pixel_nm: float, max_radius_px: int, rotation_deg: float = 0.0) -> Array:
        """Sample the PSF on the grid of a scan.

        Args:
            pixel_nm: The pixel size.
            max_radius_px: The most pixels to either side of the centre.
            rotation_deg: The scan's rotation, from x towards y.

        Returns:
            A square of odd size, with its peak of 1 in the middle.
        """
        reach_nm = self.fwhm_long_nm * _SUPPORT_V[self.photons] / self.v_per_fwhm
        y, x = pixel_offsets(min(math.ceil(reach_nm / pixel_nm), max_radius_px))
        cos, sin = math.cos(math.radians(rotation_deg)), math.sin(math.radians(rotation_deg))
        return self.at((x * sin + y * cos) * pixel_nm, (x * cos - y * sin) * pixel_nm)


def central_part(psf: Array, radius_px: int) -> Array:
    """Crop a PSF around its centre.

    Args:
        psf: y × x or z × y × x, centred on index n // 2.
        radius_px: The pixels to keep to either side of the centre.
    """
    return psf[tuple(slice(n // 2 - radius_px, n // 2 + radius_px + 1) for n in psf.shape)]


def width_px(psf: Array) -> float:
    """Full width at half maximum of the disc that is as large as the PSF's core, seen along z."""
    flat = np.abs(psf).reshape(-1, *psf.shape[-2:]).max(axis=0)
    return 2 * math.sqrt(np.count_nonzero(flat >= flat.max() / 2) / math.pi)


def fwhm_px(psf: Array) -> float:
    """Measure a PSF's lateral full width at half maximum, to a fraction of a pixel.

    It is the diameter of the disc that is as large as the core. For Airy and Gaussian shapes it is
    good to a tenth from 0.7 pixels up, or to a quarter for an Airy PSF that is both under a pixel
    wide and off centre. Samples cannot tell a narrower width, which mostly reads as under 1.

    Args:
        psf: y × x, or z × y × x, of which the plane with the peak is measured. It may lie off
            centre, and have a flat top.
    """
    planes = np.abs(psf).reshape(-1, *psf.shape[-2:]).astype(float)
    z, y, x = np.unravel_index(planes.argmax(), planes.shape)
    plane = planes[z]
    rough = width_px(plane)
    if rough > 16:  # there are enough pixels to count
        return rough
    rows, columns = np.nonzero(plane >= plane.max() / 2)
    core = plane[
        max(rows.min() - 3, 0) : rows.max() + 4, max(columns.min() - 3, 0) : columns.max() + 4
    ]
    steps = 8
    at = np.mgrid[tuple(slice(0, side - 1 + 1e-6, 1 / steps) for side in core.shape)]
    width = width_px(ndimage.map_coordinates(core, at, order=3, mode="grid-constant")) / steps
    if width >= 2.3:
        return width
    # Interpolation widens so narrow a peak. Take the known shape that gives the likest samples.
    widths, shapes = _narrow_shapes()
    patch = np.cbrt(np.pad(plane, 2)[y : y + 5, x : x + 5])
    down, across = (1 if side[3].sum() >= side[1].sum() else -1 for side in (patch, patch.T))
    likeness = shapes @ patch[::down, ::across].astype(np.float32).ravel()
    return float(widths[likeness.max(axis=1).argmax()])


@lru_cache(maxsize=1)
def _narrow_shapes() -> tuple[Array, Array]:
    """Widths, and for each the 5 × 5 samples of Gaussian, Airy and saturated Airy PSFs.

    The samples are cube roots, so that the faint ones count, and have the norm 1.
    """
    r, offsets = np.linspace(0, 12, 2400), np.arange(-2, 3) - np.linspace(0, 0.5, 13)[:, None]
    radii = np.hypot(offsets[:, None, :, None], offsets[None, :, None, :]).reshape(-1, 25)
    plain = [0.5 ** (4 * r**2), airy(3 * r, 1), airy(3 * r, 2)]
    flat = [h * (1 + a) / (1 + a * h) for h in plain[1:] for a in (1, 4)]
    widths, samples = [], []
    for profiles, tried in (plain, np.geomspace(0.65, 2.4, 48)), (flat, np.geomspace(1.2, 2.4, 12)):
        for h in profiles:
            widths += list(tried)
            half_widths = 2 * radii / tried[:, None, None]
            samples.append(np.interp(half_widths, r / r[np.argmax(h < 0.5)], np.cbrt(h)))
    roots = np.concatenate(samples, dtype=np.float32)
    return np.array(widths), roots / np.linalg.norm(roots, axis=-1, keepdims=True)
