"""Newport 1918, 1936 and 2936 meters, on RS-232. Their USB port does not speak VISA."""

import math
import time
from typing import Literal

from csa_drivers.visa.meter import MeterOptions, VisaMeter
from csa_scope.errors import DeviceError
from csa_scope.settings import Count

_OVER_RANGE, _RANGING, _HEAD_PRESENT = 0b11, 0b100, 0b1000
_WATTS = 2


class NewportMeter(VisaMeter):
    class Options(MeterOptions):
        channel: Literal[1, 2] = 1
        baud_rate: Count = 38400
        attenuator: bool = False
        """Whether the meter must be set to allow for the head's attenuator."""

    identity = r"newport.*(19|29)\d\d"
    advice = "Check its serial cable, the resource name and the baud rate. USB does not work."
    line_end = "\r\n"
    greeting = ("ECHO 0",)
    _options: Options

    def _configure(self, identity: str) -> None:
        session, channel = self._session, self._options.channel
        session.query("ERRSTR?")  # drops errors from before
        if "2936" in identity:
            session.write(f"PM:CHAN {channel}")
        elif channel != 1:
            raise DeviceError(f"'{identity}' has one channel. Set meter.options.channel = 1.")
        session.write(f"PM:Lambda {self._wavelength_nm:.0f}")
        self._require_wavelength(session.query("PM:Lambda?"))
        if (is_set := bool(int(session.query("PM:ATT?")))) != self._options.attenuator:
            raise DeviceError(
                f"The power meter's attenuator setting is {'on' if is_set else 'off'}, which "
                "scales every reading. Change it on the meter, or if it is right, put "
                f"attenuator = {str(is_set).lower()} in meter.options."
            )
        for setting in ("MODE 0", f"UNITS {_WATTS}", "AUTO 1", "FILT 2"):
            session.write(f"PM:{setting}")
        session.write(f"PM:DIGITALFILTER {self._options.averages}")
        self._require_no_error(session.query("ERRSTR?"))

    def _zero(self) -> None:
        self._session.write("PM:ZEROSTOre")
        self._require_no_error(self._session.query("ERRSTR?"))

    def _read_w(self) -> float:
        channel = self._options.channel
        for _ in range(50):
            fields = self._session.query("PM:PWS?").replace(",", " ").split()
            value, status = fields[2 * channel - 2], int(fields[2 * channel - 1], 16)
            if not status & _HEAD_PRESENT:
                raise DeviceError("The power meter has no head. Plug one in.")
            if status >> 7 & 0b111 != _WATTS:
                raise DeviceError("The power meter's unit was changed from watts. Try again.")
            if not status & _RANGING:
                return math.inf if status & _OVER_RANGE else float(value)
            time.sleep(0.02)
        raise DeviceError("The power meter keeps changing range. Is the laser stable?")
