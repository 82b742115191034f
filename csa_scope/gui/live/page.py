"""The Live tab: finding the sample."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QButtonGroup, QGroupBox, QPushButton, QSplitter, QWidget

import csa_scope
from csa_scope.gui.backend.rig_link import RigLink, Task
from csa_scope.gui.live.contrast import Contrast
from csa_scope.gui.live.device_controls import DeviceControls
from csa_scope.gui.live.held_beam import AlignDialog
from csa_scope.gui.live.read_out import ReadOut
from csa_scope.gui.live.scan_controls import LiveControls
from csa_scope.gui.live.stage_controls import StageControls
from csa_scope.gui.widgets import theme, words
from csa_scope.gui.widgets.fields import (
    Form,
    Note,
    NumberField,
    button,
    column,
    debounced,
    mark,
    row,
    scrolling,
)
from csa_scope.gui.widgets.messages import Messages
from csa_scope.gui.widgets.plots import make_plot
from csa_scope.gui.widgets.scan_view import Rectangle, ScanView

if TYPE_CHECKING:
    from csa_scope.hardware.monitor import Picture
    from csa_scope.sequencer.scanning.live import Trace

_TOOLS = {
    "pan": ("Pan", "Drag to move the scan. The wheel zooms it."),
    "region": ("Zoom to", "Drag a rectangle to scan just that."),
    "add": ("Add region", "Drag a rectangle to add it to the plan's regions."),
    "park": ("Park", "Click to light one spot briefly, at this power."),
    "inspect": ("Inspect", "Pan and zoom the picture, but not the scan."),
}
NO_IMAGE = "No image yet.\nPress Focus to scan the sample at low power."


class LivePage(QSplitter):
    aimed = Signal(object)
    """The live scan's new `Rectangle`."""
    region_wanted = Signal(object)

    def __init__(self, rig: RigLink, messages: Messages, next_path: Callable[[str], Path]) -> None:
        """`next_path` gives a free name for a snapshot, with this ending."""
        super().__init__()
        self._rig, self._messages, self._next_path = rig, messages, next_path
        self._picture: Picture | None = None
        self.view, self.controls = ScanView(), LiveControls(rig)
        self.contrast = Contrast(self._set_gain)
        self.stage = StageControls(rig, self.between_frames)
        self.view.view.steers = True
        self.devices = DeviceControls(rig, self.between_frames)
        self.alignment = AlignDialog(self, rig, messages, self.controls.scan)
        tip = "Hold the beam on with no sample in place, to align it."
        self.align = button("Align…", tip, self.alignment.open)
        self.stage.centre_um = lambda: self.view.shown.centre if self.view.shown else (0.0, 0.0)
        self.read_out, self._tool_tip = ReadOut(self.view), Note(lines=1)
        self.exposure = NumberField("exposure")
        self.trace = make_plot("Time (ms)", "Signal")
        self.trace.setFixedHeight(100)
        park = Form()
        self._park_note = park.add(
            "Exposure", "How long a click lights its spot, in ms.", self.exposure, "ms", lines=1
        )
        park.add_wide(self.trace)
        self._park_box = _box("Parked spot", park)
        self.tools: dict[str, QPushButton] = {}
        group = QButtonGroup(self)
        for tool, (label, tip) in _TOOLS.items():
            self.tools[tool] = made = button(label, tip, lambda tool=tool: self._use(tool))  # type: ignore[misc]
            made.setCheckable(True)
            group.addButton(made)
        left, middle, right = QWidget(), QWidget(), QWidget()
        boxes = _box("Scan", self.controls), self._park_box, _box("Light path", self.devices)
        column(left, *boxes).addStretch(1)
        top = row(*self.tools.values(), self._tool_tip, self.align)
        top.setStretchFactor(self._tool_tip, 1)
        column(middle, top, self.view, self.read_out, grow=self.view)
        column(right, _box("Stage", self.stage), _box("Detector", self.contrast)).addStretch(1)
        for index, part in enumerate((scrolling(left), middle, scrolling(right))):
            self.addWidget(part)
            self.setStretchFactor(index, index == 1)
            part.setMinimumWidth(36 * self.fontMetrics().averageCharWidth())
        self.setChildrenCollapsible(False)
        self.setSizes([300, 750, 290])
        self.controls.changed.connect(debounced(self, self._apply, 80))  # once for a wheel turn
        self.contrast.average.editingFinished.connect(self.controls.changed)
        self.contrast.changed.connect(self._draw)
        self.view.region_chosen.connect(self.controls.frame)
        self.view.shifted.connect(self.controls.move_to)
        self.view.zoomed.connect(self.controls.zoom_by)
        self.view.spot_chosen.connect(self._park)
        self.contrast.channel.activated.connect(self._show_gain)
        rig.calibrations_changed.connect(self._show_gain)
        self.controls.for_grab.clicked.connect(self._offer_region)
        rig.changed.connect(self._idle)
        self.tools["pan"].click()

    def follow_rig(self) -> None:
        """Show the detectors and the limits of the rig file that has just been read."""
        config = self._rig.config
        self._picture = None
        self.view.forget(NO_IMAGE)
        self.contrast.offer([detector.name for detector in config.detectors])
        self._park_note.say(f"The rig allows at most {1e3 * config.limits.parked_s:g} ms.")
        self._show_gain()

    def reset(self) -> None:
        """The first settings for a rig."""
        self.exposure.put(1e3 * min(self._rig.config.limits.parked_s / 2, 0.02))
        self.controls.reset()

    def focus(self, *first: Task) -> None:
        """Start the live scan with the settings shown, after these tasks."""
        try:
            scan, power_mw = self.controls.scan(), self.controls.power_mw()
            average = self.contrast.average.whole()
        except csa_scope.InputError as error:
            self._rig.stop()  # it must not go on with other settings than those on show
            self._refused(error)
            self._messages.fail(error)
            return
        self._refused(None)
        self.view.mark_spot(None)
        self.view.empty.setText(
            "A cold rig first measures its power table, with the shutter closed.\n"
            "The image follows."
            if self._rig.config.has_pick_off
            else ""
        )
        self.read_out.restart()
        self._rig.start(
            *first,
            Task(
                "live",
                lambda scope: scope.live(scan, power_mw, average=average),
                lambda _: self._messages.warn("The live view has stopped to spare the sample."),
                self._refused,
            ),
        )

    def show_picture(self, picture: "Picture") -> None:
        self._picture = picture
        self._draw()

    def snap(self) -> None:
        """Scan one image with the settings shown, and save it."""
        self._messages.dismiss()
        with self._messages.reporting():
            scan, power_mw = self.controls.scan(), self.controls.power_mw()
            average, path = self.contrast.average.whole(), self._next_path(".ome.tif")
            self._rig.start(
                Task(
                    "snap",
                    lambda scope: scope.snap(scan, power_mw, average=average, out=path),
                    lambda _: self._messages.note(f"Saved the snapshot {path}."),
                )
            )

    @property
    def _detector(self) -> str:
        return self._rig.config.detectors[self.contrast.channel.currentIndex()].name

    def _show_gain(self) -> None:
        field, gain = self.contrast.gain, self._rig.config.gain
        known = gain and self.contrast.channel.count() == len(self._rig.config.detectors)
        volts = gain.volts.get(self._detector) if gain and known else None
        field.setEnabled(volts is not None)
        field.show_reading(volts)

    def _set_gain(self) -> None:
        field = self.contrast.gain
        try:
            self._rig.config.with_gain(volts := {self._detector: field.value()})
            if not self._rig.is_free or self._rig.job == "live-csa":
                raise csa_scope.InputError("The gain cannot change while a plan is scanned.")
        except csa_scope.InputError as error:
            self.contrast.foot.say(words.explain(error), "bad")
        else:
            self.contrast.foot.say("")
            self.read_out.forget_best()
            self.between_frames(Task("move", lambda scope: scope.set_gain(volts)))

    def _offer_region(self) -> None:
        with suppress(csa_scope.InputError):  # which is shown under its field
            self.region_wanted.emit(self.controls.region())

    def _idle(self) -> None:
        if self._rig.job != "live":
            self.view.empty.setText(NO_IMAGE)

    def _draw(self) -> None:
        contrast = self.contrast
        self.view.set_colours(contrast.colours.value())
        names = [f"detector {detector.name}" for detector in self._rig.config.detectors]
        merged = dict(enumerate(names, 1)) if contrast.merge.isChecked() and names[1:] else {}
        contrast.colours.setEnabled(not merged)
        self.view.name_channels(merged)
        if picture := self._picture:
            channel = contrast.channel.value()
            levels = contrast.levels_for(picture.light[channel], self._unit)
            self.view.show_picture(picture, channel, levels, contrast.mark_clipped.isChecked())
            self.view.merge({n: picture.light[n - 1] for n in merged}, channel + 1)
            frames = picture.frames if self._rig.job == "live" else None
            self.read_out.follow(frames, self._unit, self._rig.config.optics.photons)

    @property
    def _unit(self) -> str:
        return (
            "photons"
            if self._rig.config.detectors[self.contrast.channel.value()].is_counter
            else "V"
        )

    def _apply(self) -> None:
        region: Rectangle | None = None
        self.read_out.forget_best()
        self._refused(None)
        try:
            region = self.controls.region()
        except csa_scope.InputError as error:
            self._refused(error)
        self.view.outline("Next live scan", region, theme.GOOD)
        if region:
            self.aimed.emit(region)
        if self._rig.job == "live":
            self.focus()

    def _refused(self, error: BaseException | None) -> None:
        self.controls.explain(error)
        mark(self.contrast, error)

    def between_frames(self, task: Task) -> None:
        if self._rig.job == "live":
            self.focus(task)
        else:
            self._rig.start(task)

    def _use(self, tool: str) -> None:
        self.view.use(tool)
        self._tool_tip.say(_TOOLS[tool][1])
        self._park_box.setVisible(tool == "park")

    def _park(self, x_um: float, y_um: float) -> None:
        if not self._rig.is_free:
            return
        try:
            seconds, power_mw = self.exposure.value() / 1e3, self.controls.power_mw()
        except csa_scope.InputError as error:
            self._messages.fail(error)
            return

        def parked(trace: "Trace") -> None:
            channel = self.contrast.channel.value()
            light, unit = trace.light[channel], self._rig.config.detectors[channel].sample_unit
            self.trace.plot(1e3 * trace.time_s, light, pen=theme.WARN, clear=True)
            self.trace.setLabel("left", f"Signal ({unit})")
            self._messages.note(
                f"Parked at x {x_um:.2f}, y {y_um:.2f} µm for {1e3 * seconds:g} ms at "
                f"{words.number(power_mw)} mW: {light.mean():.3g} {unit}."
            )

        self._messages.dismiss()
        self.view.mark_spot((x_um, y_um))
        self._rig.start(
            Task("park", lambda scope: scope.park(x_um, y_um, seconds, power_mw), parked)
        )


def _box(title: str, content: QWidget) -> QGroupBox:
    box = QGroupBox(title)
    column(box, content)
    return box
