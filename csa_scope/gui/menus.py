"""The menus, with their keyboard short cuts."""

from collections.abc import Callable, Mapping
from functools import partial

from qtpy.QtGui import QAction, QKeySequence
from qtpy.QtWidgets import QAbstractButton, QMenuBar, QSizePolicy

Command = QAbstractButton | Callable[[], object]


class Menus(QMenuBar):
    """It lies below STOP, so that no menu opens over that."""

    def __init__(self) -> None:
        super().__init__()
        self.setNativeMenuBar(False)
        self.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
        self.commands: dict[str, QAction] = {}

    def add(self, title: str, commands: Mapping[str, Command]) -> None:
        """Add a menu. A label may end in a tab and its keys. A button acts only while enabled."""
        menu = self.addMenu(title)
        for entry, command in commands.items():
            label, _, keys = entry.partition("\t")
            action = self.commands[label.replace("&", "")] = menu.addAction(label)
            action.setShortcut(QKeySequence(keys))
            action.setAutoRepeat(False)  # a key that is held down must not drive the rig on
            if isinstance(command, QAbstractButton):
                command.setToolTip(f"{command.toolTip()}  ({keys})" if keys else command.toolTip())
                command = command.click
            action.triggered.connect(partial(_call, command))


def _call(command: Callable[[], object], *_: object) -> None:
    command()
