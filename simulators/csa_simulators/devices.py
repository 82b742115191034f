"""Simulated devices. All those of one rig are wired to one bench."""

import time
from collections.abc import Iterable, Iterator
from threading import Event

from pydantic import Field

from csa_scope.arrays import Array
from csa_scope.errors import DeviceError
from csa_scope.hardware.protocols import DeviceContext, DriverOptions, LaserState, Value
from csa_scope.hardware.windows import wait_in_slices
from csa_simulators.bench import Bench

_TIMEBASE_HZ = 100e6


class _OnBench:
    Options = DriverOptions

    def __init__(self, options: DriverOptions, context: DeviceContext) -> None:
        if "bench" not in context.shared:
            context.shared["bench"] = Bench(context.rig)
        self._bench: Bench = context.shared["bench"]
        self._is_tuned_by_hand = context.rig.laser is None
        self._wavelength_nm = context.rig.optics.wavelength_nm

    def set_wavelength(self, wavelength_nm: float) -> None:
        """With no [laser], the bench follows, as if the user had tuned it."""
        self._wavelength_nm = wavelength_nm
        if self._is_tuned_by_hand:
            self._bench.tune(wavelength_nm, by_hand=True)

    def close(self) -> None:
        """Nothing to release."""


class SimulatedDaq(_OnBench):
    """Runs as fast as it can compute, unless `simulation.realtime` asks it to keep pace."""

    has_trigger = True

    def wait_for_trigger(self, timeout_s: float, stop: Event) -> bool:
        every_s = self._bench.simulation.trigger_every_s
        left_s = every_s - self.now_s() % every_s
        self.wait(min(left_s, timeout_s), stop)
        return left_s <= timeout_s

    def nearest_rate_hz(self, rate_hz: float) -> float:
        return _TIMEBASE_HZ / max(1, round(_TIMEBASE_HZ / rate_hz))

    def stream(self, blocks: Iterable[Array], rate_hz: float, stop: Event) -> Iterator[Array]:
        due = time.monotonic()
        for block in blocks:
            self._pause(0, stop)
            samples = self._bench.run(block, rate_hz, stop)
            if self._bench.galvos_tripped:
                raise DeviceError("A simulated galvo servo tripped: its command was too abrupt.")
            due += block.shape[1] / rate_hz
            self._pause(due - time.monotonic(), stop)
            yield samples

    def halt(self) -> None:
        """The bench only moves while a block is played, so there is nothing to stop."""

    def held_v(self) -> tuple[float, float, float]:
        x, y, aom = map(float, self._bench.held_v)
        return x, y, aom

    def read_input_v(self) -> float:
        return float(self._bench.inputs_v()[0])

    def hold_aom(self, volts: float) -> None:
        self._bench.held_v[2] = volts

    def wait(self, seconds: float, stop: Event) -> None:
        self._pause(seconds, stop)
        self._bench.idle(seconds)

    def now_s(self) -> float:
        return self._bench.time_s

    def _pause(self, seconds: float, stop: Event) -> None:
        wait_in_slices(seconds if self._bench.simulation.realtime else 0, stop)


class SimulatedMeter(_OnBench):
    _zero_mw = 0.0

    def zero(self) -> None:
        self._zero_mw = sum(self._bench.meter_mw() for _ in range(16)) / 16

    def read_mw(self) -> float:
        """Like a photodiode head, it is wrong unless it is set to the light's wavelength."""
        error = self._bench.laser.target_nm / self._wavelength_nm
        return (self._bench.meter_mw() - self._zero_mw) * error


class SimulatedShutter(_OnBench):
    closes_within_s = None

    def keep_alive(self) -> None:
        """The bench ends with the program, so there is nothing for a watchdog to do."""

    def set_open(self, is_open: bool) -> None:
        self._bench.set_shutter(is_open)


class SimulatedGain(_OnBench):
    def set_v(self, detector: str, volts: float) -> None:
        self._bench.set_gain(detector, volts)


class SimulatedStage(_OnBench):
    _position_um = (0.0, 0.0)

    def position_um(self) -> tuple[float, float]:
        return self._position_um

    def move_to_um(self, x_um: float, y_um: float) -> None:
        self._bench.idle(0.3)
        self._bench.move_stage(x_um, y_um)
        self._position_um = (x_um, y_um)


class SimulatedFocus(_OnBench):
    _position_um = 0.0

    def position_um(self) -> float:
        return self._position_um

    def move_to_um(self, z_um: float) -> None:
        self._bench.idle(0.05)
        self._bench.move_focus(z_um)
        self._position_um = z_um


class SimulatedLaser(_OnBench):
    @property
    def range_nm(self) -> tuple[float, float]:
        return self._bench.laser.range_nm

    def state(self) -> LaserState:
        return self._bench.laser.state(self._bench.time_s)

    def tune(self, wavelength_nm: int) -> None:
        low, high = self.range_nm
        if not low <= wavelength_nm <= high:
            raise DeviceError(f"The laser tunes from {low:g} to {high:g} nm, not {wavelength_nm}.")
        self._bench.tune(wavelength_nm)


class SimulatedAccessory:
    """Remembers its settings, which have no effect on the light. With no options, it takes any."""

    class Options(DriverOptions):
        choices: dict[str, tuple[Value, ...]] = Field(default_factory=dict)
        """The values of each setting, which starts at the first. With none, it takes any."""

    def __init__(self, options: Options, context: DeviceContext) -> None:
        self._choices = options.choices
        self._state = {name: values[0] for name, values in self._choices.items() if values}
        if self._choices:
            self.choices = self._choices.copy

    def state(self) -> dict[str, Value]:
        return dict(self._state)

    def set(self, setting: str, value: Value) -> None:
        if self._choices and setting not in self._choices:
            raise DeviceError(f"There is no setting '{setting}', only {', '.join(self._choices)}.")
        if (allowed := self._choices.get(setting)) and value not in allowed:
            raise DeviceError(f"{setting} cannot be {value!r}. Choose one of {list(allowed)}.")
        self._state[setting] = value

    def close(self) -> None:
        """Nothing to release."""
