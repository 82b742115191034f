"""The letters of an image's axes, and what they mean."""

from collections.abc import Collection, Iterable

USUAL = {"T": "time points", "Z": "planes", "C": "channels", "S": "colours", "P": "positions"}
UNUSUAL = {
    "A": "angles",
    "E": "emission wavelengths",
    "H": "detector elements or phases",
    "L": "lifetime bins",
    "W": "excitation wavelengths",
    "Q": "of unknown kind",
}
MEANINGS = USUAL | UNUSUAL


def letters(names: Iterable[str]) -> str:
    """The names, with Q for each that has no meaning here."""
    return "".join(name if name in MEANINGS else "Q" for name in names)


def depth_axis(axes: Collection[str]) -> str:
    """The axis that a user means by z: Z, or else a lone one of unknown kind."""
    return "Q" if "Q" in axes and "Z" not in axes else "Z"
