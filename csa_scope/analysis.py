"""Formulas and image measures, for scripts. Part of the public API."""

from csa_scope.calibration.focusing import focus_figure
from csa_scope.optics.psf import Psf, central_part
from csa_scope.optics.saturation import SaturationLaw
from csa_scope.optics.sax import harmonic_psfs, sax_coefficient, sax_kappa
from csa_scope.optics.spifi import spifi_psfs
from csa_scope.optics.volume import psf_volume
from csa_scope.reconstruction.methods.paper import pseudoinverse, pseudoinverse_mtf
from csa_scope.reconstruction.quality.metrics import (
    fourier_ring_correlation,
    frc_resolution_px,
    mse,
    radial_spectrum,
    relative_error,
    snr_db,
    transfer_function,
)
from csa_scope.reconstruction.quality.profiles import fwhm_px, line_across_structure, line_profile

__all__ = [
    "Psf",
    "SaturationLaw",
    "central_part",
    "focus_figure",
    "fourier_ring_correlation",
    "frc_resolution_px",
    "fwhm_px",
    "harmonic_psfs",
    "line_across_structure",
    "line_profile",
    "mse",
    "pseudoinverse",
    "pseudoinverse_mtf",
    "psf_volume",
    "radial_spectrum",
    "relative_error",
    "sax_coefficient",
    "sax_kappa",
    "snr_db",
    "spifi_psfs",
    "transfer_function",
]
