"""Asking how images from other software were taken."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QLineEdit

import csa_scope
from csa_scope.gui.widgets import dialogs, words
from csa_scope.gui.widgets.fields import (
    Choice,
    Form,
    Note,
    NumberField,
    Text,
    button,
    check_box,
    mark,
)

_LAWS = {
    "Two-photon": "two-photon",
    "One-photon (cw)": "cw",
    "Two-photon, with pulse period and lifetime": "two-photon-pulsed",
    "None: ordinary one-photon frames": 1,
    "None: ordinary two-photon frames": 2,
}
_NUMBERS = (
    ("p_sat_mw", "P_sat", "from the stack", "mW", "For levels in mW: the saturation power"),
    ("na", "NA", "from the file", "", "The objective's numerical aperture"),
    ("wavelength_nm", "Wavelength", "from the file", "nm", "Of the excitation"),
    ("pinhole_airy_units", "Pinhole", "none", "Airy units", "A confocal pinhole's diameter"),
    ("emission_nm", "Emission", "", "nm", "For a pinhole: the wavelength that is detected"),
    ("pixel_nm", "Pixel size", "from the file", "nm", "At the sample"),
    ("dark_level", "Dark level", "found from the stack", "", "The pixel value that means no light"),
    ("pulse_period_ns", "Pulse period", "", "ns", "Time between laser pulses"),
    ("lifetime_ns", "Lifetime", "", "ns", "Of the dye's excited state"),
    ("z_step_nm", "Z step", "from the file", "nm", "For a volume: between its planes"),
    ("refractive_index", "Refractive index", "", "", "For a volume: that of the immersion"),
)
_FOR_RUNS = ("p_sat_mw", "refractive_index")
_OF_ONE_FILE = ("pixel_nm", "dark_level", "z_step_nm")
"""These are not remembered for the next."""


class ImportForm(Form):
    def __init__(self, accepted: Callable[[csa_scope.Imaging, bool], None]) -> None:
        super().__init__()
        self._accepted, self._is_run = accepted, False
        self.title, self.about, self.problem = Text(tone="title"), Note(lines=1), Note(lines=3)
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
        self.axis, self.channel = Choice("", {"": None}), Choice("", {"": None})
        self.channel.setToolTip("The channel to reconstruct.")
        self.average = check_box("", "Average repeats", "Average the frames along T, or else Q.")
        self.volume = check_box("", "As a volume", "Solve each z-stack whole, with 3-D PSFs.")
        self.add(
            "Level axis", "The axis that holds the levels.", self.axis, self.channel, self.average
        )
        self._described: object = None
        self._imaging: csa_scope.Imaging | None = None
        self.fields: dict[str, NumberField] = {}
        for key, label, blank, unit, tip in _NUMBERS:
            if key == "na":
                self.add("PSF file", "An image of the unsaturated PSF.", self.psf, browse)
            if key == "z_step_nm":
                self.add_wide(self.volume)
            name = "" if key in _OF_ONE_FILE else key
            self.fields[key] = NumberField(
                name,
                blank=blank,
                least=None if key == "dark_level" else 0,
                unit=unit if unit == "mW" else None,
            )
            self.fields[key].setting = key
            self.add(label, f"{tip}, in {unit}." if unit else f"{tip}.", self.fields[key], unit)
        self.add_wide(self.problem)
        self.add_wide(self.go)
        self.setMaximumWidth(90 * self.fontMetrics().averageCharWidth())
        for signal in (self.law.currentIndexChanged, self.level_unit.currentIndexChanged):
            signal.connect(self._enable)
        self.psf.textChanged.connect(self._enable)
        self.fields["pinhole_airy_units"].textChanged.connect(self._enable)
        self.volume.toggled.connect(self._enable)
        self._enable()

    def ask_about(
        self, name: str, imaging: csa_scope.Imaging | None, volume: bool, detectors: int
    ) -> None:
        """Show the settings of images, or with `detectors` those that a run lets one change."""
        self._is_run = detectors > 0
        self.title.setText(f"Solve {name} again" if self._is_run else f"How was {name} taken?")
        self._imaging, self._described = imaging, None
        self.volume.setChecked(volume)
        self.average.setChecked(bool(imaging and imaging.average))
        self.axis.offer({"the only one": None})
        self.channel.offer({"no channel chosen": None})
        if self._is_run:
            channels = {f"Channel {n}": n for n in range(1, detectors + 1)}
            self.channel.offer({"as planned": None} | channels)
            imaging = imaging or csa_scope.Imaging()
            self.channel.put(imaging.channel)
        self._enable()
        if imaging is None:
            for key in _OF_ONE_FILE:
                self.fields[key].clear()
            return
        if not self._is_run:
            self.law.put(imaging.model or imaging.photons)
            self.level_unit.put("alphas" if imaging.alphas else "powers_mw")
            self.levels.put_all(imaging.alphas or imaging.powers_mw or ())
        self.psf.setText(str(imaging.psf or ""))
        for key, field in self.fields.items():
            if key in _FOR_RUNS or not self._is_run:
                field.put(getattr(imaging, key))

    def describe(self, facts: dict[str, Any] | None, files: int, problem: str) -> None:
        self.problem.say(problem, "bad")
        if facts is None:
            run = "Empty fields keep the run's own values. Its stored result stays as it is."
            self.about.say(run if self._is_run else "" if problem else "Reading…")
            return
        if facts is not self._described:
            self._described = facts
            self._offer_axes(facts["sizes"], facts.get("channels", ()), files)
        sizes = words.sizes(facts["sizes"])
        pixel = f"pixels of {facts['pixel_nm']:g} nm" if facts["pixel_nm"] else "no pixel size"
        self.about.say(
            f"{f'{files} files. The first has' if files > 1 else 'It has'} {sizes}, and {pixel}."
        )

    def _offer_axes(self, sizes: dict[str, int], names: Sequence[str], files: int) -> None:
        axes = ["files"] * (files > 1) + [axis for axis in sizes if axis not in "YX"]
        names = names or [""] * sizes.get("C", sizes.get("S", 0))
        channels = {
            f"{n}: {name}" if name else f"Channel {n}": n for n, name in enumerate(names, 1)
        }
        self.axis.offer({"the only one": None} | {axis: axis for axis in axes})
        self.channel.offer({"no channel chosen": None} | channels)
        if self._imaging:
            self.axis.put(self._imaging.level_axis)
            self.channel.put(self._imaging.channel)

    def _enable(self) -> None:
        pulsed, modelled = self.law.value() == "two-photon-pulsed", not self.psf.text().strip()
        has_levels = isinstance(self.law.value(), str) and not self._is_run
        for own in (self.law, self.average):
            own.setEnabled(not self._is_run)
        for widget in (self.levels, self.level_unit, self.axis):
            widget.setEnabled(has_levels)
        needed = {"p_sat_mw": has_levels and self.level_unit.value() == "powers_mw"}
        needed["emission_nm"] = bool(self.fields["pinhole_airy_units"].text().strip())
        needed |= dict.fromkeys(("na", "wavelength_nm"), modelled or needed["emission_nm"])
        needed |= {"pulse_period_ns": pulsed, "lifetime_ns": pulsed}
        needed |= dict.fromkeys(("z_step_nm", "refractive_index"), self.volume.isChecked())
        for key, field in self.fields.items():
            field.setEnabled(key in _FOR_RUNS if self._is_run else needed.get(key, True))

    def _ask_psf(self) -> None:
        dialogs.ask_file(self, "The PSF", dialogs.IMAGES, lambda path: self.psf.setText(str(path)))

    def _go(self) -> None:
        mark(self, None)
        try:
            values: dict[str, Any] = {} if self._is_run else {"photons": self.law.value()}
            if self.levels.isEnabled():
                values = {"model": self.law.value(), "level_axis": self.axis.value()}
                values[self.level_unit.value()] = self.levels.levels(self.level_unit)
            values |= {key: f.optional() for key, f in self.fields.items() if f.isEnabled()}
            values |= {"average": self.average.isChecked(), "channel": self.channel.value()}
            if psf := self.psf.text().strip():
                values["psf"] = Path(psf)
            imaging = csa_scope.Imaging.parse(values, "These settings")
        except csa_scope.InputError as error:
            mark(self, error)
            self.problem.say(words.explain(error), "bad")
        else:
            self._accepted(imaging, self.volume.isChecked())
