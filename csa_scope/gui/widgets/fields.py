"""Small widgets and forms. A field keeps what was typed: it may be refused, never clipped."""

import html
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtGui import QWheelEvent
from qtpy.QtWidgets import (
    QCheckBox,
    QComboBox,
    QGridLayout,
    QHBoxLayout,
    QLabel,
    QLineEdit,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QSlider,
    QVBoxLayout,
    QWidget,
)
from superqt import QElidingLabel
from superqt.utils import QSignalDebouncer

import csa_scope
from csa_scope.gui.widgets import words
from csa_scope.gui.widgets.theme import WARN, set_tone


class FieldError(csa_scope.InputError):
    def __init__(self, field: "NumberField", problem: str) -> None:
        super().__init__(f"{field.accessibleName()} {problem}.")
        self.field = field


class Text(QLabel):
    """A label that never takes its text for markup."""

    def __init__(self, text: str = "", tone: str = "", wrap: bool = False) -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setWordWrap(wrap)
        self.say(text, tone)

    def say(self, text: str, tone: str = "") -> None:
        self.setText(text)
        set_tone(self, tone)


class Note(QElidingLabel):
    """Text in a fixed number of lines, so that no control moves when it changes.

    What does not fit is cut short, and shown whole in the tooltip.
    """

    def __init__(self, text: str = "", lines: int = 2) -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setWordWrap(True)
        self.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.setFixedHeight(lines * (self.fontMetrics().height() + 1))
        self.say(text)

    def say(self, text: str, tone: str = "dim") -> None:
        self.setText(text)
        self.setToolTip(text and f"<p>{html.escape(text)}</p>")
        set_tone(self, tone)


class NumberField(QLineEdit):
    """`name` is its key in the saved settings. The limits are inclusive, but a `least` of 0."""

    def __init__(
        self,
        name: str,
        value: float | None = None,
        blank: str = "",
        least: float | None = 0,
        most: float = math.inf,
        unit: str | None = None,
    ) -> None:
        super().__init__()
        self.setObjectName(name)
        self.setPlaceholderText(blank)
        self.setMinimumWidth(48)
        self._least, self._most = least, most
        self.unit = unit
        """Of a power, which may then be typed in any unit."""
        self.setting = ""
        """Its keyword in the Python API, by which an error names it."""
        self.note: Note | None = None
        self.put(value)

    def put(self, value: float | None) -> None:
        self.put_all(() if value is None else (value,))

    def put_all(self, values: tuple[float, ...]) -> None:
        self.setText(words.exactly(values))
        self.setCursorPosition(0)

    def optional(self) -> float | None:
        return self.value() if self.text().strip() else None

    def value(self) -> float:
        return self._read(lambda text, unit: (csa_scope.read_quantity(text, unit),))[0]

    def whole(self) -> int:
        if not (value := self.value()).is_integer():
            raise FieldError(self, "must be a whole number")
        return int(value)

    def values(self) -> tuple[float, ...]:
        """A list. With semicolons between the numbers, they may have decimal commas."""
        return self._read(csa_scope.read_quantities)

    def levels(self, kind: "Choice") -> tuple[float, ...]:
        """A list of powers or of α, as that choice says."""
        self.unit = "mW" if kind.value() == "powers_mw" else None
        return self.values()

    def _read(self, reader: Callable[[str, str | None], tuple[float, ...]]) -> tuple[float, ...]:
        if not self.text().strip():
            raise FieldError(self, "needs a number")
        try:
            values = reader(self.text(), self.unit)
        except csa_scope.InputError as error:
            raise FieldError(self, str(error).rstrip(".")) from None
        for value in values:
            self._check(value)
        return values

    def _check(self, value: float) -> None:
        if self._least == 0 and value <= 0:
            raise FieldError(self, "must be above 0")
        if self._least and value < self._least:
            raise FieldError(self, f"must be at least {self._least:g}")
        if value > self._most or not math.isfinite(value):
            raise FieldError(self, f"must be at most {self._most:g}")


class Reading(NumberField):
    """Shows a device's value. Typed text is only a request, which Enter hands to `request`."""

    def __init__(self, request: Callable[[], object], blank: str = "") -> None:
        super().__init__("", blank=blank, least=None)
        self._reading: object = None
        self.textEdited.connect(lambda: self.setStyleSheet(f"color: {WARN}; font-style: italic"))
        self.returnPressed.connect(request)
        self.editingFinished.connect(self._revert)

    def show_reading(self, value: object) -> None:
        self._reading = value
        if not self.isModified():
            self._revert()

    def _revert(self) -> None:
        self.setStyleSheet("")
        text = "" if self._reading is None else str(self._reading)
        self.setText(text.removesuffix(".0") if isinstance(self._reading, float) else text)


class Choice(QComboBox):
    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        super().__init__()
        self.setObjectName(name)
        self.offer(options)

    def wheelEvent(self, event: QWheelEvent) -> None:
        event.ignore()  # scrolling past a unit must not change it

    def offer(self, options: Mapping[str, Any]) -> None:
        self._values = list(options.values())
        self.clear()
        self.addItems(list(options))

    def value(self) -> Any:
        return self._values[self.currentIndex()]

    def put(self, value: Any) -> None:
        self.setCurrentIndex(self._values.index(value))


class Slider(QSlider):
    """It reports its value when it is let go."""

    def __init__(self, least: int, most: int, tip: str) -> None:
        super().__init__(Qt.Orientation.Horizontal)
        self.setRange(least, most)
        self.setTracking(False)
        self.setToolTip(tip)

    def wheelEvent(self, event: QWheelEvent) -> None:
        event.ignore()  # scrolling past the power must not change it


class Form(QWidget):
    """Rows of a label and its fields. A row without a note of its own uses the one at the foot."""

    def __init__(self) -> None:
        super().__init__()
        self._grid, self.foot = QGridLayout(), Note()
        layout = column(self)
        layout.addLayout(self._grid)
        layout.addWidget(self.foot)
        layout.addStretch(1)
        layout.setContentsMargins(6, 6, 6, 2)
        self._grid.setVerticalSpacing(5)
        self._grid.setColumnStretch(1, 1)

    def add(self, label: str, tip: str, *parts: QWidget | str, lines: int = 0) -> Note:
        """Add a row, with a note of this many lines. Strings among the parts are units."""
        at, line = self._grid.rowCount(), row(*parts)
        note = Note(lines=lines) if lines else self.foot
        last = line.itemAt(len(parts) - 1)
        if isinstance(parts[-1], str) and last and (unit := last.widget()):  # so that they line up
            unit.setMinimumWidth(self.fontMetrics().horizontalAdvance("MHz"))
        for widget in (name := Text(label), *(p for p in parts if isinstance(p, QWidget))):
            widget.setToolTip(widget.toolTip() or tip)
            widget.setAccessibleName(widget.accessibleName() or label)
            if isinstance(widget, NumberField):
                widget.note = note
        self._grid.addWidget(name, at, 0)
        self._grid.addLayout(line, at, 1)
        if lines:
            self._grid.addWidget(note, at + 1, 0, 1, 2)
        return note

    def add_wide(self, *parts: QWidget | str) -> None:
        self._grid.addLayout(row(*parts), self._grid.rowCount(), 0, 1, 2)


def mark(form: QWidget, error: BaseException | None) -> None:
    """Outline the field that an error is about, and no other, and say why beneath it."""
    fields, settings = form.findChildren(NumberField), getattr(error, "settings", ())
    named = next((field for field in fields if field.setting in settings), None)
    culprit = error.field if isinstance(error, FieldError) else named
    for field in fields:
        if field is not culprit and field.property("tone") == "bad" and field.note:
            field.note.say("")
        set_tone(field, "bad" if field is culprit else "")
    if culprit and culprit.note:
        culprit.note.say(words.plain(str(error)), "bad")


@contextmanager
def marking(form: QWidget) -> Iterator[None]:
    """End the block at input that cannot be used, and `mark` its field."""
    mark(form, None)
    try:
        yield
    except csa_scope.InputError as error:
        mark(form, error)


def debounced(parent: QWidget, call: Callable[[], object], delay_ms: int) -> Callable[[], None]:
    """Make a slot that calls once, when its signals have paused for this long."""
    debouncer = QSignalDebouncer(parent=parent)
    debouncer.setTimeout(delay_ms)
    debouncer.triggered.connect(call)
    return debouncer.throttle


def button(text: str, tip: str, action: Callable[[], object], tone: str = "") -> QPushButton:
    made = QPushButton(text)
    made.setToolTip(tip)
    made.clicked.connect(lambda: action())
    set_tone(made, tone)
    return made


def keeping_room(*widgets: QWidget) -> None:
    """Let these hide and show without moving their neighbours."""
    for widget in widgets:
        policy = widget.sizePolicy()
        policy.setRetainSizeWhenHidden(True)
        widget.setSizePolicy(policy)


def check_box(name: str, text: str, tip: str, checked: bool = False) -> QCheckBox:
    made = QCheckBox(text)
    made.setObjectName(name)
    made.setToolTip(tip)
    made.setChecked(checked)
    return made


def row(*parts: QWidget | str | None) -> QHBoxLayout:
    """Side by side. None is empty room that stretches."""
    layout = QHBoxLayout()
    layout.setSpacing(6)
    for part in parts:
        if part is None:
            layout.addStretch(1)
        elif isinstance(part, str):
            layout.addWidget(label := Text(part, "dim"))
            label.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Preferred)
        else:
            layout.addWidget(part)
    return layout


def column(parent: QWidget, *parts: QWidget | QHBoxLayout, grow: object = None) -> QVBoxLayout:
    """One above the other, filling `parent`. Spare room goes to `grow`."""
    layout = QVBoxLayout(parent)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(5)
    for part in parts:
        if isinstance(part, QWidget):
            layout.addWidget(part, int(part is grow))
        else:
            layout.addLayout(part, int(part is grow))
    return layout


def scrolling(content: QWidget) -> QScrollArea:
    area = QScrollArea()
    area.setWidget(content)
    area.setWidgetResizable(True)
    area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
    return area
