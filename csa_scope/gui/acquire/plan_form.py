"""A plan as fields. Every key of a plan file has one, so loading and saving loses nothing."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QCheckBox, QComboBox, QLineEdit, QMenu, QPlainTextEdit, QTabWidget

import csa_scope
from csa_scope.analysis import Psf
from csa_scope.gui.acquire import as_text
from csa_scope.gui.acquire.region_table import RegionTable
from csa_scope.gui.acquire.series_form import ChannelsField, SeriesForm
from csa_scope.gui.live.device_controls import Found
from csa_scope.gui.live.scan_controls import least_dwell_us
from csa_scope.gui.widgets import words
from csa_scope.gui.widgets.fields import (
    Choice,
    Form,
    NumberField,
    button,
    check_box,
    mark,
    scrolling,
)
from csa_scope.gui.widgets.scan_view import Rectangle

if TYPE_CHECKING:
    from csa_scope.hardware.rig_file import RigConfig
    from csa_scope.sequencer.preflight.estimate import Estimate

    Outcome = tuple[csa_scope.Plan, Estimate] | BaseException

_CHOICES = ("mode", "order", "psf", "trigger")


def pixel_nm_of(scan: csa_scope.Scan, config: "RigConfig") -> float:
    if scan.zoom:
        return 1e3 * config.galvos.field_um / scan.zoom / scan.size_px[1]
    optics = config.optics
    usual_nm = Psf.ideal(optics.na, optics.wavelength_nm, optics.photons).fwhm_nm / 8
    return scan.pixel_nm or float(f"{usual_nm:.2g}")


class PlanForm(QTabWidget):
    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self._live: Rectangle | None = None
        self._conversions: dict[str, tuple[float, ...]] = {}
        self.series, self.regions = SeriesForm(), RegionTable()
        forms = {
            "Stack": self._stack_form(),
            "Series": self.series,
            "Options": self._options_form(),
        }
        for title, form in forms.items():
            self.addTab(scrolling(form), title)
        for field in self.findChildren(QLineEdit):
            field.textChanged.connect(self.changed)
        for choice in self.findChildren(QComboBox):
            choice.currentIndexChanged.connect(self.changed)
        for box in self.findChildren(QCheckBox):
            box.toggled.connect(self.changed)
        self.series.positions.textChanged.connect(self.changed)
        self.regions.changed.connect(self.changed)
        self.follow.toggled.connect(self._follow)
        self.level_unit.activated.connect(self._convert_levels)
        self.scale_unit.activated.connect(self._convert_scale)
        for field in (self.levels, self.p_sat, self.scale, self.width_px):
            field.textChanged.connect(self._conversions.clear)

    def _stack_form(self) -> Form:
        form = Form()
        self.levels = NumberField("levels", blank="the paper's four α")
        self.level_unit = Choice("level_unit", {"α": "alphas", "mW": "powers_mw"})
        self.width_px = NumberField("width", least=1, most=8192)
        self.height_px = NumberField("height", least=1, most=8192)
        self.scale = NumberField("scale", blank="suits the PSF")
        self.scale_unit = Choice("scale_unit", {"nm": "pixel_nm", "zoom": "zoom"})
        self.dwell = NumberField("dwell", most=1e6)
        self.x_um, self.y_um = NumberField("x", least=None), NumberField("y", least=None)
        self.rotation = NumberField("rotation", least=None)
        self.follow = check_box(
            "follow", "Centre and rotation as in the live view", "Untick it to type them.", True
        )
        self.repeats = NumberField("repeats", least=1, most=100_000)
        self.interval = NumberField("interval", blank="at once", least=None, most=1e6)
        self.interval.setAccessibleName("The interval")
        tip = "With commas between them: peak saturation α, or power at the sample in mW."
        self._levels_note = form.add("Levels", tip, self.levels, self.level_unit, lines=2)
        form.add(
            "Size", "Width and height in pixels.", self.width_px, "×", self.height_px, "pixels"
        )
        tip = "The pixel size in nm, or the rig's full field over this scan's width."
        self._scale_note = form.add("Pixel", tip, self.scale, self.scale_unit, lines=1)
        self._dwell_note = form.add(
            "Dwell", "On each pixel at each level, in µs.", self.dwell, "µs", lines=2
        )
        tip = (
            "How many time points, and the seconds from the start of one to the start of the next."
        )
        form.add("Repeats", tip, self.repeats, "every", self.interval, "s")
        self.average = NumberField("average", least=1, most=1000)
        form.add(
            "Average", "Scan each stack this often, and store the mean.", self.average, "scans"
        )
        form.add_wide(self.follow)
        tip = "Of the scan in x and y, in µm."
        self._centre_note = form.add("Centre", tip, self.x_um, self.y_um, "µm")
        form.add("Rotation", "Of the scan, in degrees from x towards y.", self.rotation, "°")
        self.place = NumberField("", blank="where the stage is", least=None)
        tip = "Instead of the centre: x, y on the sample in µm. The stage moves if it must."
        form.add("Place", tip, self.place, "µm")
        return form

    def _options_form(self) -> Form:
        form = Form()
        self.mode = Choice("mode", {"A stack of levels (CSA)": "stack", "Modulated (SAX)": "sax"})
        self.order = Choice("order", {"Line by line": "lines", "Frame by frame": "frames"})
        self.psf = Choice("psf", {"Measured": "measured", "Modelled": "modelled"})
        self.p_sat = NumberField("p_sat", blank="as calibrated", unit="mW")
        self.two_way = check_box(
            "two_way", "Bidirectional scan", "Faster. It needs the line phase calibration."
        )
        self.reconstruct = check_box("reconstruct", "Reconstruct", "Or record raw frames only.")
        self.note = QPlainTextEdit()
        self.note.setObjectName("note")
        self.note.setMaximumHeight(70)
        form.add("Mode", "SAX swings the power up to one level in each pixel.", self.mode)
        tip = "Line by line, drift and bleaching are common to all levels."
        form.add("Order", tip, self.order)
        form.add(
            "PSF", "The modelled one is the optics' Airy pattern, and needs no beads.", self.psf
        )
        form.add("P_sat", "A known saturation power in mW.", self.p_sat, "mW")
        self.channels = ChannelsField()
        tip = (
            "The detectors to reconstruct, with commas between them. After a name, = gives its\n"
            "dye's P_sat in mW; without it, that is found from each stack. All are recorded."
        )
        form.add("Channels", tip, self.channels)
        self.gain = QLineEdit()  # it has no name, since a gain must not come back unasked
        self.gain.setPlaceholderText("as it is")
        tip = "The first PMT's control voltage. Or several, as in: green = 0.7, red = 0.8"
        form.add("PMT gain", tip, self.gain, "V")
        self.wavelength, self.devices = NumberField("", blank="as it is"), QLineEdit()
        form.add("Wavelength", "The laser is tuned to it before the run.", self.wavelength, "nm")
        self.devices.setPlaceholderText("as they are")
        self.choose = button("Set", "Choose a setting of one of the rig's devices.", lambda: None)
        self.choose.setMenu(QMenu(self.choose))
        tip = 'They are set before the run, as in: wheel.Filter = "green", lamp.level = 3'
        form.add("Devices", tip, self.devices, self.choose)
        triggers = {"None": None, "Before the run": "first", "Each time point": "each"}
        self.trigger, self.timeout = Choice("trigger", triggers), NumberField("timeout", most=1e6)
        tip = "Wait in the dark for a start trigger, for at most so many seconds."
        form.add("Trigger", tip, self.trigger, "within", self.timeout, "s")
        form.add_wide(self.two_way)
        form.add_wide(self.reconstruct)
        self.name = QLineEdit()
        form.add("Name", "A name to store with the run.", self.name)
        form.add("Note", "Text to store with the run.", self.note)
        return form

    def _scan(self) -> csa_scope.Scan:
        scan = {
            "size_px": (self.height_px.whole(), self.width_px.whole()),
            self.scale_unit.value(): self.scale.optional(),
            "dwell_us": self.dwell.value(),
            "offset_um": (0, 0) if self._place() else (self.x_um.value(), self.y_um.value()),
            "rotation_deg": self.rotation.value(),
            "two_way": self.two_way.isChecked(),
        }
        return csa_scope.Scan.parse(scan, "The scan")

    def fields_on_sample(self, config: "RigConfig") -> list[tuple[str, csa_scope.FieldOfView]]:
        """Name and place what would be scanned, even while the rest of the plan is refused."""
        scan, fields = self._scan().replace(offset_um=(0, 0)), []
        for region in self.regions.values() or [csa_scope.Region(name="Grab")]:
            (step,) = csa_scope.Plan(scan=scan, centre_um=self._place(), regions=(region,)).steps()
            if at_um := step.centre_um:
                pixel_nm = pixel_nm_of(step.scan, config)
                where = (at_um[0], at_um[1]), step.scan.rotation_deg, config.stage_axes
                fields.append(
                    (region.name, csa_scope.FieldOfView(step.scan.size_px, pixel_nm, *where))
                )
        return fields

    def _place(self) -> tuple[float, ...] | None:
        return self.place.values() if self.place.text().strip() else None

    def plan(self) -> csa_scope.Plan:
        by_default = not self.levels.text().strip() and self.level_unit.value() == "alphas"
        values: dict[str, object] = {
            self.level_unit.value(): None if by_default else self.levels.levels(self.level_unit),
            "scan": self._scan(),
            "timepoints": self.repeats.whole(),
            "interval_s": self.interval.optional() or 0,
            "average": self.average.whole(),
            "gain_v": as_text.read_gain(gain) if (gain := self.gain.text().strip()) else None,
            "name": self.name.text(),
            "centre_um": self._place(),
            "wavelength_nm": self.wavelength.optional(),
            "devices": as_text.read_devices(self.devices.text()),
            "regions": self.regions.values(),
            "trigger_timeout_s": self.timeout.value(),
            "p_sat_mw": self.p_sat.optional(),
            "reconstruct": self.reconstruct.isChecked(),
            "note": self.note.toPlainText(),
        }
        values |= {key: getattr(self, key).value() for key in _CHOICES}
        values |= {"channels": self.channels.values(), **self.series.values()}
        return csa_scope.Plan.parse(values, "The plan")

    def put(self, plan: csa_scope.Plan, follow: bool) -> None:
        """With `follow`, the live view decides the centre and the rotation."""
        scan = plan.scan
        self.follow.setChecked(follow)
        self.level_unit.put("powers_mw" if plan.powers_mw else "alphas")
        self.levels.put_all(plan.powers_mw or plan.alphas or ())
        self.scale_unit.put("zoom" if scan.zoom else "pixel_nm")
        for field, value in (
            (self.height_px, scan.size_px[0]),
            (self.width_px, scan.size_px[1]),
            (self.scale, scan.zoom or scan.pixel_nm),
            (self.dwell, scan.dwell_us),
            (self.x_um, scan.offset_um[0]),
            (self.y_um, scan.offset_um[1]),
            (self.rotation, scan.rotation_deg),
            (self.repeats, plan.timepoints),
            (self.interval, plan.interval_s or None),
            (self.p_sat, plan.p_sat_mw),
            (self.average, plan.average),
            (self.wavelength, plan.wavelength_nm),
            (self.timeout, plan.trigger_timeout_s),
        ):
            field.put(value)
        for key in _CHOICES:
            getattr(self, key).put(getattr(plan, key))
        self.gain.setText("" if plan.gain_v is None else as_text.write_gain(plan.gain_v))
        self.name.setText(plan.name)
        self.place.put_all(plan.centre_um or ())
        self.devices.setText(as_text.write_devices(plan.devices))
        self.regions.put(plan.regions)
        self.two_way.setChecked(scan.two_way)
        self.reconstruct.setChecked(plan.reconstruct)
        self.note.setPlainText(plan.note)
        self.series.put(plan)
        self.channels.put(plan)
        self._follow()

    def offer_devices(self, found: Found) -> None:
        """List each setting's choices under *Set*, or else its present value."""
        self.choose.menu().deleteLater()
        self.choose.setMenu(menu := QMenu(self.choose))
        for (name, key), (now, allowed) in found.items():
            values = menu.addMenu(f"{name} {key}".replace("&", "&&"))
            for value in allowed or ("" if now is None else now,):
                values.addAction(
                    f"{value}".replace("&", "&&"), partial(self._set_device, name, key, value)
                )
        self.choose.setEnabled(bool(found))

    def _set_device(self, name: str, key: str, value: str | float) -> None:
        try:
            devices = csa_scope.Plan(devices=as_text.read_devices(self.devices.text())).devices
        except csa_scope.InputError:
            devices = {}
        devices = {**devices, name: {**devices.get(name, {}), key: value}}
        self.devices.setText(as_text.write_devices(devices))

    def pixel_nm(self, config: "RigConfig") -> float:
        """The plan's pixel size, or the usual one if its fields cannot be read."""
        try:
            scan = self._scan()
        except csa_scope.InputError:
            scan = csa_scope.Scan()
        return float(f"{pixel_nm_of(scan, config):.4g}")

    def cover(self, live: Rectangle, config: "RigConfig") -> None:
        """Take the live view's field. The pixel size stays, so the number of pixels changes."""
        pixel_nm = self.pixel_nm(config)
        self.scale_unit.put("pixel_nm")
        self.scale.put(pixel_nm)
        for field, side in zip(
            (self.height_px, self.width_px), live.size_px(pixel_nm), strict=True
        ):
            field.put(side)
        self.place.clear()
        self.follow.setChecked(True)
        self.aim(live)
        self.setCurrentIndex(0)

    def aim(self, live: Rectangle) -> None:
        self._live = live
        self._follow()

    def explain(self, config: "RigConfig", p_sat_mw: float | None, outcome: "Outcome") -> None:
        """Say under the fields what their values mean, or which limit they pass."""
        error = outcome if isinstance(outcome, BaseException) else None
        mark(self, None)
        top_mw = config.limits.power_mw
        limit = f"The rig allows {top_mw:g} mW"
        if p_sat_mw:
            limit += f", which is α = {words.number((top_mw / p_sat_mw) ** config.optics.photons)}"
        notes = {"power": self._levels_note, "dwell": self._dwell_note}
        notes |= {"focus": self.series.foot, "stage": self.series.foot}
        for note in (self._scale_note, self._centre_note, *notes.values()):
            note.say("")
        self._levels_note.say(f"{limit}.")
        if not isinstance(outcome, BaseException):
            self._describe(config, *outcome, limit)
        elif isinstance(error, csa_scope.LimitError):
            notes.get(error.about or "", self._centre_note).say(words.explain(error), "bad")
        mark(self, error)

    def _describe(
        self, config: "RigConfig", plan: csa_scope.Plan, cost: "Estimate", limit: str
    ) -> None:
        own = [r.alphas or r.powers_mw or r.p_sat_mw or r.wavelength_nm for r in plan.regions[:1]]
        if any(own):  # the estimate gives the first region's
            other, cost = "For regions without levels", replace(cost, alphas=None, powers_mw=None)
        elif not (cost.powers_mw and cost.alphas):
            other = "P_sat is not measured yet"
        elif self.level_unit.value() == "alphas":
            other = f"{words.numbers(cost.powers_mw)} mW"
        else:
            other = f"α = {words.numbers(cost.alphas)}"
        self._levels_note.say(f"{other}. {limit}.")
        self._conversions.clear()
        self._conversions |= {"alphas": cost.alphas or (), "powers_mw": cost.powers_mw or ()}
        pixel_nm = pixel_nm_of(plan.scan, config)
        field_um = [side * pixel_nm / 1e3 for side in plan.scan.size_px[::-1]]
        self._conversions["pixel_nm"] = (pixel_nm,)
        self._conversions["zoom"] = (config.galvos.field_um / field_um[0],)
        sides = " × ".join(map(words.number, field_um))
        self._scale_note.say(f"{sides} µm, in pixels of {words.number(pixel_nm)} nm.")
        self._dwell_note.say(f"At least {words.number(least_dwell_us(config, pixel_nm))} µs.")

    def _convert_levels(self) -> None:
        self._convert(self.levels, self.level_unit.value())

    def _convert_scale(self) -> None:
        self._convert(self.scale, self.scale_unit.value())

    def _convert(self, field: NumberField, unit: str) -> None:
        """A new unit keeps the plan as it was, if the values in that unit are known."""
        if values := self._conversions.get(unit):
            field.put_all(tuple(float(f"{value:.4g}") for value in values))

    def _follow(self) -> None:
        fields, following = (self.x_um, self.y_um, self.rotation), self.follow.isChecked()
        for field in fields:
            field.setEnabled(not following)
        if following and (live := self._live):
            for field, value in zip(fields, (*live.centre, live.rotation_deg), strict=True):
                field.put(value)
