"""Asking how images from other software were taken."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QLineEdit

import csa_scope
from csa_scope.gui import dialogs, words
from csa_scope.gui.fields import Choice, Form, Note, NumberField, Text, button, mark

_LAWS = {
    "Two-photon": "two-photon",
    "One-photon (cw)": "cw",
    "Two-photon, with pulse period and lifetime": "two-photon-pulsed",
}
_NUMBERS = (
    ("p_sat_mw", "P_sat", "from the stack", "mW", "For levels in mW: the saturation power"),
    ("na", "NA", "", "", "The objective's numerical aperture"),
    ("wavelength_nm", "Wavelength", "", "nm", "Of the excitation"),
    ("pixel_nm", "Pixel size", "from the file", "nm", "At the sample"),
    ("dark_level", "Dark level", "found from the stack", "", "The pixel value that means no light"),
    ("pulse_period_ns", "Pulse period", "", "ns", "Time between laser pulses"),
    ("lifetime_ns", "Lifetime", "", "ns", "Of the dye's excited state"),
)


class ImportForm(Form):
    def __init__(self, accepted: Callable[[csa_scope.Imaging], None]) -> None:
        super().__init__()
        self._accepted = accepted
        self.title, self.about, self.problem = Text(tone="title", wrap=True), Note(), Note()
        self.law = Choice("law", _LAWS)
        self.levels = NumberField("levels")
        self.level_unit = Choice("level_unit", {"α": "alphas", "mW": "powers_mw"})
        self.psf = QLineEdit()
        self.psf.setObjectName("psf")
        self.psf.setPlaceholderText("or NA and wavelength, for a modelled one")
        browse = button("Browse…", "Choose the file.", self._ask_psf)
        self.go = button("Reconstruct", "Solve the stack with these settings.", self._go, "main")
        self.add_wide(self.title)
        self.add_wide(self.about)
        self.add("Saturation law", "How the dye's signal follows the power.", self.law)
        tip = "One for each frame, with commas between them: peak saturation α, or power in mW."
        self.add("Levels", tip, self.levels, self.level_unit)
        self.fields: dict[str, NumberField] = {}
        for key, label, blank, unit, tip in _NUMBERS:
            if key == "na":
                self.add("PSF file", "An image of the unsaturated PSF.", self.psf, browse)
            # Those that belong to one file are not remembered for the next.
            name = "" if key in ("pixel_nm", "dark_level") else key
            self.fields[key] = NumberField(
                name, blank=blank, least=None if key == "dark_level" else 0
            )
            self.add(label, f"{tip}, in {unit}." if unit else f"{tip}.", self.fields[key], unit)
        self.add_wide(self.problem)
        self.add_wide(self.go)
        self.setMaximumWidth(90 * self.fontMetrics().averageCharWidth())
        for signal in (self.law.currentIndexChanged, self.level_unit.currentIndexChanged):
            signal.connect(self._enable)
        self.psf.textChanged.connect(self._enable)
        self._enable()

    def ask_about(self, name: str, imaging: csa_scope.Imaging | None) -> None:
        self.title.setText(f"How was {name} taken?")
        if imaging is None:
            for key in ("pixel_nm", "dark_level"):
                self.fields[key].clear()
            return
        self.law.put(imaging.model)
        self.level_unit.put("alphas" if imaging.alphas else "powers_mw")
        self.levels.put_all(imaging.alphas or imaging.powers_mw or ())
        self.psf.setText(str(imaging.psf or ""))
        for key, field in self.fields.items():
            field.put(getattr(imaging, key))

    def describe(self, facts: dict[str, Any] | None, files: int, problem: str) -> None:
        self.problem.say(problem, "bad")
        if facts is None:
            self.about.say("" if problem else "Reading…")
            return
        sizes = words.sizes(facts["sizes"])
        pixel = f"pixels of {facts['pixel_nm']:g} nm" if facts["pixel_nm"] else "no pixel size"
        self.about.say(
            f"{f'{files} files. The first has' if files > 1 else 'It has'} {sizes}, and {pixel}."
        )

    def _enable(self) -> None:
        pulsed, modelled = self.law.value() == "two-photon-pulsed", not self.psf.text().strip()
        needed = {"p_sat_mw": self.level_unit.value() == "powers_mw"}
        needed |= {"na": modelled, "wavelength_nm": modelled}
        needed |= {"pulse_period_ns": pulsed, "lifetime_ns": pulsed}
        for key, enabled in needed.items():
            self.fields[key].setEnabled(enabled)

    def _ask_psf(self) -> None:
        dialogs.ask_file(self, "The PSF", dialogs.IMAGES, lambda path: self.psf.setText(str(path)))

    def _go(self) -> None:
        mark(self, None)
        try:
            values: dict[str, Any] = {self.level_unit.value(): self.levels.values()}
            values |= {key: f.optional() for key, f in self.fields.items() if f.isEnabled()}
            values |= {"model": self.law.value()}
            if psf := self.psf.text().strip():
                values["psf"] = Path(psf)
            imaging = csa_scope.Imaging.parse(values, "These settings")
        except csa_scope.InputError as error:
            mark(self, error)
            self.problem.say(words.explain(error), "bad")
        else:
            self._accepted(imaging)
