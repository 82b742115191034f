"""The choices that calibrations offer. They are those of the `calibrate` command."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from qtpy.QtWidgets import QLineEdit, QWidget

from csa_scope.gui.widgets.fields import Choice, NumberField, button, check_box, column, row

if TYPE_CHECKING:
    from csa_scope.hardware.rig_file import RigConfig

_GEOMETRIES = {
    "The rig's dye sheet, or else the structure in view": None,
    "The structure in view": "structure",
    "Points, smaller than the focus": "point",
    "Thin fibres": "line",
    "A thin sheet of dye": "sheet",
    "A volume of dye": "volume",
}
_FOR_FILES = {
    "power": ("power_column", "power_unit"),
    "psf": ("pixel_nm", "channel", "bead_nm"),
    "saturation": ("power_column", "signal_column", "power_unit", "geometry"),
}


class CalibrationOptions(QWidget):
    """Every control keeps its place, and is greyed out where it does not apply."""

    def __init__(self, ask_file: Callable[[], None]) -> None:
        super().__init__()
        # Nothing here but the geometry has a name, so nothing else is remembered.
        self.meter_in_place = check_box(
            "",
            "The meter's head is under the objective",
            "In place of the sample. The sweep goes up to the rig's full power.",
        )
        tip = "Untick it if you have focused by hand, or if the sample has no sharpest plane."
        self.autofocus = check_box("", "Find the focus first", tip, True)
        self.file = button("From a file…", "Use your own table, or image of beads.", ask_file)
        units = {"from the table": None} | {unit: unit for unit in ("W", "mW", "µW", "nW")}
        self.fields: dict[str, QLineEdit | Choice] = {}
        for key, field, name, tip in (
            ("geometry", Choice("geometry", _GEOMETRIES), "Measure on", "The shape of the dye"),
            ("power_column", QLineEdit(), "Column", "Of the powers: its name, or its number"),
            ("signal_column", QLineEdit(), "Signal", "That column's name, or its number"),
            ("power_unit", Choice("", units), "Unit", "Of the powers"),
            ("pixel_nm", NumberField(""), "Pixel size", "Of the bead image, in nm"),
            ("channel", NumberField(""), "Channel", "The one that holds the beads, from 1"),
            ("bead_nm", NumberField("", least=None), "Beads", "Their diameter in nm"),
        ):
            field.setAccessibleName(name)
            field.setToolTip(f"{tip}.")
            self.fields[key] = field
        geometry, *others = self.fields.values()
        named: list[QWidget | str] = [p for f in others for p in (f.accessibleName(), f)]
        first = row("Measure on", geometry, self.autofocus, self.meter_in_place, None)
        column(self, first, row(self.file, *named))

    def show_for(self, kind: str, config: "RigConfig") -> None:
        for key, field in self.fields.items():
            field.setEnabled(key in _FOR_FILES.get(kind, ()))
        self.file.setEnabled(kind in _FOR_FILES)
        self.autofocus.setEnabled(config.can_focus)
        by_hand = config.meter is not None and not config.has_pick_off
        self.meter_in_place.setEnabled(kind == "power" and by_hand)

    def for_measuring(self, kind: str) -> dict[str, Any]:
        options: dict[str, Any] = {"autofocus": self.autofocus.isChecked()}
        if kind == "power":  # a confirmation holds for one sweep
            options["meter_in_place"] = self.meter_in_place.isChecked()
            self.meter_in_place.setChecked(False)
        return options | ({"geometry": self._value("geometry")} if kind == "saturation" else {})

    def for_file(self, kind: str) -> dict[str, Any]:
        return {key: value for key in _FOR_FILES[kind] if (value := self._value(key)) is not None}

    def _value(self, key: str) -> Any:
        if isinstance(field := self.fields[key], Choice):
            return field.value()
        if isinstance(field, NumberField) and field.text().strip():
            return field.whole() if key == "channel" else field.value()
        return field.text().strip() or None
