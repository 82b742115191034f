"""What all VISA power meters share: the connection, and getting back in step after a timeout."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any, ClassVar, TypeVar

from pydantic import Field

from csa_scope.errors import DeviceError
from csa_scope.hardware.protocols import DeviceContext, DriverOptions
from csa_scope.settings import Count, Positive

Value = TypeVar("Value")

_INSTALL = (
    "Install NI-VISA from ni.com. For a serial or network meter, `pip install pyvisa-py "
    'pyserial` and library = "@py" will do. Simulated rigs and dry runs work without either.'
)


class MeterOptions(DriverOptions):
    resource: Annotated[str, Field(min_length=1)]
    """Only this resource is opened; no bus or network is ever searched."""
    library: str = ""
    averages: Annotated[Count, Field(le=10_000)] = 10
    timeout_s: Annotated[Positive, Field(le=60)] = 3.0


class VisaMeter(ABC):
    identity: ClassVar[str]
    """A pattern for the reply to *IDN?."""
    advice: ClassVar[str]
    line_end: ClassVar[str]

    def __init__(self, options: MeterOptions, context: DeviceContext) -> None:
        import pyvisa

        self._options = options
        self._rig = context.rig
        self._session: Any = None
        try:
            # pyvisa shares one manager among all its users, so it is not ours to close.
            self._manager = pyvisa.ResourceManager(options.library)
        except (OSError, ValueError) as error:
            raise DeviceError(f"No VISA library was found. {_INSTALL}") from error
        self._talk(lambda: None)

    def zero(self) -> None:
        self._talk(self._zero)

    def read_mw(self) -> float:
        watts = self._talk(self._read_w)
        if not math.isfinite(watts) or abs(watts) >= 1e30:  # infinity, or SCPI's 9.9E37
            raise DeviceError(
                "The power meter is over range. Put an attenuator before its head, and allow for "
                "it in meter.ratio."
            )
        return watts * 1e3

    def close(self) -> None:
        import pyvisa

        session, self._session = self._session, None
        if session is not None:
            with suppress(pyvisa.Error, OSError):  # it is being dropped because it failed
                session.close()

    @abstractmethod
    def _configure(self, identity: str) -> None: ...

    @abstractmethod
    def _zero(self) -> None: ...

    @abstractmethod
    def _read_w(self) -> float:
        """Watts, or infinity when over range."""

    def _prepare(self) -> None:  # noqa: B027 - optional
        """Set up the link before the meter is identified."""

    def _require_wavelength(self, reply: str) -> None:
        wanted_nm = self._rig.optics.wavelength_nm
        if abs(float(reply) - wanted_nm) > 1:  # a meter ignores one outside its head's range
            raise DeviceError(
                f"The power meter stays at {float(reply):g} nm when set to {wanted_nm:g} nm. "
                "Its head does not cover that wavelength."
            )

    def _require_no_error(self, reply: str) -> None:
        if int(reply.split(",")[0]):
            raise DeviceError(f"The power meter refused a setting: {reply.strip()}")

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
            f"The power meter at {self._options.resource} does not answer properly "
            f"({' '.join(str(failure).split())}). {remedy}"
        ) from failure

    def _connect(self) -> None:
        self._session = self._manager.open_resource(
            self._options.resource,
            read_termination="\n",
            write_termination=self.line_end,
            timeout=1e3 * self._options.timeout_s,
        )
        self._prepare()
        # The late reply to a query that timed out comes first, and must not pass for a new one.
        self._session.write("*IDN?")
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
            f"{self._options.resource} says {heard[-1]!r:.80}, which is not the kind of meter "
            "that meter.driver names."
        )
