"""Where to park the beam for a saturation curve, and what dye it will find there."""

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.calibration.geometry import Focus, Geometry
from csa_scope.errors import CalibrationError
from csa_scope.optics.psf import Psf


def focus_on(structure: Array, psf: Array, spots_px: Array, passed: Array | float = 1.0) -> Focus:
    """The dye around these spots of a deconvolved image, each spot counting equally."""
    radius = len(psf) // 2
    padded = np.pad(structure, radius, "symmetric")
    patches = [passed * padded[y : y + len(psf), x : x + len(psf)] for y, x in spots_px]
    return Focus.binned(psf, np.sum([patch / (patch * psf).sum() for patch in patches], axis=0))


def choose_spots(
    structure: Array, psf: Psf, pixel_nm: float, geometry: Geometry, count: int
) -> Array:
    """Up to `count` bright pixels, apart from each other and as like that geometry as there are."""
    h, fwhm_px = psf.sample(pixel_nm, len(structure) // 2), psf.fwhm_nm / pixel_nm
    light = ndimage.gaussian_filter(structure, fwhm_px / 3)
    # Ridges count as well as peaks: the middle of a fibre is a good spot anywhere along it.
    tops = [
        light == ndimage.maximum_filter1d(light, round(2 * fwhm_px) | 1, axis) for axis in (0, 1)
    ]
    margin = round(1.5 * fwhm_px)
    usable = np.pad(np.ones(np.subtract(light.shape, 2 * margin), bool), margin)
    usable &= (tops[0] & tops[1]) if geometry == "point" else (tops[0] | tops[1])
    candidates = np.argwhere(usable & (light > 0.2 * light[usable].max(initial=0)))
    if not len(candidates):
        raise CalibrationError("There is nothing bright to park on. Focus on the sample.")
    candidates = candidates[np.argsort(-light[tuple(candidates.T)])]
    if geometry != "structure":
        candidates = candidates[:: 1 + len(candidates) // 300]
        rates = np.array([focus_on(structure, h, spot[None]).typical_rate for spot in candidates])
        miss = np.abs(rates - Focus.of(geometry, psf).typical_rate)
        candidates = candidates[np.argsort(miss)][np.sort(miss) <= miss.min() + 0.05]
    chosen: list[Array] = []
    for spot in candidates:
        if len(chosen) < count and all(np.hypot(*(spot - c)) > 2.5 * fwhm_px for c in chosen):
            chosen.append(spot)
    return np.array(chosen)
