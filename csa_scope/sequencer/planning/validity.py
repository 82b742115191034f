"""Which calibrations a plan needs, and whether the stored ones still hold."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from csa_scope.calibration.power import PowerTable
from csa_scope.calibration.records import KINDS, MAX_AGE, Calibrations, Kind, Record
from csa_scope.errors import CalibrationError, InputError
from csa_scope.hardware.rig_file import RigConfig
from csa_scope.sequencer.planning.plan import Plan

_AOM = ("aom.driver", "aom.options", "daq.options")
_GALVOS = ("galvos.driver", "galvos.options", "daq.options.x", "daq.options.y")
_DEPENDS_ON: dict[Kind, tuple[str, ...]] = {
    "power": ("optics.wavelength_nm", "optics.na", "aom.off_v", "meter.ratio", *_AOM),
    "dark": ("detectors", "gain.volts"),
    "phase": ("galvos.lag_us", "aom.delay_us", "detectors", *_GALVOS),
    "psf": ("optics", "galvos.um_per_v", "calibration.bead_nm", *_GALVOS),
    "linearity": ("detectors", "gain.volts"),
    "saturation": ("optics", "meter.ratio", "calibration.law"),
}
_UNSTATED: tuple[object, ...] = (None, {}, "analog")
"""A record leaves out a setting that has one of these values."""


@dataclass(frozen=True)
class CalibrationStatus:
    """One kind's newest calibration, and whether it can be used."""

    record: Record[Any] | None
    """The newest one, valid or not."""
    problem: str | None
    """Why it cannot be used. None if it is valid."""
    valid_for: timedelta
    chore: str | None
    """What a person must do before it is taken."""


def conditions(rig: RigConfig, kind: Kind) -> dict[str, Any]:
    """The settings on which a calibration depends, by dotted key."""
    values = rig.model_dump(mode="json")
    found: dict[str, Any] = {"daq.driver": rig.daq.driver}
    if rig.is_simulated:  # the bench's physics follows from these
        physics = {k: v for k, v in values["simulation"].items() if k not in ("seed", "realtime")}
        limits = {k: v for k, v in values["limits"].items() if k != "pmt_gain_v"}
        found |= {"simulation": physics, "limits": limits}
    values["meter"] = values["meter"] or {"ratio": 1.0}
    values["detectors"] = [d.model_dump(mode="json", exclude_none=True) for d in rig.detectors]
    for dotted in _DEPENDS_ON[kind]:
        value: Any = values
        for key in dotted.split("."):
            value = value and value.get(key)
        if value not in _UNSTATED:
            found[dotted] = value
    return found


def why_stale(rig: RigConfig, kind: Kind, record: Record[Any]) -> str | None:
    """Say why a stored calibration no longer holds. None if it does."""
    then, now = record.conditions, conditions(rig, kind)
    if changed := [key for key in now | then if now.get(key) != then.get(key)]:
        what = "PMT gain" if changed == ["gain.volts"] else f"rig file's {', '.join(changed)}"
        return f"the {what} has changed"
    age = datetime.now(UTC) - record.taken_at
    if age < -timedelta(minutes=1):
        return "it is dated in the future"
    if age > MAX_AGE[kind]:
        return f"it is {age / timedelta(hours=1):.1f} hours old"
    return None


def still_valid(rig: RigConfig, stored: Calibrations) -> Calibrations:
    """Keep those of the stored calibrations that hold for this rig."""
    records = {kind: stored.get(kind) for kind in KINDS}
    valid = Calibrations(**{k: r for k, r in records.items() if r and not why_stale(rig, k, r)})
    if given := rig.power_table:
        try:
            table = PowerTable.from_sweep(given.volts, given.powers_mw)
        except CalibrationError:
            raise InputError("The rig file's power_table does not rise from dark.") from None
        record = {"taken_at": datetime.now(UTC), "conditions": {"from": "rig file"}, "value": table}
        return valid.replace(power=record)
    return valid


def why_missing(rig: RigConfig, kind: Kind, stored: Calibrations) -> str:
    record = stored.get(kind)
    return (why_stale(rig, kind, record) if record else None) or "never measured"


def prerequisites(rig: RigConfig, kind: Kind, on_sample: bool = False) -> list[Kind]:
    """What a calibration builds on, as far as the rig can take that alone."""
    if kind in ("power", "dark"):
        return []
    if kind in ("phase", "psf"):
        return ["power", "dark"]
    has_sheet = bool(rig.calibration.dye_sheet_at_um)
    needs: dict[Kind, bool] = {
        "phase": on_sample or not has_sheet,  # to park on what an image shows
        "psf": kind == "saturation" and bool(rig.calibration.beads_at_um),
        "linearity": kind == "saturation" and has_sheet,  # it would bleach a sample
    }
    return ["power", "dark", *(needed for needed, wanted in needs.items() if wanted)]


def needed_by(rig: RigConfig, plan: Plan) -> list[Kind]:
    """List the calibrations that a plan needs, in the order of taking them."""
    needs: set[Kind] = {"power", "dark"}
    if not plan.p_sat_mw and (plan.reconstruct or not plan.powers_mw):
        needs |= {"saturation", *prerequisites(rig, "saturation")} - {"psf"}
    if plan.psf == "measured" and (plan.reconstruct or "saturation" in needs):
        needs.add("psf")
    if plan.scan.two_way:
        needs.add("phase")
    return [kind for kind in KINDS if kind in needs]


def missing_for(rig: RigConfig, plan: Plan, valid: Calibrations) -> list[Kind]:
    """The calibrations that `acquire` would take first, besides the dark level."""
    return [kind for kind in needed_by(rig, plan) if kind != "dark" and not valid.get(kind)]


def chores(rig: RigConfig, kinds: Iterable[Kind]) -> list[str]:
    found = {kind: needs_person(rig, kind) for kind in kinds}
    return [f"The {k} calibration needs a person: {chore}." for k, chore in found.items() if chore]


def statuses(rig: RigConfig, stored: Calibrations) -> dict[Kind, CalibrationStatus]:
    valid = still_valid(rig, stored)
    return {
        kind: CalibrationStatus(
            valid.get(kind) or stored.get(kind),
            None if valid.get(kind) else why_missing(rig, kind, stored),
            MAX_AGE[kind],
            needs_person(rig, kind),
        )
        for kind in KINDS
    }


def needs_person(rig: RigConfig, kind: Kind) -> str | None:
    """What somebody must do for this calibration, if the rig cannot take it alone."""
    if kind == "power" and not rig.has_pick_off:
        if rig.meter is None:
            return "add a [meter] to the rig file, or run `calibrate power` with a ‹file›"
        return "put the meter's head under the objective, and confirm that with ‹meter_in_place›"
    return None
