"""Scanning the stacks of a schedule, wherever their frames may go."""

import logging
from collections.abc import Callable
from datetime import UTC, datetime
from importlib.metadata import version

import numpy as np

from csa_scope.calibration.dark import DarkLevel
from csa_scope.calibration.phase import line_offset_px
from csa_scope.errors import CalibrationError, Cancelled
from csa_scope.hardware.rig import Rig
from csa_scope.scan.pixels import HARMONICS, Frame
from csa_scope.sequencer.events import Listener, Planned, Preview, Progress
from csa_scope.sequencer.planning import rasters
from csa_scope.sequencer.planning.schedule import Schedule, channels_of
from csa_scope.sequencer.scanning import measure
from csa_scope.sequencer.scanning.stage import go_to
from csa_scope.storage.positions import Position
from csa_scope.storage.run.info import FrameEntry, RunInfo

POWER_CHECK_INTERVAL_S = 120.0
"""An AOM and a detector's offset drift over minutes, so both are measured again this often."""
_log = logging.getLogger(__name__)


class StackScanner:
    """Scans a schedule's stacks. It measures the levels first; `start_s` follows that."""

    def __init__(self, rig: Rig, schedule: Schedule, emit: Listener) -> None:
        self._rig = rig
        self._schedule = schedule
        self._emit = emit
        self._raster = schedule.raster
        assert schedule.calibrations.dark is not None
        self._dark = schedule.calibrations.dark.value.offsets
        self._position: int | None = None
        self._delay_s = 0.0
        rig.monitor.p_sat_mw = schedule.p_sat_mw
        _log.info("Levels: %s mW", ", ".join(f"{mw:.4g}" for mw in schedule.powers_mw))
        emit(Planned(tuple(schedule.powers_mw.tolist())))
        self._measure_levels()
        self.start_s = self._measured_at_s

    def continue_at(self, stack: int, elapsed_s: float) -> None:
        """Go on with a run that began this long ago. Its later time points keep their intervals."""
        route = self._schedule.route
        self.start_s -= elapsed_s
        self._delay_s = max(0, elapsed_s - route.times_s[stack // route.stacks_per_timepoint])

    def _measure_levels(self) -> None:
        rig, schedule = self._rig, self._schedule
        self.measured_mw: list[float] = []
        if rig.config.has_pick_off:
            measure.zero_meter(rig)
            powers_mw, deepest = schedule.powers_mw.tolist(), max(schedule.route.power_factors)
            powers_mw += [max(powers_mw) * deepest] * (deepest > 1)  # only to check the limit
            for drive_v, mw in zip(
                rig.aom.volts_for(powers_mw, schedule.table), powers_mw, strict=True
            ):
                self.measured_mw.append(measure.checked_power_mw(rig, drive_v, mw))
                self._emit(Progress("Measuring power", len(self.measured_mw), len(powers_mw)))
            del self.measured_mw[len(schedule.powers_mw) :]
        self._measured_at_s = rig.daq.now_s()

    def run_info(self) -> RunInfo:
        schedule, raster, plan = self._schedule, self._schedule.raster, self._schedule.plan
        per_level, route = plan.frames_per_stack // plan.levels, schedule.route
        return RunInfo(
            software=f"csa-scope {version('csa-scope')}",
            status="running",
            started_at=datetime.now(UTC),
            clock_start_s=self.start_s,
            timepoints_planned=len(route.times_s),
            positions=route.positions,
            planes_um=route.planes_um,
            power_factors=route.power_factors,
            shape=raster.shape,
            pixel_nm=round(raster.pixel_um * 1e3, 9),
            dwell_us=raster.dwell_us,
            rotation_deg=raster.rotation_deg,
            requested_mw=schedule.powers_mw.tolist() * per_level,
            measured_mw=tuple(self.measured_mw) * per_level or None,
            harmonics=HARMONICS if plan.mode == "sax" else None,
            p_sat_mw=schedule.p_sat_mw,
            channels=channels_of(self._rig.config, plan, schedule.p_sat_mw),
            volume=plan.volume,
            warnings=schedule.warnings,
            plan=plan.model_dump(mode="json"),
            rig=self._rig.config,
            calibrations=schedule.calibrations,
        )

    def scan(self, stack: int, receive: Callable[[Frame, FrameEntry], None]) -> None:
        """Go to the stack of this number in the dark, once it is due, and scan it."""
        rig, schedule, route = self._rig, self._schedule, self._schedule.route
        visit, plane = divmod(stack, len(route.planes_um))
        timepoint, position = divmod(visit, len(route.positions))
        due_s = self.start_s + self._delay_s + route.times_s[timepoint]
        rig.daq.wait(max(0, due_s - rig.daq.now_s()), rig.stop)
        self._move(position, plane)
        if rig.daq.now_s() - self._measured_at_s > POWER_CHECK_INTERVAL_S:
            self._dark = DarkLevel.from_samples(measure.record_dark(rig)).offsets
            self._measure_levels()
        levels, brightest = schedule.plan.levels, list[Frame]()
        powers_mw = np.array(self.measured_mw or schedule.powers_mw) * route.power_factors[plane]

        def take(frame: Frame, clock_s: float) -> None:
            entry = FrameEntry(
                time_s=clock_s - self.start_s,
                duration_s=self._raster.frame_s,
                power_mw=powers_mw[frame.index % levels],
                dark=self._dark,
                clipped_px=int(frame.clipped.sum()),
                lag_us=1e6 * self._raster.lag_s,
            )
            if frame.index == schedule.powers_mw.argmax():
                brightest.append(frame)
            receive(frame, entry)
            self._emit(Preview("raw", stack, frame.values))

        def progress(done: float) -> None:
            self._emit(Progress("Scanning", stack * levels + done, route.stacks * levels))

        rig.monitor.attenuation = route.power_factors[plane]
        measure.scan_frames(rig, self._raster, schedule.drives_v(rig, plane), take, progress)
        if self._raster.two_way and min(self._raster.shape) >= 32:
            self._follow_phase(brightest[0])

    def _move(self, position: int, plane: int) -> None:
        rig, route = self._rig, self._schedule.route
        place = route.positions[position]
        if position != self._position:
            go_to(rig, place.replace(z_um=None))
            self._position = position
        if rig.stop.is_set():
            raise Cancelled("Cancelled.")
        if place.z_um is not None:
            go_to(rig, Position(z_um=place.z_um + route.planes_um[plane]))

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
            self._raster = rasters.make_raster(self._rig, scan, lag_us, 1, raster.interleaved)
