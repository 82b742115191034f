"""Asking for files. No dialog is modal, since a modal one would block the STOP button."""

from collections.abc import Callable
from pathlib import Path

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog, QGridLayout, QMessageBox, QWidget

IMAGES = (
    "Images (*.tif *.tiff *.lsm *.npy *.xml *.raw zarr.json .zattrs *.zip *.ozx *.czi *.lif *.lof "
    "*.msr *.nd2 *.obf *.oib *.oif *.oir);;All files (*)"
)
TOML = "TOML files (*.toml);;All files (*)"
_SPELLINGS = {".tiff": ".tif", ".htm": ".html"}


def ask_files(
    parent: QWidget, title: str, kinds: str, chosen: Callable[[list[Path]], object]
) -> None:
    _show(parent, title, kinds, QFileDialog.FileMode.ExistingFiles, chosen)


def ask_file(
    parent: QWidget,
    title: str,
    kinds: str,
    chosen: Callable[[Path], object],
    more: QWidget | None = None,
) -> None:
    """`more` is shown at the foot of the dialog."""
    dialog = _show(parent, title, kinds, QFileDialog.FileMode.ExistingFile, lambda p: chosen(p[0]))
    if more and isinstance(grid := dialog.layout(), QGridLayout):
        grid.addWidget(more, grid.rowCount(), 0, 1, -1)


def ask_folder(parent: QWidget, title: str, start: str, chosen: Callable[[Path], object]) -> None:
    dialog = _show(parent, title, "", QFileDialog.FileMode.Directory, lambda p: chosen(p[0]))
    dialog.setOption(QFileDialog.Option.ShowDirsOnly)
    if Path(start).is_dir():
        dialog.setDirectory(start)


def ask_new_file(
    parent: QWidget,
    title: str,
    suggestion: Path,
    suffixes: str,
    chosen: Callable[[Path], object],
    beside: str = "",
) -> None:
    """Ask for a file that ends in one of `suffixes`, which have spaces between them.

    `chosen` may overwrite it, and its twin with the suffix `beside`: the user has agreed.
    """
    kinds = {f"*{suffix}": suffix for suffix in suffixes.split()}

    def confirm(paths: list[Path]) -> None:
        path, ending, doubts = paths[0], paths[0].suffix.lower(), []
        if _SPELLINGS.get(ending, ending) not in (Path(kind).suffix for kind in kinds):
            path = path.with_name(path.name + kinds[dialog.selectedNameFilter()])
            if ending:
                doubts.append(f"This cannot be saved as {ending}. Save it as {path.name}?")
        for file in (path, path.with_suffix(beside)) if beside else (path,):
            if file.exists():
                doubts.append(f"{file.name} already exists. Replace it?")
        if not doubts:
            chosen(path)
            return
        buttons = QMessageBox.StandardButton
        box = QMessageBox(parent)
        box.setWindowTitle(title)
        box.setTextFormat(Qt.TextFormat.PlainText)
        box.setText("\n".join(doubts))
        box.setStandardButtons(buttons.Yes | buttons.No)
        box.setDefaultButton(buttons.No)
        box.button(buttons.Yes).clicked.connect(lambda: chosen(path))
        box.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        box.setModal(False)
        box.show()

    dialog = _show(parent, title, ";;".join(kinds), QFileDialog.FileMode.AnyFile, confirm)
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
