"""Rehearsing a plan for any rig on simulated devices."""

import math
import tempfile
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from csa_scope.hardware.registry import device_sections
from csa_scope.hardware.rig import Rig
from csa_scope.hardware.rig_file import RigConfig
from csa_scope.sequencer.calibrating.calibrator import Calibrator
from csa_scope.sequencer.events import Dispatcher, Listener
from csa_scope.sequencer.planning import validity
from csa_scope.sequencer.planning.plan import Plan
from csa_scope.sequencer.planning.route import (
    assumed_start,
    require_reachable,
)
from csa_scope.sequencer.planning.schedule import (
    check_plan,
    dose_mj,
    make_schedule,
    tracking_s,
)
from csa_scope.sequencer.preflight.costs import Pace, added_up
from csa_scope.sequencer.scanning.stacks import StackScanner
from csa_scope.storage.positions import Position
from csa_scope.storage.run.calibrations import CalibrationStore


@dataclass(frozen=True)
class DryRun:
    """What a plan would cost, without the calibrations that come before it."""

    duration_s: float
    dose_mj: float
    dose_j_per_cm2: float
    """The dose spread over the scanned fields."""
    data_bytes: int
    frames: int
    powers_mw: tuple[float, ...]
    pixel_nm: float
    calibrations_needed: tuple[str, ...]
    warnings: tuple[str, ...]


def dry_run(
    plan: Plan | str | Path,
    rig: str | Path | RigConfig,
    *,
    calibrations: str | Path | None = None,
    on_event: Listener | None = None,
) -> DryRun:
    """Run each step's first stack on a simulated copy of the rig, and scale up to the whole plan.

    No real device is opened and nothing is stored.

    Args:
        plan: A `Plan`, a TOML file, or the name of a bundled plan.
        rig: A rig file, the name of a bundled rig, or what `load_rig` returns.
        calibrations: The folder of the rig's calibrations; by default one in `home_folder()`.
        on_event: Called from another thread with each event.
    """
    cost: DryRun = added_up(plan, rig, partial(_rehearse, calibrations, on_event))
    return cost


def _rehearse(
    calibrations: str | Path | None, on_event: Listener | None, plan: Plan, config: RigConfig
) -> tuple[DryRun, Pace]:
    stored = validity.still_valid(config, CalibrationStore(config, calibrations))
    missing = validity.missing_for(config, plan, stored)
    warnings = validity.chores(config, missing)
    with (
        tempfile.TemporaryDirectory() as scratch,
        closing(Rig(simulated_copy(config))) as bench,
        closing(Dispatcher(on_event, bench.stop)) as emit,
    ):
        check_plan(bench, plan, stored, here := assumed_start(config))
        calibrator = Calibrator(bench, CalibrationStore(config, scratch), emit)
        calibrator.set_up(plan)
        calibrator.take("power")
        calibrator.take("dark")
        if "saturation" in missing and not plan.powers_mw:
            stored = stored.replace(saturation=calibrator.take("saturation"))
            if not config.is_simulated:
                warnings.append(
                    "P_sat has not been measured, so the powers and dose are the simulated dye's."
                )
        on_bench = stored.replace(power=calibrator.valid.power, dark=calibrator.valid.dark)
        schedule = make_schedule(bench, plan, on_bench, here)
        check_plan(bench, plan, stored, here)  # with the powers known, against the real table
        route = schedule.route
        require_reachable(config, route)
        before_s = bench.daq.now_s()
        in_place = replace(route, positions=(Position(),))
        plain = plan.replace(tracking=None, trigger=None)
        scanner = StackScanner(bench, replace(schedule, plan=plain, route=in_place), emit)
        scanner.scan(0, lambda frame, entry: None)
        check_s, stack_s = scanner.start_s - before_s, bench.daq.now_s() - scanner.start_s
    stack_s += tracking_s(config, plan, route)
    raster = schedule.raster
    area_cm2 = raster.shape[0] * raster.shape[1] * (raster.pixel_um / 1e4) ** 2
    total_mj = dose_mj(config, plan, raster, route, schedule.powers_mw)
    cost = DryRun(
        duration_s=math.nan,
        dose_mj=total_mj,
        dose_j_per_cm2=total_mj / len(route.positions) / 1e3 / area_cm2,
        data_bytes=schedule.data_bytes,
        frames=route.stacks * plan.frames_per_stack,
        powers_mw=tuple(schedule.powers_mw.tolist()),
        pixel_nm=raster.pixel_um * 1e3,
        calibrations_needed=tuple(missing),
        warnings=(*schedule.warnings, *warnings),
    )
    return cost, Pace(route, check_s, stack_s)


def simulated_copy(config: RigConfig) -> RigConfig:
    """The same optics, scales and limits, with every driver replaced."""
    values = config.model_dump()
    kinds = {"meter", "stage", "focus", *(kind for kind, _, _ in device_sections(config))}
    for kind in kinds - {"aom", "galvos", "detector", "device"}:
        values[kind] = (values[kind] or {}) | {"driver": "simulated", "options": {}}
    for section in values["devices"].values():
        section |= (
            {} if section["driver"] == "simulated" else {"driver": "simulated", "options": {}}
        )
    if config.meter is None:  # the bench's own table is then measured as if by hand
        values["meter"]["placement"], values["power_table"] = "sample", None
    for section in (values["aom"], values["galvos"]):
        section |= {"driver": "analog", "options": {}}
    for section, detector in zip(values["detectors"], config.detectors, strict=True):
        section |= {"driver": "counter" if detector.is_counter else "analog", "options": {}}
    values["limits"]["stage_um"] = None  # its stand-in dye sheet lies far away
    values["calibration"]["dye_sheet_at_um"] = config.calibration.dye_sheet_at_um or (-1e6, 0)
    values["simulation"]["realtime"] = False
    if not config.is_simulated:
        values["calibration"]["autofocus"] = False
        values["calibration"] |= dict.fromkeys(("beads_focus_um", "dye_sheet_focus_um"))
    if not config.is_simulated:  # a made-up sample must not trip the real detectors' limits
        quiet_hz = min(9e7, 3e5 * (config.limits.pmt_mhz or math.inf))
        quiet = {"brightness_hz": quiet_hz, "reference_hz": quiet_hz, "pmt_offset_v": 0}
        quiet["pmt_v_per_mhz"] = (config.limits.pmt_v or 1) / 400
        quiet["pmt_gain_exponent"] = 0
        values["simulation"] = quiet | values["simulation"]
    return RigConfig.parse(values, f"Rig {config.name}")
