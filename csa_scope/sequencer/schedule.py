"""A plan made concrete for one rig: its raster, drives and costs."""

from dataclasses import dataclass

import numpy as np

from csa_scope.arrays import Array
from csa_scope.calibration.records import Calibrations
from csa_scope.errors import LimitError
from csa_scope.hardware.rig import Rig
from csa_scope.hardware.rig_file import RigConfig
from csa_scope.reconstruction.checks import sampling_warnings
from csa_scope.reconstruction.stack import ideal_psf, law_of
from csa_scope.scan.pixels import modulation_phases
from csa_scope.scan.raster import Raster
from csa_scope.sequencer.measure import make_raster
from csa_scope.sequencer.plan import PAPER_ALPHAS, Plan
from csa_scope.sequencer.validity import needed_by


@dataclass(frozen=True)
class Schedule:
    plan: Plan
    raster: Raster
    calibrations: Calibrations
    """Only those that the plan relies on."""
    p_sat_mw: float | None
    powers_mw: Array
    drives_v: Array
    modulation_v: Array | None
    """For SAX: the drive at each sample of a pixel."""
    reconstruct: bool
    dose_mj: float
    data_bytes: int
    warnings: tuple[str, ...]


def check_plan(rig: Rig, plan: Plan, known: Calibrations) -> Raster:
    """Every check that needs no further calibration, so that nothing moves for a bad plan."""
    powers_mw_of(rig.config, plan, known)
    frames = plan.levels * (1 if plan.interval_s else plan.timepoints)
    lag_us = known.phase.value.lag_us if known.phase else None
    interleaved = plan.levels if plan.order == "lines" else 1
    raster = make_raster(rig, plan.scan, lag_us, frames, interleaved)
    if plan.mode == "sax":
        # Eight samples a cycle keep harmonics apart; the rest keeps the phase lag unambiguous.
        least_us = max(8e6 / rig.config.daq.sample_rate_hz, 4 * rig.response_us)
        if raster.samples_per_pixel < 8 or raster.dwell_us < 4 * rig.response_us:
            raise LimitError(
                f"SAX on this rig needs a dwell of at least {least_us:.3g} µs.", about="dwell"
            )
    return raster


def make_schedule(rig: Rig, plan: Plan, known: Calibrations) -> Schedule:
    config, raster = rig.config, check_plan(rig, plan, known)
    used = Calibrations(
        **{kind: known.get(kind) for kind in {*needed_by(config, plan), "phase", "linearity"}}
    )
    powers_mw = powers_mw_of(config, plan, known)
    assert powers_mw is not None
    assert used.power is not None
    table, modulation_v = used.power.value, None
    if plan.mode == "sax":
        swing_mw = powers_mw * (1 + np.cos(modulation_phases(raster.samples_per_pixel))) / 2
        # The trough is as dark as the AOM gets.
        modulation_v = rig.aom.volts_for(np.maximum(swing_mw, table.powers_mw[0]), table)
    return Schedule(
        plan,
        raster,
        used,
        _p_sat_mw(plan, known),
        powers_mw,
        rig.aom.volts_for(powers_mw, table),
        modulation_v,
        reconstructs(config, plan, raster),
        dose_mj(plan, raster, powers_mw),
        data_bytes(config, plan, raster),
        tuple(plan_warnings(config, plan, raster)),
    )


def reconstructs(config: RigConfig, plan: Plan, raster: Raster) -> bool:
    width_px = ideal_psf(config.optics).fwhm_nm / 1e3 / raster.pixel_um
    return plan.reconstruct and min(raster.shape) >= max(16, 2 * width_px)


def dose_mj(plan: Plan, raster: Raster, powers_mw: Array) -> float:
    mean = 0.5 if plan.mode == "sax" else 1
    return mean * float(powers_mw.sum()) * raster.lit_s * plan.timepoints


def data_bytes(config: RigConfig, plan: Plan, raster: Raster) -> int:
    """Raw frames and results, both float32."""
    images = plan.frames_per_stack * len(config.detectors) + reconstructs(config, plan, raster)
    return 4 * images * raster.shape[0] * raster.shape[1] * plan.timepoints


def plan_warnings(config: RigConfig, plan: Plan, raster: Raster) -> list[str]:
    warnings, pixel_nm = [], raster.pixel_um * 1e3
    if abs(raster.dwell_us / plan.scan.dwell_us - 1) > 1e-3:
        warnings.append(f"The nearest dwell on the DAQ's clock is {raster.dwell_us:.4g} µs.")
    if reconstructs(config, plan, raster):
        psf = ideal_psf(config.optics).sample(pixel_nm, 16)
        warnings += sampling_warnings(psf[None], pixel_nm)
    elif plan.reconstruct:
        warnings.append("The field is too small to reconstruct, so only raw frames are recorded.")
    return warnings


def interval_warnings(plan: Plan, stack_s: float) -> list[str]:
    if 0 < plan.interval_s < stack_s:
        return [f"A stack takes {stack_s:.3g} s, longer than the plan's interval."]
    return []


def powers_mw_of(config: RigConfig, plan: Plan, known: Calibrations) -> Array | None:
    """The levels in mW, if they can be known yet."""
    alphas, p_sat_mw = plan.alphas or PAPER_ALPHAS, _p_sat_mw(plan, known)
    if plan.powers_mw:
        powers_mw, why = np.array(plan.powers_mw), ""
    elif p_sat_mw:
        powers_mw = law_of(config.optics).powers_mw(alphas, p_sat_mw)
        why = f" (α = {max(alphas):g} with P_sat = {p_sat_mw:.3g} mW)"
    else:
        return None
    if powers_mw.max() > (limit := config.limits.power_mw):
        raise LimitError(
            f"The plan asks for {powers_mw.max():.4g} mW{why}, above the rig's limit of "
            f"{limit:g} mW (limits.power_mw). Lower the top level.",
            about="power",
        )
    return powers_mw


def _p_sat_mw(plan: Plan, known: Calibrations) -> float | None:
    if known.saturation and not plan.p_sat_mw and (plan.reconstruct or not plan.powers_mw):
        return known.saturation.value.p_sat_mw
    return plan.p_sat_mw
