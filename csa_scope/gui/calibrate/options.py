"""The choices that some calibrations offer."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from qtpy.QtWidgets import QLineEdit, QWidget

from csa_scope.gui.widgets.fields import Choice, NumberField, button, check_box, column, row

if TYPE_CHECKING:
    from csa_scope.hardware.rig_file import RigConfig

_GEOMETRIES = {
    "The rig's dye sheet, or else the structure in view": None,
    "The structure in view": "structure",
    "Points in view, smaller than the focus": "point",
    "Thin fibres in view": "line",
    "A thin sheet of dye in view": "sheet",
    "A volume of dye in view": "volume",
}


class CalibrationOptions(QWidget):
    def __init__(self, ask_file: Callable[[], None]) -> None:
        super().__init__()
        # It has no name, so that it is never remembered.
        self.meter_in_place = check_box(
            "",
            "The meter's head is under the objective, in place of the sample",
            "The sweep goes up to the rig's full power.",
        )
        self.geometry_of_dye = Choice("geometry", _GEOMETRIES)
        self.geometry_of_dye.setToolTip("The shape of the dye that the beam parks on.")
        self.power_column = QLineEdit()
        self.power_column.setPlaceholderText("from the header")
        self.power_column.setToolTip("The name of the column of powers, or its number from 1.")
        self.unit = Choice("", {"from the header": None} | {u: u for u in ("W", "mW", "µW", "nW")})
        self.unit.setToolTip("The unit of the column of powers.")
        self.pixel, self.channel = (
            NumberField("", blank="from the file"),
            NumberField("", blank="1"),
        )
        for field, name, tip in (
            (self.pixel, "Pixel size", "Of the bead image, in nm."),
            (self.channel, "Channel", "The channel that holds the beads, from 1."),
        ):
            field.setAccessibleName(name)
            field.setToolTip(tip)
        table = button("From a table…", "Use a table of drive volts and powers instead.", ask_file)
        beads = button("From an image…", "Use an image or z-stack of beads instead.", ask_file)
        lines = {
            "power": row(table, "Column", self.power_column, "Unit", self.unit, None),
            "psf": row(beads, "Pixel size (nm)", self.pixel, "Channel", self.channel, None),
            "saturation": row("Measure on", self.geometry_of_dye, None),
        }
        self._parts = {kind: QWidget() for kind in lines}
        for kind, line in lines.items():
            column(self._parts[kind], line)
        column(self, self.meter_in_place, *self._parts.values())

    def show_for(self, kind: str, config: "RigConfig") -> None:
        for name, part in self._parts.items():
            part.setVisible(name == kind)
        by_hand = config.meter is not None and not config.has_pick_off
        self.meter_in_place.setVisible(kind == "power" and by_hand)

    def for_measuring(self, kind: str) -> dict[str, Any]:
        if kind == "power":  # a confirmation holds for one sweep
            confirmed = self.meter_in_place.isChecked()
            self.meter_in_place.setChecked(False)
            return {"meter_in_place": confirmed}
        return {"geometry": self.geometry_of_dye.value()} if kind == "saturation" else {}

    def for_file(self, kind: str, config: "RigConfig") -> dict[str, Any]:
        if kind == "power":
            named = self.power_column.text().strip() or None
            return {"power_column": named, "power_unit": self.unit.value()}
        return {
            "pixel_nm": self.pixel.optional(),
            "channel": self.channel.whole() if self.channel.optional() else None,
            "bead_nm": config.calibration.bead_nm,
            "photons": config.optics.photons,
        }
