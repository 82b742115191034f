"""A confocal pinhole: the share of each point's light that reaches the detector."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from csa_scope.arrays import Array

_AIRY_RADIUS_V = 3.8317
"""The optical radius of the Airy pattern's first dark ring. That ring is one Airy unit across."""
_RADII_V = np.linspace(0, 60, 301)


@dataclass(frozen=True)
class Pinhole:
    """A round pinhole, as the pixels of a scan see it.

    Its detection PSF is the emission's intensity PSF, summed over the opening. It does not
    saturate, and multiplies each ePSF. See Wilson, Journal of Microscopy 244, 113 (2011).
    """

    airy_units: float
    """The diameter, in units of 1.22·λ/NA at the emission wavelength."""
    wavelength_ratio: float
    """The excitation's wavelength over the emission's."""
    v_per_px: tuple[float, float]
    """2π·NA/λ of the excitation, times a pixel's height and width."""

    def detection(self, y_px: Array, x_px: Array, defocus_waves: Array | float = 0.0) -> Array:
        """Compute the detection PSF, which is 1 in the middle of the focus.

        Args:
            y_px: Offsets from the axis.
            x_px: Likewise, broadcast against `y_px`.
            defocus_waves: The excitation's RMS defocus. An array adds a first axis of planes.
        """
        v = self.wavelength_ratio * np.hypot(y_px * self.v_per_px[0], x_px * self.v_per_px[1])
        waves = np.abs(np.ravel(defocus_waves)) * self.wavelength_ratio
        planes = [np.interp(v, _RADII_V, _profile(self.airy_units, w)) for w in waves.tolist()]
        peak = _profile(self.airy_units, 0.0)[0]
        return np.asarray(np.reshape(planes, np.shape(defocus_waves) + v.shape) / peak, np.float32)


@lru_cache(maxsize=128)
def _profile(airy_units: float, waves: float) -> Array:
    """The detected share against the optical radius, by Hankel transforms."""
    rho, v, k = ((np.arange(n) + 0.5) * top / n for n, top in ((128, 1), (320, 80), (160, 2)))
    pupil = rho * np.exp(2j * np.pi * math.sqrt(12) * waves * rho**2)
    otf = special.j0(np.outer(k, v)) @ (v * np.abs(special.j0(np.outer(v, rho)) @ pupil) ** 2)
    opening = special.j1(k * airy_units * _AIRY_RADIUS_V)
    return np.asarray(np.maximum(special.j0(np.outer(_RADII_V, k)) @ (otf * opening), 0))
