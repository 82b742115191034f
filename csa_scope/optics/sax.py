"""Saturated excitation (SAX): the harmonics of the signal under a sinusoidally modulated power."""

import numpy as np
from numpy.typing import ArrayLike

from csa_scope.arrays import Array
from csa_scope.optics.saturation import SaturationLaw

_PHASES = 64


def sax_coefficient(alpha: ArrayLike, order: int) -> Array:
    """c_q of the cw law in closed form: the mean of F(α·(1 + cos x)/2)·cos(q·x).

    With α·h for `alpha`, this is the PSF of that harmonic.
    """
    root = np.sqrt(1 + np.asarray(alpha, float))
    ratio = (root - 1) / (root + 1)
    return np.asarray((order == 0) - (-ratio) ** order / root)


def sax_kappa(alpha: float, order: int) -> float:
    """κ_q = |c_q|/√c_0. A harmonic's peak SNR is κ_q times the root of the photons at F = 1."""
    return float(np.abs(sax_coefficient(alpha, order)) / np.sqrt(sax_coefficient(alpha, 0)))


def harmonic_psfs(law: SaturationLaw, psf: Array, alpha: float, orders: ArrayLike) -> Array:
    """The signed PSF of each harmonic, for any law, when the power peaks at this saturation."""
    if law.model == "cw":
        return np.array([sax_coefficient(alpha * psf, order) for order in np.asarray(orders)])
    x = np.pi * (np.arange(_PHASES) + 0.5) / _PHASES
    excited = law.epsfs(psf, alpha * ((1 + np.cos(x)) / 2) ** law.photons)
    return np.tensordot(np.cos(np.outer(np.asarray(orders), x)) / _PHASES, excited, 1)
