"""A plan's regions as a table. An empty cell means the plan's own value."""

import itertools
import re
from collections.abc import Callable
from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QHeaderView, QTableWidget, QTableWidgetItem

import csa_scope
from csa_scope.gui.acquire import as_text
from csa_scope.gui.widgets import words
from csa_scope.gui.widgets.scan_view import Rectangle


def _read_size(text: str) -> object:
    """Turn "width × height", or one side, into a `size_px`."""
    sides = [csa_scope.read_quantity(side) for side in re.split("[×x,]", text)]
    return sides[::-1] if sides[1:] else sides[0]


def _write_size(size_px: tuple[int, int] | int) -> str:
    return f"{size_px[1]} × {size_px[0]}" if isinstance(size_px, tuple) else f"{size_px}"


_NUMBER = csa_scope.read_quantity, words.exactly
_NUMBERS = csa_scope.read_quantities, words.exactly
_COLUMNS: dict[str, tuple[str, Callable[[str], Any], Callable[[Any], str]]] = {
    "name": ("Name", str, str),
    "centre_um": ("Place x, y (µm)", *_NUMBERS),
    "size_px": ("Size (pixels)", _read_size, _write_size),
    "pixel_nm": ("Pixel (nm)", *_NUMBER),
    "alphas": ("Levels (α)", *_NUMBERS),
    "powers_mw": ("or (mW)", lambda text: csa_scope.read_quantities(text, "mW"), words.exactly),
    "dwell_us": ("Dwell (µs)", *_NUMBER),
    "rotation_deg": ("Rotation (°)", *_NUMBER),
    "p_sat_mw": ("P_sat (mW)", lambda text: csa_scope.read_quantity(text, "mW"), words.exactly),
    "wavelength_nm": ("λ (nm)", *_NUMBER),
    "gain_v": ("Gain (V)", as_text.read_gain, as_text.write_gain),
    "devices": ("Devices", as_text.read_devices, as_text.write_devices),
}
"""For each key of a region: its heading, and how a cell's text is read and written."""


class RegionTable(QTableWidget):
    changed = Signal()

    def __init__(self) -> None:
        super().__init__(0, len(_COLUMNS))
        self.setHorizontalHeaderLabels([heading for heading, *_ in _COLUMNS.values()])
        self.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        self.verticalHeader().setDefaultSectionSize(self.fontMetrics().height() + 8)
        self.setFixedHeight(9 * self.fontMetrics().height())
        self.setToolTip("Double-click a cell to edit it. An empty one means the plan's value.")
        self.itemChanged.connect(self.changed)

    def values(self) -> list[csa_scope.Region]:
        regions = []
        for row in range(self.rowCount()):
            values = {}
            for column, (key, (heading, read, _)) in enumerate(_COLUMNS.items()):
                try:
                    if (text := self._text(row, column)).strip():
                        values[key] = read(text)
                except csa_scope.InputError as error:
                    raise csa_scope.InputError(f"Region {row + 1}, {heading}: {error}") from None
            regions.append(csa_scope.Region.parse(values, f"Region {row + 1}"))
        return regions

    def put(self, regions: tuple[csa_scope.Region, ...]) -> None:
        self.setRowCount(0)
        for region in regions:
            self._append(dict(region))
        self.changed.emit()

    def add(self, drawn: Rectangle, pixel_nm: float) -> None:
        """Add a rectangle on the sample. It keeps its size and its angle if the plan's change."""
        taken = {self._text(row, 0) for row in range(self.rowCount())}
        name = next(name for n in itertools.count(1) if (name := f"Region {n}") not in taken)
        values = {"name": name, "pixel_nm": pixel_nm, "rotation_deg": drawn.rotation_deg}
        values["centre_um"] = tuple(round(at_um, 2) + 0.0 for at_um in drawn.centre)
        self._append(values | {"size_px": drawn.size_px(pixel_nm)})
        self.scrollToBottom()
        self.changed.emit()

    def remove_chosen(self) -> None:
        """Remove the rows with a chosen cell, or else the last."""
        rows = {index.row() for index in self.selectedIndexes()} or {self.rowCount() - 1}
        for row in sorted(rows, reverse=True):
            self.removeRow(row)
        self.changed.emit()

    def _append(self, values: dict[str, Any]) -> None:
        self.insertRow(row := self.rowCount())
        for column, (key, (*_, write)) in enumerate(_COLUMNS.items()):
            if values.get(key) is not None:
                self.setItem(row, column, QTableWidgetItem(write(values[key])))

    def _text(self, row: int, column: int) -> str:
        return item.text() if (item := self.item(row, column)) else ""
