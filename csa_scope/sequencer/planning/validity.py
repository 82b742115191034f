"""Which calibrations a plan needs, and which of the stored ones hold for the rig as it is."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from csa_scope.calibration.power import PowerTable
from csa_scope.calibration.records import KINDS, MAX_AGE, Calibrations, Kind, Record
from csa_scope.errors import CalibrationError, InputError
from csa_scope.hardware.rig_file import RigConfig
from csa_scope.sequencer.planning.plan import Plan
from csa_scope.storage.run.calibrations import CalibrationStore

_AOM = ("aom.driver", "aom.kind", "aom.options", "daq.options")
_GALVOS = ("galvos.driver", "galvos.options", "daq.options.x", "daq.options.y")
_DEPENDS_ON: dict[Kind, tuple[str, ...]] = {
    "power": ("optics.wavelength_nm", "optics.na", "aom.off_v", "meter.ratio", *_AOM),
    "dark": ("detectors", "gain.volts"),
    "phase": ("galvos.lag_us", "aom.delay_us", "detectors", *_GALVOS),
    "psf": ("optics", "galvos.um_per_v", "calibration.bead_nm", *_GALVOS),
    "linearity": ("detectors", "gain.volts"),
    "saturation": ("optics", "meter.ratio", "calibration.law"),
}
_DETECTOR, _TABLE = "first detector", "power table"
_ADDED_LATER: dict[Kind, tuple[str, ...]] = {
    "power": ("galvos.um_per_v",),
    "psf": (_DETECTOR,),
    "saturation": ("galvos.um_per_v", _DETECTOR),
}
"""Further conditions, which the first releases did not record. A new scale is a new objective."""
_UNSTATED: tuple[object, ...] = (None, {}, "analog", "aom")
"""A record leaves out a setting that has one of these values."""
_NOT_PHYSICS = ("pmt_gain_v", "field_dose_mj", "aom_min_v", "align_s")
_NEVER = "never measured"


@dataclass(frozen=True)
class CalibrationStatus:
    """One kind's calibration, and whether it can be used."""

    record: Record[Any] | None
    """The newest one that holds, or else the newest of all. None if that cannot be read."""
    problem: str | None
    """Why it cannot be used. None if it is valid."""
    valid_for: timedelta
    chore: str | None
    """What a person must do before it is taken."""

    @property
    def is_unreadable(self) -> bool:
        """Whether its newest file cannot be read. `problem` then names the file."""
        return self.record is None and self.problem != _NEVER


def conditions(rig: RigConfig, kind: Kind, power: Record[Any] | None = None) -> dict[str, Any]:
    """List what a calibration rests on: settings by dotted key, and for P_sat the `power` table."""
    values = rig.model_dump(mode="json")
    found: dict[str, Any] = {"daq.driver": rig.daq.driver}
    if rig.is_simulated:  # the bench's physics follows from these
        physics = {k: v for k, v in values["simulation"].items() if k not in ("seed", "realtime")}
        limits = {k: v for k, v in values["limits"].items() if k not in _NOT_PHYSICS}
        found |= {"simulation": physics, "limits": limits}
    if not rig.optics.pinhole_airy_units:  # as in the records from before these keys
        del values["optics"]["pinhole_airy_units"], values["optics"]["emission_nm"]
    values["meter"] = {"ratio": rig.meter_ratio[0]}
    values["detectors"] = [d.model_dump(mode="json", exclude_none=True) for d in rig.detectors]
    values[_DETECTOR] = rig.detectors[0].model_dump(include={"driver", "name", "input"})
    for dotted in _DEPENDS_ON[kind] + _ADDED_LATER.get(kind, ()):
        value: Any = values
        for key in dotted.split("."):
            value = value and value.get(key)
        if value not in _UNSTATED:
            found[dotted] = value
    if kind == "saturation" and power:
        table = repr((power.value.volts, power.value.powers_mw))
        found[_TABLE] = hashlib.sha256(table.encode()).hexdigest()[:16]
    return found


def why_stale(
    rig: RigConfig,
    kind: Kind,
    record: Record[Any],
    power: Record[Any] | None = None,
    is_newest: bool = True,
) -> str | None:
    """Say why a stored calibration does not hold, with this `power` table. None if it does.

    One from an early release lacks some conditions. It is trusted only while it is the newest.
    """
    then, now = dict(record.conditions), conditions(rig, kind, power)
    table_then, table_now = then.pop(_TABLE, None), now.pop(_TABLE, None)
    if is_newest:
        then = {key: now[key] for key in _ADDED_LATER.get(kind, ())} | then
    if changed := [key for key in now | then if now.get(key) != then.get(key)]:
        if rig.tuned_from_nm and {"optics", "optics.wavelength_nm"} & set(changed):
            return f"there is none for {rig.optics.wavelength_nm:g} nm with these optics"
        what = "PMT gain" if changed == ["gain.volts"] else f"rig file's {', '.join(changed)}"
        return f"the {what} has changed"
    age = datetime.now(UTC) - record.taken_at
    if age < -timedelta(minutes=1):
        return "it is dated in the future"
    if age > MAX_AGE[kind]:
        return f"it is {age / timedelta(hours=1):.1f} hours old"
    if kind == "saturation" and record.source != "file":  # a file has its own scale of powers
        if not table_then and power and (rig.power_table or power.taken_at <= record.taken_at):
            table_then = table_now  # an early release's: only the dates can tell
        if not power or table_then != table_now:
            return "the power table that it was measured with is no longer in use"
    return None


def statuses(rig: RigConfig, store: CalibrationStore) -> dict[Kind, CalibrationStatus]:
    """Find each kind's calibration by its conditions, or say why there is none."""
    found, power = dict[Kind, CalibrationStatus](), None
    for kind in KINDS:
        record, problem = _find(rig, store, kind, power)
        found[kind] = CalibrationStatus(record, problem, MAX_AGE[kind], needs_person(rig, kind))
        if kind == "power" and not problem:
            power = record
    return found


def _find(
    rig: RigConfig, store: CalibrationStore, kind: Kind, power: Record[Any] | None
) -> tuple[Record[Any] | None, str | None]:
    """Find the newest record that holds. Failing that, give the newest and its problem."""
    if kind == "power" and (given := rig.power_table) and not rig.tuned_from_nm:
        try:
            table = PowerTable.from_sweep(given.volts, given.powers_mw)
        except CalibrationError:
            raise InputError("The rig file's power_table does not rise from dark.") from None
        origin = {"from": "rig file"}
        return Record[PowerTable](taken_at=datetime.now(UTC), conditions=origin, value=table), None
    rejected: list[tuple[Record[Any] | None, str]] = []
    for record in store.newest_first(kind):
        if isinstance(record, InputError):
            rejected.append((None, " ".join(str(record).split()).rstrip(".")))
        elif problem := why_stale(rig, kind, record, power, is_newest=not rejected):
            rejected.append((record, problem))
            if datetime.now(UTC) - record.taken_at > MAX_AGE[kind]:
                break  # the rest are older still
        else:
            return record, None
    return rejected[0] if rejected else (None, _NEVER)


def usable(found: dict[Kind, CalibrationStatus]) -> Calibrations:
    """Keep the records that have no problem."""
    return Calibrations(**{kind: s.record for kind, s in found.items() if not s.problem})


def still_valid(rig: RigConfig, store: CalibrationStore) -> Calibrations:
    """Find the stored calibrations that hold for this rig."""
    return usable(statuses(rig, store))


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


def needs_person(rig: RigConfig, kind: Kind) -> str | None:
    """What somebody must do for this calibration, if the rig cannot take it alone."""
    if kind == "power" and not rig.has_pick_off:
        if rig.meter is None:
            return (
                "put a hand-held meter under the objective, and type its readings with ‹ask›. Or "
                "add a [meter] to the rig file, or run `calibrate power` with a ‹file›"
            )
        return "put the meter's head under the objective, and confirm that with ‹meter_in_place›"
    return None
