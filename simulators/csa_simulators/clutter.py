"""What makes a real sample untidy: haze, diffuse dye, an aggregate, and uneven bleaching."""

import numpy as np

from csa_scope.arrays import Array
from csa_simulators import samples
from csa_simulators.focus import FocalSpot
from csa_simulators.noise import patchy
from csa_simulators.parameters import Simulation
from csa_simulators.specimen import Specimen

_PATCH_FWHM = 4.0
_UNEVENNESS = 0.3
"""Of haze and glow, as the RMS of their logarithm."""


def add_clutter(specimen: Specimen, spot: FocalSpot, sim: Simulation) -> None:
    """Spoil a specimen whose brightness is already set. Sizes refer to the clean one at α = 3."""
    shape, fwhm = specimen.density.shape, samples.focal_width(spot)
    focus, mean_dye = spot.detected(3), float(specimen.density.mean())

    def patches(spread: float, name: str) -> Array:
        return patchy(shape, _PATCH_FWHM * fwhm, spread, sim.random_for(name))

    if sim.haze_ratio:
        mean_hz = mean_dye * float(focus.sum())
        specimen.haze_hz = sim.haze_ratio * mean_hz / 3 * patches(_UNEVENNESS, "haze")
    if sim.bleaching_spread:
        specimen.frailty = patches(sim.bleaching_spread, "bleaching")
    if sim.glow_ratio:
        specimen.density += sim.glow_ratio * mean_dye * patches(_UNEVENNESS, "glow")
    if sim.aggregate_ratio:
        x, y = np.array(sim.aggregate_at_um) / spot.grid_um
        clump = np.outer(_bell(shape[0], y, fwhm), _bell(shape[1], x, fwhm))
        centred = _bell(len(focus), spot.radius, fwhm)
        peak = float(centred @ focus @ centred)
        specimen.density += sim.aggregate_ratio * sim.brightness_hz / peak * clump


def _bell(size: int, centre: float, fwhm: float) -> Array:
    """A Gaussian of height 1 on a repeating axis."""
    distance = (np.arange(size) - centre + size / 2) % size - size / 2
    return np.asarray(0.5 ** ((2 * distance / fwhm) ** 2))
