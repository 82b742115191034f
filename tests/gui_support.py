"""Driving the window with the mouse and the keyboard."""

from pathlib import Path

from qtpy.QtCore import QMimeData, QPointF, Qt, QUrl
from qtpy.QtGui import QDropEvent
from qtpy.QtWidgets import QFileDialog, QLineEdit

from support import bench_of, rig_with

LEFT = Qt.MouseButton.LeftButton


def hurried(base="simulated", **tables):
    """A simulated rig, as fast as it can compute."""
    return rig_with(
        base, **tables | {"simulation": {"realtime": False} | tables.get("simulation", {})}
    )


class User:
    def __init__(self, qtbot, window):
        self.qtbot, self.window = qtbot, window

    @property
    def bench(self):
        return bench_of(self.window.rig.scope)

    @property
    def message(self):
        return self.window.messages.text.text() if self.window.messages.isVisible() else ""

    @property
    def log(self):
        return self.window.messages.log.toPlainText()

    def until(self, condition):
        self.qtbot.waitUntil(lambda: bool(condition()), timeout=30_000)

    def wait_idle(self):
        rig = self.window.rig
        self.until(lambda: not (rig.running or rig.job) and (rig.calibrations or not rig.scope))

    def wait_solved(self):
        self.until(lambda: not (self.window.queue.running or self.window.queue.waiting))

    def wait_lit(self):
        self.until(lambda: self.window.beam.lamp.text() == "BEAM ON" and self.bench.dose_mj)

    def assert_dark(self):
        assert self.bench.is_dark
        assert not self.bench.galvos_tripped
        self.until(lambda: self.window.beam.lamp.text() == "BEAM DARK")

    def tab(self, name):
        tabs = self.window.tabs
        index = next(n for n in range(tabs.count()) if name in tabs.tabText(n))
        self.qtbot.mouseClick(tabs, LEFT, pos=tabs.tabRect(index).center())

    def click(self, widget):
        assert widget.isVisible()
        self.until(widget.isEnabled)
        corner = widget.rect().center()
        corner.setX(min(corner.x(), 8))  # a check box takes clicks only on its box and its text
        self.qtbot.mouseClick(widget, LEFT, pos=corner)

    def type(self, field, text):
        assert field.isEnabled()
        field.selectAll()
        self.qtbot.keyClick(field, Qt.Key.Key_Delete)
        self.qtbot.keyClicks(field, str(text))
        self.qtbot.keyClick(field, Qt.Key.Key_Return)

    def plan(self, size=64, **fields):
        self.tab("Acquire")
        for name, text in {"width_px": size, "height_px": size, **fields}.items():
            self.type(getattr(self.window.acquire.form, name), text)

    def listed(self, *rows):
        """A line of the Results list, by its number at each depth."""
        item = self.window.results.list.invisibleRootItem()
        for row in rows:
            item = item.child(row)
        return item

    def pick(self, *rows):
        tree = self.window.results.list
        tree.scrollToItem(item := self.listed(*rows))
        self.qtbot.mouseClick(tree.viewport(), LEFT, pos=tree.visualItemRect(item).center())
        self.wait_solved()

    def step(self, axis, key):
        self.qtbot.keyClick(self.window.results.steppers[axis], getattr(Qt.Key, f"Key_{key}"))
        self.wait_solved()

    def save(self, what, name):
        self.click(self.window.results.outputs[what])
        self.answer_dialog(Path(name).resolve())
        self.wait_solved()

    def answer_dialog(self, path):
        (dialog,) = (d for d in self.window.findChildren(QFileDialog) if d.isVisible())
        assert not dialog.isModal()
        dialog.findChild(QLineEdit, "fileNameEdit").setText(str(path))
        dialog.accept()

    def drop(self, *paths):
        data = QMimeData()
        data.setUrls([QUrl.fromLocalFile(str(path)) for path in paths])
        keys = Qt.KeyboardModifier.NoModifier
        self.window.dropEvent(QDropEvent(QPointF(9, 9), Qt.DropAction.CopyAction, data, LEFT, keys))

    def point(self, pane, x, y):
        return pane.canvas.mapFromScene(pane.view.mapViewToScene(QPointF(x, y)))

    def drag(self, pane, start, end):
        surface, (first, last) = (
            pane.canvas.viewport(),
            (self.point(pane, *p) for p in (start, end)),
        )
        self.qtbot.mousePress(surface, LEFT, pos=first)
        for place in ((first + last) / 2, last):
            self.qtbot.wait(20)  # pyqtgraph takes at most one move in 10 ms
            self.qtbot.mouseMove(surface, place)
        self.qtbot.mouseRelease(surface, LEFT, pos=last)
