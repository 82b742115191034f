"""The running task's progress and time left, and a button to cancel it."""

import math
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
}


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
        self._wait = csa_scope.Waiting(0), 0.0
        self._countdown = QTimer(self)
        self._countdown.timeout.connect(self._count_down)
        self.setFixedHeight(self.cancel.sizeHint().height())  # or the window would jump
        rig.changed.connect(self._follow)
        rig.happened.connect(self._advance)

    def _follow(self) -> None:
        if (task := self._rig.running) is not self._task or task is None:
            self._countdown.stop()
            self._task, self._began = task, ("", 0.0, 0.0)
            self.text.setText(f"{_WAITING.get(task.job, 'Starting')}…" if task else "Idle")
            self.bar.hide()
            self.cancel.setVisible(task is not None and task.job != "connect")

    def _count_down(self) -> None:
        wait, since_s = self._wait
        left = words.duration(max(math.ceil(wait.seconds + since_s - time.monotonic()), 0))
        what = "Waiting for the trigger, for at most" if wait.for_trigger else "Next time point in"
        self.text.setText(f"{what} {left}")

    def _advance(self, event: object) -> None:
        if isinstance(event, csa_scope.Waiting) and self._task:
            self._wait, self._began = (event, time.monotonic()), ("", 0.0, 0.0)
            self._countdown.start(200)
            self._count_down()
        if not (isinstance(event, csa_scope.Progress) and self._task):
            return
        self._countdown.stop()
        share, now = event.done / event.total, time.monotonic()
        if event.task != self._began[0]:
            self._began = (event.task, now, share)
        _, since, first = self._began
        left = ""
        if now - since > 0.5 and share > first:
            left = words.duration(max(1, round((now - since) * (1 - share) / (share - first))))
        endless = self._task.is_live and event.task in ("Live view", "Scanning")
        if endless:
            name = "Live CSA" if self._task.job == "live-csa" else "Live view"
            self.text.setText(name + (f", stops by itself in {left}" if left else ""))
        else:
            self.text.setText(event.task + (f", {left} left" if left else ""))
        self.bar.setVisible(not endless)
        self.bar.setValue(round(1000 * share))
