"""What a file says about how it was taken: its channels, optics, powers and times."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from csa_scope.errors import InputError


@dataclass(frozen=True)
class Channel:
    name: str = ""
    wavelength_nm: float | None = None
    """Of the excitation."""
    power_mw: float | None = None
    percent: float | None = None
    """The laser's setting, which is all that most microscopes know about their power."""


@dataclass(frozen=True)
class Recorded:
    channels: tuple[Channel, ...] = ()
    na: float | None = None
    refractive_index: float | None = None
    times_s: tuple[float, ...] = ()
    """Of each time point."""
    description: dict[str, Any] = field(default_factory=dict)
    """The parameters in a file that csa-scope wrote."""


def positive(value: object) -> float | None:
    """None for anything but a positive number, as programs write 0 or -1 for what is unknown."""
    try:
        return number if 0 < (number := float(str(value))) < math.inf else None
    except ValueError:
        return None


def channel_number(wanted: int | str, names: Sequence[str], source: object) -> int:
    """Find a channel by its number from 1, or by its name. `names` has an entry for each."""
    found = [wanted] if isinstance(wanted, int) and 1 <= wanted <= len(names) else []
    for form in (str, lambda name: "".join(name.lower().split())):
        if not found:
            found = [
                n for n, name in enumerate(names, 1) if name and form(name) == form(str(wanted))
            ]
    if len(found) != 1:
        problem = "several channels" if found else "no channel"
        raise InputError(
            f"{source} has {problem} {wanted!r}; it has {len(names)}, from 1{naming(names)}."
        )
    return found[0]


def naming(names: Sequence[str]) -> str:
    """The channels' numbers and names, to end a sentence with."""
    listed = ", ".join(f"{number} is '{name}'" for number, name in enumerate(names[:8], 1) if name)
    return f": {listed}{', …' * (len(names) > 8)}" if listed else ""
