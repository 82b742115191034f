"""Asking for files. No dialog is modal, since a modal one would block the STOP button."""

from collections.abc import Callable
from pathlib import Path

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog, QMessageBox, QWidget

IMAGES = (
    "Images (*.tif *.tiff *.lsm *.npy *.xml *.raw zarr.json .zattrs *.zip *.ozx *.czi *.lif *.lof "
    "*.msr *.nd2 *.obf *.oib *.oif *.oir);;All files (*)"
)
TOML = "TOML files (*.toml);;All files (*)"


def ask_files(
    parent: QWidget, title: str, kinds: str, chosen: Callable[[list[Path]], object]
) -> None:
    _show(parent, title, kinds, QFileDialog.FileMode.ExistingFiles, chosen)


def ask_file(parent: QWidget, title: str, kinds: str, chosen: Callable[[Path], object]) -> None:
    _show(parent, title, kinds, QFileDialog.FileMode.ExistingFile, lambda paths: chosen(paths[0]))


def ask_folder(parent: QWidget, title: str, start: str, chosen: Callable[[Path], object]) -> None:
    dialog = _show(parent, title, "", QFileDialog.FileMode.Directory, lambda p: chosen(p[0]))
    dialog.setOption(QFileDialog.Option.ShowDirsOnly)
    if Path(start).is_dir():
        dialog.setDirectory(start)


def ask_new_file(
    parent: QWidget, title: str, suggestion: Path, suffix: str, chosen: Callable[[Path], object]
) -> None:
    """`chosen` may overwrite the file: the user has agreed if it exists."""

    def confirm(paths: list[Path]) -> None:
        path = paths[0] if paths[0].suffix else paths[0].with_name(paths[0].name + suffix)
        if not path.exists():
            chosen(path)
            return
        buttons = QMessageBox.StandardButton
        box = QMessageBox(parent)
        box.setWindowTitle(title)
        box.setTextFormat(Qt.TextFormat.PlainText)
        box.setText(f"{path.name} already exists. Replace it?")
        box.setStandardButtons(buttons.Yes | buttons.No)
        box.setDefaultButton(buttons.No)
        box.button(buttons.Yes).clicked.connect(lambda: chosen(path))
        box.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        box.setModal(False)
        box.show()

    dialog = _show(parent, title, f"*{suffix}", QFileDialog.FileMode.AnyFile, confirm)
    dialog.setOption(QFileDialog.Option.DontConfirmOverwrite)  # Qt's own question is modal
    dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
    if suggestion.parent.is_dir():
        dialog.setDirectory(str(suggestion.parent.resolve()))
    dialog.selectFile(suggestion.name)


def _show(
    parent: QWidget,
    title: str,
    kinds: str,
    mode: QFileDialog.FileMode,
    chosen: Callable[[list[Path]], object],
) -> QFileDialog:
    dialog = QFileDialog(parent)
    dialog.setOption(QFileDialog.Option.DontUseNativeDialog)  # those are modal, and keep Esc
    dialog.setWindowTitle(title)
    dialog.setFileMode(mode)
    if kinds:
        dialog.setNameFilter(kinds)
    dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    dialog.filesSelected.connect(lambda names: chosen([Path(name) for name in names]))
    dialog.setModal(False)
    dialog.show()
    return dialog
