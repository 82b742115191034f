"""A plan made concrete for one rig: its raster, route, drives and costs."""

import math
from dataclasses import dataclass

import numpy as np

from csa_scope.arrays import Array
from csa_scope.calibration.power import PowerTable
from csa_scope.calibration.records import Calibrations
from csa_scope.errors import InputError, LimitError
from csa_scope.hardware.laser import require_in_range
from csa_scope.hardware.rig import Rig, parked_light
from csa_scope.hardware.rig_file import RigConfig
from csa_scope.reconstruction.inputs.checks import sampling_warnings
from csa_scope.reconstruction.inputs.stack import ideal_psf, law_of
from csa_scope.scan.pixels import modulation_phases
from csa_scope.scan.raster import Raster
from csa_scope.sequencer.planning.plan import PAPER_ALPHAS, Channel, Plan
from csa_scope.sequencer.planning.rasters import (
    CENTRING_FRAMES,
    make_raster,
    pixel_nm_of,
    probe_scan,
    require_brief,
    time_on_spot,
)
from csa_scope.sequencer.planning.route import (
    FOCUS_MOVE_S,
    Route,
    plan_route,
    power_factors,
    require_drives,
)
from csa_scope.sequencer.planning.validity import needed_by
from csa_scope.storage.positions import Position


@dataclass(frozen=True)
class Schedule:
    """A plan as one rig will play it: its raster, route and powers."""

    plan: Plan
    raster: Raster
    route: Route
    calibrations: Calibrations
    """Only those that the plan relies on."""
    p_sat_mw: float | None
    powers_mw: Array
    """At the surface."""
    reconstruct: bool
    data_bytes: int
    warnings: tuple[str, ...]

    @property
    def table(self) -> PowerTable:
        assert self.calibrations.power is not None
        return self.calibrations.power.value

    def drives_v(self, rig: Rig, plane: int) -> list[float | Array]:
        """One for each level; for SAX, one with a value for each sample of a pixel."""
        powers_mw = self.powers_mw * self.route.power_factors[plane]
        if self.plan.mode == "stack":
            return list(rig.aom.volts_for(powers_mw, self.table).tolist())
        swing_mw = powers_mw * (1 + np.cos(modulation_phases(self.raster.samples_per_pixel))) / 2
        # The trough is as dark as the AOM gets.
        return [rig.aom.volts_for(np.maximum(swing_mw, self.table.powers_mw[0]), self.table)]


def check_plan(rig: Rig, plan: Plan, known: Calibrations, here: Position) -> tuple[Raster, Route]:
    """Make every check that needs no further calibration, so that nothing moves for a bad plan."""
    config = rig.config
    require_drives(config, plan)
    rig.accessories.check(plan.devices)
    if rig.laser and plan.wavelength_nm:
        require_in_range(rig.laser, plan.wavelength_nm)
    channels_of(config, plan, None)
    if plan.volume and plan.reconstruct and not config.optics.refractive_index:
        raise InputError("To reconstruct a volume, the rig file needs optics.refractive_index.")
    powers_mw = powers_mw_of(config, plan, known)
    if known.power and powers_mw is not None:
        factors = power_factors(plan)
        rig.aom.volts_for(np.outer((min(factors), max(factors)), powers_mw).flat, known.power.value)
    lag_us = known.phase.value.lag_us if known.phase else None
    interleaved = plan.levels if plan.order == "lines" else 1
    raster = make_raster(rig, plan.scan, lag_us, plan.levels * plan.average, interleaved)
    if plan.trigger and not getattr(rig.daq, "has_trigger", False):
        raise InputError("The plan waits for a trigger, so the rig needs daq.options.trigger.")
    if plan.tracking and plan.tracking.centre:
        reach_um = plan.tracking.max_xy_um * np.array([(-1, -1), (1, 1)])
        for corner_um in (plan.scan.offset_um + reach_um).tolist():
            make_raster(rig, plan.scan.replace(offset_um=corner_um), lag_us)
    if plan.mode == "sax":
        # Eight samples a cycle keep harmonics apart; the rest keeps the phase lag unambiguous.
        least_us = max(8e6 / config.daq.sample_rate_hz, 4 * rig.response_us)
        if raster.samples_per_pixel < 8 or raster.dwell_us < 4 * rig.response_us:
            raise LimitError(
                f"SAX on this rig needs a dwell of at least {least_us:.3g} µs.", about="dwell"
            )
    route = plan_route(config, plan, raster, here)
    require_brief_stays(rig, plan, raster, route)
    if powers_mw is not None:
        foresee_dose(rig, plan, raster, route, powers_mw)
    return raster, route


def foresee_dose(rig: Rig, plan: Plan, raster: Raster, route: Route, powers_mw: Array) -> None:
    """Refuse a route on which a field would pass `limits.field_dose_mj`."""
    each_mj = dose_mj(rig.config, plan, raster, route, powers_mw) / len(route.positions)
    rig.doses.foresee(each_mj, route.places_um)


def require_brief_stays(rig: Rig, plan: Plan, raster: Raster, route: Route) -> None:
    """Add up the light that a small field's stacks put on each spot, as if moves took no time."""
    spot_s, is_parked = time_on_spot(rig, raster)
    if not is_parked:
        return
    exposure, clock_s, planes = parked_light(rig.config), 0.0, len(route.planes_um)
    frames = planes * plan.levels * plan.average
    visit_s = frames / raster.interleaved * raster.frame_s
    for due_s in route.times_s:
        clock_s = max(clock_s, due_s)
        for place in route.positions:
            clock_s += visit_s
            at_um = (place.x_um or 0, place.y_um or 0)
            total_s = exposure.add(at_um, frames * spot_s, clock_s)
            require_brief(rig, total_s, f" within {exposure.window_s:g} s")


def make_schedule(rig: Rig, plan: Plan, known: Calibrations, here: Position) -> Schedule:
    """Turn a plan's levels into powers, with the calibrations that it needs."""
    config, (raster, route) = rig.config, check_plan(rig, plan, known, here)
    used = Calibrations(
        **{kind: known.get(kind) for kind in {*needed_by(config, plan), "phase", "linearity"}}
    )
    powers_mw = powers_mw_of(config, plan, known)
    assert powers_mw is not None
    return Schedule(
        plan,
        raster,
        route,
        used,
        _p_sat_mw(plan, known),
        powers_mw,
        reconstructs(config, plan),
        data_bytes(config, plan, raster, route),
        tuple(plan_warnings(config, plan, raster)),
    )


def channels_of(config: RigConfig, plan: Plan, p_sat_mw: float | None) -> dict[int, float | None]:
    """The channels to reconstruct, from 1, with their P_sat if it is known."""
    names, found = [detector.name for detector in config.detectors], {}
    for channel in plan.channels or [Channel(detector=names[0])]:
        if channel.detector not in names:
            raise InputError(
                f"The rig has no detector '{channel.detector}'. It has: {', '.join(names)}."
            )
        number = names.index(channel.detector) + 1
        distinct = len(set(plan.powers_mw or plan.alphas or PAPER_ALPHAS))
        if number > 1 and plan.reconstruct and not channel.p_sat_mw and distinct < 3:
            raise InputError(
                f"The channel '{channel.detector}' needs its p_sat_mw, or three different levels "
                "to find it from."
            )
        found[number] = channel.p_sat_mw or (p_sat_mw if number == 1 else None)
    return found


def reconstructs(config: RigConfig, plan: Plan) -> bool:
    width_px = ideal_psf(config.optics).fwhm_nm / pixel_nm_of(config, plan.scan)
    return plan.reconstruct and min(plan.scan.size_px) >= max(16, 2 * width_px)


def dose_mj(config: RigConfig, plan: Plan, raster: Raster, route: Route, powers_mw: Array) -> float:
    """Add up the light of all stacks, and of their tracking."""
    mean = (0.5 if plan.mode == "sax" else 1) * float(np.mean(route.power_factors))
    stacks_mj = mean * float(powers_mw.sum()) * raster.lit_s * plan.average * route.stacks
    visits = len(route.times_s) * len(route.positions)
    return stacks_mj + visits * _probe_frames(plan) * _probe_lit_s(config) * config.low_power_mw


def tracking_s(config: RigConfig, plan: Plan, route: Route) -> float:
    """Estimate the time that tracking adds to each stack, while the drift is small."""
    frame_s = 1.5 * _probe_lit_s(config) + config.shutter.opening_ms / 1e3 + FOCUS_MOVE_S
    return _probe_frames(plan) * frame_s / len(route.planes_um)


def _probe_frames(plan: Plan) -> int:
    tracking = plan.tracking
    return 6 * tracking.focus + CENTRING_FRAMES * tracking.centre if tracking else 0


def _probe_lit_s(config: RigConfig) -> float:
    probe = probe_scan(config)
    return math.prod(probe.size_px) * probe.dwell_us / 1e6


def data_bytes(config: RigConfig, plan: Plan, raster: Raster, route: Route) -> int:
    """Raw frames and results, both float32."""
    results = reconstructs(config, plan) * max(len(plan.channels), 1)
    images = plan.frames_per_stack * len(config.detectors) + results
    return 4 * images * raster.shape[0] * raster.shape[1] * route.stacks


def plan_warnings(config: RigConfig, plan: Plan, raster: Raster) -> list[str]:
    warnings, pixel_nm = list(plan.warnings), raster.pixel_um * 1e3
    if abs(raster.dwell_us / plan.scan.dwell_us - 1) > 1e-3:
        warnings.append(f"The nearest dwell on the DAQ's clock is {raster.dwell_us:.4g} µs.")
    if reconstructs(config, plan):
        psf = ideal_psf(config.optics)
        warnings += sampling_warnings(psf.fwhm_nm / pixel_nm, pixel_nm, psf.photons, saturated=True)
    elif plan.reconstruct:
        warnings.append("The field is too small to reconstruct, so only raw frames are recorded.")
    return warnings


def powers_mw_of(config: RigConfig, plan: Plan, known: Calibrations) -> Array | None:
    """The levels in mW at the surface, if they can be known yet."""
    alphas, p_sat_mw = plan.alphas or PAPER_ALPHAS, _p_sat_mw(plan, known)
    if plan.powers_mw:
        powers_mw, why = np.array(plan.powers_mw), ""
    elif p_sat_mw:
        powers_mw = law_of(config.optics).powers_mw(alphas, p_sat_mw)
        why = f" (α = {max(alphas):g} with P_sat = {p_sat_mw:.3g} mW)"
    else:
        return None
    top_mw = powers_mw.max() * max(power_factors(plan))
    if top_mw > (limit := config.limits.power_mw):
        why += " in its deepest plane" if plan.depth else ""
        raise LimitError(
            f"The plan asks for {top_mw:.4g} mW{why}, above the rig's limit of "
            f"{limit:g} mW (limits.power_mw). Lower the top level.",
            about="power",
        )
    return powers_mw


def _p_sat_mw(plan: Plan, known: Calibrations) -> float | None:
    if known.saturation and not plan.p_sat_mw and (plan.reconstruct or not plan.powers_mw):
        return known.saturation.value.p_sat_mw
    return plan.p_sat_mw
