"""Quantities and errors as the window words them."""

import math
import re

import csa_scope

CALIBRATIONS = {
    "power": "Power table",
    "dark": "Dark level",
    "phase": "Line phase",
    "psf": "PSF",
    "linearity": "Detector linearity",
    "saturation": "Saturation",
}
FIELDS = {
    "file": "From a file…",
    "geometry": "Measure on",
    "autofocus": "Find the focus first",
    "signal_column": "Signal",
    "bead_nm": "Beads",
    "alphas": "Levels",
    "powers_mw": "Levels",
    "model": "Saturation law",
    "photons": "Saturation law",
    "p_sat_mw": "P_sat",
    "psf": "PSF file",
    "na": "NA",
    "wavelength_nm": "Wavelength",
    "pixel_nm": "Pixel size",
    "pulse_period_ns": "Pulse period",
    "lifetime_ns": "Lifetime",
    "power_column": "Column",
    "power_unit": "Unit",
    "channel": "Channel",
    "level_axis": "Level axis",
    "average": "Average repeats",
    "volume": "As a volume",
    "z_step_nm": "Z step",
    "refractive_index": "Refractive index",
    "dark_level": "Dark level",
    "brightness_mhz": "Brightness",
    "field_um": "Field",
}
"""The field that stands for each setting that a message may name."""
_REMEDIES = {
    r"(?:with|confirm) ‹(?:ask|meter_in_place)›": "with “Measure” on the Calibrate tab",
    r"run `calibrate power` with a ‹file›": "use ‹file›",
    r"‹alphas› or ‹powers_mw›": "‹alphas›",
    r"([Rr])un `(?:csa-scope )?calibrate (\w+)`": r"\1un the \2 calibration",
    r", or pass ‹overwrite›": "",
    r"‹line› leaves the field\..*": "The line leaves the image. Drag both its ends into it.",
    r"^‹(line|zoom)›": r"The \1",
    r"‹line›": "the line",
    r", use `batch`": ", open each on its own",
}


def plain(text: str) -> str:
    """Word a message with the window's controls in place of commands and settings."""
    for pattern, remedy in _REMEDIES.items():
        text = re.sub(pattern, remedy, text)
    return csa_scope.word_settings(text, lambda name, _: FIELDS.get(name) and f"“{FIELDS[name]}”")


def explain(error: BaseException) -> str:
    if isinstance(error, csa_scope.CsaError | OSError):
        return plain(str(error))
    if isinstance(error, MemoryError):
        return "The computer ran out of memory. Use a smaller image or fewer levels."
    return f"csa-scope met a fault of its own, and stopped ({type(error).__name__}: {error})."


def duration(seconds: float) -> str:
    if seconds < 9.95:
        return f"{seconds:.2g} s"
    whole = round(seconds)
    if whole < 60:
        return f"{whole} s"
    if whole < 3600:
        return f"{whole // 60} min {whole % 60} s"
    return f"{whole // 3600} h {whole % 3600 // 60} min"


def span(seconds: float) -> str:
    """A rough time, for ages."""
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= (1 if unit == "min" else 2) * size:
            return f"{seconds / size:.0f} {unit}"
    return "under 1 min"


def size(count: int) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"


def sizes(of: dict[str, int]) -> str:
    names = {"T": "time points (T)", "Z": "frames (Z)", "C": "channels (C)", "S": "colours (S)"}
    names |= {"P": "positions (P)"}
    others = [f"{n} {names.get(axis, 'frames')}" for axis, n in of.items() if axis not in "YX"]
    plane = f"{of.get('X', 1)} × {of.get('Y', 1)} pixels"
    return f"{' × '.join(others)} of {plane}" if others else plane


def varying(indices: list[csa_scope.StackIndex]) -> list[str]:
    """List the fields in which these stacks differ."""
    columns = zip(csa_scope.StackIndex._fields, zip(*indices, strict=True), strict=False)
    return [key for key, values in columns if len(set(values)) > 1]


def place(index: csa_scope.StackIndex, keys: list[str]) -> str:
    """Name a stack by these fields. The numbers are those of the files' names."""
    names = {"timepoint": "t", "position": "pos", "plane": "z", "channel": "ch"}
    return ", ".join(f"{names[key]} {getattr(index, key)}" for key in keys)


def verdicts(passed: list[bool], stacks: int) -> str:
    """Count the failures among so many stacks, or else those that passed."""
    if not passed:
        return ""
    if stacks <= 1:
        return "✓ Passed" if all(passed) else "✗ FAILED"
    if not all(passed):
        return f"✗ {passed.count(False)} of {stacks} failed"
    return f"✓ {len(passed)} passed"


def energy(millijoules: float) -> str:
    for unit, scale in (("J", 1e3), ("mJ", 1.0)):
        if millijoules >= 0.9995 * scale or (unit == "mJ" and not millijoules):
            return f"{number(millijoules / scale)} {unit}"
    return f"{number(millijoules * 1e3)} µJ"


def number(value: float) -> str:
    """Three digits, without an exponent up to a million."""
    return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"


def exactly(values: float | tuple[float, ...]) -> str:
    """Numbers with all their digits, for a field that is read again."""
    values = values if isinstance(values, tuple) else (values,)
    return ", ".join(repr(float(value)).removesuffix(".0") for value in values)


def left(seconds: float) -> str:
    return duration(max(math.ceil(seconds), 0))


def numbers(values: tuple[float, ...]) -> str:
    shown = [*map(number, values)]
    return ", ".join(shown if len(shown) <= 6 else [*shown[:3], "…", shown[-1]])
