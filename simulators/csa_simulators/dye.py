"""How much of a dye the light excites."""

import numpy as np

from csa_scope.arrays import Array
from csa_scope.hardware.rig_file import Optics
from csa_simulators.parameters import Simulation

_ORIENTATIONS = 6


class Response:
    """The fraction of fluorophores in the excited state, at a drive of α times the focus's rate."""

    def __init__(self, optics: Optics, simulation: Simulation, order: int) -> None:
        self._optics = optics
        self._order = order
        self._fixed = simulation.fixed_dipole_share
        self._dark = simulation.dark_state_ratio
        # A dipole at θ to the polarisation absorbs as cos²θ for each photon; cos θ is uniform.
        cosines, shares = np.polynomial.legendre.leggauss(2 * _ORIENTATIONS)
        self._couplings = (2 * order + 1) * cosines[_ORIENTATIONS:] ** (2 * order)
        self._shares = shares[_ORIENTATIONS:]

    def __call__(self, drive: Array) -> Array:
        excited = self._one_kind(drive)
        if self._fixed:
            kinds = zip(self._couplings.tolist(), self._shares.tolist(), strict=True)
            fixed = sum(share * self._one_kind(coupling * drive) for coupling, share in kinds)
            excited = np.asarray((1 - self._fixed) * excited + self._fixed * fixed)
        return excited

    def _one_kind(self, drive: Array) -> Array:
        """One more photon shelves an excited molecule in a dark state, which drains the rest."""
        excited = self._two_levels(drive)
        if self._dark:
            return np.asarray(excited / (1 + self._dark * drive ** (1 / self._order) * excited))
        return excited

    def _two_levels(self, drive: Array) -> Array:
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
