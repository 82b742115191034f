"""Tuning the laser and setting the rig's named devices, by hand."""

import html
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QWidget

import csa_scope
from csa_scope.gui.backend.rig_link import RigLink, Task
from csa_scope.gui.widgets.fields import Choice, FieldError, Form, Reading, column, marking

Setting = tuple[str, str]
"""A device's name, and that of one of its settings."""
Found = Mapping[Setting, tuple[Any, tuple[Any, ...]]]
"""Each setting's value, and those that it allows."""


class DeviceControls(QWidget):
    """Its controls show what the devices last reported. `run` starts a task between two frames."""

    listed = Signal(object)
    """What was `Found`."""

    def __init__(self, rig: RigLink, run: Callable[[Task], None]) -> None:
        super().__init__()
        self._rig, self._run = rig, run
        self._found: Found = {}
        self.wavelength = Reading(self._tune)
        self.fields: dict[Setting, Choice | Reading] = {}
        self._form = Form()
        self._column = column(self, self._form)
        self._build({})
        rig.disturbed.connect(self._change)
        rig.changed.connect(self._follow)

    def _build(self, found: Found) -> None:
        old, self._form, self.fields = self._form, Form(), {}
        tip = "Enter tunes the laser. If the rig file has no [laser], type what you tuned it to."
        self._form.add("Wavelength", tip, self.wavelength, "nm")
        for setting, (_, allowed) in found.items():
            change = partial(self._request, setting)
            field = Choice("", {str(v): v for v in allowed}) if allowed else Reading(change)
            if isinstance(field, Choice):
                field.activated.connect(change)
                field.setMinimumWidth(48)
            self.fields[setting], name = field, " ".join(setting)
            label = self.fontMetrics().elidedText(name, Qt.TextElideMode.ElideMiddle, 130)
            self._form.add(label, f"<p>{html.escape(name)}. It is set in the dark.</p>", field)
        self._column.replaceWidget(old, self._form)
        old.deleteLater()

    def _follow(self) -> None:
        if self._rig.job == "connect" and self._found:
            self._show({})
        self.wavelength.show_reading(self._rig.config.optics.wavelength_nm)
        self.setEnabled(self._rig.is_free and self._rig.job != "live-csa")

    def _tune(self) -> None:
        with marking(self):
            wavelength_nm = self.wavelength.value()
            self._run(Task("tune", lambda scope: scope.set_wavelength(wavelength_nm)))

    def _request(self, setting: Setting, *_: object) -> None:
        field, now = self.fields[setting], self._found[setting][0]
        value = field.value() if isinstance(field, Choice) else field.text()
        if isinstance(field, Reading) and isinstance(now, bool):
            value = {"true": True, "false": False}.get(value.strip().lower(), value)
        elif isinstance(field, Reading) and not isinstance(now, str):
            with suppress(FieldError):  # the device says what is wrong with the text
                value = int(value) if (value := field.value()).is_integer() else value
        self._show(self._found)
        self._change({setting: value})

    def _change(self, values: Mapping[Setting, Any] | None = None) -> None:
        """Set these, and then read every device."""

        def work(scope: csa_scope.Microscope) -> Found:
            for (name, key), value in (values or {}).items():
                scope.devices[name].set(**{key: value})
            found = {}
            for name, device in scope.devices.items():
                state = device.state()
                for key, allowed in device.choices().items():
                    found[name, key] = state.get(key), allowed
            return found

        if self._rig.config.devices:
            self._run(Task("move", work, self._show))

    def _show(self, found: Found) -> None:
        if {s: f[1] for s, f in found.items()} != {s: f[1] for s, f in self._found.items()}:
            self._build(found)
        self._found = found
        for setting, field in self.fields.items():
            if isinstance(field, Choice):
                field.setCurrentIndex(field.findText(str(found[setting][0])))
            else:
                field.show_reading(found[setting][0])
        self.listed.emit(found)
