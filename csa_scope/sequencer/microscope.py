"""The microscope as scripts, the command line and the window see it."""

import math
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Self, get_args

from csa_scope.calibration.beads import BeadPsf
from csa_scope.calibration.geometry import Geometry
from csa_scope.calibration.power import PowerTable
from csa_scope.calibration.records import KINDS, Calibrations, Kind, Record
from csa_scope.errors import DeviceError, InputError
from csa_scope.hardware.registry import load_rig
from csa_scope.hardware.rig import Rig
from csa_scope.hardware.rig_file import RigConfig
from csa_scope.sequencer import runner, validity
from csa_scope.sequencer.calibrator import Calibrator
from csa_scope.sequencer.events import Dispatcher, Listener
from csa_scope.sequencer.plan import Plan, load_plan
from csa_scope.sequencer.schedule import check_plan, make_schedule
from csa_scope.sequencer.signals import signals_stop
from csa_scope.storage.calibrations import CalibrationStore
from csa_scope.storage.files import require_empty
from csa_scope.storage.run import Run


class Microscope:
    """An open rig. Use it in a `with` block. The beam is dark between operations.

    Args:
        rig: A rig file, the name of a bundled rig, or a `RigConfig`.
        calibrations: The folder for this rig's calibrations; by default one in the user's data.
        on_event: Called from another thread with each event of each operation.
    """

    def __init__(
        self,
        rig: str | Path | RigConfig,
        *,
        calibrations: str | Path | None = None,
        on_event: Listener | None = None,
    ) -> None:
        self.config = load_rig(rig)
        self._store = CalibrationStore(self.config, calibrations)
        self._listener = on_event
        self._busy = threading.Lock()
        self._closed = False
        self._rig = Rig(self.config)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def calibrations(self) -> Calibrations:
        """The stored calibrations that still hold for this rig."""
        return validity.still_valid(self.config, self._store.latest())

    def calibrate(
        self, kind: Kind, *, geometry: Geometry | None = None, meter_in_place: bool = False
    ) -> Record[Any]:
        """Measure and store one calibration, after any that it builds on.

        `geometry` takes "saturation" on the sample in view, as dye of that shape.
        `meter_in_place` confirms, for "power", that a hand-held head has replaced the sample.
        """
        if kind not in KINDS:
            raise InputError(f"There is no '{kind}' calibration. Choose from: {', '.join(KINDS)}.")
        if geometry and (kind != "saturation" or geometry not in get_args(Geometry)):
            raise InputError(
                f"--geometry is for `saturation`, and one of {', '.join(get_args(Geometry))}."
            )
        chore = validity.needs_person(self.config, "power")
        if kind == "power" and chore and not (meter_in_place and self.config.meter):
            raise InputError(f"To measure the power, {chore}.")
        with self._operation() as emit:
            calibrator = Calibrator(self._rig, self._store, emit)
            calibrator.ensure(validity.prerequisites(self.config, kind, bool(geometry)))
            return calibrator.take(kind, geometry)

    def adopt(self, calibration: PowerTable | BeadPsf) -> Record[Any]:
        """Store a power table or a PSF that was measured some other way as this rig's."""
        kind: Kind = "power" if isinstance(calibration, PowerTable) else "psf"
        with self._operation() as emit:
            return Calibrator(self._rig, self._store, emit).keep(kind, calibration)

    def acquire(self, plan: Plan | str | Path, out: str | Path) -> Run:
        """Take the missing calibrations, record the plan into a new folder, and reconstruct it.

        However it ends, the beam is dark and every finished frame is saved. Raises `Cancelled`
        if it is stopped.
        """
        plan = plan if isinstance(plan, Plan) else load_plan(plan)
        require_empty(Path(out))
        with self._operation() as emit:
            calibrator = Calibrator(self._rig, self._store, emit)
            check_plan(self._rig, plan, calibrator.valid)
            known = calibrator.ensure(validity.needed_by(self.config, plan))
            runner.record(self._rig, make_schedule(self._rig, plan, known), Path(out), emit)
        return Run(out)

    def move_stage(self, x_um: float, y_um: float) -> None:
        with self._operation():
            if self._rig.stage is None:
                raise InputError("The rig file has no [stage].")
            self._rig.stage.move_to_um(*_finite(x_um, y_um))

    def move_focus(self, z_um: float) -> None:
        with self._operation():
            if self._rig.focus is None:
                raise InputError("The rig file has no [focus].")
            self._rig.focus.move_to_um(*_finite(z_um))

    def cancel(self) -> None:
        """Stop the operation in progress, if any. Returns at once; any thread may call it."""
        self._rig.stop.set()

    def close(self) -> None:
        """Stop, darken the beam and release the devices. May be repeated."""
        self._closed = True
        while not self._busy.acquire(timeout=0.02):
            self.cancel()
        try:
            self._rig.close()
        finally:
            self._busy.release()

    @contextmanager
    def _operation(self) -> Iterator[Listener]:
        if self._closed:
            raise DeviceError("This microscope has been closed.")
        if not self._busy.acquire(blocking=False):
            raise DeviceError("The microscope is busy with another operation.")
        stop = self._rig.stop
        stop.clear()
        with closing(Dispatcher(self._listener, stop)) as emit, signals_stop(stop):
            try:
                self._rig.guard.ensure_dark()  # a device that was lost may be back, unparked
                yield emit
            finally:
                self._busy.release()


def _finite(*values: float) -> tuple[float, ...]:
    if not all(map(math.isfinite, values)):
        raise InputError(f"A position must be finite, not {values}.")
    return values
