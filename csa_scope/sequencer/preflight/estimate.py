"""What a plan will cost, by arithmetic alone."""

import math
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from csa_scope.hardware.rig import Rig
from csa_scope.hardware.rig_file import RigConfig
from csa_scope.reconstruction.inputs.stack import law_of
from csa_scope.sequencer.planning import schedule, validity
from csa_scope.sequencer.planning.plan import PAPER_ALPHAS, Plan
from csa_scope.sequencer.planning.route import assumed_start, require_reachable
from csa_scope.sequencer.preflight.costs import Pace, added_up
from csa_scope.sequencer.preflight.dry_run import simulated_copy
from csa_scope.storage.run.calibrations import CalibrationStore


@dataclass(frozen=True)
class Estimate:
    """A plan's costs, without its calibrations. What needs an unmeasured P_sat is None."""

    duration_s: float
    stacks: int
    stack_s: float
    dose_mj: float | None
    data_bytes: int
    powers_mw: tuple[float, ...] | None
    alphas: tuple[float, ...] | None
    pixel_nm: float
    field_um: tuple[float, float]
    """Width and height."""
    reconstructs: bool
    calibrations_needed: tuple[str, ...]
    warnings: tuple[str, ...]


def estimate(
    plan: Plan | str | Path, rig: str | Path | RigConfig, *, calibrations: str | Path | None = None
) -> Estimate:
    """Check a plan against the rig's limits and add up its costs, in a few hundredths of a second.

    It opens no real device. `dry_run` takes longer, and plays every sample of a stack.

    Args:
        plan: A `Plan`, a TOML file, or the name of a bundled plan.
        rig: A rig file, the name of a bundled rig, or what `load_rig` returns.
        calibrations: The folder of the rig's calibrations; by default one in `home_folder()`.
    """
    cost: Estimate = added_up(plan, rig, partial(_estimate, calibrations))
    return cost


def _estimate(
    calibrations: str | Path | None, plan: Plan, config: RigConfig
) -> tuple[Estimate, Pace]:
    known = validity.still_valid(config, CalibrationStore(config, calibrations))
    missing = validity.missing_for(config, plan, known)
    powers_mw = schedule.powers_mw_of(config, plan, known)
    with closing(Rig(simulated_copy(config).replace(simulation={}))) as bench:
        raster, route = schedule.check_plan(bench, plan, known, assumed_start(config))
    require_reachable(config, route)
    p_sat_mw = plan.p_sat_mw or (known.saturation.value.p_sat_mw if known.saturation else None)
    alphas = None if plan.powers_mw else plan.alphas or PAPER_ALPHAS
    if plan.powers_mw and p_sat_mw:
        alphas = tuple(law_of(config.optics).alphas(plan.powers_mw, p_sat_mw).tolist())
    passes = math.ceil(plan.levels / raster.interleaved) * plan.average
    stack_s = passes * raster.frame_s + config.shutter.opening_ms / 1e3
    stack_s += schedule.tracking_s(config, plan, route)
    # Zeroing the meter takes 7/3 of its settling time, and each reading at least 4/3.
    readings = plan.levels + (plan.depth is not None)
    check_s = config.meter.settle_s * (7 + 4 * readings) / 3 if config.meter else 0.0
    cost = Estimate(
        duration_s=math.nan,
        stacks=route.stacks,
        stack_s=stack_s,
        dose_mj=None
        if powers_mw is None
        else schedule.dose_mj(config, plan, raster, route, powers_mw),
        data_bytes=schedule.data_bytes(config, plan, raster, route),
        powers_mw=None if powers_mw is None else tuple(np.asarray(powers_mw).tolist()),
        alphas=alphas,
        pixel_nm=raster.pixel_um * 1e3,
        field_um=(raster.shape[1] * raster.pixel_um, raster.shape[0] * raster.pixel_um),
        reconstructs=schedule.reconstructs(config, plan),
        calibrations_needed=tuple(missing),
        warnings=(*schedule.plan_warnings(config, plan, raster), *validity.chores(config, missing)),
    )
    return cost, Pace(route, check_s * config.has_pick_off, stack_s)
