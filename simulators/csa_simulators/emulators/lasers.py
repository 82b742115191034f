"""The command sets of tunable lasers. A server's `heard` shows what else was sent to one."""

from csa_scope.hardware.protocols import LaserState
from csa_simulators.emulators.ni_cards import Cards


class LaserConsole:
    echoes = False
    range_nm = (680, 1080)

    def __init__(self, cards: Cards) -> None:
        self._cards, self._bench = cards, cards.bench

    def _state(self, tune_to_nm: float | None = None) -> LaserState:
        with self._cards.lock:
            self._cards.catch_up()
            if tune_to_nm:
                self._bench.tune(tune_to_nm)
            return self._bench.laser.state(self._bench.time_s)


class ChameleonConsole(LaserConsole):
    """It starts with its echo and its prompt on. Both come on the line of the reply."""

    line_end = "\r\n"
    _echo = _prompt = True

    def handle(self, command: str, value: str) -> str:
        line, state, (low, high) = f"{command} {value}".strip(), self._state(), self.range_nm
        head = "Chameleon> " * self._prompt + f"{line} " * self._echo
        match line.split("="):
            case ["ECHO" | "PROMPT" as name, on]:
                setattr(self, f"_{name.lower()}", on == "1")
            case ["WAVELENGTH", nm]:
                self._state(min(max(int(nm), low), high))
            case _:
                replies = {
                    "?ST": "OK",
                    "?VW": "" if state.is_tuning else round(state.wavelength_nm),
                    "?L": int(state.is_on),
                    "?TS": int(state.is_tuning),
                    "?MDLK": 1 if state.is_mode_locked else 2 * state.is_on,
                    "?S": int(state.shutter_open),
                    "PRINT TUNING LIMIT MIN": low,
                    "PRINT TUNING LIMIT MAX": high,
                }
                return f"{head}{replies.get(line, f'Command Error: {line}')}"
        return head


class MaiTaiConsole(LaserConsole):
    line_end = "\n"
    identity, unit = "Spectra Physics,MaiTai,0/0/0,0245-2.00.34", "nm"
    watchdog_s = 0

    def handle(self, command: str, value: str) -> str | None:
        low, high = self.range_nm
        is_taken = command == "WAVELENGTH" and low <= int(value) <= high
        state = self._state(int(value) if is_taken else None)
        return {
            "*IDN?": self.identity,
            "*STB?": str(self._status(state)),
            "SHUTTER?": str(int(state.shutter_open)),
            "TIMER:WATCHDOG?": str(self.watchdog_s),
            "READ:WAVELENGTH?": f"{state.wavelength_nm:.0f}{self.unit}",
            "WAVELENGTH?": f"{self._bench.laser.target_nm:.0f}{self.unit}",
            "WAVELENGTH:MIN?": f"{low}{self.unit}",
            "WAVELENGTH:MAX?": f"{high}{self.unit}",
        }.get(command)

    def _status(self, state: LaserState) -> int:
        return state.is_on | state.is_mode_locked << 1


class InSightConsole(MaiTaiConsole):
    identity, unit = "Spectra-Physics, InSight DeepSee, 0, 1.0", ""
    range_nm = (680, 1300)

    def _status(self, state: LaserState) -> int:
        stage = 25 if not state.is_on else 40 if state.is_tuning else 50
        return super()._status(state) | state.shutter_open << 2 | stage << 16
