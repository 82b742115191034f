"""PSFs of multiphoton spatial frequency modulation imaging (MP-SPIFI)."""

import numpy as np

from csa_scope.arrays import Array
from csa_scope.optics.psf import airy


def spifi_psfs(
    na: float, wavelength_nm: float, pixel_nm: float, radius_px: int, photons: int = 3
) -> Array:
    """One PSF for each order from 1 to 2·photons, scaled as in the detector's signal.

    A line focus along x has the field 1 + a·cos φ, whose spatial frequency is swept up to NA/λ
    while the objective's round pupil fades a to zero. The signal follows the field to the power
    2·photons, and its q-th harmonic samples the object at q times the swept frequency. Across the
    line, the PSF is that of the focus.

    Args:
        na: The numerical aperture.
        wavelength_nm: Of the excitation.
        pixel_nm: The pixel size.
        radius_px: The pixels to either side of the centre.
        photons: How many are absorbed at once.
    """
    swept = (np.arange(400) + 0.5) / 400
    phase = np.pi * (np.arange(64) + 0.5) / 64
    signal = ((1 + np.outer(np.sqrt(1 - swept**2), np.cos(phase))) / 2) ** (2 * photons)
    v = 2 * np.pi * na * pixel_nm / wavelength_nm * np.arange(-radius_px, radius_px + 1)
    psfs = []
    for order in range(1, 2 * photons + 1):
        amplitude = (signal * np.cos(order * phase)).mean(axis=1)
        along = order * np.cos(np.outer(v, order * swept)) @ amplitude
        psfs.append(np.outer(airy(np.abs(v), photons), along))
    return np.asarray(np.array(psfs) / psfs[0].sum())
