"""A plan made concrete for one rig: its raster, drives and costs."""

from dataclasses import dataclass

import numpy as np

from csa_scope.arrays import Array
from csa_scope.calibration.records import Calibrations
from csa_scope.errors import LimitError
from csa_scope.hardware.rig import Rig
from csa_scope.reconstruction.checks import sampling_warnings
from csa_scope.reconstruction.stack import ideal_psf, law_of
from csa_scope.scan.pixels import HARMONICS, modulation_phases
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
    detectors: int
    reconstruct: bool
    warnings: tuple[str, ...]

    @property
    def frames_per_level(self) -> int:
        return 1 if self.modulation_v is None else len(HARMONICS)

    @property
    def frames_per_stack(self) -> int:
        return len(self.powers_mw) * self.frames_per_level

    @property
    def dose_mj(self) -> float:
        mean = 1 if self.modulation_v is None else 0.5
        return mean * float(self.powers_mw.sum()) * self.raster.lit_s * self.plan.timepoints

    @property
    def data_bytes(self) -> int:
        """Raw frames and results, both float32."""
        images = self.frames_per_stack * self.detectors + self.reconstruct
        return 4 * images * self.raster.shape[0] * self.raster.shape[1] * self.plan.timepoints


def check_plan(rig: Rig, plan: Plan, known: Calibrations) -> Raster:
    """Every check that needs no further calibration, so that nothing moves for a bad plan."""
    _powers_mw(rig, plan, _p_sat_mw(plan, known))
    levels = len(plan.powers_mw or plan.alphas or PAPER_ALPHAS)
    frames = levels * (1 if plan.interval_s else plan.timepoints)
    lag_us = known.phase.value.lag_us if known.phase else None
    raster = make_raster(rig, plan.scan, lag_us, frames, levels if plan.order == "lines" else 1)
    if plan.mode == "sax":
        # Eight samples a cycle keep harmonics apart; the rest keeps the phase lag unambiguous.
        least_us = max(8e6 / rig.config.daq.sample_rate_hz, 4 * rig.response_us)
        if raster.samples_per_pixel < 8 or raster.dwell_us < 4 * rig.response_us:
            raise LimitError(f"SAX on this rig needs a dwell of at least {least_us:.3g} µs.")
    return raster


def make_schedule(rig: Rig, plan: Plan, known: Calibrations) -> Schedule:
    raster = check_plan(rig, plan, known)
    used = Calibrations(
        **{kind: known.get(kind) for kind in {*needed_by(rig.config, plan), "phase", "linearity"}}
    )
    p_sat_mw = _p_sat_mw(plan, known)
    powers_mw = _powers_mw(rig, plan, p_sat_mw)
    assert powers_mw is not None
    assert used.power is not None
    pixel_nm, psf = raster.pixel_um * 1e3, ideal_psf(rig.config.optics)
    large_enough = min(raster.shape) >= max(16, 2 * psf.fwhm_nm / pixel_nm)
    warnings = []
    if abs(raster.dwell_us / plan.scan.dwell_us - 1) > 1e-3:
        warnings.append(f"The nearest dwell on the DAQ's clock is {raster.dwell_us:.4g} µs.")
    if plan.reconstruct and not large_enough:
        warnings.append("The field is too small to reconstruct, so only raw frames are recorded.")
    elif plan.reconstruct:
        warnings += sampling_warnings(psf.sample(pixel_nm, 16)[None], pixel_nm)
    table, modulation_v = used.power.value, None
    if plan.mode == "sax":
        swing_mw = powers_mw * (1 + np.cos(modulation_phases(raster.samples_per_pixel))) / 2
        # The trough is as dark as the AOM gets.
        modulation_v = rig.aom.volts_for(np.maximum(swing_mw, table.powers_mw[0]), table)
    return Schedule(
        plan,
        raster,
        used,
        p_sat_mw,
        powers_mw,
        rig.aom.volts_for(powers_mw, table),
        modulation_v,
        len(rig.detectors),
        plan.reconstruct and large_enough,
        tuple(warnings),
    )


def _p_sat_mw(plan: Plan, known: Calibrations) -> float | None:
    if known.saturation and not plan.p_sat_mw and (plan.reconstruct or not plan.powers_mw):
        return known.saturation.value.p_sat_mw
    return plan.p_sat_mw


def _powers_mw(rig: Rig, plan: Plan, p_sat_mw: float | None) -> Array | None:
    """The levels in mW, if they can be known yet."""
    alphas = plan.alphas or PAPER_ALPHAS
    if plan.powers_mw:
        powers_mw, why = np.array(plan.powers_mw), ""
    elif p_sat_mw:
        powers_mw = law_of(rig.config.optics).powers_mw(alphas, p_sat_mw)
        why = f" (α = {max(alphas):g} with P_sat = {p_sat_mw:.3g} mW)"
    else:
        return None
    if powers_mw.max() > (limit := rig.config.limits.power_mw):
        raise LimitError(
            f"The plan asks for {powers_mw.max():.4g} mW{why}, above the rig's limit of "
            f"{limit:g} mW (limits.power_mw). Lower the top level."
        )
    return powers_mw
