"""The exception tree. Every message names the cause and, where there is one, the remedy.

A message or a warning names a setting as ‹pixel_nm›, or with a value as ‹method=dsax›. That is its
keyword in Python. The command line words it as a flag, and the window as a field.
"""

import re
from collections.abc import Callable, Iterable

_SETTING = re.compile(r"‹([a-z][a-z\d_]*)(?:=([\w.-]+))?›")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def listed(settings: Iterable[str]) -> str:
    """Name several settings in a message."""
    return ", ".join(f"‹{name}›" for name in settings)


def word_settings(text: str, wording: Callable[[str, str | None], str | None]) -> str:
    """Put an interface's own words in place of the settings that a message names.

    Args:
        text: An error's message, or a warning.
        wording: Gets a setting's name, and its value or None. It returns the words, or None to
            leave the name as it is.
    """
    return _SETTING.sub(lambda found: wording(found[1], found[2]) or found[0], text)


def printable(text: str) -> str:
    """Write control characters as codes, such as \\x1b. Terminals obey them; XML forbids them."""
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


class CsaError(Exception):
    """Base of everything csa-scope raises on purpose."""

    @property
    def settings(self) -> tuple[str, ...]:
        """The names of the settings that the error is about, such as `("pixel_nm",)`."""
        return tuple(dict.fromkeys(found[1] for found in _SETTING.finditer(str(self))))


class InputError(CsaError, ValueError):
    """A file, setting or argument cannot be used."""


class LimitError(InputError):
    """A request lies outside the rig's limits. It is refused, never clipped."""

    def __init__(self, message: str, *, about: str | None = None) -> None:
        super().__init__(message)
        self.about = about
        """What to change: "power", "dwell", "field", "stage", "focus", "gain" or "wavelength"."""


class TimeIsUp(LimitError):
    """The beam has been on for as long as it may."""


class CalibrationError(CsaError):
    """A calibration is missing, or its measurement does not determine it."""


class DeviceError(CsaError):
    """An instrument failed or reported an unsafe condition."""


class BeamMayBeOn(DeviceError):
    """The shutter is not known to be closed. This error takes the place of any other."""

    WARNING = "THE BEAM MAY BE ON: block it by hand."

    def __str__(self) -> str:
        return f"{self.WARNING} {super().__str__()}"


class RigInUse(DeviceError):
    """Another program has the rig."""


class StorageError(CsaError):
    """Data could not be written."""


class WorkerError(CsaError):
    """The reconstruction process failed or died."""


class WorkerDied(WorkerError):
    """It ended without an answer, as when it is killed. The job may be worth repeating."""


class Cancelled(CsaError):
    """The operation was stopped on request."""
