"""The questions of `csa-scope init`, as a dialog."""

from collections.abc import Callable
from pathlib import Path

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QDialog, QLineEdit, QWidget

import csa_scope
from csa_scope.gui.widgets import dialogs, words
from csa_scope.gui.widgets.fields import Choice, Form, Note, button, column, scrolling


class NewRigDialog(QDialog):
    """Raises `CsaError` if this computer has no card that a rig could use."""

    def __init__(self, parent: QWidget, written: Callable[[Path], object]) -> None:
        self._cards = csa_scope.find_cards()
        self._questions = csa_scope.rig_questions(self._cards)
        super().__init__(parent)
        self._written, self.form = written, Form()
        self.fields: dict[str, QLineEdit | Choice] = {}
        found = ", ".join(f"{card.name} ({card.model})" for card in self._cards)
        self.form.add_wide(Note(f"Found: {found}. Empty fields have no safe default.", 1))
        for question in self._questions:
            field: QLineEdit | Choice = QLineEdit(question.default)
            if question.choices:
                field = Choice("", {text: text for text in (question.default, *question.choices)})
            self.fields[question.key] = field
            self.form.add(question.text, f"The rig file's {question.key}.", field)
        self.save = button("Save as…", "Write the rig file, and open it.", self._ask, "main")
        self.save.setAutoDefault(False)  # Enter only ends a field
        column(self, scrolling(self.form), self.save).setContentsMargins(6, 6, 6, 6)
        self.setWindowTitle("New rig file")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.resize(620, 650)
        self.show()

    def _ask(self) -> None:
        dialogs.ask_new_file(self, "Save the rig file", Path("rig.toml"), ".toml", self._write)

    def _write(self, path: Path) -> None:
        answers = {
            key: field.value() if isinstance(field, Choice) else field.text()
            for key, field in self.fields.items()
        }
        try:
            csa_scope.write_rig_file(path, self._cards, answers, overwrite=True)
        except csa_scope.CsaError as error:
            self.form.foot.say(words.explain(error), "bad")
        else:
            self._written(path)
            self.close()
