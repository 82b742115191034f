"""Scanning the stacks of a schedule, wherever their frames may go."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from importlib.metadata import version

import numpy as np

from csa_scope.calibration.dark import DarkLevel
from csa_scope.calibration.phase import line_offset_px
from csa_scope.errors import CalibrationError, Cancelled, DeviceError
from csa_scope.hardware.rig import Rig
from csa_scope.scan.pixels import HARMONICS, Frame, FrameMean
from csa_scope.sequencer.events import Listener, Notice, Planned, Preview, Progress, Waiting
from csa_scope.sequencer.planning import rasters
from csa_scope.sequencer.planning.schedule import Schedule, channels_of, foresee_dose
from csa_scope.sequencer.scanning import measure
from csa_scope.sequencer.scanning.stage import go_to
from csa_scope.sequencer.scanning.tracking import Tracker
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
        self._stage_um = rig.monitor.stage_um
        self._delay_s = 0.0
        self._awaits_trigger = schedule.plan.trigger is not None
        self.warn: Callable[[str], None] = lambda text: emit(Notice(text))
        places = schedule.route.positions if schedule.plan.tracking else ()
        self.trackers = [Tracker(rig, schedule, place, self._warn) for place in places]
        rig.monitor.p_sat_mw = schedule.p_sat_mw
        _log.info("Levels: %s mW", ", ".join(f"{mw:.4g}" for mw in schedule.powers_mw))
        emit(Planned(tuple(schedule.powers_mw.tolist())))
        self._measure_levels()
        self.start_s = self._measured_at_s

    def continue_at(self, stack: int, elapsed_s: float) -> None:
        """Go on with a run that began this long ago. Its later time points keep their intervals."""
        schedule, route = self._schedule, self._schedule.route
        timepoint = stack // route.stacks_per_timepoint
        whole_timepoints = route.times_s[math.ceil(stack / route.stacks_per_timepoint) :]
        rest = replace(route, times_s=whole_timepoints)
        foresee_dose(self._rig, schedule.plan, schedule.raster, rest, schedule.powers_mw)
        self.start_s -= elapsed_s
        self._delay_s = max(0, elapsed_s - route.times_s[timepoint])

    def _warn(self, text: str) -> None:
        self.warn(text)

    def _measure_levels(self) -> None:
        rig, schedule = self._rig, self._schedule
        self.measured_mw: list[float] = []
        if rig.config.has_pick_off:
            rig.guard.power.zero()
            powers_mw, deepest = schedule.powers_mw.tolist(), max(schedule.route.power_factors)
            powers_mw += [max(powers_mw) * deepest] * (deepest > 1)  # only to check the limit
            for drive_v in rig.aom.volts_for(powers_mw, schedule.table):
                self.measured_mw.append(rig.guard.power.checked_mw(drive_v))
                self._emit(Progress("Measuring power", len(self.measured_mw), len(powers_mw)))
            del self.measured_mw[len(schedule.powers_mw) :]
        self._measured_at_s = rig.daq.now_s()

    def run_info(self, start: Position | None = None) -> RunInfo:
        schedule, raster, plan = self._schedule, self._schedule.raster, self._schedule.plan
        per_level, route = plan.frames_per_stack // plan.levels, schedule.route
        accessories = self._rig.accessories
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
            start=start,
            devices={name: accessories.state(name) for name in accessories.drivers},
        )

    def scan(self, stack: int, receive: Callable[[Frame, FrameEntry], None]) -> None:
        """Go to the stack of this number in the dark, once it is due, and scan it."""
        rig, schedule, route = self._rig, self._schedule, self._schedule.route
        visit, plane = divmod(stack, len(route.planes_um))
        timepoint, position = divmod(visit, len(route.positions))
        due_s = self.start_s + self._delay_s + route.times_s[timepoint]
        if (wait_s := due_s - rig.daq.now_s()) > 0:
            self._emit(Waiting(wait_s))
            rig.daq.wait(wait_s, rig.stop)
        rig.monitor.p_sat_mw, rig.monitor.top_mw = schedule.p_sat_mw, float(max(schedule.powers_mw))
        drift_um = self._move(position, plane)
        if rig.daq.now_s() - self._measured_at_s > POWER_CHECK_INTERVAL_S:
            self._dark = DarkLevel.from_samples(measure.record_dark(rig)).offsets
            self._measure_levels()
        if self._awaits_trigger and not (position or plane):
            self._await_trigger(route.times_s[timepoint])
        levels, average, brightest = schedule.plan.levels, schedule.plan.average, list[Frame]()
        raster, mean = self._raster, FrameMean(schedule.plan.frames_per_stack, average)
        if drift_um:
            raster = replace(raster, offset_um=tuple(np.add(raster.offset_um, drift_um[:2])))
        repeat_s = (average - 1) * levels / raster.interleaved * raster.frame_s
        powers_mw = np.array(self.measured_mw or schedule.powers_mw) * route.power_factors[plane]

        def take(scanned: Frame, clock_s: float) -> None:
            for frame in mean.add(scanned):
                entry = FrameEntry(
                    time_s=clock_s - repeat_s / 2 - self.start_s,
                    duration_s=raster.frame_s + repeat_s,
                    power_mw=powers_mw[frame.index % levels],
                    dark=self._dark,
                    clipped_px=int(frame.clipped.sum()),
                    lag_us=1e6 * raster.lag_s,
                    drift_um=drift_um,
                )
                if frame.index == schedule.powers_mw.argmax():
                    brightest.append(frame)
                receive(frame, entry)
                self._emit(Preview("raw", stack, frame.values))

        def progress(done: float) -> None:
            self._emit(Progress("Scanning", stack * levels + done / average, route.stacks * levels))

        rig.monitor.attenuation = route.power_factors[plane]
        drives_v = schedule.drives_v(rig, plane)
        measure.scan_frames(rig, raster, drives_v, take, progress, average, average)
        rig.monitor.top_mw = 0.0
        if self._raster.two_way and min(self._raster.shape) >= 32:
            self._follow_phase(brightest[0])

    def _await_trigger(self, planned_s: float) -> None:
        """Wait in the dark. Later time points keep their intervals from the trigger."""
        rig, plan = self._rig, self._schedule.plan
        self._emit(Waiting(plan.trigger_timeout_s, for_trigger=True))
        if not rig.daq.wait_for_trigger(plan.trigger_timeout_s, rig.stop):  # type: ignore[attr-defined]
            raise DeviceError(
                f"No trigger came within {plan.trigger_timeout_s:g} s. Check its cable, or raise "
                "the plan's trigger_timeout_s."
            )
        _log.info("Triggered")
        self._delay_s = rig.daq.now_s() - self.start_s - planned_s
        self._awaits_trigger = plan.trigger == "each"

    def _move(self, position: int, plane: int) -> tuple[float, float, float] | None:
        """Go to a plane of a position. With tracking, returns the drift that is allowed for."""
        rig, route = self._rig, self._schedule.route
        place = route.positions[position]
        if (position, rig.monitor.stage_um) != (self._position, self._stage_um):
            go_to(rig, place.replace(z_um=None))
            self._position, self._stage_um = position, rig.monitor.stage_um
        if rig.stop.is_set():
            raise Cancelled("Cancelled.")
        drift_um = None
        if self.trackers:
            if not plane:
                self.trackers[position].follow()
            x_um, y_um, z_um = self.trackers[position].drift_um.round(4).tolist()
            drift_um = x_um, y_um, z_um
        if place.z_um is not None:
            z_um = place.z_um + route.planes_um[plane] + (drift_um[2] if drift_um else 0)
            go_to(rig, Position(z_um=z_um))
        return drift_um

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
