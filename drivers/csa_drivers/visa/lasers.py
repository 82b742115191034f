"""Tunable lasers on a serial line. The wavelength is all that these drivers ever change."""

from abc import abstractmethod
from typing import ClassVar

from csa_drivers.visa.instrument import VisaInstrument, VisaOptions
from csa_scope.errors import DeviceError
from csa_scope.hardware.protocols import DeviceContext, LaserState
from csa_scope.settings import Count

_EMITTING, _MODE_LOCKED = 0b01, 0b10
_OPTIMISING = range(26, 50)
"""An InSight's states between ready and running, in bits 16 to 22 of its status."""


class _Laser(VisaInstrument):
    kind = "laser"
    advice = "Check its cable, the resource name and the baud rate, and close its own program."
    range_queries: ClassVar[tuple[str, str]]

    def __init__(self, options: VisaOptions, context: DeviceContext) -> None:
        self.warnings: list[str] = []
        self._settled_nm = context.rig.optics.wavelength_nm
        super().__init__(options)

    def state(self) -> LaserState:
        return self._talk(self._state)

    def tune(self, wavelength_nm: int) -> None:
        low, high = self.range_nm
        if not low <= wavelength_nm <= high:  # a laser would ignore it, or go to its limit
            raise DeviceError(f"The laser tunes from {low:g} to {high:g} nm, not {wavelength_nm}.")
        self._talk(lambda: self._tune(wavelength_nm))

    def _configure(self, identity: str) -> None:
        low, high = map(self._number, self.range_queries)
        self.range_nm = low, high

    def _number(self, query: str) -> float:
        return float(self._session.query(query).strip().removesuffix("nm"))

    @abstractmethod
    def _state(self) -> LaserState: ...

    @abstractmethod
    def _tune(self, wavelength_nm: int) -> None: ...


class Chameleon(_Laser):
    """Coherent's. It answers every command with a line, which is empty if all is well."""

    class Options(VisaOptions):
        baud_rate: Count = 19200

    line_end = "\r\n"
    greeting = ("ECHO=0", "PROMPT=0")
    identity_query, identity = "?ST", r"^[a-z][^>=]*$"  # its status, the only reply in words
    range_queries = ("PRINT TUNING LIMIT MIN", "PRINT TUNING LIMIT MAX")

    def _state(self) -> LaserState:
        on, locked, shutter, tuning = map(self._number, ("?L", "?MDLK", "?S", "?TS"))
        if not tuning:  # meanwhile, ?VW may not be a number
            self._settled_nm = self._number("?VW")
        # A 2 means off by a fault in ?L, and continuous light in ?MDLK.
        return LaserState(self._settled_nm, on == 1, tuning != 0, locked == 1, shutter == 1)

    def _tune(self, wavelength_nm: int) -> None:
        if reply := self._session.query(f"WAVELENGTH={wavelength_nm:.0f}").strip():
            raise DeviceError(f"The laser refused {wavelength_nm} nm, and said {reply!r:.80}.")


class MaiTai(_Laser):
    """Spectra-Physics'. It answers only queries."""

    class Options(VisaOptions):
        baud_rate: Count = 9600

    line_end = "\n"
    identity = r"spectra.*mai ?tai"
    range_queries = ("WAVELENGTH:MIN?", "WAVELENGTH:MAX?")
    busy_states = range(0)

    def _configure(self, identity: str) -> None:
        super()._configure(identity)
        seconds = self._number("TIMER:WATCHDOG?")
        self.warnings = [
            f"The laser's watchdog turns it off after {seconds:g} s without a command, and "
            "csa-scope is often silent for longer. Disable it in the laser's own program."
        ] * (seconds > 0)

    def _state(self) -> LaserState:
        queries = ("READ:WAVELENGTH?", "WAVELENGTH?", "SHUTTER?")
        nm, wanted_nm, shutter = map(self._number, queries)
        status = int(self._number("*STB?"))
        is_tuning = abs(nm - wanted_nm) > 0.5 or (status >> 16 & 0x7F) in self.busy_states
        is_on, is_locked = bool(status & _EMITTING), bool(status & _MODE_LOCKED)
        return LaserState(nm, is_on, is_tuning, is_locked, shutter == 1)

    def _tune(self, wavelength_nm: int) -> None:
        self._session.write(f"WAVELENGTH {wavelength_nm:.0f}")


class InSight(MaiTai):
    class Options(MaiTai.Options):
        baud_rate: Count = 115200

    identity = r"spectra.*insight"
    busy_states = _OPTIMISING
