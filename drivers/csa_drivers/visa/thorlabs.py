"""Thorlabs PM100 and PM400 consoles."""

import time

from csa_drivers.visa.meter import MeterOptions, VisaMeter
from csa_scope.errors import DeviceError
from csa_scope.settings import Number

_NO_HEAD, _THERMAL = 0, 2
_THERMAL_SETTLE_S = 2.0
_ZEROING_S = 20.0


class ThorlabsMeter(VisaMeter):
    class Options(MeterOptions):
        attenuation_db: Number = 0.0
        """What the console must be set to allow for."""

    identity = r"thorlabs.*PM"
    advice = (
        "Check its cable and the resource name. On Windows, use Thorlabs' Driver Switcher to "
        "give it the NI-VISA driver."
    )
    line_end = "\n"
    _options: Options

    def _configure(self, identity: str) -> None:
        session, meter, stated_db = self._session, self._rig.meter, self._options.attenuation_db
        assert meter is not None
        session.write("*CLS")
        head = int(session.query("SYST:SENS:IDN?").split(",")[-3])
        if head == _NO_HEAD:
            raise DeviceError("The power meter has no head. Plug one in.")
        if head == _THERMAL and meter.settle_s < _THERMAL_SETTLE_S:
            raise DeviceError(
                f"A thermal head needs seconds to settle. Set meter.settle_s to "
                f"{_THERMAL_SETTLE_S:g} or more."
            )
        session.write(f"SENS:CORR:WAV {self._wavelength_nm:.0f}")
        self._require_wavelength(session.query("SENS:CORR:WAV?"))
        if abs((set_db := float(session.query("SENS:CORR:LOSS?"))) - stated_db) > 0.005:
            raise DeviceError(
                f"The power meter allows for an attenuation of {set_db:g} dB, which scales every "
                f"reading. Set it to {stated_db:g} dB on the console, or if it is "
                f"right, put attenuation_db = {set_db:g} in meter.options."
            )
        session.write("SENS:POW:UNIT W")
        session.write("SENS:POW:RANG:AUTO ON")
        session.write(f"SENS:AVER:COUN {self._options.averages}")
        self._require_no_error(session.query("SYST:ERR?"))

    def _zero(self) -> None:
        self._session.write("SENS:CORR:COLL:ZERO")
        deadline = time.monotonic() + _ZEROING_S
        while int(self._session.query("SENS:CORR:COLL:ZERO:STAT?")):
            if time.monotonic() > deadline:
                raise DeviceError("The power meter did not finish zeroing. Is light reaching it?")
            time.sleep(0.01)
        self._require_no_error(self._session.query("SYST:ERR?"))

    def _read_w(self) -> float:
        return float(self._session.query("MEAS:POW?"))
