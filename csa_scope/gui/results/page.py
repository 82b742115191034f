"""The Results tab."""

import bisect
import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import (
    QHeaderView,
    QSpinBox,
    QSplitter,
    QStackedWidget,
    QTreeWidget,
    QTreeWidgetItem,
    QWidget,
)
from superqt import QDoubleRangeSlider

import csa_scope
from csa_scope.gui.backend.job_queue import JobQueue
from csa_scope.gui.backend.tasks import Comparison, Converging
from csa_scope.gui.results.comparison_view import ComparisonView
from csa_scope.gui.results.entries import Entries, Entry
from csa_scope.gui.results.import_form import ImportForm
from csa_scope.gui.widgets import dialogs, words
from csa_scope.gui.widgets.fields import (
    Choice,
    Slider,
    Text,
    button,
    check_box,
    column,
    keeping_room,
    row,
    scrolling,
)
from csa_scope.gui.widgets.image_pane import COLOUR_MAPS
from csa_scope.gui.widgets.messages import Messages

_STEPS_PER_DECADE = 10
_NOTHING = "Runs appear here as they are recorded. You can also drop a run or images on the window."
_LOWEST = "Lowest clear level"
_OUTPUTS = {
    "image": ("Export image…", "The method on show, or else CSA, as OME-TIFF.", "_{}", ".ome.tif"),
    "all": ("Export all…", "The same for every stack, in one file.", "_all_{}", ".ome.tif"),
    "raw": ("Export raw…", "The whole run's raw frames, as OME-TIFF for Fiji.", "_raw", ".ome.tif"),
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
        self._items: dict[Entry | Path, QTreeWidgetItem] = {}
        """A run of steps has a line of its own, above theirs."""
        self.view, self.form = ComparisonView(), ImportForm(self._reconstruct)
        self.pages = QStackedWidget()
        self.pages.addWidget(self._comparison_side())
        self.pages.addWidget(scrolling(self.form))
        self.addWidget(self._list_side())
        self.addWidget(self.pages)
        self.setStretchFactor(1, 1)
        self.setChildrenCollapsible(False)
        self.setSizes([250, 1090])
        self.entries.added.connect(self._added)
        self.entries.changed.connect(self._changed)
        self.entries.converging.connect(self._converging)
        queue.changed.connect(self._show_states)
        self.view.clear(_NOTHING)
        self._show_states()

    def _list_side(self) -> QWidget:
        self.list = QTreeWidget()
        self.list.setHeaderLabels(["Stack", "Job"])
        self.list.setRootIsDecorated(False)
        self.list.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.list.header().setStretchLastSection(False)
        self.list.header().setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
        self.list.header().setSectionResizeMode(1, QHeaderView.ResizeMode.ResizeToContents)
        self.list.currentItemChanged.connect(self._picked)
        self.open_run = button(
            "Open run…", "A run, or a folder of another program's images.", self._ask_run
        )
        tip = "A stack, or one file for each level, from other software."
        self.open_images = button("Open images…", tip, self._ask_images)
        self.cancel = button("Cancel job", "End the jobs of the chosen stack.", self._cancel)
        self.settings = button("Settings…", "Solve it again with other settings.", self._edit)
        side = QWidget()
        lines = (
            row(self.open_run, self.open_images),
            self.list,
            self.stack,
            self.place,
            self.plane,
            row(self.cancel, self.settings),
        )
        column(side, *lines, grow=self.list)
        return side

    def _comparison_side(self) -> QWidget:
        tip = "A factor on the smoothing chosen from the data: left is sharper, right is smoother."
        self.strength, self._strength_text = Slider(-15, 15, tip), Text("× 1")
        self.strength.setPageStep(3)
        self.strength.setFixedWidth(160)
        self.strength.sliderMoved.connect(self._name_strength)
        self.strength.valueChanged.connect(self._strengthen)
        self._strength_text.setMinimumWidth(8 * self.fontMetrics().averageCharWidth())
        tip = (
            "Keep the calibration and the frames as they are: no self-calibration, no corrections."
        )
        self.as_given = check_box("", "As given", tip)
        self.as_given.clicked.connect(self._take_as_given)
        tip = (
            "Show and export the CSA image smoothed to its resolution, to judge what is connected."
        )
        self.at_resolution = check_box("", "At resolution", tip)
        self.at_resolution.clicked.connect(self._smooth)
        self.stack, self.plane, self.place = QSpinBox(), QSpinBox(), Text(tone="dim")
        for box, name in ((self.stack, "Stack"), (self.plane, "Plane")):
            box.setPrefix(f"{name} ")
            box.setKeyboardTracking(False)
            box.setToolTip(f"Which {name.lower()} to show.")
        self.stack.valueChanged.connect(self._step)
        self.plane.valueChanged.connect(self._step_plane)
        colours = Choice("colours", COLOUR_MAPS)
        colours.setToolTip("The colour map.")
        colours.currentIndexChanged.connect(lambda: self._colour(colours.value()))
        colours.put("magma")
        self.outputs = {
            what: button(label, tip, partial(self._ask_output, what))
            for what, (label, tip, *_) in _OUTPUTS.items()
        }
        shown = {"All four": None, "Raw": "raw", "Deconvolved": "deconv", "dSAX": "dsax"}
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
        keeping_room(self.stack, self.plane, self.place)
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

    def open(self, paths: Sequence[Path]) -> None:
        """Runs, or the images of one stack."""
        paths = [(path.parent if path.name == "run.json" else path).resolve() for path in paths]
        runs = [path for path in paths if (path / "run.json").exists()]
        self._messages.dismiss()
        self.opened.emit()
        for path in runs:
            with self._messages.reporting():
                self._select(self.entries.open_run(path))
        if images := tuple(sorted((path for path in paths if path not in runs), key=str)):
            self._select(self.entries.open_images(images))
            self._edit()

    def _select(self, entry: Entry) -> None:
        self.list.setCurrentItem(self._items[entry])

    def _added(self, entry: Entry) -> None:
        if (whole := entry.whole) and whole not in self._items:
            self._items[whole] = heading = QTreeWidgetItem(self.list, [whole.name, ""])
            heading.setFlags(Qt.ItemFlag.ItemIsEnabled)
            heading.setExpanded(True)
        above = self._items[whole] if whole else self.list.invisibleRootItem()
        self._items[entry] = QTreeWidgetItem(above, [entry.name, ""])

    def recorded(self, path: Path, step: Path, index: csa_scope.StackIndex) -> None:
        entry = self.entries.recorded(path, step, index)
        if len(entry.indices) == 1:
            self._select(entry)

    def _picked(self, item: QTreeWidgetItem) -> None:
        earlier, entry = self.current, next(k for k, its in self._items.items() if its is item)
        if isinstance(entry, Path):
            return
        self.current, self._drawn = entry, None
        for other in self.entries.all:  # a long day's images would fill the memory
            if other not in (earlier, entry):
                other.comparison = None
        self.view.clear("")
        self.pages.setCurrentIndex(0)
        if entry.needs_settings:
            self._edit()
        elif not (entry.comparison or entry.problem or self._queue.of(entry)):
            (self.entries.solve if entry.indices else self.entries.begin)(entry)
        self._changed(entry)

    def _changed(self, entry: Entry) -> None:
        if entry is self.current:
            self._show(entry)
        self._show_states()

    def _show(self, entry: Entry) -> None:
        request = entry.request
        for widget in (self.strength, self.stack, self.plane):
            widget.blockSignals(True)
        if not self.strength.isSliderDown():
            self.strength.setValue(round(_STEPS_PER_DECADE * math.log10(request.strength)))
            self._name_strength(self.strength.value())
        self.as_given.setChecked(request.as_given)
        self.at_resolution.setChecked(request.at_resolution)
        number = bisect.bisect_left(entry.indices, request.index) if request.index else 0
        _count(self.stack, number, len(entry.indices))
        plane = request.index.plane if request.index else None
        self.projection.put(request.projection)
        if entry.comparison:
            shown, planes = entry.comparison.planes or (0, 1)
            shown = shown if request.plane is None else request.plane
            _count(self.plane, shown, planes)
            plane = shown if entry.comparison.planes else plane
            names = enumerate(entry.comparison.levels)
            self.level.offer({_LOWEST: None} | {f"{n + 1}: {name}": n for n, name in names})
            self.level.put(request.level if (request.level or 0) < self.level.count() - 1 else None)
        parts = (
            words.place(request.index, entry.indices),
            "" if plane is None else entry.depth(plane),
        )
        self.place.setText(",  ".join(filter(None, parts)))
        for widget in (self.strength, self.stack, self.plane):
            widget.blockSignals(False)
        self.form.describe(entry.facts, len(request.paths), entry.problem)
        if entry.comparison is None:
            waiting = "Cancelled." if entry.cancelled else "Solving…"
            self.view.clear(entry.problem or waiting, bool(entry.problem))
            if entry.problem and not entry.is_run and not self.pages.currentIndex():
                self._edit()
        elif entry.comparison is not self._drawn:
            self.view.show_comparison(entry.comparison)
        self._drawn = entry.comparison

    def _converging(self, entry: Entry, state: Converging) -> None:
        if entry is self.current:
            self.view.show_converging(state)

    def _show_states(self) -> None:
        for listed, item in self._items.items():
            item.setText(1, self.entries.state(listed))
        entry = self.current
        self.cancel.setEnabled(bool(entry and self._queue.of(entry)))
        self.settings.setEnabled(entry is not None)
        self.strength.setEnabled(entry is not None)
        self.as_given.setEnabled(entry is not None)
        self.at_resolution.setEnabled(entry is not None)
        is_volume = bool(entry and entry.comparison and entry.comparison.planes)
        self.stack.setVisible(bool(entry and entry.indices[1:2]))
        self.plane.setVisible(is_volume)
        self.projection.setEnabled(is_volume)
        self.level.setEnabled(bool(entry and entry.comparison))
        comparison, key = entry and entry.comparison, self.only.value() or "csa"
        # Only CSA solves a volume, and the raw frames have their own button.
        is_image = comparison and (
            key == "csa" or (comparison.panels[key].method and not is_volume)
        )
        possible = {"raw": entry and entry.is_run, "report": comparison}
        for what, output in self.outputs.items():
            output.setEnabled(bool(possible.get(what, is_image)))

    def _colour(self, name: str) -> None:
        for pane in self.view.panes.values():
            pane.set_colours(name)

    def _name_strength(self, steps: int) -> None:
        self._strength_text.setText(f"× {words.number(_strength(steps))}")

    def _strengthen(self, steps: int) -> None:
        if self.current:
            self.entries.solve(self.current, strength=_strength(steps))

    def _take_as_given(self, checked: bool) -> None:
        if self.current:
            self.entries.solve(self.current, as_given=checked)

    def _smooth(self, checked: bool) -> None:
        if self.current:
            self.entries.solve(self.current, at_resolution=checked)

    def _step(self, number: int) -> None:
        if self.current:
            self.entries.solve(self.current, index=self.current.indices[number - 1])

    def _step_plane(self, number: int) -> None:
        if self.current:
            self.entries.solve(self.current, plane=number - 1, projection=None)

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
        if entry := self.current:
            label, _, ending, suffix = _OUTPUTS[what]
            source, key = entry.whole or entry.request.paths[0], self.only.value() or "csa"
            step = f"_{entry.request.paths[0].name}" if entry.whole and what != "raw" else ""
            name = source.name.split(".")[0] + step + ending.format(key) + suffix
            method = entry.comparison.panels[key].method if entry.comparison else None
            write = partial(self.entries.write, entry, what, method)
            dialogs.ask_new_file(self, label.rstrip("…"), source.with_name(name), suffix, write)


def _count(box: QSpinBox, number: int, count: int) -> None:
    box.setRange(1, max(count, 1))
    box.setSuffix(f" of {count}")
    box.setValue(number + 1)


def _strength(steps: int) -> float:
    return float(f"{10 ** (steps / _STEPS_PER_DECADE):.2g}")
