"""Measuring the power table, from a meter or from readings that a person types."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from csa_scope.calibration.power import PowerTable
from csa_scope.errors import CalibrationError, InputError
from csa_scope.quantities import read_quantity
from csa_scope.sequencer.calibrating.routines import Routines
from csa_scope.sequencer.scanning.alignment import hold_while

Ask = Callable[[float], float | str]
"""Gets a drive in volts, and returns the power that a person reads: mW, or text with a unit."""
_POINTS, _TYPED_POINTS = 25, 13


class PowerSweep(Routines):
    """Steps the modulator up from its least light, until the power passes the limit or turns."""

    def run(self, ask: Ask | None) -> PowerTable:
        config, metering = self._config, self._rig.guard.power
        read = cache(partial(self._typed_mw, ask) if ask else metering.read_mw)
        if not ask:
            metering.zero()
        low_v = self._null_v(read) if config.aom.kind == "pockels" else config.aom.off_v
        top_v, limit_mw = config.limits.aom_v, config.limits.power_mw
        for _ in range(3):
            volts = np.linspace(low_v, top_v, _TYPED_POINTS if ask else _POINTS)
            powers: list[float] = []
            for drive_v in volts.tolist():
                powers.append(read(drive_v))
                self._progress(len(powers) / volts.size)
                self._show(np.array([volts[: len(powers)], powers]))
                if len(powers) == 6 and max(powers) < 1e-3 * limit_mw and not config.has_pick_off:
                    raise CalibrationError(
                        "The meter sees no light, so the sweep was stopped to spare the sample. "
                        "Check that the laser is on and the head is under the objective."
                    )
                turned = max(powers) > 0.02 * limit_mw and powers[-1] < 0.9 * max(powers)
                if turned or powers[-1] > limit_mw:
                    break
            if len(powers) >= 0.4 * volts.size:
                break
            top_v = volts[max(len(powers) - 1, 1)]  # a strong laser: look again, more finely
        table = PowerTable.from_sweep(volts[: len(powers)], powers)
        if table.powers_mw[-1] < config.ramp_top_mw:
            self.warnings.append(f"The rig delivers at most {table.powers_mw[-1]:.3g} mW.")
        if table.powers_mw[0] > config.low_power_mw:
            self.warnings.append(f"The least light is {table.powers_mw[0]:.3g} mW.")
        if config.has_pick_off and not config.meter_ratio[1]:
            self.warnings.append(
                f"The pick-off's ratio at {config.optics.wavelength_nm:g} nm is assumed to be "
                f"{config.meter_ratio[0]:g}. Measure it, and add it to meter.ratios."
            )
        return table

    def _null_v(self, read: Callable[[float], float]) -> float:
        """Walk downhill from `aom.off_v`, and fit a parabola to the three darkest steps."""
        limits, off_v = self._config.limits, self._config.aom.off_v
        steps = np.arange(-_POINTS, _POINTS + 1) * (limits.aom_v - limits.aom_min_v) / _POINTS
        volts = np.unique(np.clip(off_v + steps, limits.aom_min_v, limits.aom_v)).tolist()
        at, before = volts.index(off_v), -1
        while at != before:
            around = [n for n in (at, at - 1, at + 1) if 0 <= n < len(volts)]
            before, at = at, min(around, key=lambda n: read(volts[n]))
        if at == 0:
            self.warnings.append(
                f"The Pockels cell is darkest at the lowest drive, {volts[0]:g} V. Its null may "
                "lie below that. Change its bias, or limits.aom_min_v."
            )
        if len(three := volts[max(at - 1, 0) : at + 2]) < 3:
            return float(volts[at])
        a, b, _ = np.polyfit(three, list(map(read, three)), 2)
        return float(np.clip(-b / (2 * a), three[0], three[2]) if a > 0 else volts[at])

    def _typed_mw(self, ask: Ask, drive_v: float) -> float:
        typed = hold_while(self._rig, drive_v, partial(ask, drive_v), self._config.limits.align_s)
        try:
            return read_quantity(str(typed), "mW")
        except InputError as error:
            raise InputError(f"The reading at {drive_v:.4g} V cannot be used: {error}.") from None
