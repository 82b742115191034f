"""A confocal pinhole: the share of each point's light that reaches the detector."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import special

from csa_scope.arrays import Array
from csa_scope.errors import CalibrationError
from csa_scope.optics.pupil import defocus_waves
from csa_scope.settings import Frozen

_AIRY_RADIUS_V = 3.8317
"""The optical radius of the Airy pattern's first dark ring. That ring is one Airy unit across."""
_RADII_V = np.linspace(0, 60, 301)
_RHO, _V, _K = ((np.arange(n) + 0.5) * top / n for n, top in ((128, 1), (320, 80), (160, 2)))
_FLOOR = 0.05
"""Where the pinhole passes less, a measured PSF shows mostly noise."""


@dataclass(frozen=True)
class Pinhole:
    """A round pinhole, as the pixels of a scan see it.

    Its detection PSF is the emission's intensity PSF, summed over the opening. It does not
    saturate, and multiplies each ePSF. See Wilson, Journal of Microscopy 244, 113 (2011).
    """

    airy_units: float
    """The diameter, in units of 1.22·λ/NA at the emission wavelength."""
    emission_nm: float
    na: float
    wavelength_nm: float
    """Of the excitation."""
    pixel_nm: tuple[float, float] = (1.0, 1.0)
    """A pixel's height and width."""

    @classmethod
    def of(cls, optics: Frozen, pixel_nm: float = 1.0, aspect: float = 1.0) -> "Pinhole | None":
        """Make the pinhole of a rig's `optics` or of an `Imaging`, if they describe one."""
        keys = ("pinhole_airy_units", "emission_nm", "na", "wavelength_nm")
        values = [getattr(optics, key) for key in keys]
        return cls(*values).on(pixel_nm, aspect) if all(values) else None

    def on(self, pixel_nm: float, aspect: float = 1.0) -> "Pinhole":
        """Make the same pinhole for pixels of this width, and this height over width."""
        return replace(self, pixel_nm=(pixel_nm * aspect, pixel_nm))

    def detection(self, y_px: Array, x_px: Array, defocus_waves: Array | float = 0.0) -> Array:
        """Compute the detection PSF, which is 1 in the middle of the focus.

        Args:
            y_px: Offsets from the axis.
            x_px: Likewise, broadcast against `y_px`.
            defocus_waves: The excitation's RMS defocus. An array adds a first axis of planes.
        """
        r_nm = np.hypot(y_px * self.pixel_nm[0], x_px * self.pixel_nm[1])
        v = 2 * np.pi * self.na * r_nm / self.emission_nm
        waves = np.abs(np.ravel(defocus_waves)) * self.wavelength_nm / self.emission_nm
        planes = [np.interp(v, _RADII_V, _profile(self.airy_units, w)) for w in waves.tolist()]
        peak = _profile(self.airy_units, 0.0)[0]
        return np.asarray(np.reshape(planes, np.shape(defocus_waves) + v.shape) / peak, np.float32)

    def over(self, psf: Array, photons: int) -> Array:
        """Compute the detection PSF on the grid of an excitation PSF, y × x or z × y × x."""
        return self.detection(*_offsets(psf), defocus_waves(psf, photons))

    def removed_from(self, measured: Array, photons: int) -> Array:
        """Compute the excitation's PSF from one that was measured through the pinhole.

        Both have their peak of 1 in the middle. Only the core can be known, so the rest fades out.
        """
        waves = defocus_waves(measured, photons)
        for _ in range(6):  # the planes' defocus follows from the length of the result
            passed = self.detection(*_offsets(measured), waves)
            psf = measured * passed / np.maximum(passed, _FLOOR) ** 2
            waves = (waves + defocus_waves(psf, photons)) / 2
        if psf.max() > 1.2:
            raise CalibrationError(
                f"The measured PSF is wider than a pinhole of {self.airy_units:g} Airy units "
                "allows. Check ‹pinhole_airy_units› and the pixel size, or measure it in focus."
            )
        return np.asarray(psf / psf.max())


def _offsets(psf: Array) -> tuple[Array, Array]:
    y, x = (np.arange(side) - side // 2 for side in psf.shape[-2:])
    return y[:, None], x


@lru_cache(maxsize=1)
def _bessels() -> list[Array]:
    return [special.j0(np.outer(a, b)) for a, b in ((_V, _RHO), (_K, _V), (_RADII_V, _K))]


@lru_cache(maxsize=128)
def _profile(airy_units: float, waves: float) -> Array:
    """The detected share against the optical radius, by Hankel transforms."""
    to_focus, to_otf, to_radii = _bessels()
    pupil = _RHO * np.exp(2j * np.pi * math.sqrt(12) * waves * _RHO**2)
    otf = to_otf @ (_V * np.abs(to_focus @ pupil) ** 2)
    opening = special.j1(_K * airy_units * _AIRY_RADIUS_V)
    return np.asarray(np.maximum(to_radii @ (otf * opening), 0))
