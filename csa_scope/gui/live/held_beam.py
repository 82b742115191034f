"""The two tools that hold the beam on with no sample in place: aligning, and reading a meter."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue

from qtpy.QtCore import QPoint, QTimer
from qtpy.QtWidgets import QDialog, QPushButton, QWidget

import csa_scope
from csa_scope.gui.backend.rig_link import Job, RigLink, Task
from csa_scope.gui.widgets import words
from csa_scope.gui.widgets.fields import (
    Choice,
    FieldError,
    Form,
    Note,
    NumberField,
    Text,
    button,
    check_box,
    column,
    marking,
)
from csa_scope.gui.widgets.messages import Messages

Work = Callable[[csa_scope.Microscope], object]
Typed = SimpleQueue[float | None]
"""Numbers on their way to the rig's thread. None ends them."""


class HeldBeam(QDialog):
    """Lights the beam after a confirmation that any task voids. Closing it darkens the beam."""

    def __init__(
        self, parent: QWidget, rig: RigLink, messages: Messages, job: Job, confirmation: str
    ) -> None:
        super().__init__(parent)
        self._rig, self._messages, self._job = rig, messages, job
        self._typed: Typed | None = None
        self._since_s = 0.0
        self.form, self.about, self.state, self.left = Form(), Note(), Text(), Text()
        self.confirm = check_box(
            "", confirmation, "The beam would burn a sample. Tick it each time."
        )
        self.start = button("Beam on", "Open the shutter.", self._start, "main")
        self.stop = button("Stop", "Darken the beam.", rig.stop)
        rows = [self.about], [self.confirm], [self.start, self.stop], [self.state], [self.left]
        for parts in rows:
            self.form.add_wide(*parts)
        column(self, self.form)
        self.setMinimumWidth(72 * self.fontMetrics().averageCharWidth())
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._refresh)
        self.confirm.toggled.connect(self._refresh)
        rig.changed.connect(partial(self.confirm.setChecked, False))  # a sample may have come
        rig.changed.connect(self._refresh)
        rig.connected.connect(self.reject)

    def open(self) -> None:
        """Show it below the header. It is never modal, so that STOP stays in reach."""
        for each in self.findChildren(QPushButton):
            each.setAutoDefault(False)  # Enter only ends a field
        if not self.isVisible() and (page := self.parentWidget()):
            self._prepare()
            self.move(page.mapToGlobal(QPoint(0, 30)))
        self._timer.start(100)
        self.show()
        self.activateWindow()
        self._refresh()

    def done(self, result: int) -> None:
        if self._typed:
            self._rig.stop()
        self._timer.stop()
        self.confirm.setChecked(False)
        super().done(result)

    def _prepare(self) -> None:
        """Suit the texts and the fields to the rig."""
        raise NotImplementedError

    def _work(self, typed: Typed, confirmed: bool) -> Work:
        """Make the rig's task from the fields."""
        raise NotImplementedError

    def _state(self) -> str:
        """Say what the lit beam is doing."""
        raise NotImplementedError

    def _finished(self, value: object) -> None:
        """Called when the task has ended by itself."""

    def _await(self, typed: Typed) -> float:
        """Wait, in another thread, for the next number. A stop or a frozen window ends that."""
        while not self._rig.is_frozen:
            with suppress(Empty):
                if (number := typed.get(timeout=0.1)) is None:
                    break
                return number
        raise csa_scope.Cancelled("Cancelled.")

    def _start(self) -> None:
        self._messages.dismiss()
        with self._messages.reporting():
            work = self._work(typed := Typed(), self.confirm.isChecked())
            self._rig.start(Task(self._job, work, self._finished))
            self._typed, self._since_s = typed, time.monotonic()
            self._refresh()

    def _refresh(self) -> None:
        if self._typed and self._rig.job != self._job:
            self._typed.put(None)
            self._typed = None
        left_s = self._since_s + self._rig.config.limits.align_s - time.monotonic()
        self.state.say(self._state() if self._typed else "Not running.", "title")
        self.left.setText(f"Stops by itself in {words.left(left_s)}" if self._typed else "")
        self.confirm.setEnabled(self._rig.is_free)
        self.start.setEnabled(self._rig.is_free and self.confirm.isChecked())
        self.stop.setEnabled(bool(self._typed))


class AlignDialog(HeldBeam):
    """`scan` gives the live view's scan."""

    def __init__(
        self, parent: QWidget, rig: RigLink, messages: Messages, scan: Callable[[], csa_scope.Scan]
    ) -> None:
        super().__init__(parent, rig, messages, "align", "No sample is in place")
        self.setWindowTitle("Align")
        self._scan = scan
        self.mirrors = Choice("", {"Parked in the middle": False, "Scanning as in Live": True})
        self.drive, self.step = NumberField("", least=None), NumberField("")
        self.less = button("−", "One step less.", partial(self._send, -1))
        self.more = button("+", "One step more.", partial(self._send, 1))
        self.drive.returnPressed.connect(partial(self._send, 0))
        self.form.add("Mirrors", "What they do while the beam is on.", self.mirrors)
        tip = "Of the AOM or the Pockels cell, in V. Enter sets it."
        self.form.add("Drive", tip, self.less, self.drive, self.more, "V")
        self.form.add("Step", "How far − and + change the drive, in V.", self.step, "V")

    def _prepare(self) -> None:
        limits = self._rig.config.limits
        self.about.say(
            "Holds the beam on, to align it or to null a Pockels cell. The drive may go from "
            f"{limits.aom_min_v:g} to {limits.aom_v:g} V, and can change while the beam is on."
        )
        self.drive.put(self._rig.config.aom.off_v)
        self.step.put(limits.aom_v / 50)

    def _drive_v(self, steps: int = 0) -> float:
        limits = self._rig.config.limits
        drive_v = round(self.drive.value() + (steps and steps * self.step.value()), 9)
        if not limits.aom_min_v <= drive_v <= limits.aom_v:
            raise FieldError(self.drive, f"must be from {limits.aom_min_v:g} to {limits.aom_v:g} V")
        return drive_v

    def _send(self, steps: int) -> None:
        with marking(self):
            self.drive.put(drive_v := self._drive_v(steps))
            if self._typed:
                self._typed.put(drive_v)

    def _work(self, typed: Typed, confirmed: bool) -> Work:
        # Drives that were overtaken are skipped, so that the beam never lags the field.
        newest = (v for v in iter(partial(self._await, typed), None) if typed.empty())
        typed.put(self._drive_v())
        scan = self._scan() if self.mirrors.value() else None
        return lambda scope: scope.align(newest, scan, no_sample=confirmed)

    def _state(self) -> str:
        if not self._rig.scope or (beam := self._rig.scope.beam).drive_v is None:
            return "Setting the drive…"
        meter = (
            ""
            if beam.measured_mw is None
            else f" The meter reads {words.number(beam.measured_mw)} mW."
        )
        return f"On at {beam.drive_v:.4g} V.{meter}"

    def _refresh(self) -> None:
        super()._refresh()
        self.mirrors.setEnabled(not self._typed)


class PowerDialog(HeldBeam):
    """Measures the power table under the objective. Without a meter, each reading is typed."""

    def __init__(self, parent: QWidget, rig: RigLink, messages: Messages) -> None:
        confirmation = "The meter's head is under the objective, and no sample"
        super().__init__(parent, rig, messages, "calibrate", confirmation)
        self.setWindowTitle("Measure the power table")
        self._asked_v: float | None = None
        self._earlier: tuple[float, float] | None = None
        self._doubted: float | None = None
        self.reading = NumberField("", blank="such as 1.5, or 50 uW", least=None, unit="mW")
        self.form.add("Reading", "What your meter shows. Enter takes it.", self.reading, "mW")
        self.reading.returnPressed.connect(self._answer)

    def _prepare(self) -> None:
        config = self._rig.config
        self.reading.setEnabled(config.meter is None)
        self.about.say(
            f"Set your meter to {config.optics.wavelength_nm:g} nm. The drive rises in steps, up "
            "to the rig's full power." + " Type each reading, and press Enter." * (not config.meter)
        )

    def _work(self, typed: Typed, confirmed: bool) -> Work:
        def ask(drive_v: float) -> float:
            self._asked_v, self._since_s = drive_v, time.monotonic()
            return self._await(typed)

        self._asked_v = self._earlier = self._doubted = None
        self.reading.setFocus()
        asking = None if self._rig.config.meter else ask
        return lambda scope: scope.calibrate("power", meter_in_place=confirmed, ask=asking)

    def _answer(self) -> None:
        if not self._typed or (drive_v := self._asked_v) is None:
            return
        self.reading.selectAll()
        with marking(self):
            power_mw = self.reading.value()
            if power_mw != self._doubted and self._is_odd(drive_v, power_mw):
                self._doubted = power_mw
                raise FieldError(
                    self.reading, "is far from the last. If it is right, press Enter again"
                )
            self.reading.clear()
            self._asked_v, self._earlier, self._doubted = None, (drive_v, power_mw), None
            self._typed.put(power_mw)
            self._refresh()

    def _is_odd(self, drive_v: float, power_mw: float) -> bool:
        """Whether a higher drive gave less light or five times more, as a slipped digit would."""
        if not self._earlier or drive_v < self._earlier[0]:
            return False
        before_mw, slack_mw = self._earlier[1], 0.02 * self._rig.config.limits.power_mw
        return not 0.9 * before_mw - slack_mw / 10 <= power_mw <= 5 * before_mw + 2 * slack_mw

    def _state(self) -> str:
        if self._asked_v is None:
            return "Measuring…"
        return f"On at {self._asked_v:.4g} V. What does the meter read?"

    def _finished(self, value: object) -> None:
        self.accept()
