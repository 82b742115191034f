"""Reading the power meter, and confirming the power before the shutter opens."""

import logging
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from csa_scope.calibration.power import PowerTable
from csa_scope.errors import CalibrationError, DeviceError, LimitError
from csa_scope.hardware.monitor import Monitor
from csa_scope.hardware.protocols import Daq, PowerMeter
from csa_scope.hardware.rig_file import MeterSection, RigConfig

if TYPE_CHECKING:
    from csa_scope.hardware.guard import BeamGuard

COVERS_S = 300.0
"""How long a reading covers its own operation. A run reads again sooner, between its stacks."""
COVERS_NEXT_S = 60.0
"""How long it covers a new operation, before which somebody may have changed the laser."""
_log = logging.getLogger(__name__)


class _Reading(NamedTuple):
    time_s: float
    drive_v: float
    table: PowerTable | None


class Metering:
    """Reads the meter in mW at the sample, and keeps the readings that confirmed the table."""

    def __init__(
        self,
        meter: PowerMeter | None,
        guard: "BeamGuard",
        daq: Daq,
        monitor: Monitor,
    ) -> None:
        self._meter, self._guard = meter, guard
        self._daq, self._monitor = daq, monitor
        self._confirmed: list[_Reading] = []

    @property
    def _config(self) -> RigConfig:
        return self._monitor.config

    def zero(self) -> None:
        """Take the reading with the AOM off as zero, unless it is a Pockels cell's leak."""
        if self._config.aom.kind == "pockels" and self._config.has_pick_off:
            return
        meter, section = self._head()
        self._settled_mw()
        self._guard.wait(section.settle_s)
        meter.zero()

    def read_mw(self, drive_v: float) -> float:
        """Read the power at this drive. A pick-off needs no open shutter for it."""
        with self._guard.steady(drive_v, open_shutter=not self._config.has_pick_off):
            return self._settled_mw()

    def checked_mw(self, drive_v: float) -> float:
        """Read the power, and refuse to go on if it passes the limit or belies the power table."""
        self.forget(COVERS_S)
        earlier, self._confirmed = self._confirmed, []  # a failure voids them all
        try:
            power_mw = self._checked_once_mw(drive_v)
        except (CalibrationError, LimitError):  # zeroing is slow, so it waits for a doubt
            self.zero()
            power_mw = self._checked_once_mw(drive_v)
        self._confirmed = [*earlier, _Reading(self._daq.now_s(), drive_v, self._monitor.table)]
        return power_mw

    def confirm(self, drive_v: float) -> None:
        """Check this drive on the pick-off, unless one at least as high was checked recently."""
        if not self._config.has_pick_off or drive_v == self._monitor.off_v:
            return
        self.forget(COVERS_S)
        table = self._monitor.table
        if not any(r.drive_v >= drive_v and r.table == table for r in self._confirmed):
            self.checked_mw(drive_v)

    def allow_alignment(self, drive_v: float) -> None:
        """Refuse a drive past the power limit, by the pick-off or else by the table.

        Aligning changes the table, so the two need not agree.
        """
        if self._config.has_pick_off:
            self._monitor.measured_mw = self.read_mw(drive_v)
            self._require_below_limit(self._monitor.measured_mw, "The meter shows")
        elif power_mw := self._monitor.table_mw(drive_v):
            self._require_below_limit(power_mw, "The power table promises")

    def watch_alignment(self) -> None:
        """Read any meter once, for the user. On a pick-off, the power limit holds."""
        if self._meter:
            self._monitor.measured_mw = power_mw = self._now_mw()
            if self._config.has_pick_off:
                self._require_below_limit(power_mw, "The meter shows")

    def forget(self, older_than_s: float) -> None:
        """Drop the readings that are older than this."""
        since_s = self._daq.now_s() - older_than_s
        self._confirmed = [reading for reading in self._confirmed if reading.time_s >= since_s]

    def _checked_once_mw(self, drive_v: float) -> float:
        power_mw, limit_mw = self.read_mw(drive_v), self._config.limits.power_mw
        table = self._monitor.table
        table_mw = float(table.powers_at(np.array(drive_v))) if table else math.nan
        _log.info("The meter shows %.4g mW for %.4g mW at %.4f V", power_mw, table_mw, drive_v)
        if table and (power_mw <= 0 or abs(power_mw - table_mw) > 0.2 * table_mw + 1e-3 * limit_mw):
            raise CalibrationError(
                f"The meter shows {power_mw:.3g} mW where the power table promises {table_mw:.3g} "
                "mW. Check the laser, then run `calibrate power` again."
            )
        asked = f" for the {table_mw:.4g} mW asked" if table else ""
        self._require_below_limit(power_mw, "The meter shows", asked)
        return power_mw

    def _require_below_limit(self, power_mw: float, source: str, asked: str = "") -> None:
        if not power_mw <= (limit_mw := self._config.limits.power_mw):
            raise LimitError(
                f"{source} {power_mw:.4g} mW{asked}, above the limit of {limit_mw:g} mW "
                "(limits.power_mw). Ask for a little less.",
                about="power",
            )

    def _now_mw(self) -> float:
        meter, (ratio, is_known) = self._head()[0], self._config.meter_ratio
        if not (is_known or hasattr(meter, "set_wavelength") or self._guard.is_aligning):
            raise CalibrationError(
                "The meter cannot correct for the wavelength, and the rig file's meter.ratios do "
                f"not cover {self._config.optics.wavelength_nm:g} nm. Use `align` to compare it "
                "with a meter under the objective, and add that ratio."
            )
        return meter.read_mw() * ratio

    def _head(self) -> tuple[PowerMeter, MeterSection]:
        assert self._meter is not None
        assert self._config.meter is not None
        return self._meter, self._config.meter

    def _settled_mw(self) -> float:
        section, floor_mw = self._head()[1], 2e-4 * self._config.limits.power_mw
        self._guard.wait(section.settle_s)
        previous = self._now_mw()
        for _ in range(30):
            self._guard.wait(section.settle_s / 3)
            power = self._now_mw()
            if abs(power - previous) <= 0.005 * abs(power) + floor_mw:
                return power
            previous = power
        raise DeviceError(
            f"The power meter did not settle in {11 * section.settle_s:.3g} s. Check that the "
            "laser is stable, or raise meter.settle_s."
        )
