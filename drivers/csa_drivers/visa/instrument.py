"""The connection to a VISA instrument, which gets back in step after a timeout."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any, ClassVar, TypeVar

from pydantic import Field

from csa_scope.errors import DeviceError
from csa_scope.hardware.protocols import DriverOptions
from csa_scope.settings import Positive

Value = TypeVar("Value")

_INSTALL = (
    "Install NI-VISA from ni.com. For a serial or network device, `pip install pyvisa-py "
    'pyserial` and library = "@py" will do. Simulated rigs and dry runs work without either.'
)


class VisaOptions(DriverOptions):
    resource: Annotated[str, Field(min_length=1)]
    """Only this resource is opened; no bus or network is ever searched."""
    library: str = ""
    timeout_s: Annotated[Positive, Field(le=60)] = 3.0


class VisaInstrument(ABC):
    kind: ClassVar[str]
    identity_query = "*IDN?"
    identity: ClassVar[str]
    """A pattern for the reply to `identity_query`, which no other reply matches."""
    greeting: ClassVar[tuple[str, ...]] = ()
    """Commands that set up the link, before the instrument is identified."""
    advice: ClassVar[str]
    line_end: ClassVar[str]

    def __init__(self, options: VisaOptions) -> None:
        import pyvisa

        self._options = options
        self._session: Any = None
        try:
            # pyvisa shares one manager among all its users, so it is not ours to close.
            self._manager = pyvisa.ResourceManager(options.library)
        except (OSError, ValueError) as error:
            raise DeviceError(f"No VISA library was found. {_INSTALL}") from error
        self._talk(lambda: None)

    def close(self) -> None:
        import pyvisa

        session, self._session = self._session, None
        if session is not None:
            with suppress(pyvisa.Error, OSError):  # it is being dropped because it failed
                session.close()

    @abstractmethod
    def _configure(self, identity: str) -> None: ...

    def _talk(self, action: Callable[[], Value]) -> Value:
        """Do it. After a timeout or a garbled reply, connect afresh and try once more."""
        for _ in range(2):
            try:
                if self._session is None:
                    self._connect()
                return action()
            except DeviceError:
                self.close()
                raise
            except Exception as error:  # noqa: BLE001 - VISA back ends raise even bare Exception
                self.close()
                failure = error
        remedy = _INSTALL if "install" in str(failure).lower() else self.advice
        raise DeviceError(
            f"The {self.kind} at {self._options.resource} does not answer properly "
            f"({' '.join(str(failure).split())}). {remedy}"
        ) from failure

    def _connect(self) -> None:
        self._session = self._manager.open_resource(
            self._options.resource,
            read_termination="\n",
            write_termination=self.line_end,
            timeout=1e3 * self._options.timeout_s,
        )
        if hasattr(self._options, "baud_rate") and hasattr(type(self._session), "baud_rate"):
            self._session.baud_rate = self._options.baud_rate
        for command in self.greeting:
            self._session.write(command)
        # The late reply to a query that timed out comes first, and must not pass for a new one.
        self._session.write(self.identity_query)
        heard = []
        for _ in range(8):
            try:
                heard.append(self._session.read().strip())
            except Exception:
                if not heard:
                    raise
                break
            if re.search(self.identity, heard[-1], re.IGNORECASE):
                self._configure(heard[-1])
                return
        raise DeviceError(
            f"{self._options.resource} says {heard[-1]!r:.80}, which is not the kind of "
            f"{self.kind} that the rig file's driver names."
        )
