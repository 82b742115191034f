"""Scanning the stacks of a schedule, wherever their frames may go."""

from collections.abc import Callable
from datetime import UTC, datetime
from importlib.metadata import version

from csa_scope.calibration.phase import line_offset_px
from csa_scope.errors import CalibrationError
from csa_scope.hardware.rig import Rig
from csa_scope.scan.pixels import HARMONICS, Frame
from csa_scope.sequencer import measure
from csa_scope.sequencer.events import Listener, Preview, Progress
from csa_scope.sequencer.schedule import Schedule
from csa_scope.storage.run import FrameEntry, RunInfo

POWER_CHECK_INTERVAL_S = 120.0
"""An AOM drifts by a few percent over minutes, so the levels are measured again this often."""


class StackScanner:
    """Measures the levels when it is made; `start_s` is the rig's clock just after that."""

    def __init__(self, rig: Rig, schedule: Schedule, emit: Listener) -> None:
        self._rig = rig
        self._schedule = schedule
        self._emit = emit
        self._raster = schedule.raster
        self._measure_levels()
        self.start_s = self._measured_at_s

    def _measure_levels(self) -> None:
        rig, schedule = self._rig, self._schedule
        self.measured_mw: list[float] = []
        if rig.config.has_pick_off:
            measure.zero_meter(rig)
            for drive_v, power_mw in zip(schedule.drives_v, schedule.powers_mw, strict=True):
                self.measured_mw.append(measure.checked_power_mw(rig, drive_v, power_mw))
                self._emit(
                    Progress("Measuring power", len(self.measured_mw), len(schedule.drives_v))
                )
        self._measured_at_s = rig.daq.now_s()

    def run_info(self) -> RunInfo:
        schedule, raster, plan = self._schedule, self._schedule.raster, self._schedule.plan
        per_level = plan.frames_per_stack // plan.levels
        return RunInfo(
            software=f"csa-scope {version('csa-scope')}",
            status="running",
            started_at=datetime.now(UTC),
            clock_start_s=self.start_s,
            timepoints_planned=plan.timepoints,
            shape=raster.shape,
            pixel_nm=round(raster.pixel_um * 1e3, 9),
            dwell_us=raster.dwell_us,
            rotation_deg=raster.rotation_deg,
            requested_mw=schedule.powers_mw.tolist() * per_level,
            measured_mw=tuple(self.measured_mw) * per_level or None,
            harmonics=None if schedule.modulation_v is None else HARMONICS,
            p_sat_mw=schedule.p_sat_mw,
            warnings=schedule.warnings,
            plan=plan.model_dump(mode="json"),
            rig=self._rig.config,
            calibrations=schedule.calibrations,
        )

    def scan(self, timepoint: int, receive: Callable[[Frame, FrameEntry], None]) -> None:
        """Wait in the dark until the stack is due, then scan it."""
        rig, schedule = self._rig, self._schedule
        levels, plan = len(schedule.drives_v), schedule.plan
        rig.daq.wait(max(0, self.start_s + timepoint * plan.interval_s - rig.daq.now_s()), rig.stop)
        if rig.daq.now_s() - self._measured_at_s > POWER_CHECK_INTERVAL_S:
            self._measure_levels()

        brightest: list[Frame] = []

        def take(frame: Frame, clock_s: float) -> None:
            entry = FrameEntry(
                time_s=clock_s - self.start_s,
                duration_s=self._raster.frame_s,
                power_mw=(self.measured_mw or schedule.powers_mw)[frame.index % levels],
                clipped_px=int(frame.clipped.sum()),
                lag_us=1e6 * self._raster.lag_s,
            )
            if frame.index == schedule.powers_mw.argmax():
                brightest.append(frame)
            receive(frame, entry)
            self._emit(Preview("raw", timepoint, frame.values))

        def progress(done: float) -> None:
            self._emit(Progress("Scanning", timepoint * levels + done, plan.timepoints * levels))

        drives_v = (
            schedule.drives_v.tolist() if schedule.modulation_v is None else [schedule.modulation_v]
        )
        measure.scan_frames(rig, self._raster, drives_v, take, progress)
        if self._raster.two_way and min(self._raster.shape) >= 32:
            self._follow_phase(brightest[0])

    def _follow_phase(self, frame: Frame) -> None:
        """Correct the next stack's lag by the offset between this one's two directions."""
        raster = self._raster
        first = max(0, raster.shape[0] // 4 * 2 - 128) // 2 * 2
        try:
            offset_px = line_offset_px(frame.values[0, first : first + 256])
        except CalibrationError:  # a featureless field says nothing, so the lag stays
            return
        if raster.interleaved > 1 and frame.index % 2:  # its even rows ran from right to left
            offset_px = -offset_px
        lag_us = 1e6 * raster.lag_s + offset_px / 2 * raster.dwell_us
        if abs(offset_px) >= 0.1 and 0.5 < lag_us / (1e6 * self._schedule.raster.lag_s) < 2:
            scan = self._schedule.plan.scan
            self._raster = measure.make_raster(self._rig, scan, lag_us, 1, raster.interleaved)
