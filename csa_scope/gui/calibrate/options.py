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
    "saturation": ("power_column", "signal_column", "power_unit"),
}


class CalibrationOptions(QWidget):
    """Every control keeps its place, and is greyed out where it does not apply."""

    def __init__(self, ask_file: Callable[[], None]) -> None:
        super().__init__()
        # Nothing here but the geometry has a name, so nothing else is remembered.
        tip = "Untick it if you have focused by hand, or if the sample has no sharpest plane."
        self.autofocus = check_box("", "Find the focus first", tip, True)
        self.file = button("From a file…", "Use your own table, or image of beads.", ask_file)
        self.geometry_of_dye = Choice("geometry", _GEOMETRIES)
        self.geometry_of_dye.setToolTip("The shape of the dye.")
        column(self, row("Measure on", self.geometry_of_dye, self.autofocus, self.file, None))

    def show_for(self, kind: str, config: "RigConfig") -> None:
        self.geometry_of_dye.setEnabled(kind == "saturation")
        self.file.setEnabled(kind in _FOR_FILES)
        self.autofocus.setEnabled(config.can_focus)

    def for_measuring(self, kind: str) -> dict[str, Any]:
        options: dict[str, Any] = {"autofocus": self.autofocus.isChecked()}
        if kind == "saturation":
            options["geometry"] = self.geometry_of_dye.value()
        return options


class FileOptions(QWidget):
    """What a file may leave unsaid. It is a row of the file dialog."""

    def __init__(self, kind: str) -> None:
        super().__init__()
        units = {"from the table": None} | {unit: unit for unit in ("W", "mW", "µW", "nW")}
        self.fields: dict[str, QLineEdit | Choice] = {}
        for key, field, name, tip in (
            ("power_column", QLineEdit(), "Column", "Of the powers: its name, or its number"),
            ("signal_column", QLineEdit(), "Signal", "That column's name, or its number"),
            ("power_unit", Choice("", units), "Unit", "Of the powers"),
            ("pixel_nm", NumberField(""), "Pixel size", "Of the bead image, in nm"),
            ("channel", NumberField(""), "Channel", "The one that holds the beads, from 1"),
            ("bead_nm", NumberField("", least=None), "Beads", "Their diameter in nm"),
        ):
            if key in _FOR_FILES[kind]:
                field.setAccessibleName(name)
                field.setToolTip(f"{tip}.")
                self.fields[key] = field
        named: list[QWidget | str] = [
            p for f in self.fields.values() for p in (f.accessibleName(), f)
        ]
        column(self, row("If the file does not say:", *named))

    def values(self) -> dict[str, Any]:
        return {key: value for key in self.fields if (value := self._value(key)) is not None}

    def _value(self, key: str) -> Any:
        if isinstance(field := self.fields[key], Choice):
            return field.value()
        if isinstance(field, NumberField) and field.text().strip():
            return field.whole() if key == "channel" else field.value()
        return field.text().strip() or None
