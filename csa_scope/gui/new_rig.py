"""The questions of `csa-scope init`, as a dialog."""

from collections.abc import Callable
from pathlib import Path

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QDialog, QLineEdit, QWidget

import csa_scope
from csa_scope.gui.widgets import dialogs, words
from csa_scope.gui.widgets.fields import Choice, Form, Note, Text, button, column, scrolling


class NewRigDialog(QDialog):
    """Raises `CsaError` if this computer's cards have too few channels for a rig."""

    def __init__(self, parent: QWidget, written: Callable[[Path], object]) -> None:
        try:
            self._cards, why = csa_scope.find_cards(), ""
        except csa_scope.DeviceError as error:
            self._cards, why = [], str(error)
        self._questions = csa_scope.rig_questions(self._cards)
        super().__init__(parent)
        self._written, self.form = written, Form()
        self.fields: dict[str, QLineEdit | Choice] = {}
        found = ", ".join(f"{card.name} ({card.model})" for card in self._cards)
        found = (
            f"Found: {found}." if found else "No NI card was found, so type the channels' names."
        )
        self.form.add_wide(Note(f"{found} Empty fields have no safe default. {why}"))
        self._labels: dict[str, Text] = {}
        for question in self._questions:
            field: QLineEdit | Choice = QLineEdit(question.default)
            if question.choices:
                field = Choice("", {text: text for text in (question.default, *question.choices)})
            changed = field.currentIndexChanged if isinstance(field, Choice) else field.textChanged
            changed.connect(self._show_those_that_apply)
            self.form.add(question.text, f"{question.text}.", field)
            self.fields[question.key] = field
            self._labels[question.key] = self.form.findChildren(Text)[-1]
        self._show_those_that_apply()
        self.save = button("Save as…", "Write the rig file, and open it.", self._ask, "main")
        self.save.setAutoDefault(False)  # Enter only ends a field
        column(self, scrolling(self.form), self.form.foot, self.save).setContentsMargins(6, 6, 6, 6)
        self.setWindowTitle("New rig file")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.resize(620, 650)
        self.show()

    def _ask(self) -> None:
        dialogs.ask_new_file(self, "Save the rig file", Path("rig.toml"), ".toml", self._write)

    def _show_those_that_apply(self) -> None:
        self._answers: dict[str, str] = {}
        for question in self._questions:
            field, applies = self.fields[question.key], question.applies(self._answers)
            field.setVisible(applies)
            self._labels[question.key].setVisible(applies)
            if applies:
                answer = field.value() if isinstance(field, Choice) else field.text()
                self._answers[question.key] = answer

    def _write(self, path: Path) -> None:
        try:
            csa_scope.write_rig_file(path, self._cards, self._answers, overwrite=True)
        except csa_scope.CsaError as error:
            self.form.foot.say(words.explain(error), "bad")
        else:
            self._written(path)
            self.close()
