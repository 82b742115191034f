"""The focused beam and what it does to a fluorophore.

Nothing here is shared with the reconstruction: the focus is a diffraction integral over an
imperfect pupil, where the reconstruction uses Bessel functions or a bead.
"""

import numpy as np

from csa_scope.arrays import Array
from csa_scope.hardware.rig_file import Optics
from csa_simulators.parameters import Simulation

_PUPIL_POINTS = 161


class FocalSpot:
    def __init__(self, optics: Optics, simulation: Simulation) -> None:
        self._optics = optics
        self._simulation = simulation
        self.order = 1 if optics.model == "cw" else 2
        self.unit_um = optics.wavelength_nm / optics.na / 1e3
        """λ/NA."""
        self.grid_um = self.unit_um / (36 if self.order == 1 else 64)
        self.radius = 160 if self.order == 1 else 96
        """Half the width of `rate`, in grid steps."""
        usual = max(1.0, optics.na / 0.92) if optics.na < 1 else max(1.518, optics.na / 0.95)
        self._index = optics.refractive_index or usual
        self.depth_um = (
            optics.wavelength_nm / 1e3 / (self._index - np.sqrt(self._index**2 - optics.na**2))
        )
        """From the focus to the first dark point on the axis."""
        self._peak = self._intensity(0.0).max()
        self.defocus(0.0)

    def defocus(self, z_um: float) -> None:
        self.rate = ((self._intensity(z_um) / self._peak) ** self.order).astype(np.float32)
        """Excitation rate around the focus, relative to its peak when in focus."""

    def _intensity(self, z_um: float) -> Array:
        optics, simulation = self._optics, self._simulation
        axis = np.linspace(-1.02, 1.02, _PUPIL_POINTS)
        v, u = np.meshgrid(axis, axis, indexing="ij")
        rho = np.hypot(u, v)
        aperture = np.clip((1 - rho) / (axis[1] - axis[0]) + 0.5, 0, 1)
        axial = np.sqrt(self._index**2 - (optics.na * np.minimum(rho, 1)) ** 2)
        waves = simulation.astigmatism_waves * np.sqrt(6) * (u * u - v * v)
        waves = waves + axial * z_um * 1e3 / optics.wavelength_nm
        pupil = aperture * np.exp(-((rho / simulation.pupil_fill) ** 2) + 2j * np.pi * waves)
        offsets = np.arange(-self.radius, self.radius + 1) * self.grid_um / self.unit_um
        propagate = np.exp(2j * np.pi * np.outer(offsets, axis))
        return np.asarray(np.abs(propagate @ pupil @ propagate.T) ** 2)

    def excited(self, drive: Array) -> Array:
        """Fraction of fluorophores in the excited state."""
        optics = self._optics
        if optics.model == "cw":
            return np.asarray(drive / (drive + 1))
        if optics.model == "two-photon":
            swing = np.tanh(drive)  # (1 − e^(−2a)) / (3 − e^(−2a)) in terms of tanh a
            return np.asarray(swing / (1 + 2 * swing))
        assert optics.pulse_period_ns is not None
        assert optics.lifetime_ns is not None
        decayed = 1 - float(np.exp(-optics.pulse_period_ns / optics.lifetime_ns))
        pumped = -np.expm1(-drive)
        return np.asarray(decayed * pumped / (decayed + pumped - decayed * pumped))
