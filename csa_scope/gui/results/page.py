"""The Results tab."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QCheckBox, QSplitter, QStackedWidget, QWidget
from superqt import QDoubleRangeSlider

import csa_scope
from csa_scope.gui.backend import tasks
from csa_scope.gui.backend.comparing import Comparison
from csa_scope.gui.backend.job_queue import JobQueue
from csa_scope.gui.results.comparison_view import ComparisonView
from csa_scope.gui.results.entries import Entries, Entry
from csa_scope.gui.results.import_form import ImportForm
from csa_scope.gui.results.stack_list import MOSAIC, AxisSpinBox, StackList
from csa_scope.gui.widgets import dialogs, words
from csa_scope.gui.widgets.fields import (
    Choice,
    Slider,
    Text,
    button,
    check_box,
    column,
    row,
    scrolling,
)
from csa_scope.gui.widgets.image_pane import COLOUR_MAPS
from csa_scope.gui.widgets.messages import Messages

_STEPS_PER_DECADE = 10
_NOTHING = "Runs appear here as they are recorded. You can also drop a run or images on the window."
_LOWEST = "Lowest clear level"
_AXES = {"timepoint": "Time point", "position": "Position", "plane": "Plane", "channel": "Channel"}
_TIFF, _FIGURES = ".ome.tif", ".pdf .svg .png"
_OUTPUTS = {
    "image": ("Export image…", "The method on show, or else CSA, as OME-TIFF.", "_{}", _TIFF),
    "all": ("Export all…", "The same for all its stacks, in one file.", "_all_{}", _TIFF),
    "raw": ("Export raw…", "The whole run's raw frames, as OME-TIFF for Fiji.", "_raw", _TIFF),
    "figure": ("Figure…", "With your line and zoom, and its profiles as CSV.", "_figure", _FIGURES),
    "report": ("Report…", "An HTML page with the figures and a methods text.", "_report", ".html"),
}


class ResultsPage(QSplitter):
    opened = Signal()

    def __init__(self, queue: JobQueue, messages: Messages, runs_folder: Callable[[], str]) -> None:
        super().__init__()
        self._queue, self._messages, self._runs_folder = queue, messages, runs_folder
        self.entries = Entries(self, queue, messages)
        self.current: Entry | None = None
        self._drawn: Comparison | None = None
        self.view, self.form = ComparisonView(), ImportForm(self._reconstruct)
        self.pages = QStackedWidget()
        self.pages.addWidget(self._comparison_side())
        self.pages.addWidget(scrolling(self.form))
        self.addWidget(self._list_side())
        self.addWidget(self.pages)
        self.setStretchFactor(1, 1)
        self.setChildrenCollapsible(False)
        self.setSizes([300, 1040])
        self.entries.changed.connect(self._changed)
        self.entries.converging.connect(self._converging)
        queue.changed.connect(self._show_states)
        self.view.clear(_NOTHING)
        self._show_states()

    def _list_side(self) -> QWidget:
        self.list, self.place = StackList(self.entries), Text(tone="dim")
        self.list.picked.connect(self._pick)
        self.steppers = {
            key: AxisSpinBox(name, partial(self._step, key)) for key, name in _AXES.items()
        }
        self.merge = check_box("", "Merge", "Show all channels together, each in its own colour.")
        self.merge.clicked.connect(self._merge)
        self.open_run = button(
            "Open run…", "A run, or a folder of another program's images.", self._ask_run
        )
        tip = "A stack, or one file for each level, from other software."
        self.open_images = button("Open images…", tip, self._ask_images)
        self.cancel = button("Cancel job", "End the jobs of the chosen stack.", self._cancel)
        self.settings = button("Settings…", "Solve it again with other settings.", self._edit)
        side = QWidget()
        *others, channel = self.steppers.values()
        channels = row(channel, self.merge)
        opening, jobs = row(self.open_run, self.open_images), row(self.cancel, self.settings)
        column(side, opening, self.list, *others, channels, self.place, jobs, grow=self.list)
        return side

    def _comparison_side(self) -> QWidget:
        tip = "A factor on the smoothing chosen from the data: left is sharper, right is smoother."
        self.strength, self._strength_text = Slider(-15, 15, tip), Text("× 1")
        self.strength.setPageStep(3)
        self.strength.setFixedWidth(160)
        self.strength.sliderMoved.connect(self._name_strength)
        self.strength.valueChanged.connect(lambda steps: self._solve(strength=_strength(steps)))
        self._strength_text.setMinimumWidth(8 * self.fontMetrics().averageCharWidth())
        tip = "Keep the calibration and the frames as they are, and correct nothing."
        self.as_given = self._switch("as_given", "As given", tip)
        tip = "Show and export CSA smoothed to its resolution, to judge what is connected."
        self.at_resolution = self._switch("at_resolution", "At resolution", tip)
        self.colours = colours = Choice("colours", COLOUR_MAPS)
        colours.setToolTip("The colour map.")
        colours.currentIndexChanged.connect(lambda: self._colour(colours.value()))
        colours.put("magma")
        self.outputs = {
            what: button(label, tip, partial(self._ask_output, what))
            for what, (label, tip, *_) in _OUTPUTS.items()
        }
        shown = {"All methods": None, "Raw": "raw", "Control": "control", "dSAX": "dsax"}
        self.only, self.level = Choice("", shown | {"CSA": "csa"}), Choice("", {_LOWEST: None})
        self.projection = Choice(
            "", {"One plane": None} | {f"Maximum along {axis}": n for n, axis in enumerate("zyx")}
        )
        self.contrast = QDoubleRangeSlider(Qt.Orientation.Horizontal)  # type: ignore[no-untyped-call]
        self.contrast.setRange(0, 2)
        self.contrast.setValue((0, 1))
        self.contrast.setFixedWidth(160)
        self.level.setMinimumContentsLength(len(_LOWEST))
        for widget, tip in (
            (self.only, "Show all methods, or one of them large."),
            (self.level, "The raw level to show."),
            (self.projection, "Show one plane of a volume, or a projection."),
            (self.contrast, "Black and white. The middle is the automatic white."),
        ):
            widget.setToolTip(tip)
        self.only.activated.connect(lambda: self.view.show_only(self.only.value()))
        self.only.activated.connect(self._show_states)
        for choice in (self.level, self.projection):
            choice.activated.connect(self._look)
        self.contrast.valueChanged.connect(self.view.set_contrast)
        fit = button("Fit", "Show the whole field.", self.view.fit)
        side = QWidget()
        solving = ("Strength", self.strength, self._strength_text, self.as_given)
        tools = row(*solving, None, *self.outputs.values())
        looks = row(
            "Contrast",
            self.contrast,
            colours,
            self.only,
            self.level,
            self.projection,
            self.at_resolution,
            fit,
            None,
        )
        column(side, tools, looks, self.view, grow=self.view).setContentsMargins(4, 0, 0, 0)
        return side

    def _switch(self, key: str, label: str, tip: str) -> QCheckBox:
        box = check_box("", label, tip)
        box.clicked.connect(lambda checked: self._solve(**{key: checked}))
        return box

    def open(self, paths: Sequence[Path]) -> None:
        """Runs, or the images of one stack."""
        paths = [(path.parent if path.name == "run.json" else path).resolve() for path in paths]
        runs = [path for path in paths if (path / "run.json").exists()]
        self._messages.dismiss()
        self.opened.emit()
        for path in runs:
            with self._messages.reporting():
                self._pick(self.entries.open_run(path))
        if images := tuple(sorted((path for path in paths if path not in runs), key=str)):
            self._pick(self.entries.open_images(images))
            self._edit()

    def recorded(self, path: Path, step: Path, index: csa_scope.StackIndex) -> None:
        entry = self.entries.recorded(path, step, index)
        if len(entry.indices) == 1:
            self._pick(entry)

    def _pick(self, entry: Entry, part: csa_scope.StackIndex | str | None = None) -> None:
        """Show an entry as it was left, or one of its stacks, or its mosaic."""
        if entry is not self.current:
            for other in self.entries.all:  # a long day's images would fill the memory
                if other not in (self.current, entry):
                    other.comparison = None
            self.current, self._drawn = entry, None
            self.view.clear("")
        self.pages.setCurrentIndex(0)
        if entry.needs_settings:
            self._edit()
        elif part == MOSAIC:
            self._solve(mosaic=True, index=entry.request.index or entry.indices[0])
        elif part:
            self._solve(mosaic=False, index=part)
        elif not (entry.comparison or entry.problem or self._queue.of(entry)):
            (self.entries.solve if entry.request.index else self.entries.begin)(entry)
        self._changed(entry)

    def _changed(self, entry: Entry) -> None:
        self.list.show_entry(entry)
        if entry is self.current:
            self.list.mark(entry)
            self._show(entry)
        self._show_states()

    def _show(self, entry: Entry) -> None:
        request, look, shown = entry.request, entry.request.look, entry.comparison
        if not self.strength.isSliderDown():
            self.strength.blockSignals(True)
            self.strength.setValue(round(_STEPS_PER_DECADE * math.log10(request.strength)))
            self.strength.blockSignals(False)
            self._name_strength(self.strength.value())
        self.as_given.setChecked(request.as_given)
        self.at_resolution.setChecked(look.at_resolution)
        self.merge.setChecked(bool(look.merged))
        self.projection.put(look.projection)
        index = request.index or csa_scope.StackIndex()
        at = index._asdict()
        values = {key: [getattr(i, key) or 0 for i in entry.indices or [index]] for key in at}
        if shown:
            if shown.planes:
                at["plane"] = shown.planes[0] if look.plane is None else look.plane
                values["plane"] = [0, shown.planes[1] - 1]
            names = enumerate(shown.levels)
            self.level.offer({_LOWEST: None} | {f"{n + 1}: {name}": n for n, name in names})
            self.level.put(look.level if (look.level or 0) < len(shown.levels) else None)
        for key, stepper in self.steppers.items():
            stepper.offer(at[key] or 0, values[key])
        self.place.setText("" if at["plane"] is None else entry.depth(at["plane"]))
        self.form.describe(entry.facts, len(request.paths), entry.problem)
        if entry.comparison is None:
            waiting = "Cancelled." if entry.cancelled else "Solving…"
            self.view.clear(entry.problem or waiting, bool(entry.problem))
            if entry.problem and not entry.is_run and not self.pages.currentIndex():
                self._edit()
        elif entry.comparison is not self._drawn:
            self.view.show_comparison(entry.comparison, index.channel)
        self._drawn = entry.comparison

    def _converging(self, entry: Entry, state: tasks.Converging) -> None:
        if entry is self.current:
            self.view.show_converging(state)

    def _show_states(self) -> None:
        self.list.show_jobs()
        entry, key = self.current, self.only.value() or "csa"
        shown = (
            entry.comparison if entry and entry.comparison and entry.comparison.summary else None
        )
        self.cancel.setEnabled(bool(entry and self._queue.of(entry)))
        for widget in (self.settings, self.strength, self.as_given, self.at_resolution):
            widget.setEnabled(bool(entry and not entry.request.look.mosaic))
        self.merge.setVisible(not self.steppers["channel"].isHidden())
        self.colours.setEnabled(not self.merge.isChecked())
        self.projection.setEnabled(bool(shown and shown.planes))
        self.level.setEnabled(bool(shown))
        self.outputs["all"].setText("Export step…" if entry and entry.whole else "Export all…")
        is_image = shown and key in shown.panels and key != "raw"  # which has its own button
        is_plane = shown and self.projection.value() is None
        possible = {"raw": entry and entry.is_run, "figure": is_plane, "report": shown}
        for what, output in self.outputs.items():
            output.setEnabled(bool(possible.get(what, is_image)))

    def _colour(self, name: str) -> None:
        for pane in self.view.panes.values():
            pane.set_colours(name)

    def _name_strength(self, steps: int) -> None:
        self._strength_text.setText(f"× {words.number(_strength(steps))}")

    def _solve(self, **changes: object) -> None:
        if self.current:
            self.entries.solve(self.current, **changes)

    def _merge(self, checked: bool) -> None:
        channels = {index.channel for index in self.current.indices} if self.current else set()
        self._solve(merged=tuple(sorted(channels)) if checked else ())

    def _step(self, key: str, value: int) -> None:
        """Show the nearest stack in that direction, since a run may lack some."""
        if not (self.current and (now := self.current.request.index)):
            return
        if key == "plane" and now.plane is None:
            self._solve(plane=value, projection=None)
            return
        way = value - getattr(now, key)

        def distance(index: csa_scope.StackIndex) -> tuple[int, ...]:
            beyond = getattr(index, key) - value
            others = (abs((a or 0) - (b or 0)) for a, b in zip(index, now, strict=True))
            return beyond * way < 0, abs(beyond), sum(others)

        self._solve(index=min(self.current.indices, key=distance))

    def _look(self) -> None:
        if entry := self.current:
            view = {"level": self.level.value(), "projection": self.projection.value()}
            self.entries.solve(entry, z_step_nm=entry.z_step_nm, **view)

    def _cancel(self) -> None:
        self._queue.cancel(self.current)

    def _edit(self) -> None:
        if entry := self.current:
            self.pages.setCurrentIndex(1)
            request, info = entry.request, entry.run and entry.run.info
            volume = bool(info and info.volume) if request.volume is None else request.volume
            detectors = len(info.rig.detectors) if info else 0
            self.form.ask_about(entry.name, request.imaging, volume, detectors)
            self.form.describe(entry.facts, len(request.paths), entry.problem)

    def _reconstruct(self, imaging: csa_scope.Imaging, volume: bool) -> None:
        if entry := self.current:
            self._messages.dismiss()
            self.pages.setCurrentIndex(0)
            self.entries.begin(entry, imaging=imaging, volume=volume, level=None, projection=None)

    def _ask_run(self) -> None:
        dialogs.ask_folder(self, "Open a run", self._runs_folder(), lambda path: self.open([path]))

    def _ask_images(self) -> None:
        dialogs.ask_files(self, "Open images", dialogs.IMAGES, self.open)

    def _ask_output(self, what: str) -> None:
        """Ask where to write what is on show at this moment."""
        if not (entry := self.current):
            return
        (*_, ending, suffixes), request, shown = _OUTPUTS[what], entry.request, entry.comparison
        source, key = entry.whole or request.paths[0], self.only.value() or "csa"
        step = f"_{request.paths[0].name}" if entry.whole and what != "raw" else ""
        if entry.run and request.index and what not in ("raw", "all"):
            step += f"_{request.index.label(entry.run.info.varying)}".rstrip("_")
        name = source.name.split(".")[0] + step + ending.format(key) + suffixes.split()[0]
        write = partial(self.entries.write, entry, tasks.write if suffixes == _TIFF else tasks.draw)
        if what == "raw" or not shown:
            write = partial(write, (tasks.Request((source,)), what, None))
        elif suffixes == _TIFF:
            write = partial(write, (request, what, shown.panels[key].method))
        else:
            where = self.view.line_and_zoom() if request.look.projection is None else {}
            where["plane"] = shown.planes and shown.planes[0]
            title = f"{source.name}, {entry.name}" if entry.whole else source.name
            write = partial(write, (request, what, title, where))
        label, beside = self.outputs[what].text().rstrip("…"), ".csv" * (what == "figure")
        dialogs.ask_new_file(self, label, source.with_name(name), suffixes, write, beside)


def _strength(steps: int) -> float:
    return float(f"{10 ** (steps / _STEPS_PER_DECADE):.2g}")
