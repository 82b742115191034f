"""The exception tree. Every message names the cause and, where there is one, the remedy."""


class CsaError(Exception):
    """Base of everything csa-scope raises on purpose."""


class InputError(CsaError, ValueError):
    """A file, setting or argument cannot be used."""


class LimitError(InputError):
    """A request lies outside the rig's limits. It is refused, never clipped."""

    def __init__(self, message: str, *, about: str | None = None) -> None:
        super().__init__(message)
        self.about = about
        """What to change: "power", "dwell", "field", "stage" or "focus"."""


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
