"""What the window remembers between starts: its layout, and each rig's settings.

Only widgets with a name are remembered, and none of those starts a scan.
"""

from collections.abc import Iterator, Mapping
from urllib.parse import quote

from qtpy.QtCore import QByteArray, QSettings
from qtpy.QtWidgets import (
    QCheckBox,
    QComboBox,
    QLineEdit,
    QMainWindow,
    QPlainTextEdit,
    QSplitter,
    QWidget,
)

import csa_scope


class Memory:
    def __init__(self, window: QMainWindow, pages: Mapping[str, QSplitter]) -> None:
        self._window, self._pages = window, pages
        self.path = csa_scope.home_folder() / "window.ini"
        self._file = QSettings(str(self.path), QSettings.Format.IniFormat)

    def recall_layout(self) -> None:
        restorers = {"geometry": self._window.restoreGeometry, "docks": self._window.restoreState}
        restorers |= {name: page.restoreState for name, page in self._pages.items()}
        for key, restore in restorers.items():
            if isinstance(state := self._file.value(f"layout/{key}"), QByteArray):
                restore(state)

    def recall(self, rig: str) -> None:
        for key, widget in self._named(rig):
            if not isinstance(text := self._file.value(key), str):
                continue
            if isinstance(widget, QLineEdit):
                widget.setText(text)
            elif isinstance(widget, QPlainTextEdit):
                widget.setPlainText(text)
            elif isinstance(widget, QComboBox):
                widget.setCurrentText(text)
            elif isinstance(widget, QCheckBox):
                widget.setChecked(text == "yes")

    def keep(self, rig: str) -> bool:
        """Returns whether the file could be written."""
        states = {"geometry": self._window.saveGeometry(), "docks": self._window.saveState()}
        states |= {name: page.saveState() for name, page in self._pages.items()}
        for key, state in states.items():
            self._file.setValue(f"layout/{key}", state)
        for key, widget in self._named(rig):
            if isinstance(widget, QLineEdit):
                self._file.setValue(key, widget.text())
            elif isinstance(widget, QPlainTextEdit):
                self._file.setValue(key, widget.toPlainText())
            elif isinstance(widget, QComboBox):
                self._file.setValue(key, widget.currentText())
            elif isinstance(widget, QCheckBox):
                self._file.setValue(key, "yes" if widget.isChecked() else "no")
        self._file.sync()
        return self._file.status() != QSettings.Status.AccessError

    def _named(self, rig: str) -> Iterator[tuple[str, QWidget]]:
        for name, page in self._pages.items():
            for widget in page.findChildren(QWidget):
                own = widget.window() is self._window and not widget.objectName().startswith("qt_")
                if own and widget.objectName():
                    yield f"rig-{quote(rig, safe='')}/{name}/{widget.objectName()}", widget
