"""The window's hold on the microscope: one task at a time, on a thread of its own."""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from qtpy.QtCore import QObject, QTimer, Signal

import csa_scope
from csa_scope.gui.backend.background import Courier, Failed, Questions
from csa_scope.gui.widgets.messages import Messages

if TYPE_CHECKING:
    from csa_scope.calibration.records import Kind
    from csa_scope.hardware.rig_file import RigConfig
    from csa_scope.sequencer.planning.validity import CalibrationStatus

Job = Literal[
    "connect", "live", "live-csa", "move", "tune", "focus", "snap", "park",
    "align", "calibrate", "acquire"
]  # fmt: skip
FROZEN_S = 5.0
"""A live scan or a held beam ends if the window, and so STOP, has not answered for this long."""
_DARKENING_S, _CLOSING_S = 0.05, 15.0


@dataclass(frozen=True)
class Task:
    job: Job
    work: Callable[[csa_scope.Microscope], Any]
    done: Callable[[Any], object] = lambda value: None
    failed: Failed = lambda error: None
    """Also told of a cancel. The link itself shows the error."""

    @property
    def is_live(self) -> bool:
        return self.job in ("live", "live-csa")


class RigLink(QObject):
    """Its state belongs to the window's thread, so nothing can start behind a STOP's back."""

    changed = Signal()
    connected = Signal()
    happened = Signal(object)
    """An event of the running task."""
    calibrations_changed = Signal()
    disturbed = Signal()
    """The rig is free after a task that may have moved or set anything."""

    def __init__(
        self,
        parent: QObject,
        config: "RigConfig",
        folder: Path | None,
        messages: Messages,
        questions: Questions,
    ) -> None:
        super().__init__(parent)
        self.config, self.folder = config, folder
        self.scope: csa_scope.Microscope | None = None
        self.calibrations: dict[Kind, CalibrationStatus] = {}
        self.running: Task | None = None
        self.lost = False
        """Whether a device failed in the latest task."""
        self._messages, self._questions = messages, questions
        self._courier = Courier(self)
        self._waiting: deque[Task] = deque()
        self._stopping = self._is_disturbed = False
        self._thread: threading.Thread | None = None
        self._answered_s = time.monotonic()
        for period_ms, call in ((500, self._answer), (20_000, self.read_calibrations)):
            timer = QTimer(self)
            timer.timeout.connect(call)
            timer.start(period_ms)

    @property
    def job(self) -> Job | None:
        """What the rig is doing; for a live scan that pauses for a move, still that scan."""
        tasks = [*self._waiting] if self._stopping else [self.running, *self._waiting]
        return next((task.job for task in reversed(tasks) if task), None)

    @property
    def is_free(self) -> bool:
        """Whether a new task may start. It would take over from a live scan."""
        return self.scope is not None and self.job in (None, "live", "live-csa", "move")

    @property
    def is_frozen(self) -> bool:
        """Whether the window has stopped answering. It is for the other threads."""
        return time.monotonic() - self._answered_s > FROZEN_S

    @property
    def p_sat_mw(self) -> float | None:
        status = self.calibrations.get("saturation")
        return (
            status.record.value.p_sat_mw
            if status and status.record and not status.problem
            else None
        )

    def open(self, config: "RigConfig") -> None:
        """Close the rig, if one is open, and open this one."""
        self.stop()
        if config.is_simulated:
            config = config.replace(simulation={"realtime": True} | config.simulation)

        def work(_: object) -> None:
            old, self.scope = self.scope, None
            if old:
                try:
                    old.close()
                except csa_scope.BeamMayBeOn as error:
                    self._courier.post(partial(self._messages.fail, error))
                except csa_scope.DeviceError as error:  # it is closed all the same
                    self._courier.post(partial(self._messages.warn, str(error)))
            self.scope = csa_scope.Microscope(config, calibrations=self.folder, on_event=self._hear)

        def opened(_: None) -> None:
            self._messages.note(f"Opened the rig ‘{config.name}’, with the beam dark.")
            self.read_calibrations()
            self.connected.emit()

        self.config, self.calibrations = config, {}
        self.calibrations_changed.emit()
        self.start(Task("connect", work, opened))

    def start(self, *tasks: Task) -> None:
        """Run these in turn, until one fails. A live scan gives way to them."""
        self._waiting = deque([*(task for task in self._waiting if not task.is_live), *tasks])
        if self.running and self.running.is_live:
            self._interrupt()
        self._advance()

    def stop(self) -> None:
        """End everything, and give the rig's thread the interpreter until the beam is dark."""
        self._waiting = deque(task for task in self._waiting if task.job == "connect")
        if self.running and self.running.job != "connect":
            self._interrupt()
            deadline = time.monotonic() + _DARKENING_S
            while self.scope and self.scope.beam.shutter == "open" and time.monotonic() < deadline:
                time.sleep(0.001)
        self.changed.emit()

    def close(self) -> None:
        """Raises `DeviceError` if the beam is not known to be dark. May be repeated."""
        self.stop()
        self._waiting.clear()
        if self._thread:
            self._thread.join(_CLOSING_S)
            if self._thread.is_alive():
                raise csa_scope.BeamMayBeOn(f"A device has not answered for {_CLOSING_S:g} s.")
        self._courier.closed, self.running = True, None
        scope, self.scope = self.scope, None
        try:
            if scope:
                scope.close()
        except csa_scope.DeviceError:
            self._courier.closed = False  # the window stays, and may connect again
            self.changed.emit()
            raise

    def read_calibrations(self) -> None:
        def keep(statuses: "dict[Kind, CalibrationStatus]") -> None:
            if self.scope is scope:
                self.calibrations = statuses
                self.calibrations_changed.emit()

        if scope := self.scope:
            self._questions.ask("status", scope.calibration_status, keep, self._messages.fail)

    def _interrupt(self) -> None:
        self._stopping = True
        if self.scope:
            self.scope.cancel(hold=True)

    def _advance(self) -> None:
        if self._waiting and not self.running:
            self.running = task = self._waiting.popleft()
            self._is_disturbed |= task.job in ("connect", "calibrate", "acquire", "live-csa")
            self._answer()
            if self.scope:
                self.scope.release()
            future: Future[Any] = Future()
            self._courier.when_done(future, partial(self._done, task), partial(self._failed, task))
            # As a daemon, a thread that hangs in a driver cannot keep the program alive.
            self._thread = threading.Thread(
                target=self._perform, args=(task, future), name="csa-rig", daemon=True
            )
            self._thread.start()
        elif self._is_disturbed and self.scope and not (self.running or self.lost):
            self._is_disturbed = False
            self.disturbed.emit()
        self.changed.emit()

    def _perform(self, task: Task, future: Future[Any]) -> None:
        try:
            if self.scope is None and task.job != "connect":
                raise csa_scope.DeviceError("The rig is not connected.")
            future.set_result(task.work(self.scope))  # type: ignore[arg-type]
        except BaseException as error:  # noqa: BLE001 - shown in the window
            future.set_exception(error)

    def _done(self, task: Task, value: Any) -> None:
        self.running, self._stopping, self.lost = None, False, False
        self._follow_config()
        task.done(value)
        self._advance()

    def _failed(self, task: Task, error: BaseException) -> None:
        asked_for = self._stopping and isinstance(error, csa_scope.Cancelled)
        self.running, self._stopping = None, False
        self._follow_config()
        self.lost = isinstance(error, csa_scope.DeviceError)
        if not asked_for:
            self._waiting = deque(task for task in self._waiting if task.job == "connect")
            if isinstance(error, csa_scope.Cancelled):
                self._messages.warn("The beam was turned off, because the window had frozen.")
            else:
                self._messages.fail(error)
        task.failed(error)
        self._advance()

    def _follow_config(self) -> None:
        """Take up a new gain or wavelength, and the calibrations that go with it."""
        connecting = any(task.job == "connect" for task in self._waiting)
        if self.scope and not connecting and self.scope.config != self.config:
            self.config = self.scope.config
            self.read_calibrations()

    def _answer(self) -> None:
        self._answered_s = time.monotonic()

    def _hear(self, event: object) -> None:
        """Called on the microscope's event thread."""
        task, scope = self.running, self.scope
        if task and scope and task.is_live and self.is_frozen:
            scope.cancel()
        if not (isinstance(event, csa_scope.Preview) and event.kind == "raw"):  # see `picture`
            self._courier.post(partial(self._pass_on, event))

    def _pass_on(self, event: object) -> None:
        if isinstance(event, csa_scope.Notice):
            self._messages.warn(event.text)
        elif isinstance(event, csa_scope.Calibrated):
            self._messages.note(f"Stored the {event.kind} calibration.")
            self.read_calibrations()
        self.happened.emit(event)
