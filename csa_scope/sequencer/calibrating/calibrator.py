"""Taking, storing and reusing calibrations."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import Any

from csa_scope.calibration.geometry import Geometry
from csa_scope.calibration.records import Calibrations, Kind, Record
from csa_scope.errors import CalibrationError
from csa_scope.hardware.rig import Rig
from csa_scope.sequencer.calibrating.ramp_routines import RampRoutines
from csa_scope.sequencer.events import Calibrated, Listener, Notice, Preview, Progress
from csa_scope.sequencer.planning import validity
from csa_scope.settings import Frozen
from csa_scope.storage.run.calibrations import CalibrationStore


class Calibrator:
    """Takes a rig's calibrations and stores them. `valid` has those that still hold."""

    def __init__(self, rig: Rig, store: CalibrationStore, emit: Listener) -> None:
        self._rig = rig
        self._store = store
        self._emit = emit
        self._stored = store.latest()
        self.valid = rig.monitor.calibrations = validity.still_valid(rig.config, self._stored)

    def ensure(self, kinds: Sequence[Kind]) -> Calibrations:
        """Take whichever of these are missing or stale, unless one of them needs a person."""
        config = self._rig.config
        # The dark level drifts, and costs neither light nor noticeable time: it is never reused.
        missing = [kind for kind in kinds if kind == "dark" or not self.valid.get(kind)]
        reasons = {kind: validity.why_missing(config, kind, self._stored) for kind in missing}
        chores = [
            f"{kind} ({reasons[kind]}): {chore}"
            for kind in missing
            if (chore := validity.needs_person(config, kind))
        ]
        if chores:
            raise CalibrationError("These calibrations need a person:\n  " + "\n  ".join(chores))
        for kind in missing:
            if self._stored.get(kind) and kind != "dark":
                self._emit(Notice(f"Taking the {kind} calibration again: {reasons[kind]}."))
            self.take(kind)
        return self.valid

    def take(self, kind: Kind, geometry: Geometry | None = None) -> Record[Any]:
        """Measure and store one calibration. Those it builds on must be valid already."""
        task = f"Calibrating {kind}"
        routines = RampRoutines(
            self._rig,
            self.valid,
            lambda done: self._emit(Progress(task, done, 1)),
            lambda values: self._emit(Preview(kind, 0, values)),
        )
        measure: dict[Kind, Callable[[], Frozen]] = {
            "power": routines.power,
            "dark": routines.dark,
            "phase": routines.phase,
            "psf": routines.psf,
            "linearity": routines.linearity,
            "saturation": lambda: routines.saturation(geometry),
        }
        self._emit(Progress(task, 0, 1))
        self._rig.monitor.calibrating = True
        try:
            value = measure[kind]()
        finally:
            self._rig.monitor.calibrating = False
        self._emit(Progress(task, 1, 1))
        return self.keep(kind, value, routines.warnings)

    def keep(self, kind: Kind, value: Frozen, warnings: Sequence[str] = ()) -> Record[Any]:
        entry = {
            "value": value,
            "taken_at": datetime.now(UTC),
            "conditions": validity.conditions(self._rig.config, kind),
            "warnings": warnings,
        }
        self.valid = self._rig.monitor.calibrations = self.valid.replace(**{kind: entry})
        record = self.valid.get(kind)
        assert record is not None
        self._store.save(kind, record)
        for warning in record.warnings:
            self._emit(Notice(warning))
        self._emit(Calibrated(kind))
        return record
