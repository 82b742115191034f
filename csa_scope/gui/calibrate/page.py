"""The Calibrate tab."""

import html
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, cast

from qtpy.QtCore import Qt, Signal
from qtpy.QtGui import QMouseEvent, QShowEvent
from qtpy.QtWidgets import QFrame, QSplitter, QWidget

import csa_scope
from csa_scope.arrays import Array
from csa_scope.gui.backend.rig_link import RigLink, Task
from csa_scope.gui.calibrate.options import CalibrationOptions, FileOptions
from csa_scope.gui.calibrate.plots import CalibrationPlots, headline
from csa_scope.gui.live.held_beam import PowerDialog
from csa_scope.gui.widgets import dialogs, theme, words
from csa_scope.gui.widgets.fields import Note, Text, button, column, row, scrolling
from csa_scope.gui.widgets.messages import Messages

if TYPE_CHECKING:
    from csa_scope.calibration.records import Kind
    from csa_scope.hardware.monitor import Picture
    from csa_scope.hardware.rig_file import RigConfig
    from csa_scope.sequencer.planning.validity import CalibrationStatus

_PURPOSES = {
    "power": "Which AOM drive gives which power at the sample. A meter reads a sweep of it.",
    "dark": "What the detectors read without light. It is taken again before every run.",
    "phase": "How far the mirrors lag, so that lines scanned in both directions coincide.",
    "psf": "The shape of the focus, from beads at low power. Without beads, use the survey.",
    "linearity": "Whether the detector compresses, which would pass for saturation of the dye.",
    "saturation": "The power at which the dye saturates, P_sat. It turns α into mW.",
}
_KINDS = cast("list[Kind]", list(words.CALIBRATIONS))


class Card(QFrame):
    picked = Signal()

    def __init__(self, kind: "Kind", measure: "partial[None]") -> None:
        super().__init__()
        self._kind = kind
        self.state, self.value = Text(), Text(tone="dim")
        self.measure = button("Measure", _PURPOSES[kind], measure)
        texts = QWidget()
        column(texts, row(Text(words.CALIBRATIONS[kind], "title"), None, self.state), self.value)
        self.value.setMinimumWidth(1)
        self.setLayout(layout := row(texts, self.measure))
        layout.setStretch(0, 1)
        layout.setContentsMargins(8, 6, 8, 6)
        self.setCursor(Qt.CursorShape.PointingHandCursor)

    def mousePressEvent(self, event: QMouseEvent) -> None:
        self.picked.emit()

    def show_status(self, status: "CalibrationStatus | None", config: "RigConfig") -> None:
        if status is None or status.record is None:
            missing = "Unreadable" if status and status.is_unreadable else "Not measured"
            self.state.say(missing if status else "", "warn")
            self.value.clear()
            return
        age_s = (datetime.now(UTC) - status.record.taken_at).total_seconds()
        left_s, self_renewing = status.valid_for.total_seconds() - age_s, self._kind == "dark"
        if "from" in status.record.conditions:
            self.state.say("From the rig file", "good")
        elif status.problem:
            self.state.say(
                f"Out of date, {words.span(age_s)} old", "dim" if self_renewing else "warn"
            )
        else:
            self.state.say(f"Valid, {words.span(age_s)} old", "good")
        self.state.setToolTip(
            f"Out of date: {status.problem}."
            if status.problem
            else f"For another {words.span(left_s)}."
        )
        record = status.record
        source = {"survey": ", from a survey", "file": ", from a file"}.get(record.source, "")
        gain = ", ".join(f"{name} {volts:g} V" for name, volts in (record.gain_v or {}).items())
        self.value.setText(headline(self._kind, record.value, config) + source)
        self.value.setToolTip(gain and f"<p>Taken at a gain of {html.escape(gain)}.</p>")


class CalibratePage(QSplitter):
    def __init__(self, rig: RigLink, messages: Messages) -> None:
        super().__init__()
        self._rig, self._messages = rig, messages
        self.kind: Kind = "power"
        self._seen: dict[str, Array] = {}
        self._scans: dict[str, Picture] = {}
        self._measuring = ""
        self._levels_mw: tuple[float, ...] = ()
        self.all = button(
            "Calibrate all that is missing",
            "Every calibration that is missing or out of date, and needs no person.",
            self._measure_missing,
            "main",
        )
        tip = "P_sat and the PSF from a short stack of the sample in view."
        self.survey = button("Survey the sample (needs no beads)", tip, self._survey)
        self.cards = {kind: Card(kind, partial(self.measure, kind)) for kind in _KINDS}
        self.plots, self.options = CalibrationPlots(), CalibrationOptions(self._ask_file)
        self.by_hand = PowerDialog(self, rig, messages)
        self.title, self.purpose, self.remarks = Text(), Note(lines=1), Note()
        left, right = QWidget(), QWidget()
        column(left, self.all, *self.cards.values(), self.survey).addStretch(1)
        parts = (self.title, self.purpose, self.remarks, self.options, self.plots)
        column(right, *parts, grow=self.plots).setContentsMargins(6, 0, 0, 0)
        self.addWidget(cards := scrolling(left))
        cards.setMinimumWidth(58 * self.fontMetrics().averageCharWidth())
        self.addWidget(right)
        self.setStretchFactor(1, 1)
        self.setChildrenCollapsible(False)
        self.setSizes([440, 900])
        for kind, card in self.cards.items():
            card.picked.connect(partial(self.select, kind))
        rig.calibrations_changed.connect(self._refresh)
        rig.connected.connect(self._forget)
        rig.changed.connect(self._enable)
        rig.happened.connect(self._follow)
        self.select("power")

    @property
    def missing(self) -> "list[Kind]":
        """What the rig can take alone. Without a dye sheet, the linearity would bleach a sample."""
        has_sheet = bool(self._rig.config.calibration.dye_sheet_at_um)
        return [
            kind
            for kind, status in self._rig.calibrations.items()
            if status.problem and not status.chore and kind != "dark"
            if has_sheet or kind != "linearity"
        ]

    def select(self, kind: "Kind") -> None:
        self.kind = kind
        for name, card in self.cards.items():
            theme.set_tone(card, "card-picked" if name == kind else "card")
        self._refresh()

    def mark_levels(self, levels_mw: tuple[float, ...]) -> None:
        self._levels_mw = levels_mw
        if self.kind == "saturation":
            self._draw()

    def show_picture(self, picture: "Picture") -> None:
        if self._measuring in ("phase", "psf"):
            self._scans[self._measuring] = picture
            if self._measuring == self.kind:
                self.plots.scan.show_image(picture.light[0], picture.pixel_nm)

    def _forget(self) -> None:
        self._seen.clear()
        self._scans.clear()

    def _refresh(self) -> None:
        rig, status = self._rig, self._rig.calibrations.get(self.kind)
        for kind, card in self.cards.items():
            card.show_status(rig.calibrations.get(kind), rig.config)
        self.title.say(words.CALIBRATIONS[self.kind], "title")
        self.purpose.say(_PURPOSES[self.kind], "dim")
        remarks = list(status.record.warnings) if status and status.record else []
        if status and status.problem and status.record and self.kind != "dark":
            remarks.append(f"Out of date: {status.problem}.")
        if status and status.problem and status.chore:
            remarks.append(f"This needs you: {status.chore}.")
        self.remarks.say(words.plain(" ".join(remarks)), "warn")
        self.options.show_for(self.kind, rig.config)
        self._draw()
        self._enable()

    def showEvent(self, event: QShowEvent) -> None:
        super().showEvent(event)
        self._draw()

    def _draw(self) -> None:
        if not self.isVisible():  # every run changes the dark level, and a plot takes 30 ms
            return
        status, seen = self._rig.calibrations.get(self.kind), self._seen.get(self.kind)
        value = status.record.value if status and status.record else None
        self.plots.draw(self.kind, self._rig.config, value, seen, self._levels_mw)
        self.plots.scan.title.setText(
            "Beads" if self.kind == "psf" else "Scanned in both directions"
        )
        if picture := self._scans.get(self.kind):
            whole = seen is not None and seen.shape == picture.light.shape[1:]
            self.plots.scan.show_image(
                seen if whole and seen is not None else picture.light[0], picture.pixel_nm
            )
        elif seen is not None and self.kind in ("phase", "psf"):
            self.plots.scan.show_image(seen, None)
        else:
            self.plots.scan.clear("The scan appears here while it is measured.")

    def _enable(self) -> None:
        free = self._rig.is_free
        for widget in (self.options, self.survey, *(card.measure for card in self.cards.values())):
            widget.setEnabled(free)
        self.all.setEnabled(free and bool(self.missing))
        if not self._rig.running:
            self._measuring = ""

    def _follow(self, event: object) -> None:
        if isinstance(event, csa_scope.Progress):
            kind = event.task.removeprefix("Calibrating ")
            if kind in _KINDS and kind != self._measuring:
                self._seen.pop(kind, None)
                if kind != "dark":
                    self.select(cast("Kind", kind))
            self._measuring = kind
        elif isinstance(event, csa_scope.Preview) and event.kind in _KINDS:
            self._seen[event.kind] = event.image
            if event.kind == self.kind:
                self._draw()

    def _task(self, kind: "Kind") -> Task:
        options = self.options.for_measuring(kind)
        return Task("calibrate", lambda scope: scope.calibrate(kind, **options))

    def measure(self, kind: "Kind") -> None:
        self._messages.dismiss()
        self.select(kind)
        if kind == "power" and not self._rig.config.has_pick_off:
            self.by_hand.open()
        else:
            self._rig.start(self._task(kind))

    def _measure_missing(self) -> None:
        self._messages.dismiss()
        tasks, places = (
            {kind: self._task(kind) for kind in self.missing},
            self._rig.config.calibration,
        )
        if "psf" in tasks and not places.beads_at_um:
            tasks["psf"] = self._survey_task()
            if not places.dye_sheet_at_um:
                tasks.pop("saturation", None)
        self._rig.start(*tasks.values())

    def _survey_task(self) -> Task:
        options = self.options.for_measuring("survey")
        return Task(
            "calibrate", lambda scope: scope.survey(**options), lambda _: self.select("saturation")
        )

    def _survey(self) -> None:
        self._messages.dismiss()
        self._rig.start(self._survey_task())

    def _ask_file(self) -> None:
        kinds = "Tables (*.csv *.tsv *.dat *.txt *.xlsx);;All files (*)"
        title = f"{words.CALIBRATIONS[self.kind]} from a file"
        fields, kinds = FileOptions(self.kind), dialogs.IMAGES if self.kind == "psf" else kinds
        dialogs.ask_file(self, title, kinds, partial(self._adopt, self.kind, fields), fields)

    def _adopt(self, kind: "Kind", fields: FileOptions, path: Path) -> None:
        self._messages.dismiss()
        with self._messages.reporting():
            options = fields.values()
            if kind == "saturation":
                options["geometry"] = self.options.geometry_of_dye.value()
            self._seen.pop(kind, None)
            self._scans.pop(kind, None)
            read = partial(csa_scope.read_calibration, kind, path, self._rig.config, **options)
            self._rig.start(Task("calibrate", lambda scope: scope.adopt(read())))
