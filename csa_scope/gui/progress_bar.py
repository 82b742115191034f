"""The running task's progress and time left, and a button to cancel it."""

import inspect
import time

from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QProgressBar, QWidget

import csa_scope
from csa_scope.gui.backend.rig_link import RigLink, Task
from csa_scope.gui.widgets import words
from csa_scope.gui.widgets.fields import Text, button, keeping_room, row

_WAITING = {
    "connect": "Connecting",
    "move": "Moving",
    "park": "Parked",
    "focus": "Focusing",
    "snap": "Snap",
    "tune": "Tuning",
    "align": "Aligning",
}
LIVE_S = inspect.signature(csa_scope.Microscope.live).parameters["seconds"].default


class TaskProgress(QWidget):
    def __init__(self, rig: RigLink) -> None:
        super().__init__()
        self._rig = rig
        self._task: Task | None = None
        self._began: tuple[str, float, float] = ("", 0.0, 0.0)
        self.text, self.bar = Text(), QProgressBar()
        self.bar.setRange(0, 1000)
        self.bar.setFixedWidth(220)
        self.cancel = button("Cancel", "Stop. Finished frames stay saved.", rig.stop)
        self.setLayout(layout := row(self.cancel, self.bar, self.text, None))
        layout.setContentsMargins(6, 0, 0, 0)
        keeping_room(self.cancel, self.bar)
        self._due, self._of_what = ("", 0.0), ""
        self._countdown = QTimer(self)
        self._countdown.timeout.connect(self._count_down)
        self.setFixedHeight(self.cancel.sizeHint().height())  # or the window would jump
        rig.changed.connect(self._follow)
        rig.happened.connect(self._advance)

    def _follow(self) -> None:
        if (task := self._rig.running) is not self._task or task is None:
            self._countdown.stop()
            self._task, self._began, self._of_what = task, ("", 0.0, 0.0), ""
            self._name_task()
            self.cancel.setVisible(task is not None and task.job != "connect")

    def _name_task(self) -> None:
        self.text.setText(f"{_WAITING.get(self._task.job, 'Starting')}…" if self._task else "Idle")
        self.bar.hide()

    def _count_down(self) -> None:
        self.text.setText(f"{self._due[0]} {words.left(self._due[1] - time.monotonic())}")

    def _count_from(self, seconds: float, what: str) -> None:
        self._due, self._began = (what, time.monotonic() + seconds), ("", 0.0, 0.0)
        self._countdown.start(200)
        self._count_down()

    def _advance(self, event: object) -> None:
        if not (task := self._task):
            return
        if isinstance(event, csa_scope.StepBegun):
            self._of_what = " of this step"
        elif isinstance(event, csa_scope.Calibrated) and task.job == "align":
            self._name_task()
        elif isinstance(event, csa_scope.Waiting):
            trigger = "Waiting for the trigger, for at most"
            self._count_from(event.seconds, trigger if event.for_trigger else "Next time point in")
        elif isinstance(event, csa_scope.Progress):
            if not (task.is_live and event.task in ("Live view", "Scanning")):
                self._show(event)
            elif not self._countdown.isActive():
                name = "Live CSA" if task.job == "live-csa" else "Live view"
                self._count_from(LIVE_S, f"{name}, stops by itself in")
                self.bar.hide()

    def _show(self, event: csa_scope.Progress) -> None:
        if self._countdown.isActive() and self._task and self._task.is_live:
            return  # the limit runs on while the power is checked
        self._countdown.stop()
        share, now = event.done / event.total, time.monotonic()
        if event.task != self._began[0] or round(1000 * share) < self.bar.value():
            self._began = (event.task, now, share)
        (_, since, first), text = self._began, event.task
        if now - since > 0.5 and share > first:
            text += f", {words.left((now - since) * (1 - share) / (share - first))} left"
            text += self._of_what * (event.task == "Scanning")
        self.text.setText(text)
        self.bar.show()
        self.bar.setValue(round(1000 * share))
