"""A thick specimen: thin layers, each under its own slice of the focus."""

import copy
import math
from collections.abc import Callable

import numpy as np

from csa_scope.arrays import Array
from csa_simulators import samples
from csa_simulators.focus import FocalSpot
from csa_simulators.parameters import Simulation
from csa_simulators.specimen import Specimen

_LAYERS_PER_DEPTH = 9
_MOST_LAYERS = 64


class Slab:
    def __init__(
        self,
        spot: FocalSpot,
        sim: Simulation,
        random: samples.Random,
        bleaching_per_s: float,
        checkpoint: Callable[[], None],
    ) -> None:
        count = math.ceil(sim.thickness_um / spot.depth_um * _LAYERS_PER_DEPTH) + 1
        self.z_um = np.linspace(-0.5, 0.5, min(count, _MOST_LAYERS)) * sim.thickness_um
        lengths = (self.z_um - self.z_um[0]) / (sim.attenuation_um or math.inf)
        self._passed = np.exp(-lengths) ** spot.order
        self._spots = [copy.copy(spot) for _ in self.z_um]
        densities = samples.fibre_layers(spot, random, len(self.z_um))
        self._layers = [
            Specimen(d, s, bleaching_per_s, checkpoint)
            for d, s in zip(densities, self._spots, strict=True)
        ]
        self.focus_at(0.0)
        image = np.sum([layer.image(3) for layer in self._layers], axis=0)
        for layer in self._layers:
            layer.scale_by(sim.brightness_hz / np.percentile(image, 99.8))

    def focus_at(self, z_um: float, wavelength_nm: float | None = None) -> None:
        for spot, layer_um in zip(self._spots, self.z_um, strict=True):
            spot.defocus(z_um - layer_um, wavelength_nm)

    def expose(self, yx_um: Array, alpha: Array, faint: Array, dt_s: float, hurry: bool) -> Array:
        parts = zip(self._layers, self._passed, strict=True)
        return np.asarray(
            sum(layer.expose(yx_um, alpha * by, faint, dt_s, hurry) for layer, by in parts)
        )

    def density_in(self, yx_um: Array, z_um: float, step_um: float) -> Array:
        """The dye of one plane of a z-stack. Each layer is shared between the two nearest."""
        shares = zip(self._layers, 1 - np.abs(self.z_um - z_um) / step_um, strict=True)
        parts = (share * layer.density_at(yx_um) for layer, share in shares if share > 0)
        return np.asarray(sum(parts, np.zeros(yx_um.shape[1:])))
