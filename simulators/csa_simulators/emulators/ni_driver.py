"""NI's driver library for the emulated cards, with the rules that DAQmx enforces.

`nidaqmx` reaches its C library through an "interpreter" object. This is one, so all of the real
package above it runs unchanged. The hook is private, which is why only the emulator uses it.
"""

import itertools
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from nidaqmx.constants import (
    AcquisitionType,
    Level,
    RegenerationMode,
    TaskMode,
    TerminalConfiguration,
    WDTTaskAction,
)
from nidaqmx.error_codes import DAQmxErrors
from nidaqmx.errors import DaqError

from csa_scope.arrays import Array
from csa_simulators.emulators.faults import Faults
from csa_simulators.emulators.ni_cards import Cards, Task, Watchdog
from csa_simulators.emulators.ni_models import MODELS, Model

_UNPLUGGED, _NOT_RESERVED = -88709, -200983
# Attribute numbers, from NIDAQmx.h.
_AVAILABLE, _SPACE, _REGENERATION = 0x1223, 0x1460, 0x1453
_PRODUCT_TYPE, _INPUTS, _OUTPUTS, _LINES = 0x631, 0x231E, 0x231F, 0x2322
_TERMINAL_BITS = {"RSE": 1, "NRSE": 2, "DIFF": 4, "PSEUDO_DIFF": 8}
_CHANNELS = {
    "ao": r"ao(\d+)",
    "ai": r"ai(\d+)|_ao(\d+)_vs_aognd",
    "ctr": r"ctr(\d+)",
    "do": r"port0/line(\d+)",
}


def _error(code: int, about: object = "") -> Exception:
    failure: Exception = DaqError(f"{DAQmxErrors(code).name} {about}", code)
    return failure


def _verify(task: Task) -> None:
    if task.invalid:
        raise _error(task.invalid)


class Interpreter:
    """Passes each call on to `Driver`, after time has caught up and faults have had their turn."""

    def __init__(self, cards: Cards, faults: Faults) -> None:
        self._cards = cards
        self._faults = faults
        self._driver = Driver(cards)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        method = getattr(self._driver, name)
        if name in ("get_task_attribute_string", "internal_get_last_created_chan"):
            return method  # type: ignore[no-any-return]  # bookkeeping that never reaches a card

        def call(*arguments: Any) -> Any:
            with self._cards.lock:
                self._cards.catch_up()
                if self._faults.strikes("ni", name):
                    # DAQmx frees a task whatever happens, but cannot disarm what it cannot reach.
                    if name == "clear_task" and arguments[0] in self._cards.tasks:
                        self._cards.tasks.remove(arguments[0])
                    if name == "clear_task" and arguments[0].kind == "watchdog":
                        return None
                    raise _error(_UNPLUGGED)
                return method(*arguments)

        return call


class Driver:
    def __init__(self, cards: Cards) -> None:
        self._cards = cards
        self._numbers = itertools.count()

    # The system

    def get_system_info_attribute_string(self, attribute: int) -> str:
        return ", ".join(self._cards.models)

    def get_device_attribute_string(self, card: str, attribute: int) -> str:
        model = self._cards.models[card]
        if attribute == _PRODUCT_TYPE:
            name = next(name for name, known in MODELS.items() if known is model)
            return name.upper() if "-" in name else f"PCIe-{name}"
        kind, count = {
            _INPUTS: ("ai", model.inputs),
            _OUTPUTS: ("ao", len(model.output_rates_hz)),
            _LINES: ("port0/line", 8),
        }[attribute]
        return ", ".join(f"{card}/{kind}{number}" for number in range(count))

    def get_device_attribute_double(self, card: str, attribute: int) -> float:
        return self._cards.models[card].single_input_hz

    def get_device_attribute_double_array(self, card: str, attribute: int) -> list[float]:
        return [v for volts in self._cards.models[card].input_ranges_v for v in (-volts, volts)]

    def get_physical_chan_attribute_int32(self, channel: str, attribute: int) -> int:
        return sum(_TERMINAL_BITS[name] for name in self._model(channel).terminals)

    def get_physical_chan_attribute_bool(self, line: str, attribute: int) -> bool:
        return self._model(line).has_timed_lines

    def _model(self, channel: str) -> Model:
        if (card := channel.partition("/")[0]) not in self._cards.models:
            raise _error(-200220, card)
        return self._cards.models[card]

    # Tasks and channels

    def create_task(self, name: str) -> tuple[Task, bool]:
        self._cards.tasks.append(Task(name or f"_unnamedTask<{next(self._numbers)}>"))
        return self._cards.tasks[-1], True

    def get_task_attribute_string(self, task: Task, attribute: int) -> str:
        return task.name

    def internal_get_last_created_chan(self) -> None:
        raise NotImplementedError

    def clear_task(self, task: Task) -> None:
        if task in self._cards.tasks:
            self._cards.tasks.remove(task)
            if task.kind == "watchdog" and task.running:
                self._cards.watchdogs[task.card].due_s = math.inf

    def _add(self, task: Task, kind: str, channel: str, range_v: float = 0) -> None:
        card, _, name = channel.partition("/")
        model, match = self._model(card), re.fullmatch(_CHANNELS[kind], name)
        counts = {"ai": model.inputs, "ctr": 4, "do": 8}
        count = len(model.output_rates_hz) if "ao" in name else counts[kind]
        if not match or int(match[match.lastindex or 1]) >= count:
            raise _error(-200170, channel)
        if name.startswith("_") and model.read_back != "channel":
            raise _error(-200170, channel)
        if kind == "ai":
            range_v = next((v for v in model.input_ranges_v if v >= range_v), range_v)
        if task.kind not in ("", kind):
            raise _error(-200559)
        if task.channels and card != task.card:
            raise _error(-200558)
        if range_v > 10:
            raise _error(-200077, f"{range_v} V")
        task.kind = kind
        task.channels.append(channel)
        task.ranges_v.append(range_v)

    def create_ao_voltage_chan(self, task: Task, channel: str, _: str, *rest: Any) -> None:
        self._add(task, "ao", channel, rest[1])

    def create_ai_voltage_chan(self, task: Task, channel: str, _: str, *rest: Any) -> None:
        self._add(task, "ai", channel, rest[2])
        if TerminalConfiguration(rest[0]).name not in ("DEFAULT", *self._model(channel).terminals):
            task.invalid = -200077

    def create_ci_count_edges_chan(self, task: Task, counter: str, *rest: Any) -> None:
        self._add(task, "ctr", counter)

    def create_do_chan(self, task: Task, line: str, *rest: Any) -> None:
        self._add(task, "do", line)

    def get_chan_attribute_double(self, task: Task, channel: str, attribute: int) -> float:
        return task.ranges_v[task.channels.index(channel)]

    def get_chan_attribute_uint32(self, task: Task, channel: str, attribute: int) -> int:
        return task.done  # a counter's count

    def set_chan_attribute_string(self, task: Task, channel: str, _: int, terminal: str) -> None:
        if task.kind == "ai" and self._cards.models[task.card].read_back != "source":
            raise _error(-200452, "AI.InputSrc")
        task.terminal = terminal

    # Timing

    def cfg_samp_clk_timing(
        self, task: Task, rate_hz: float, source: str, edge: int, mode: int, samples: int
    ) -> None:
        model, count = self._cards.models[task.card], len(task.channels)
        if task.kind == "ao" and rate_hz > model.output_rates_hz[count - 1]:
            task.invalid = -200332
        shared_hz = model.shared_input_hz if count > 1 else None
        top_hz = shared_hz / count if shared_hz else model.single_input_hz
        if task.kind == "ai" and rate_hz > top_hz:
            task.invalid = -200081
        if task.kind == "ctr" and not source:
            task.invalid = -200303
        if samples < 2 or (task.kind == "do" and not model.has_timed_lines):
            task.invalid = -200077
        # Outputs take the nearest divisor and inputs the next faster, so equal requests differ.
        divisor = model.timebase_hz / rate_hz
        divisor = round(divisor) if task.kind == "ao" else math.floor(divisor + 1e-9)
        task.rate_hz = rate_hz if source else model.timebase_hz / divisor
        task.source, task.buffer = source, samples
        task.finite = mode == AcquisitionType.FINITE.value

    def get_timing_attribute_double(self, task: Task, attribute: int) -> float | None:
        _verify(task)
        return task.rate_hz

    def set_exported_signal_attribute_string(self, task: Task, _: int, terminal: str) -> None:
        task.exported_to = terminal

    def set_buffer_attribute_uint32(self, task: Task, attribute: int, samples: int) -> None:
        if self._cards.models[task.card].even_writes and samples * len(task.channels) % 2:
            raise _error(-200693)
        task.buffer = samples

    def set_write_attribute_int32(self, task: Task, attribute: int, value: int) -> None:
        assert attribute == _REGENERATION
        task.regenerates = value == RegenerationMode.ALLOW_REGENERATION.value

    # Running

    def _require_free(self, task: Task) -> None:
        if task not in self._cards.tasks:
            raise _error(-200088)
        _verify(task)
        for other in self._cards.tasks:
            if other is task or not other.reserved or other.kind != task.kind:
                continue
            one_engine = task.kind == "ai" or (task.kind == "ao" and task.rate_hz and other.rate_hz)
            if set(task.channels) & set(other.channels) or (one_engine and other.card == task.card):
                raise _error(-50103)

    def start_task(self, task: Task) -> None:
        self._require_free(task)
        if task.running:
            raise _error(-200479)
        if task.kind in ("ao", "do") and task.rate_hz and task.fifo.size < 2:
            raise _error(-200462)
        if task.source and task.source.split("/")[1] != task.card and not self._cards.rtsi:
            raise _error(-89125)
        if task.kind == "ai" and task.rate_hz and not task.source:
            raise NotImplementedError("The emulator runs inputs only on an output's clock.")
        if task.kind == "watchdog":
            self._cards.watchdogs[task.card].due_s = self._cards.bench.time_s + task.timeout_s
        task.reserved = task.running = True

    def task_control(self, task: Task, action: int) -> None:
        if action == TaskMode.TASK_VERIFY.value:
            _verify(task)
            return
        assert action == TaskMode.TASK_COMMIT.value
        self._require_free(task)
        task.reserved = task.committed = True

    def stop_task(self, task: Task) -> None:
        if task.running and task.kind == "ao" and task.rate_hz and not task.source:
            self._cards.advance(self._cards.models[task.card].stopping_s)
        task.reserved, task.running = task.committed, False
        if task.kind == "watchdog":
            self._cards.watchdogs[task.card].due_s = math.inf
        if task.kind == "ao":
            self.is_task_done(task)

    def is_task_done(self, task: Task) -> bool:
        if task.error:
            raise _error(task.error)
        return not task.running or (task.finite and task.done >= task.buffer)

    def get_write_attribute_uint32(self, task: Task, attribute: int) -> int:
        return task.buffer - task.fifo.size if attribute == _SPACE else len(task.channels)

    def get_write_attribute_uint64(self, task: Task, attribute: int) -> int:
        if not task.reserved:
            raise _error(_NOT_RESERVED)
        return task.done

    def get_read_attribute_uint32(self, task: Task, attribute: int) -> int:
        if attribute != _AVAILABLE:
            return len(task.channels)
        self._cards.catch_up(polled=True)
        return self._cards.readable(task)

    def write_analog_f64(self, task: Task, count: int, *rest: Any) -> int:
        volts = rest[-1].reshape(len(task.channels), count)
        self._require_free(task)
        self.is_task_done(task)
        if not (np.abs(volts).max(axis=1) <= task.ranges_v).all():
            raise _error(-200561)
        if not task.rate_hz:
            for channel, value in zip(task.channels, volts[:, -1], strict=True):
                self._cards.set_output(channel, float(value))
        elif self._cards.models[task.card].even_writes and volts.size % 2:
            raise _error(-200692)
        elif task.fifo.size + count > task.buffer:
            raise _error(-200292)
        else:
            task.reserved = True
            task.fifo.put(volts.copy())
        return count

    def read_analog_f64(self, task: Task, count: int, *rest: Any) -> tuple[Array, int]:
        target: Array = rest[-1]
        if not task.rate_hz:
            self._require_free(task)
            name = f"{task.card}/{task.terminal}" if task.terminal else task.channels[0]
            held = dict(zip(self._cards.outputs, self._cards.bench.held_v, strict=True))
            volts = (held | self._cards.spare_v).get(
                name.replace("/_", "/").removesuffix("_vs_aognd")
            )
            volts = self._cards.input_v(name) if volts is None else volts
            target[:] = np.clip(round(volts / 3.2e-4) * 3.2e-4, -task.ranges_v[0], task.ranges_v[0])
            return target, 1
        self.is_task_done(task)
        if self._cards.readable(task) < count:
            raise _error(-200284)
        target[:] = task.fifo.take(count).reshape(target.shape)
        return target, count

    read_counter_u32_ex = read_analog_f64

    # Digital lines and the watchdog

    def write_digital_lines(self, task: Task, count: int, *rest: Any) -> int:
        self._require_free(task)
        dog = self._cards.watchdogs.get(task.card)
        if not (dog and dog.expired):  # once it has expired, writes are ignored
            self._cards.set_line(task.channels[0], bool(rest[-1][0]))
        return count

    def write_digital_u32(self, task: Task, count: int, *rest: Any) -> int:
        self._require_free(task)
        self.is_task_done(task)
        if task.fifo.size + count > task.buffer:
            raise _error(-200292)
        task.fifo.put(rest[-1][None] >> int(task.channels[0].rpartition("line")[2]) & 1)
        return count

    def read_digital_lines(self, task: Task, count: int, *rest: Any) -> tuple[Array, int, int]:
        rest[-1][:] = self._cards.lines.get(task.channels[0], False)
        return rest[-1], 1, 1

    def create_watchdog_timer_task_ex(self, card: str, name: str, s: float) -> tuple[Task, bool]:
        if not self._model(card).has_watchdog:
            raise _error(-200662)
        task, _ = self.create_task(name)
        task.kind, task.channels, task.timeout_s = "watchdog", [f"{card}/watchdog"], s
        self._cards.watchdogs.setdefault(card, Watchdog())
        return task, True

    def cfg_watchdog_do_expir_states(self, task: Task, line: str, states: Array) -> None:
        if "/port" not in line:  # an X-series watchdog cannot reach the analog outputs
            raise _error(-200170, line)
        self._cards.watchdogs[task.card].states = {line: states[0] == Level.HIGH.value}

    def get_watchdog_attribute_bool(self, task: Task, line: str, attribute: int) -> bool:
        if not task.running:
            raise _error(_NOT_RESERVED)
        return self._cards.watchdogs[task.card].expired

    def control_watchdog_task(self, task: Task, action: int) -> None:
        dog = self._cards.watchdogs[task.card]
        if action == WDTTaskAction.CLEAR_EXPIRATION.value:
            if ("running" if task.running else "stopped") not in self._cards.clears_watchdog_while:
                raise _error(-200479 if task.running else _NOT_RESERVED)
            dog.expired, dog.due_s = False, math.inf
        elif dog.expired:
            raise _error(-200644)
        elif task.running and dog.due_s < math.inf:  # once cleared, it counts only after a start
            dog.due_s = self._cards.bench.time_s + task.timeout_s
