"""Saturated excitation (SAX): the harmonics of the signal under a sinusoidally modulated power."""

import numpy as np
from numpy.typing import ArrayLike

from csa_scope.arrays import Array
from csa_scope.optics.saturation import SaturationLaw

_PHASES = 64


def sax_coefficient(alpha: ArrayLike, order: int) -> Array:
    """Compute a SAX harmonic of the cw law: c_q, the mean of F(α·(1 + cos x)/2)·cos(q·x).

    With s = √(1 + α) and r = (s − 1)/(s + 1), c_0 = 1 − 1/s and c_q = −(−r)^q/s. SAX is from Fujita
    and others, Physical Review Letters 99, 228105 (2007).

    Args:
        alpha: The saturation at the modulation's peak. With α·h, the result is that harmonic's PSF.
        order: The harmonic q, from 0.
    """
    root = np.sqrt(1 + np.asarray(alpha, float))
    ratio = (root - 1) / (root + 1)
    return np.asarray((order == 0) - (-ratio) ** order / root)


def sax_kappa(alpha: float, order: int) -> float:
    """Compute κ_q = |c_q|/√c_0. Times the root of the photons at F = 1, it is a harmonic's SNR.

    Args:
        alpha: The saturation at the modulation's peak.
        order: The harmonic q, from 0.
    """
    return float(np.abs(sax_coefficient(alpha, order)) / np.sqrt(sax_coefficient(alpha, 0)))


def harmonic_psfs(law: SaturationLaw, psf: Array, alpha: float, orders: ArrayLike) -> Array:
    """Compute the signed PSF of each SAX harmonic, for any saturation law.

    Args:
        law: The dye's saturation law.
        psf: The unsaturated PSF with peak 1, as y × x.
        alpha: The saturation at the modulation's peak.
        orders: The M harmonics.

    Returns:
        M × y × x.
    """
    if law.model == "cw":
        return np.array([sax_coefficient(alpha * psf, order) for order in np.asarray(orders)])
    x = np.pi * (np.arange(_PHASES) + 0.5) / _PHASES
    excited = law.epsfs(psf, alpha * ((1 + np.cos(x)) / 2) ** law.photons)
    return np.tensordot(np.cos(np.outer(np.asarray(orders), x)) / _PHASES, excited, 1)
