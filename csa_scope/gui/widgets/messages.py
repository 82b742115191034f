"""Errors and warnings in the window, and the log that keeps them."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QFrame, QPlainTextEdit

import csa_scope
from csa_scope.gui.widgets import words
from csa_scope.gui.widgets.fields import Note, button, row
from csa_scope.gui.widgets.theme import set_tone

_log = logging.getLogger(__name__)


class Messages(QFrame):
    """The strip that shows the latest error or warning. The log has all of a long one."""

    shown = Signal(bool)

    def __init__(self) -> None:
        super().__init__()
        self.log = QPlainTextEdit()
        self.log.setReadOnly(True)
        self.log.setMaximumBlockCount(5000)
        self.log.setMinimumHeight(36)
        self.text = Note()
        self.measure = button(
            "Measure the power…", "With a meter under the objective.", self.dismiss
        )
        """The way out, for an error that asks for a power table."""
        layout = row(
            self.text, self.measure, button("Dismiss", "Hide this. The log keeps it.", self.dismiss)
        )
        layout.setStretch(0, 1)
        layout.setContentsMargins(8, 1, 4, 1)
        self.setLayout(layout)
        self._warns_of_beam = False
        """No other error takes that warning's place."""
        self.hide()

    def note(self, text: str) -> None:
        self.log.appendPlainText(f"{datetime.now():%H:%M:%S}  {text}")

    def warn(self, text: str) -> None:
        self.note(f"Warning: {words.plain(text)}")
        if self.isHidden() or self.property("tone") != "strip-bad":
            self._show(words.plain(text), "strip-warn")

    def fail(self, error: BaseException) -> None:
        self.note(f"Error: {words.explain(error)}")
        is_expected = isinstance(error, csa_scope.CsaError | OSError)
        _log.error("%s", error, exc_info=None if is_expected else error)
        if isinstance(error, csa_scope.BeamMayBeOn) or not self._warns_of_beam:
            self._warns_of_beam = isinstance(error, csa_scope.BeamMayBeOn)
            self._show(words.explain(error), "strip-bad")
            self.measure.setVisible(
                bool({"meter_in_place", "ask"} & {*getattr(error, "settings", ())})
            )

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """End the block at a refusal, and show it."""
        try:
            yield
        except (csa_scope.CsaError, OSError) as error:
            self.fail(error)

    def dismiss(self) -> None:
        self._warns_of_beam = False
        self.text.say("")
        self.hide()
        self.shown.emit(False)

    def _show(self, text: str, tone: str) -> None:
        self.text.say(" ".join(text.split()), "")
        self.measure.hide()
        set_tone(self, tone)
        self.shown.emit(True)
        self.show()
