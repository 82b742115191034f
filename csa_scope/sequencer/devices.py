"""The rig file's further devices, as a script sees them."""

from typing import Any

from csa_scope.hardware.accessories import Accessories
from csa_scope.hardware.protocols import Value
from csa_scope.sequencer.operations import Operations


class NamedDevice:
    """One of `Microscope.devices`. Each call is an operation, so the beam is dark meanwhile."""

    def __init__(self, name: str, accessories: Accessories, operations: Operations) -> None:
        self.name, self._accessories, self._operations = name, accessories, operations

    @property
    def driver(self) -> Any:
        """The driver itself, for any methods of its own."""
        return self._accessories.drivers[self.name]

    def state(self) -> dict[str, Value]:
        """Read its settings."""
        with self._operations.begin(f"Read {self.name}"):
            return self._accessories.state(self.name)

    def choices(self) -> dict[str, tuple[Value, ...]]:
        """List the settings that can be changed, each with its values if they are a list."""
        with self._operations.begin(f"List the settings of {self.name}"):
            listed = self._accessories.choices(self.name)
            return (
                dict.fromkeys(self._accessories.state(self.name), ()) if listed is None else listed
            )

    def set(self, /, **settings: Value) -> None:
        """Change settings, as in `set(Label="GFP")`, and wait until they have taken effect."""
        with self._operations.begin(f"Set {self.name}"):
            self._accessories.set({self.name: settings})
