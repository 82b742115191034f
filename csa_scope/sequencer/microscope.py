"""The microscope as scripts, the command line and the window see it."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any, Self, get_args

from csa_scope.calibration.beads import BeadPsf
from csa_scope.calibration.geometry import Geometry
from csa_scope.calibration.power import PowerTable
from csa_scope.calibration.records import KINDS, Calibrations, Kind, Record
from csa_scope.calibration.saturation import SaturationFit
from csa_scope.errors import InputError, LimitError
from csa_scope.hardware import windows
from csa_scope.hardware.monitor import Beam, Picture
from csa_scope.hardware.registry import load_rig
from csa_scope.hardware.rig import Rig
from csa_scope.hardware.rig_file import RigConfig
from csa_scope.scan.raster import Scan
from csa_scope.sequencer.calibrating.calibrator import Calibrator
from csa_scope.sequencer.calibrating.power_sweep import Ask
from csa_scope.sequencer.devices import NamedDevice
from csa_scope.sequencer.events import Listener, Notice
from csa_scope.sequencer.operations import Operations, logged
from csa_scope.sequencer.planning import validity
from csa_scope.sequencer.planning.plan import Plan, load_plan
from csa_scope.sequencer.planning.rasters import make_raster, probe_scan
from csa_scope.sequencer.planning.schedule import reconstructs
from csa_scope.sequencer.planning.validity import CalibrationStatus
from csa_scope.sequencer.recording.acquire import check, prepare
from csa_scope.sequencer.recording.reconstructor import Reconstructor
from csa_scope.sequencer.recording.runs import Runs
from csa_scope.sequencer.scanning import live
from csa_scope.sequencer.scanning.alignment import align
from csa_scope.sequencer.scanning.autofocus import FoundFocus, autofocus
from csa_scope.sequencer.scanning.live import LIVE_S, Snapshot, Trace
from csa_scope.sequencer.scanning.live_csa import scan_live_csa
from csa_scope.sequencer.scanning.stage import go_to, locate
from csa_scope.storage.files import INFO, require_empty, require_free
from csa_scope.storage.positions import Position
from csa_scope.storage.run.calibrations import CalibrationStore
from csa_scope.storage.run.reader import Run
from csa_scope.storage.run.steps import SteppedRun, open_run
from csa_scope.storage.writable import require_writable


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
        config = load_rig(rig)
        self._store = CalibrationStore(config, calibrations)
        self._worker: Reconstructor | None = None
        with logged(f"Open the rig {config.name!r}"):
            self._rig = Rig(config)
        self._operations = Operations(self._rig, on_event)
        self._operation = self._operations.begin
        self._while_open = ExitStack()
        self._while_open.enter_context(windows.before_the_console_closes(self._operations.close))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def config(self) -> RigConfig:
        """The rig file, with the PMT gains and the wavelength as they are now."""
        return self._rig.config

    @property
    def devices(self) -> dict[str, NamedDevice]:
        """The rig file's further devices, by name."""
        accessories = self._rig.accessories
        return {
            name: NamedDevice(name, accessories, self._operations) for name in accessories.drivers
        }

    @property
    def calibrations(self) -> Calibrations:
        """The stored calibrations that still hold for this rig."""
        return validity.still_valid(self.config, self._store)

    def calibration_status(self) -> dict[Kind, CalibrationStatus]:
        """Look up each kind's calibration, and whether it holds. Any thread may call it."""
        return validity.statuses(self.config, self._store)

    @property
    def beam(self) -> Beam:
        """The shutter, power, dose and detector levels at this moment, for any thread."""
        return self._rig.monitor.beam()

    def picture(self, after: int = 0) -> Picture | None:
        """Get the latest scan, as far as it has come. Any thread may call it.

        Args:
            after: The `serial` of the picture before. If nothing is newer, None is returned.
        """
        return self._rig.monitor.picture(after)

    def calibrate(
        self,
        kind: Kind,
        *,
        geometry: Geometry | None = None,
        meter_in_place: bool = False,
        autofocus: bool = True,
        ask: Ask | None = None,
    ) -> Record[Any]:
        """Measure and store one calibration, after any that it builds on.

        Args:
            kind: "power", "dark", "phase", "psf", "linearity" or "saturation".
            geometry: Take "saturation" on the sample in view, as dye of this shape.
            meter_in_place: Confirms, for "power", that a hand-held meter has replaced the sample.
            autofocus: Find the focus first, if the rig can. The focus goes back afterwards.
            ask: For "power" on a rig with no meter connected. It gets each drive in volts, and
                returns the reading in mW. It runs in another thread while the beam is held on.
        """
        if kind not in KINDS:
            raise InputError(f"There is no '{kind}' calibration. Choose from: {', '.join(KINDS)}.")
        if geometry and (kind != "saturation" or geometry not in get_args(Geometry)):
            raise InputError(
                f"‹geometry› is for `saturation`, and one of {', '.join(get_args(Geometry))}."
            )
        chore = validity.needs_person(self.config, "power")
        if ask and not (kind == "power" and chore):
            raise InputError("‹ask› is for `power`, on a rig with no pick-off meter.")
        if ask and self.config.power_table and not self.config.tuned_from_nm:
            raise InputError("The rig file's own [power_table] is in use. Take it out first.")
        if ask and not meter_in_place:
            raise InputError("Put the meter in the sample's place, and confirm ‹meter_in_place›.")
        if kind == "power" and chore and not (meter_in_place and (ask or self.config.meter)):
            raise InputError(f"To measure the power, {chore}.")
        with self._operation(f"Calibrate {kind}") as emit:
            calibrator = self._calibrator(emit, autofocus)
            calibrator.ensure(validity.prerequisites(self.config, kind, bool(geometry)))
            return calibrator.take(kind, geometry, ask)

    def survey(self, *, autofocus: bool = True) -> Calibrations:
        """Measure P_sat and the PSF on the sample in view, and store both. It needs no beads.

        It starts at the rig's low power, and climbs only until the dye saturates.

        Args:
            autofocus: As for `calibrate`.
        """
        with self._operation("Survey the sample") as emit:
            calibrator = self._calibrator(emit, autofocus)
            calibrator.ensure(["power", "dark"])
            return calibrator.survey()

    def autofocus(
        self, *, range_um: float | None = None, offset_um: tuple[float, float] = (0.0, 0.0)
    ) -> FoundFocus:
        """Move the focus to the sharpest plane, at the rig's low power.

        Args:
            range_um: How far to look to either side; by default `calibration.focus_range_um`.
            offset_um: The x and y of the small field that it looks at.

        Raises:
            CalibrationError: There is no clear focus. The drive is back where it began.
        """
        if not self.config.can_focus:
            raise LimitError("Autofocus needs a [focus] and limits.focus_um.", about="focus")
        if range_um is not None and not 0 < range_um <= 500:
            raise InputError(f"‹range_um› must be above 0 and at most 500, not {range_um}.")
        with self._operation("Autofocus") as emit:
            make_raster(self._rig, probe_scan(self.config, offset_um), None)
            known = self._ready_to_look(self._calibrator(emit), None)[0]
            return autofocus(self._rig, known, offset_um, range_um)

    def set_gain(self, volts: float | Mapping[str, float]) -> None:
        """Set the PMT gain, within `limits.pmt_gain_v`, and wait until it has settled.

        Args:
            volts: The first detector's control voltage, or several by their names.
        """
        with self._operation(f"Set the gain to {volts} V") as emit:
            self._calibrator(emit).set_gain(volts)

    def set_wavelength(self, wavelength_nm: float) -> None:
        """Tune the laser in the dark, and wait until it is mode-locked.

        With no `[laser]` in the rig file, this says that you have tuned it by hand.
        Each wavelength keeps its own calibrations.
        """
        with self._operation(f"Tune to {wavelength_nm} nm") as emit:
            self._calibrator(emit).set_wavelength(wavelength_nm)
            if self.config.tuned_from_nm and not self.config.laser:
                emit(
                    Notice(
                        "The next start assumes the rig file's wavelength again. If the laser "
                        "stays here, change optics.wavelength_nm."
                    )
                )

    def adopt(self, calibration: PowerTable | BeadPsf | SaturationFit) -> Record[Any]:
        """Store a calibration that was measured some other way as this rig's.

        Args:
            calibration: From `read_power_table`, `psf_from_beads` or `fit_saturation`.
        """
        kinds: dict[type, Kind] = {PowerTable: "power", BeadPsf: "psf", SaturationFit: "saturation"}
        kind, warnings = kinds[type(calibration)], getattr(calibration, "warnings", ())
        with self._operation(f"Adopt a {kind} calibration") as emit:
            return self._calibrator(emit).keep(kind, calibration, warnings, "file")

    def acquire(
        self, plan: Plan | str | Path | Iterable[Plan], out: str | Path, *, reconstruct: bool = True
    ) -> Run | SteppedRun:
        """Take the missing calibrations, record a plan, and reconstruct its stacks.

        However it ends, the beam is dark and every finished frame is saved.

        Args:
            plan: A `Plan`, a TOML file, or the name of a bundled plan. Or an iterable of plans,
                each of which is one step. A generator runs in the dark between its steps, and may
                use this microscope. Each `yield` returns that step's finished `Run`.
            out: A new folder for the run.
            reconstruct: If false, the rig is free once the last frame is saved. The run still gets
                every calibration that its reconstruction needs.

        Returns:
            A `Run`, or for regions and for steps a `SteppedRun`.

        Raises:
            LimitError: A plan passes a limit of the rig. Nothing has moved for it.
            Cancelled: It was stopped.
        """
        plan = load_plan(plan) if isinstance(plan, str | Path) else plan
        require_empty(path := Path(out))
        what = f"Acquire into {out}: {_brief(plan) if isinstance(plan, Plan) else 'steps'}"
        with self._recording(what, path, reconstruct) as runs:
            if isinstance(plan, Plan):
                runs.from_plan(plan, path)
            else:
                runs.from_script(plan, path, partial(self._operations.lent, runs.emit))
        return open_run(out)

    def wait_for_results(self) -> None:
        """Within a generator of steps: wait until the steps so far have results and verdicts."""
        if self._worker:
            self._worker.wait(self._rig.stop)

    def resume(
        self, run: Run | SteppedRun | str | Path, *, reconstruct: bool = True
    ) -> Run | SteppedRun:
        """Go on with a run that ended early, from its first unfinished stack.

        It keeps its powers, positions, P_sat and PSF. Missing results are made as well.

        Args:
            run: The run, or its folder.
            reconstruct: As for `acquire`.
        """
        earlier = open_run(run.path if isinstance(run, Run | SteppedRun) else run)
        with self._recording(f"Resume {earlier.path}", earlier.path, reconstruct) as runs:
            runs.resume(earlier)
        return open_run(earlier.path)

    def align(
        self,
        drive_v: float | Iterable[float],
        scan: Scan | None = None,
        *,
        no_sample: bool = False,
        seconds: float | None = None,
    ) -> None:
        """Hold the beam on, to align the rig or to null a Pockels cell. It needs no calibration.

        The power limit holds wherever a pick-off meter or a power table can tell the power.

        Args:
            drive_v: The modulator's drive. Or an iterable of drives, which is read in another
                thread: each is held until the next one comes, and the beam goes dark at its end.
            scan: Scan this region for `picture`. By default the beam stands in the middle.
            no_sample: Confirms that no sample is in place.
            seconds: It ends after these, by the wall clock. At most `limits.align_s`, the default.
        """
        if not no_sample:
            raise InputError(
                "Alignment holds the beam on for minutes. Take the sample out, and confirm that "
                "with ‹no_sample›."
            )
        _require_time(seconds := self.config.limits.align_s if seconds is None else seconds)
        with self._operation(f"Align for at most {seconds} s: {scan}") as emit:
            calibrator = self._calibrator(emit)
            raster = make_raster(self._rig, scan, None) if scan else None
            calibrator.ensure(["dark"] if scan else [])
            align(self._rig, drive_v, raster, seconds, emit)

    def live(
        self,
        scan: Scan,
        power_mw: float | None = None,
        *,
        seconds: float = LIVE_S,
        average: int = 1,
    ) -> None:
        """Scan frame after frame for `picture`, and store nothing.

        Args:
            scan: The region.
            power_mw: At the sample; by default the rig's low power.
            seconds: It ends with the frame in which these have passed, also by the wall clock.
            average: The picture is a running mean over this many frames.
        """
        _require_time(seconds)
        _require_frames(average)
        with self._operation(
            f"Scan live at {power_mw or self.config.low_power_mw} mW: {scan}"
        ) as emit:
            calibrator = self._calibrator(emit)
            raster, frames = live.live_raster(self._rig, scan, calibrator.valid, seconds)
            locate(self._rig, True, False)
            drive_v = self._ready_to_look(calibrator, power_mw)[1]
            live.scan_live(self._rig, raster, frames, drive_v, average, seconds, emit)

    def snap(
        self,
        scan: Scan,
        power_mw: float | None = None,
        *,
        average: int = 1,
        out: str | Path | None = None,
        overwrite: bool = False,
    ) -> Snapshot:
        """Scan one image. Its `save` writes it as OME-TIFF.

        Args:
            scan: The region.
            power_mw: At the sample; by default the rig's low power.
            average: How many frames to average.
            out: Save it there. If that cannot be done, the sample is not lit.
            overwrite: Replace `out` if it exists.
        """
        _require_frames(average)
        if out:
            require_writable(Path(out))
            require_free(Path(out), overwrite)
        power_mw = self.config.low_power_mw if power_mw is None else power_mw
        with self._operation(f"Snap {average} frames at {power_mw} mW: {scan}") as emit:
            make_raster(self._rig, scan, None, average)
            locate(self._rig, True, False)
            known = self._ready_to_look(self._calibrator(emit), power_mw)[0]
            image = live.snap(self._rig, known, scan, power_mw, average, emit)
        if out:
            image.save(out, overwrite=overwrite)
        return image

    def live_csa(self, plan: Plan | str | Path, *, seconds: float = LIVE_S) -> None:
        """Scan a plan's stack again and again where the stage is, and store nothing.

        Each reconstruction of the plan's first channel arrives as a "csa" `Preview`.

        Args:
            plan: A `Plan`, a TOML file, or the name of a bundled plan.
            seconds: It ends with the stack in which these have passed, also by the wall clock.
        """
        plan = plan if isinstance(plan, Plan) else load_plan(plan)
        one_stack = {"timepoints": 1, "interval_s": 0, "sequence": {}, "depth": None}
        one_stack |= {"tracking": None, "trigger": None, "regions": (), "centre_um": None}
        plan = plan.replace(order="lines", reconstruct=True, volume=False, **one_stack)
        _require_time(seconds)
        with self._operation(f"Live CSA: {_brief(plan)}") as emit:
            here, calibrator = locate(self._rig, True, False), self._calibrator(emit)
            check(self._rig, [plan], calibrator, here)
            if not reconstructs(self.config, plan):
                raise LimitError("The field is too small to reconstruct.", about="field")
            schedule = prepare(self._rig, plan, calibrator, here)
            scan_live_csa(self._rig, schedule, seconds, emit)

    def park(
        self, x_um: float, y_um: float, seconds: float, power_mw: float | None = None
    ) -> Trace:
        """Light one spot of the field, and return its signal over time.

        Args:
            x_um: From the middle of the field.
            y_um: Likewise.
            seconds: At most the rig's `limits.parked_s`.
            power_mw: At the sample; by default the rig's low power.
        """
        _require_time(seconds)
        _require_finite(x_um, y_um)
        if seconds > (limit := self.config.limits.parked_s):
            raise LimitError(
                f"The lit beam may stay on one spot for at most {limit:g} s (limits.parked_s).",
                about="dwell",
            )
        asked = f"{x_um}, {y_um} µm for {seconds} s at {power_mw or self.config.low_power_mw} mW"
        with self._operation(f"Park on {asked}") as emit:
            live.path_to(self._rig, (x_um, y_um))
            calibrator = self._calibrator(emit)
            drive_v = self._ready_to_look(calibrator, power_mw)[1]
            return live.light_spot(self._rig, (x_um, y_um), drive_v, seconds, calibrator.valid)

    def position_um(self) -> tuple[float | None, float | None, float | None]:
        """Read the stage's x and y, and the focus. None for what the rig does not have."""
        with self._operation("Read the position"):
            here = locate(self._rig, True, True)
        return here.x_um, here.y_um, here.z_um

    def move_stage(self, x_um: float, y_um: float) -> None:
        """Move the stage to an absolute position in µm, and wait until it has settled."""
        with self._operation("Move the stage"):
            _require_finite(x_um, y_um)
            go_to(self._rig, Position(x_um=x_um, y_um=y_um))

    def move_focus(self, z_um: float) -> None:
        """Move the focus to an absolute position in µm, and wait until it has settled."""
        with self._operation("Move the focus"):
            _require_finite(z_um)
            go_to(self._rig, Position(z_um=z_um))

    def cancel(self, *, hold: bool = False) -> None:
        """Stop the operation in progress, if any. Returns at once; any thread may call it.

        With `hold`, every later operation is cancelled too, until `release`. That also catches
        one that another thread is just about to start.
        """
        self._operations.held |= hold
        self._rig.stop.set()

    def release(self) -> None:
        """Allow operations again after `cancel(hold=True)`."""
        self._operations.held = False

    def close(self) -> None:
        """Stop, darken the beam and release the devices. May be repeated."""
        with self._while_open, logged("Close the rig"):
            self._operations.close()

    def _calibrator(self, emit: Listener, autofocus: bool = True) -> Calibrator:
        return Calibrator(self._rig, self._store, emit, autofocus)

    def _ready_to_look(
        self, calibrator: Calibrator, power_mw: float | None
    ) -> tuple[Calibrations, float]:
        """The calibrations and the AOM's drive. A valid dark level is reused, to start at once."""
        power_mw = self.config.low_power_mw if power_mw is None else power_mw
        limit = self.config.limits.power_mw
        if not 0 < power_mw <= limit:
            raise LimitError(
                f"The power must be above 0 and at most {limit:g} mW (limits.power_mw), not "
                f"{power_mw:.4g} mW.",
                about="power",
            )
        known = calibrator.ensure(["power"] if calibrator.valid.dark else ["power", "dark"])
        assert known.power is not None
        return known, float(self._rig.aom.volts_for([power_mw], known.power.value)[0])

    @contextmanager
    def _recording(self, what: str, out: Path, reconstruct: bool) -> Iterator[Runs]:
        require_writable(out / INFO)
        with self._operation(what) as emit, closing(Reconstructor(emit, reconstruct)) as worker:
            outer, self._worker = self._worker, worker
            try:
                yield Runs(self._rig, emit, worker, partial(self._calibrator, emit))
                worker.wait(self._rig.stop)
            finally:
                self._worker = outer


def _brief(plan: Plan) -> str:
    return plan.model_dump_json(exclude_defaults=True)[:2000]


def _require_frames(average: int) -> None:
    if not (isinstance(average, Integral) and average >= 1):
        raise InputError(f"The frames to average must be at least 1, not {average}.")


def _require_time(seconds: float) -> None:
    if not 0 < seconds < math.inf:
        raise InputError(f"A time must be a positive number of seconds, not {seconds}.")


def _require_finite(*values: float) -> None:
    if not all(map(math.isfinite, values)):
        raise InputError(f"A position must be finite, not {values}.")
