"""The settings of the live scan."""

import math
from contextlib import suppress
from typing import TYPE_CHECKING

from qtpy.QtCore import Signal
from superqt.utils import signals_blocked

import csa_scope
from csa_scope.analysis import Psf
from csa_scope.gui.backend.rig_link import RigLink
from csa_scope.gui.widgets import words
from csa_scope.gui.widgets.fields import (
    Choice,
    FieldError,
    Form,
    NumberField,
    Slider,
    button,
    check_box,
    mark,
)
from csa_scope.gui.widgets.scan_view import Rectangle

if TYPE_CHECKING:
    from csa_scope.hardware.rig_file import RigConfig

_WIDTHS_IN_VIEW = 64
"""The field at the start, in widths of the focus."""
_USUAL_DWELL_US = 4.0
_SATURATING_ALPHA, _STEPS = 0.3, 200


def least_dwell_us(config: "RigConfig", pixel_nm: float) -> float:
    mirrors_us = 1.02e3 * pixel_nm / config.motion_limits.speed_um_per_s
    return max(1e6 / config.daq.sample_rate_hz, mirrors_us)


class LiveControls(Form):
    changed = Signal()

    def __init__(self, rig: RigLink) -> None:
        super().__init__()
        self._rig = rig
        self.power, self.zoom = NumberField("power", unit="mW"), NumberField("zoom", most=1e5)
        self.pixels = Choice("pixels", {f"{side}": side for side in (64, 128, 256, 512, 1024)})
        self.shape = NumberField("shape", least=0.01, most=100)
        self.dwell = NumberField("dwell", blank="automatic", most=1e6)
        self.x_um, self.y_um = NumberField("x", least=None), NumberField("y", least=None)
        self.rotation = NumberField("rotation", least=None)
        self.two_way = check_box(
            "two_way", "Bidirectional", "Faster. It needs the line phase calibration."
        )
        self.zoom_out = button("−", "Half the zoom.", lambda: self.zoom_by(0.5))
        self.zoom_in = button("+", "Twice the zoom.", lambda: self.zoom_by(2))
        self.slider = Slider(1, _STEPS, "The power, from nearly nothing to the rig's limit.")
        self.slider.setPageStep(_STEPS // 50)
        self.slider.valueChanged.connect(self._slid)
        tip = "Give the plan on the Acquire tab this field, at the plan's own pixel size."
        self.for_grab = button("Set Grab to this region", tip, lambda: None)
        reset = button("Reset", "Back to the first settings for this rig.", self.reset)
        self._power_note = self.add("Power", "At the sample, in mW.", self.power, "mW", lines=2)
        self.add_wide(self.slider)
        self._zoom_note = self.add(
            "Zoom",
            "The rig's full field over this scan's width.",
            self.zoom,
            self.zoom_out,
            self.zoom_in,
            lines=1,
        )
        self.shape.setAccessibleName("Height")
        self.shape.setToolTip("The scan's height over its width.")
        self.add("Pixels", "Along the longer side.", self.pixels, "height ×", self.shape)
        self._dwell_note = self.add(
            "Dwell",
            "Time on each pixel in µs. Left empty, it suits the zoom.",
            self.dwell,
            "µs",
            lines=2,
        )
        self.add(
            "Centre", "Of the scan in x and y, in µm. The mirrors move, not the stage.",
            self.x_um, self.y_um, "µm",
        )  # fmt: skip
        self.add("Rotation", "Of the scan, in degrees from x towards y.", self.rotation, "°")
        self.add_wide(self.two_way, reset)
        self.add_wide(self.for_grab)
        for field in self.findChildren(NumberField):
            field.editingFinished.connect(lambda field=field: self._edited(field))
        self.pixels.activated.connect(self.changed)
        self.two_way.clicked.connect(self.changed)
        rig.calibrations_changed.connect(self.explain)

    def reset(self) -> None:
        config = self._rig.config
        optics = config.optics
        fwhm_um = Psf.ideal(optics.na, optics.wavelength_nm, optics.photons).fwhm_nm / 1e3
        self.zoom.put(max(1, round(config.galvos.field_um / fwhm_um / _WIDTHS_IN_VIEW)))
        self.power.put(config.low_power_mw)
        self.pixels.put(256)
        self.shape.put(1)
        self.dwell.put(None)
        for field in (self.x_um, self.y_um, self.rotation):
            field.put(0)
        self.two_way.setChecked(False)
        self.changed.emit()

    def region(self) -> Rectangle:
        scan, width = self.scan(), self._rig.config.galvos.field_um / self.zoom.value()
        height = width * scan.size_px[0] / scan.size_px[1]
        return Rectangle(scan.offset_um, width, height, scan.rotation_deg)

    def scan(self) -> csa_scope.Scan:
        config, shape, side = self._rig.config, self.shape.value(), self.pixels.value()
        height, width = (max(1, round(side * min(1, ratio))) for ratio in (shape, 1 / shape))
        pixel_nm = 1e3 * config.galvos.field_um / self.zoom.value() / width
        # At a third of the mirrors' top speed, their turns stay short. Whole samples fit the clock.
        sample_us = 1e6 / config.daq.sample_rate_hz
        suited_us = max(_USUAL_DWELL_US, 3e3 * pixel_nm / config.motion_limits.speed_um_per_s)
        return csa_scope.Scan(
            size_px=(height, width),
            zoom=self.zoom.value(),
            dwell_us=self.dwell.optional() or math.ceil(suited_us / sample_us) * sample_us,
            offset_um=(self.x_um.value(), self.y_um.value()),
            rotation_deg=self.rotation.value(),
            two_way=self.two_way.isChecked(),
        )

    def power_mw(self) -> float:
        if (power_mw := self.power.value()) > (limit := self._rig.config.limits.power_mw):
            raise FieldError(self.power, f"must be at most {limit:g} mW, the rig's limit")
        return power_mw

    def power_by(self, factor: float) -> None:
        with suppress(FieldError):  # which `explain` has shown
            self._put_power(self.power_mw() * factor)

    def _slid(self, steps: int) -> None:
        self._put_power(self._rig.config.limits.power_mw * (steps / _STEPS) ** 2)

    def _put_power(self, power_mw: float) -> None:
        self.power.put(min(float(f"{power_mw:.3g}"), self._rig.config.limits.power_mw))
        self.changed.emit()

    def zoom_by(self, factor: float) -> None:
        try:
            zoom = self.zoom.value()
        except FieldError as error:
            self.explain(error)
            return
        self.zoom.put(float(f"{min(max(zoom * factor, min(zoom, 1)), 1e5):.3g}"))
        self.changed.emit()

    def move_to(self, x_um: float, y_um: float) -> None:
        self.x_um.put(round(x_um, 2))
        self.y_um.put(round(y_um, 2))
        self.changed.emit()

    def frame(self, region: Rectangle) -> None:
        self.zoom.put(float(f"{self._rig.config.galvos.field_um / region.width:.3g}"))
        self.shape.put(float(f"{region.height / region.width:.2g}"))
        self.rotation.put(region.rotation_deg)
        self.move_to(*region.centre)

    def explain(self, error: BaseException | None = None) -> None:
        """Say under the fields what their values mean, or what is wrong with them."""
        config = self._rig.config
        mark(self, None)
        self.foot.say("")
        try:
            power_mw, scan, region = self.power_mw(), self.scan(), self.region()
        except csa_scope.InputError as unreadable:
            mark(self, unreadable)
            return
        with signals_blocked(self.slider):  # its steps are finer at low powers
            self.slider.setValue(round(_STEPS * math.sqrt(power_mw / config.limits.power_mw)))
        text, alpha = f"At most {config.limits.power_mw:g} mW.", 0.0
        if p_sat_mw := self._rig.p_sat_mw:
            alpha = (power_mw / p_sat_mw) ** config.optics.photons
            text = f"α = {words.number(alpha)}. {text}"
        if alpha > _SATURATING_ALPHA:
            self._power_note.say(f"{text} This saturates the dye, and bleaches it.", "warn")
        else:
            self._power_note.say(text)
        pixel_nm = 1e3 * region.width / scan.size_px[1]
        sides = " × ".join(map(words.number, (region.width, region.height)))
        self._zoom_note.say(f"{sides} µm, in pixels of {words.number(pixel_nm)} nm.")
        least = words.number(least_dwell_us(config, pixel_nm))
        self._dwell_note.say(f"Now {words.number(scan.dwell_us)} µs; at least {least} µs.")
        if isinstance(error, csa_scope.LimitError):
            notes = {"power": self._power_note, "dwell": self._dwell_note}
            notes.get(error.about or "", self.foot).say(words.explain(error), "bad")

    def _edited(self, field: NumberField) -> None:
        if field.isModified():  # merely leaving a field must not restart the scan
            field.setModified(False)
            self.changed.emit()
