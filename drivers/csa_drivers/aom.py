"""An acousto-optic modulator or a Pockels cell on an analog output."""

import math
from collections.abc import Iterable

import numpy as np

from csa_scope.arrays import Array
from csa_scope.calibration.power import PowerTable
from csa_scope.errors import LimitError
from csa_scope.hardware.protocols import DeviceContext, DriverOptions


class AnalogAom:
    Options = DriverOptions

    def __init__(self, options: DriverOptions, context: DeviceContext) -> None:
        self._daq = context.daq
        self._off_v = context.rig.aom.off_v
        self._limits = context.rig.limits

    def volts_for(self, powers_mw: Iterable[float], table: PowerTable) -> Array:
        powers = np.fromiter(powers_mw, float)
        for power in powers:
            if not math.isfinite(power) or power <= 0:
                raise LimitError(
                    f"A power must be a positive number of mW, not {power:g}.", about="power"
                )
            if power > self._limits.power_mw:
                raise LimitError(
                    f"{power:.4g} mW is above the rig's limit of {self._limits.power_mw:g} mW "
                    "(limits.power_mw). Ask for less.",
                    about="power",
                )
        volts = table.volts_for(powers)
        self.check(volts)
        return volts

    def ramp(self, top_mw: float, steps: int, table: PowerTable) -> tuple[Array, Array]:
        powers_mw = np.linspace(top_mw / steps, top_mw, steps)
        return powers_mw, self.volts_for(powers_mw, table)

    def check(self, volts: Array) -> None:
        low, high = volts.min(), volts.max()
        least, most = self._limits.aom_min_v, self._limits.aom_v
        if not (low >= least and high <= most):  # written so that NaN fails
            raise LimitError(
                f"An AOM drive of {low if low < least else high:.4g} V is outside "
                f"{least:g} to {most:g} V (limits.{'aom_min_v' if low < least < 0 else 'aom_v'})."
            )

    def set_volts(self, volts: float) -> None:
        self.check(np.array([volts]))
        self._daq.hold_aom(volts)

    def blank(self) -> None:
        self._daq.hold_aom(self._off_v)

    def close(self) -> None:
        """Nothing to release: the DAQ owns the output."""
