"""The rig file's further devices. Their drivers are other people's, so any error is a failure."""

import logging
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from csa_scope.errors import CsaError, DeviceError, InputError
from csa_scope.hardware.protocols import Accessory, Value

Settings = Mapping[str, Mapping[str, Value]]
"""By the device's name, and then the setting's."""
_log = logging.getLogger(__name__)


@contextmanager
def blamed_on(name: str, doing: str) -> Iterator[None]:
    """Turn any error of a driver into a `DeviceError` that names the device."""
    try:
        yield
    except Exception as error:
        why = str(error) if isinstance(error, CsaError) else f"{type(error).__name__}: {error}"
        raise DeviceError(f"The device '{name}' could not {doing}. {why}") from error


class Accessories:
    """Checks, sets and reads the devices in `drivers`, by their names."""

    def __init__(self, drivers: Mapping[str, Accessory]) -> None:
        self.drivers = drivers

    def state(self, name: str) -> dict[str, Value]:
        with blamed_on(name, "be read"):
            return {str(key): _storable(value) for key, value in self.drivers[name].state().items()}

    def choices(self, name: str) -> dict[str, tuple[Value, ...]] | None:
        """None if the driver does not list them."""
        with blamed_on(name, "list its settings"):
            listed = getattr(self.drivers[name], "choices", lambda: None)()
            return None if listed is None else {key: tuple(listed[key]) for key in listed}

    def check(self, settings: Settings) -> None:
        """Refuse an unknown device, and whatever its driver's choices rule out."""
        for name, own in settings.items():
            if name not in self.drivers:
                known = ", ".join(self.drivers) or "none"
                raise InputError(f"The rig file has no [devices.{name}]. It has: {known}.")
            if (choices := self.choices(name)) is None:
                continue
            for key, value in own.items():
                if key not in choices:
                    raise InputError(
                        f"The device '{name}' has no setting '{key}'. It has: {', '.join(choices)}."
                    )
                allowed = list(map(str, choices[key]))
                if allowed and value not in choices[key] and str(value) not in allowed:
                    raise InputError(
                        f"'{key}' of the device '{name}' cannot be '{value}'. Choose from: "
                        f"{', '.join(allowed)}."
                    )

    def set(self, settings: Settings) -> None:
        self.check(settings)
        for name, own in settings.items():
            for key, value in own.items():
                _log.info("Setting %s of %s to %r", key, name, value)
                with blamed_on(name, f"set '{key}' to '{value}'"):
                    self.drivers[name].set(key, value)


def _storable(value: Any) -> Value:
    """A number, a switch or a text as it is, and anything else as text."""
    value = value.item() if getattr(value, "shape", None) == () else value
    is_plain = isinstance(value, int) or (isinstance(value, float) and math.isfinite(value))
    return value if is_plain else str(value)
