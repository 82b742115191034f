"""Taking, storing and reusing calibrations."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, TypeVar

from csa_scope.arrays import Array
from csa_scope.calibration.geometry import Geometry
from csa_scope.calibration.records import Calibrations, Kind, Record
from csa_scope.errors import CalibrationError
from csa_scope.hardware.rig import Rig
from csa_scope.optics.pinhole import Pinhole
from csa_scope.sequencer.calibrating.plausibility import check_against
from csa_scope.sequencer.calibrating.power_sweep import Ask, PowerSweep
from csa_scope.sequencer.calibrating.ramp_routines import RampRoutines
from csa_scope.sequencer.calibrating.routines import Routines
from csa_scope.sequencer.calibrating.survey import SampleSurvey
from csa_scope.sequencer.events import Calibrated, Listener, Notice, Preview, Progress
from csa_scope.sequencer.planning import validity
from csa_scope.sequencer.planning.plan import Plan
from csa_scope.settings import Frozen
from csa_scope.storage.run.calibrations import CalibrationStore

SomeRoutines = TypeVar("SomeRoutines", bound=Routines)


class Calibrator:
    """Takes a rig's calibrations and stores them. `valid` has those that still hold."""

    def __init__(
        self, rig: Rig, store: CalibrationStore, emit: Listener, autofocus: bool = True
    ) -> None:
        self._rig, self._store, self._emit, self._autofocus = rig, store, emit, autofocus
        self._look_up()
        for kind, status in self._statuses.items():
            if status.is_unreadable:
                emit(Notice(f"The stored {kind} calibration is not used: {status.problem}."))

    def _look_up(self) -> None:
        self._statuses = validity.statuses(self._rig.config, self._store)
        self.valid = self._rig.monitor.calibrations = validity.usable(self._statuses)

    def set_gain(self, volts: float | Mapping[str, float] | None) -> None:
        """Set the PMT gain, and drop the calibrations that it outdates."""
        rig = self._rig
        try:
            rig.set_gain(rig.config.with_gain(volts))
        finally:
            self._look_up()

    def set_up(self, plan: Plan) -> None:
        """Give the rig a plan's wavelength, device settings and gain."""
        rig = self._rig
        if plan.wavelength_nm not in (None, rig.config.optics.wavelength_nm):
            self.set_wavelength(plan.wavelength_nm)
        rig.accessories.set(plan.devices)
        self.set_gain(plan.gain_v)

    def set_wavelength(self, wavelength_nm: float) -> None:
        """Tune the laser, and look up that wavelength's calibrations."""
        self._emit(Progress("Tuning the laser", 0, 1))
        self._rig.set_wavelength(wavelength_nm)
        self._look_up()
        self._emit(Progress("Tuning the laser", 1, 1))

    def foresee(self, plan: Plan, refuse_chores: bool = False) -> Calibrations:
        """Look up the calibrations that will hold at a plan's wavelength."""
        config = self._rig.config.with_wavelength(plan.wavelength_nm)
        found = (
            self._statuses if config == self._rig.config else validity.statuses(config, self._store)
        )
        if refuse_chores:
            _refuse_chores(found, validity.needed_by(config, plan))
        return validity.usable(found)

    def ensure(self, kinds: Sequence[Kind]) -> Calibrations:
        """Take whichever of these are missing or stale, unless one of them needs a person."""
        config = self._rig.config
        # The dark level drifts, and costs neither light nor noticeable time: it is never reused.
        missing = [kind for kind in kinds if kind == "dark" or not self.valid.get(kind)]
        found = dict(self._statuses)  # as they were before any is taken
        _refuse_chores(found, missing)
        for kind in missing:
            if found[kind].record and kind != "dark":
                self._emit(Notice(f"Taking the {kind} calibration again: {found[kind].problem}."))
            if kind == "psf" and not config.calibration.beads_at_um:
                # A P_sat that is valid, or that a dye sheet will give, is better than the survey's.
                lacks_p_sat = "saturation" in missing and not config.calibration.dye_sheet_at_um
                self.survey(keep_p_sat=lacks_p_sat)
            elif kind == "dark" or not self.valid.get(kind):
                self.take(kind)
        return self.valid

    def survey(self, keep_p_sat: bool = True) -> Calibrations:
        """Measure and store the PSF and P_sat on the sample in view."""
        with self._routines(SampleSurvey, "survey") as routines:
            fit, psf = routines.run()
        self.keep("psf", psf, source="survey")
        if keep_p_sat:
            self.keep("saturation", fit, source="survey")
        return self.valid

    def take(
        self, kind: Kind, geometry: Geometry | None = None, ask: Ask | None = None
    ) -> Record[Any]:
        """Measure and store one calibration. Those it builds on must be valid already."""
        if kind == "power":
            self._rig.monitor.calibrations = self.valid.replace(power=None)
            with self._routines(PowerSweep, kind) as sweep:
                table = sweep.run(ask)
            return self.keep(kind, table, sweep.warnings)
        with self._routines(RampRoutines, kind) as routines:
            value = (
                routines.saturation(geometry) if kind == "saturation" else getattr(routines, kind)()
            )
        return self.keep(kind, value, routines.warnings)

    @contextmanager
    def _routines(self, make: type[SomeRoutines], name: str) -> Iterator[SomeRoutines]:
        def progress(done: float) -> None:
            self._emit(Progress(f"Calibrating {name}", done, 1))

        def show(values: Array) -> None:
            self._emit(Preview(name, 0, values))

        self._store.require_writable()
        routines = make(self._rig, self.valid, progress, show, self._autofocus)
        progress(0)
        self._rig.monitor.calibrating = True
        try:
            yield routines
        finally:
            self._rig.monitor.calibrating = False
        progress(1)
        for text in routines.notices:
            self._emit(Notice(text))

    def keep(
        self, kind: Kind, value: Frozen, warnings: Sequence[str] = (), source: str = "rig"
    ) -> Record[Any]:
        """Check a value against the rig, and store it with its date, conditions and PMT gain."""
        config, power = self._rig.config, None if source == "file" else self.valid.power
        entry = {
            "value": value,
            "taken_at": datetime.now(UTC),
            "conditions": validity.conditions(config, kind, power),
            "warnings": (*warnings, *check_against(config.optics, value)),
            "source": source,
            "gain_v": config.gain.volts if config.gain else None,
        }
        record = Calibrations.parse({kind: entry}, f"The {kind} calibration").get(kind)
        assert record is not None
        Calibrations(**{kind: record}).excitation_psf(
            Pinhole.of(config.optics)
        )  # refuses a wide one
        self._store.save(kind, record)
        if kind == "power":  # it ends what rested on the table before it
            self._look_up()
        self._statuses[kind] = replace(self._statuses[kind], record=record, problem=None)
        self.valid = self._rig.monitor.calibrations = self.valid.replace(**{kind: record})
        for warning in record.warnings:
            self._emit(Notice(warning))
        self._emit(Calibrated(kind))
        return record


def _refuse_chores(found: dict[Kind, validity.CalibrationStatus], kinds: Sequence[Kind]) -> None:
    lacking = {kind: found[kind] for kind in kinds if found[kind].problem and found[kind].chore}
    if chores := [f"{kind} ({s.problem}): {s.chore}" for kind, s in lacking.items()]:
        raise CalibrationError("These calibrations need a person:\n  " + "\n  ".join(chores))
