"""The command sets of power meters."""

from abc import ABC, abstractmethod

from csa_simulators.emulators.ni_cards import Cards


class Console(ABC):
    """A meter's state and command set. It starts as somebody else might have left it."""

    line_end = "\n"
    echoes = False

    def __init__(self, cards: Cards) -> None:
        self._cards, self._bench = cards, cards.bench
        self.wavelength_nm = 633.0
        self.range_nm = (400, 1100)
        self.full_scale_mw = 500.0
        self.head = "photodiode"
        """Or "thermal", or "" for none."""
        self.averages = 1
        self.in_watts = False
        self.attenuation_db = 0.0
        """Of an attenuator that the meter allows for, whether it is there or not."""
        self._zero_mw = 0.0
        self._errors: list[str] = []

    @abstractmethod
    def handle(self, command: str, value: str) -> str | None: ...

    def _set_wavelength(self, value: str) -> None:
        if self.range_nm[0] <= float(value) <= self.range_nm[1]:
            self.wavelength_nm = float(value)

    def _light_mw(self) -> float:
        with self._cards.lock:
            self._cards.catch_up()
            return self._bench.meter_mw()

    def _zero(self) -> None:
        self._zero_mw = sum(self._light_mw() for _ in range(16)) / 16

    def _reading(self) -> tuple[float, bool]:
        """The value in the present unit, and whether it is over range."""
        error = self._bench.laser.target_nm / self.wavelength_nm
        power_mw = (self._light_mw() - self._zero_mw) * error
        shown_w = power_mw / 1e3 * 10 ** (self.attenuation_db / 10)
        return shown_w * (1 if self.in_watts else 0.4), power_mw > self.full_scale_mw


class ThorlabsConsole(Console):
    over_range_reply = "9.9E37"
    _zeroing = 0

    def handle(self, command: str, value: str) -> str | None:
        match command:
            case "*IDN?":
                return "Thorlabs,PM100D,P0000000,2.8.0"
            case "*CLS":
                self._errors.clear()
            case "SYST:ERR?":
                return self._errors.pop(0) if self._errors else '+0,"No error"'
            case "SYST:SENS:IDN?":
                return (
                    f"S121C,0,01-Jan-2026,{['', 'photodiode', 'thermal'].index(self.head)},18,289"
                )
            case "SENS:CORR:WAV":
                self._set_wavelength(value)
            case "SENS:CORR:WAV?":
                return f"{self.wavelength_nm:.6E}"
            case "SENS:CORR:LOSS?":
                return f"{self.attenuation_db:.6E}"
            case "SENS:POW:UNIT":
                self.in_watts = value == "W"
            case "SENS:POW:RANG:AUTO":
                pass
            case "SENS:AVER:COUN":
                self.averages = int(value)
            case "SENS:CORR:COLL:ZERO":
                self._zeroing = 2
            case "SENS:CORR:COLL:ZERO:STAT?":
                self._zeroing = max(self._zeroing - 1, 0)
                if not self._zeroing:
                    self._zero()
                return str(self._zeroing)
            case "MEAS:POW?":
                reading, over = self._reading()
                return self.over_range_reply if over else f"{reading:.8E}"
            case _:
                self._errors.append('-113,"Undefined header"')
        return None


class NewportConsole(Console):
    line_end = "\r\n"
    echoes = True
    channel = 1
    """The channel that has the head."""
    ranging = 0
    """How many more readings are taken while it changes range."""

    def handle(self, command: str, value: str) -> str | None:
        match command:
            case "*IDN?":
                return "NEWPORT 2936-R v1.2.3 01/01/26 SN0000"
            case "ECHO":
                self.echoes = value != "0"
            case "ERRSTR?":
                errors, self._errors = self._errors, []
                return ",".join(errors) or '0,"NO ERROR DETECTED"'
            case "PM:LAMBDA":
                self._set_wavelength(value)
            case "PM:LAMBDA?":
                return f"{self.wavelength_nm:.0f}"
            case "PM:ATT?":
                return str(int(bool(self.attenuation_db)))
            case "PM:UNITS":
                self.in_watts = value == "2"
            case "PM:CHAN" | "PM:MODE" | "PM:AUTO" | "PM:FILT":
                pass
            case "PM:DIGITALFILTER":
                self.averages = int(value)
            case "PM:ZEROSTORE":
                self._zero()
            case "PM:PWS?":
                reading, over = self._reading()
                ranging, self.ranging = self.ranging > 0, max(self.ranging - 1, 0)
                status = 0x100 * self.in_watts | 8 * bool(self.head) | 4 * ranging | 3 * over
                shown = min(reading * (0.1 if ranging else 1), self.full_scale_mw / 1e3)
                channels = [f"{shown:.6E}, {status:X}", "0.000000E+000, 170"]
                return ", ".join(channels if self.channel == 1 else channels[::-1])
            case _:
                self._errors.append('116,"SYNTAX ERROR"')
        return None
