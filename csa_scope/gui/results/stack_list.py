"""The list of runs, steps and stacks with their verdicts, and the boxes that step through them."""

from collections.abc import Callable
from pathlib import Path

from qtpy.QtCore import Qt, Signal
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QHeaderView, QSpinBox, QTreeWidget, QTreeWidgetItem

import csa_scope
from csa_scope.gui.results.entries import Entries, Entry
from csa_scope.gui.widgets import theme, words

Row = tuple[Entry, csa_scope.StackIndex | str | None]
"""An entry, with one of its stacks, or `MOSAIC`, or None for its own line."""
MOSAIC = "Mosaic"


class StackList(QTreeWidget):
    picked = Signal(object, object)
    """The user's `Row`."""

    def __init__(self, entries: Entries) -> None:
        super().__init__()
        self._entries = entries
        self._items: dict[Row | Path, QTreeWidgetItem] = {}
        """A run of steps has a line of its own, above theirs."""
        self._listed: dict[Entry, tuple[list[csa_scope.StackIndex], object]] = {}
        self._marked: QTreeWidgetItem | None = None
        self.setHeaderLabels(["Stack", "Verdict", "Job"])
        self.setIndentation(14)
        self.setUniformRowHeights(True)
        self.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        header = self.header()
        header.setStretchLastSection(False)
        header.setResizeContentsPrecision(50)
        header.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        header.setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
        self.currentItemChanged.connect(self._pick)

    def show_entry(self, entry: Entry) -> None:
        """List an entry, or bring its stacks and their verdicts up to date."""
        if (whole := entry.whole) and whole not in self._items:
            self._add(whole, self.invisibleRootItem(), whole.name).setExpanded(True)
            self._items[whole].setFlags(Qt.ItemFlag.ItemIsEnabled)
        if (entry, None) not in self._items:
            above = self._items[whole] if whole else self.invisibleRootItem()
            self._add((entry, None), above, entry.name)
        if (now := ([*entry.indices], (entry.has_mosaic, {**entry.verdicts}))) != (
            before := self._listed.get(entry, ([], None))
        ):
            self._listed[entry] = now
            self._list_stacks(entry, before[0])

    def show_jobs(self) -> None:
        for entry in self._listed:
            self._items[entry, None].setText(2, self._entries.state(entry))
            if entry.whole:
                self._items[entry.whole].setText(2, self._entries.state(entry.whole))

    def mark(self, entry: Entry) -> None:
        """Put the selection on what is shown of this entry, as if nobody had picked it."""
        own = self._items[entry, None]
        part = MOSAIC if entry.request.look.mosaic else entry.request.index
        if (item := self._items.get((entry, part), own)) is not self._marked:
            self._marked = item
            self.blockSignals(True)
            self.setCurrentItem(item)
            self.blockSignals(False)

    def _list_stacks(self, entry: Entry, before: list[csa_scope.StackIndex]) -> None:
        own, indices = self._items[entry, None], entry.indices if entry.indices[1:] else []
        varying = words.varying(indices)
        if before != indices[: len(before)] or words.varying(before) != varying:
            self.blockSignals(True)
            for index in before:
                if item := self._items.pop((entry, index), None):
                    own.removeChild(item)
            self.blockSignals(False)
        if entry.has_mosaic and (entry, MOSAIC) not in self._items:
            self._add((entry, MOSAIC), own, MOSAIC, 0)
        for index in indices:
            if (entry, index) not in self._items:
                self._add((entry, index), own, words.place(index, varying))
            passed = entry.verdicts.get(index)
            _judge(self._items[entry, index], [] if passed is None else [passed], 1)
        _judge(own, [*entry.verdicts.values()], len(entry.indices))
        if entry.whole:
            steps = [step for step in self._entries.all if step.whole == entry.whole]
            verdicts = [passed for step in steps for passed in step.verdicts.values()]
            _judge(self._items[entry.whole], verdicts, sum(len(step.indices) for step in steps))

    def _add(
        self, row: Row | Path, above: QTreeWidgetItem, name: str, place: int | None = None
    ) -> QTreeWidgetItem:
        self._items[row] = item = QTreeWidgetItem([name])
        above.insertChild(above.childCount() if place is None else place, item)
        return item

    def _pick(self, item: QTreeWidgetItem) -> None:
        if isinstance(row := next((k for k, its in self._items.items() if its is item), 0), tuple):
            self.picked.emit(*row)


class AxisSpinBox(QSpinBox):
    """Steps through the time points, or the like. It is hidden if there is only one."""

    def __init__(self, name: str, stepped: Callable[[int], object]) -> None:
        super().__init__()
        self.setPrefix(f"{name} ")
        self.setKeyboardTracking(False)
        self.setToolTip(f"Which {name.lower()} to show.")
        self.valueChanged.connect(stepped)
        self.hide()

    def offer(self, shown: int, values: list[int]) -> None:
        self.blockSignals(True)
        self.setRange(min(values), max(values))
        self.setSuffix(f"   ({min(values)} to {max(values)})")
        if self.value() != shown:
            self.setValue(shown)
        self.setVisible(len(set(values)) > 1)
        self.blockSignals(False)


def _judge(item: QTreeWidgetItem, verdicts: list[bool], stacks: int) -> None:
    if item.text(1) != (text := words.verdicts(verdicts, stacks)):
        item.setText(1, text)
        item.setForeground(1, QColor(theme.GOOD if all(verdicts) else theme.BAD))
