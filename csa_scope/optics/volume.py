"""The unsaturated PSF in three dimensions."""

import math

import numpy as np
from scipy import special

from csa_scope.arrays import Array
from csa_scope.optics.psf import Psf, pixel_offsets

_REACH_WAVES = 2.5
"""Defocus at the pupil's edge up to which a plane counts. Saturation lifts these tails too."""
_PUPIL_POINTS = 96


def psf_volume(
    psf: Psf,
    pixel_nm: float,
    z_step_nm: float,
    shape: tuple[int, ...],
    *,
    na: float,
    wavelength_nm: float,
    refractive_index: float,
    rotation_deg: float = 0.0,
    vectorial: bool = False,
) -> Array:
    """Extend a PSF to three dimensions by the scalar Debye integral.

    The field is ∫P(ρ)·J₀(v·ρ)·exp(2πi·z·(√(n² − NA²·ρ²) − n)/λ)·ρ dρ. See Born and Wolf,
    "Principles of Optics", section 8.8.

    Args:
        psf: The PSF in focus, which becomes the middle plane.
        pixel_nm: The pixel size.
        z_step_nm: The distance between planes.
        shape: Z × Y × X of the volume to be deconvolved, which bounds the PSF's size.
        na: The numerical aperture.
        wavelength_nm: Of the excitation, in vacuum.
        refractive_index: n, of the immersion.
        rotation_deg: The scan's rotation, from x towards y.
        vectorial: Take only the pupil from `psf`, and compute the focus of circularly polarised
            light through an aplanatic lens. At a high NA it is wider than the Airy pattern. See
            Richards and Wolf, Proceedings of the Royal Society A 253, 358 (1959).

    Returns:
        z × y × x, with its peak of 1 in the middle.
    """
    in_focus = psf.sample(pixel_nm, max(shape[1:]), rotation_deg)
    rho = (np.arange(_PUPIL_POINTS) + 0.5) / _PUPIL_POINTS
    waves_per_nm = (
        np.sqrt(refractive_index**2 - (na * rho) ** 2) - refractive_index
    ) / wavelength_nm
    depth = min(math.floor(_REACH_WAVES / abs(waves_per_nm[-1]) / z_step_nm), shape[0])
    y, x = pixel_offsets(len(in_focus) // 2)
    cos, sin = math.cos(math.radians(rotation_deg)), math.sin(math.radians(rotation_deg))
    v = psf.airy_argument((x * sin + y * cos) * pixel_nm, (x * cos - y * sin) * pixel_nm)
    radii, pupil = np.linspace(0, v.max(), 1024), rho * (1 - psf.taper * rho**2)
    phases = np.exp(2j * np.pi * np.outer(waves_per_nm, np.arange(depth + 1) * z_step_nm))
    sine = na * rho / refractive_index
    cosine = np.sqrt(1 - sine**2)
    factors = np.array([1 + cosine, math.sqrt(2) * sine, 1 - cosine]) / np.sqrt(cosine)
    fields = [
        special.jv(order, np.outer(radii, rho)) * pupil * factor @ phases
        for order, factor in enumerate(factors if vectorial else [1])
    ]
    intensity = (np.abs(fields) ** 2).sum(axis=0)
    profiles = (intensity / intensity[0, 0]).T ** psf.photons
    planes = np.array([np.interp(v, radii, profile) for profile in profiles])
    if not vectorial:  # what the beads showed beyond the model fades with the peak
        middle = len(in_focus) // 2
        planes += (in_focus - planes[0]) * planes[:, middle, middle, None, None] ** 2
    return np.asarray(np.maximum(np.concatenate([planes[:0:-1], planes]), 0))
