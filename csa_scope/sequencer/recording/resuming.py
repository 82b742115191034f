"""Going on with a run that ended early, as it began."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from csa_scope.calibration.records import Calibrations
from csa_scope.errors import InputError
from csa_scope.hardware.rig import Rig
from csa_scope.hardware.rig_file import RigConfig
from csa_scope.sequencer.calibrating.calibrator import Calibrator
from csa_scope.sequencer.planning import validity
from csa_scope.sequencer.planning.plan import Plan
from csa_scope.sequencer.planning.rasters import pixel_nm_of
from csa_scope.sequencer.planning.route import Route, require_drives, require_reachable
from csa_scope.sequencer.planning.schedule import (
    Schedule,
    check_plan,
    data_bytes,
    make_schedule,
    reconstructs,
    require_brief_stays,
)
from csa_scope.sequencer.scanning.stacks import StackScanner
from csa_scope.storage.files import STEPS
from csa_scope.storage.positions import Position
from csa_scope.storage.run.info import Resumption, RunInfo
from csa_scope.storage.run.leftovers import require_whole
from csa_scope.storage.run.reader import Run
from csa_scope.storage.run.steps import SteppedRun

_MUST_MATCH = {"name": True, "optics": True, "detectors": True, "galvos": {"um_per_v", "field_um"}}


def require_resumable(config: RigConfig, run: Run | SteppedRun) -> None:
    """Refuse a run that is finished, damaged, or from another rig."""
    if run.status in ("running", "complete"):
        raise InputError(f"{run.path} is {run.status}, so there is nothing to resume.")
    if run.info.plan is None:
        raise InputError(
            f"A script chose the steps of {run.path}, so it cannot be resumed as a whole. An "
            f"unfinished step can, by its folder in {run.path / STEPS}."
        )
    for step in run.steps:
        own = step.info.rig
        tuned = config.with_wavelength(own.optics.wavelength_nm) if config.laser else config
        then, now = (each.model_dump(include=_MUST_MATCH) for each in (own, tuned))  # type: ignore[arg-type]
        changed = [key for key in now if now[key] != then[key]]
        if changed := changed + ["daq"] * (own.is_simulated != config.is_simulated):
            raise InputError(
                f"{run.path} was recorded on the rig '{own.name}', and this one differs in its "
                f"{', '.join(changed)}. Resume it with that rig's file."
            )
        if step.status != "complete":
            require_whole(step)


def as_set_up(plan: Plan, info: RunInfo) -> Plan:
    """Name the wavelength and the gain that a run began with, so that they can be set again."""
    gain_v = info.rig.gain.volts if info.rig.gain else None
    return plan.replace(wavelength_nm=info.rig.optics.wavelength_nm, gain_v=gain_v)


def schedule_for_rest(rig: Rig, run: Run, calibrator: Calibrator) -> Schedule:
    """The run's own powers and positions, with today's power table, dark level and limits."""
    info = run.info
    config = rig.config.with_wavelength(info.rig.optics.wavelength_nm)
    plan = Plan.parse(info.plan, f"The plan of {run.path}")
    require_drives(config, plan)
    route = Route(plan.times_s, info.positions, info.planes_um, info.power_factors)
    require_reachable(config, route)
    # Its route is settled, and so are the P_sat and the PSF that its results use.
    planes = {"z_plan": {"absolute": [(info.positions[0].z_um or 0) + z for z in info.planes_um]}}
    settled = as_set_up(plan, info).replace(
        alphas=None,
        powers_mw=info.requested_mw[: plan.levels],
        sequence=planes if plan.moves_focus else {},
        reconstruct=False,
        timepoints=1,
        scan=plan.scan.replace(pixel_nm=pixel_nm_of(config, plan.scan), zoom=None),
        tracking=plan.tracking and plan.tracking.replace(focus=False),
    )
    raster, _ = check_plan(rig, settled, calibrator.foresee(settled), Position())
    require_brief_stays(rig, plan, raster, route)
    if not np.allclose((raster.pixel_um * 1e3, raster.dwell_us), (info.pixel_nm, info.dwell_us)):
        raise InputError(f"This rig's clock no longer gives the dwell of {run.path}.")
    calibrator.set_up(settled)
    known = calibrator.ensure(validity.needed_by(config, settled))
    schedule = make_schedule(rig, settled, known, Position())
    return replace(
        schedule,
        plan=plan,
        route=route,
        p_sat_mw=info.p_sat_mw,
        reconstruct=reconstructs(config, plan),
        data_bytes=data_bytes(config, plan, raster, route),
    )


def continued(earlier: Run, schedule: Schedule, scanner: StackScanner) -> RunInfo:
    """Set the scanner's clock to the run's, and note the resumption in its description."""
    info, now, known = earlier.info, datetime.now(UTC), schedule.calibrations
    last_s = earlier.entry(earlier.frames_done - 1).time_s if earlier.frames_done else 0.0
    # A simulated rig's clock runs ahead of the wall's.
    elapsed_s = max((now - info.started_at).total_seconds(), last_s)
    scanner.continue_at(min(earlier.stacks_done, info.stacks_planned - 1), elapsed_s)
    for frame in range(earlier.frames_done)[-info.levels * schedule.route.stacks_per_timepoint :]:
        if drift_um := earlier.entry(frame).drift_um:
            scanner.trackers[info.slot(frame)[0]].drift_um[:] = drift_um
    resumption = Resumption(
        at=now,
        first_frame=earlier.stacks_done * info.levels,
        after=f"{earlier.status}: {info.message}" if info.message else earlier.status,
        calibrations=Calibrations(power=known.power, dark=known.dark, phase=known.phase),
    )
    resumptions = (*info.resumptions, resumption)
    return info.replace(
        status="running", message="", ended_at=None, frames_at_end=None, resumptions=resumptions
    )
