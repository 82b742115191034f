"""The focused beam.

Nothing here is shared with the reconstruction: the focus is a diffraction integral over an
imperfect pupil, where the reconstruction uses Bessel functions or a bead.
"""

import numpy as np
from scipy import signal

from csa_scope.arrays import Array
from csa_scope.hardware.rig_file import Optics
from csa_simulators.dye import Response
from csa_simulators.parameters import Simulation

_PUPIL_POINTS = 161


class FocalSpot:
    def __init__(self, optics: Optics, simulation: Simulation) -> None:
        self._optics = optics
        self._simulation = simulation
        self.order = 1 if optics.model == "cw" else 2
        self.excited = Response(optics, simulation, self.order)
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
        self._beam_nm = optics.wavelength_nm
        self._peak = self._intensity(0.0).max()
        self._most_passed = self._through_pinhole(0.0).max()
        self.defocus(0.0)

    def defocus(self, z_um: float, wavelength_nm: float | None = None) -> None:
        """Compute the focus in this plane. The grid stays that of the rig file's wavelength."""
        if (beam_nm := wavelength_nm or self._optics.wavelength_nm) != self._beam_nm:
            self._beam_nm = beam_nm
            self._peak = self._intensity(0.0).max()
        self.rate = ((self._intensity(z_um) / self._peak) ** self.order).astype(np.float32)
        """Excitation rate around the focus, relative to its peak when in focus."""
        self.passed = (self._through_pinhole(z_um) / self._most_passed).astype(np.float32)
        """The share of each place's light that a pinhole passes, relative to the most."""

    def detected(self, alpha: float) -> Array:
        """Compute the light that the detector gets from each place around the focus."""
        return np.asarray(self.excited(alpha * self.rate) * self.passed)

    def _through_pinhole(self, z_um: float) -> Array:
        """Image each place back through the same imperfect pupil, and sum over the opening."""
        optics = self._optics
        if not (optics.pinhole_airy_units and optics.emission_nm):
            return np.ones((2 * self.radius + 1,) * 2)
        radius = 0.61e-3 * optics.pinhole_airy_units * optics.emission_nm / optics.na / self.grid_um
        steps = np.arange(-int(radius) - 1, int(radius) + 2)
        opening = np.clip(radius - np.hypot(steps[:, None], steps) + 0.5, 0, 1)
        image = self._intensity(z_um, optics.emission_nm, steps[-1])
        return np.asarray(signal.fftconvolve(image, opening, "valid"))

    def _intensity(self, z_um: float, emission_nm: float | None = None, margin: int = 0) -> Array:
        """Compute the beam's intensity, or that of emitted light, which fills the pupil evenly."""
        optics, simulation = self._optics, self._simulation
        ratio = optics.wavelength_nm / (emission_nm or self._beam_nm)
        axis = np.linspace(-1.02, 1.02, _PUPIL_POINTS)
        v, u = np.meshgrid(axis, axis, indexing="ij")
        rho = np.hypot(u, v)
        aperture = np.clip((1 - rho) / (axis[1] - axis[0]) + 0.5, 0, 1)
        axial = np.sqrt(self._index**2 - (optics.na * np.minimum(rho, 1)) ** 2)
        waves = _wavefront(simulation, u, v) + axial * z_um * 1e3 / optics.wavelength_nm
        falloff, reach = 0 if emission_nm else _falloff(simulation, u, v), self.radius + margin
        pupil = aperture * np.exp(-falloff + 2j * np.pi * waves * ratio)
        offsets = np.arange(-reach, reach + 1) * self.grid_um / self.unit_um * ratio
        propagate = np.exp(2j * np.pi * np.outer(offsets, axis))
        return np.asarray(np.abs(propagate @ pupil @ propagate.T) ** 2)


def _wavefront(simulation: Simulation, u: Array, v: Array) -> Array:
    """The aberration in waves. Each Zernike polynomial has an RMS of 1 over the pupil."""
    square = u * u + v * v
    return np.asarray(
        simulation.astigmatism_waves * np.sqrt(6) * (u * u - v * v)
        + simulation.coma_waves * np.sqrt(8) * (3 * square - 2) * u
        + simulation.trefoil_waves * np.sqrt(8) * (3 * u * u - v * v) * v
        + simulation.spherical_waves * np.sqrt(5) * (6 * square * (square - 1) + 1)
    )


def _falloff(simulation: Simulation, u: Array, v: Array) -> Array:
    """Minus the logarithm of the beam's amplitude. A narrow beam gives a wide focus."""
    if simulation.pupil_fill_across is None:
        return np.asarray((np.hypot(u, v) / simulation.pupil_fill) ** 2)
    turned = (u + 1j * v) * np.exp(-1j * np.radians(simulation.pupil_angle_deg))
    along, across = turned.real / simulation.pupil_fill, turned.imag / simulation.pupil_fill_across
    return np.asarray(along**2 + across**2)
