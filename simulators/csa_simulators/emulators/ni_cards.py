"""NI cards: their clock, buffers and watchdog. `ni_driver` adds DAQmx's rules."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from csa_scope.arrays import Array
from csa_scope.hardware.rig_file import RigConfig
from csa_simulators.bench import Bench
from csa_simulators.emulators.ni_models import MODELS

OUTPUT_UNDERFLOW, INPUT_OVERWRITTEN = -200290, -200279


class Fifo:
    def __init__(self) -> None:
        self._blocks: list[Array] = []
        self.size = 0

    def put(self, block: Array) -> None:
        self._blocks.append(block)
        self.size += block.shape[1]

    def take(self, count: int) -> Array:
        parts = []
        self.size -= count
        while count:
            block = self._blocks.pop(0)
            parts.append(block[:, :count])
            if block.shape[1] > count:
                self._blocks.insert(0, block[:, count:])
            count -= parts[-1].shape[1]
        return np.hstack(parts)


@dataclass(eq=False)
class Task:
    name: str
    kind: str = ""
    """ao, ai, ctr, do or watchdog."""
    channels: list[str] = field(default_factory=list)
    ranges_v: list[float] = field(default_factory=list)
    rate_hz: float | None = None
    source: str = ""
    exported_to: str = ""
    finite: bool = False
    buffer: int = 0
    regenerates: bool = True
    reserved: bool = False
    running: bool = False
    error: int | None = None
    fifo: Fifo = field(default_factory=Fifo)
    done: int = 0
    """Samples generated or acquired so far."""
    terminal: str = ""
    """A counter's pulses, or an analog input's internal source."""
    committed: bool = False
    """It then stays reserved when it stops."""
    invalid: int | None = None
    """The error of a setting, which DAQmx raises only once it verifies the task."""
    timeout_s: float = math.inf
    """A watchdog task's. It reaches the card when the task starts."""

    @property
    def card(self) -> str:
        return self.channels[0].split("/")[0]


@dataclass
class Watchdog:
    states: dict[str, bool] = field(default_factory=dict)
    due_s: float = math.inf
    expired: bool = False


class Cards:
    """The cards of a rig, wired to a bench as the rig file says.

    With `realtime` they run on the wall clock. Otherwise a running scan advances by a fixed step
    each time it is polled, which makes tests quick; `advance` then stands for a pause. Between
    scans they still follow the wall clock, so one seed gives other noise in each run.
    """

    def __init__(
        self, rig: RigConfig, bench: Bench, models: dict[str, str], realtime: bool
    ) -> None:
        self.bench = bench
        self.models = {name: MODELS[model] for name, model in models.items()}
        self.tasks: list[Task] = []
        self.watchdogs: dict[str, Watchdog] = {}
        self.lock = threading.RLock()
        wiring = rig.daq.options
        self.outputs = [wiring["x"], wiring["y"], wiring["aom"]]
        self.wires: dict[str, str] = {}
        if "clock_in" in wiring:
            self.wires[wiring["clock_in"]] = wiring["clock_out"]
        self.rtsi = "clock_in" not in wiring
        self.lines: dict[str, bool] = {}
        self.edges: dict[str, list[float]] = {}
        """When each line that follows the sample clock has changed, on the bench's clock."""
        self.gains = {
            c: name for name, c in (rig.gain.options["outputs"] if rig.gain else {}).items()
        }
        self._diode = rig.meter.options if rig.meter and rig.meter.driver == "ni" else {}
        self._piezo = rig.focus.options if rig.focus and rig.focus.driver == "ni" else {}
        self.spare_v: dict[str, float] = {}
        """The outputs other than X, Y and AOM. A piezo starts with the sample in focus."""
        if piezo := self._piezo:
            self.spare_v[piezo["output"]] = -piezo.get("offset_um", 0) / piezo["um_per_v"]
        self.clears_watchdog_while: set[str] = {"running", "stopped"}
        """NI's documents leave open in which of these states an expiration can be cleared."""
        self._later: list[tuple[float, Callable[[], None]]] = []
        self.counts = {d.input: 2**32 - 1000 for d in rig.detectors}  # about to roll over
        self._rig = rig
        self._realtime = realtime
        self._wall_s = time.monotonic()
        self._previous = np.zeros((len(rig.detectors), 1), np.float32)

    def catch_up(self, polled: bool = False) -> None:
        with self.lock:
            elapsed_s = time.monotonic() - self._wall_s
            if self._realtime:
                if elapsed_s > 0.002:
                    self._wall_s += elapsed_s
                    self.advance(elapsed_s)
                return
            if self._clock():
                self.advance(0.05 * polled)
            elif elapsed_s < 0.001:
                return
            else:  # a busy test machine must not look like a hung program
                self.advance(min(elapsed_s, 0.1))
            self._wall_s = time.monotonic()

    def advance(self, seconds: float) -> None:
        """Let this much time pass, whatever the program does or fails to do."""
        with self.lock:
            end_s = self.bench.time_s + seconds
            while (left_s := end_s - self.bench.time_s) > 1e-9:
                due_s = min((dog.due_s for dog in self.watchdogs.values()), default=math.inf)
                due_s = min([due_s, *(at_s for at_s, _ in self._later)])
                step_s = max(min(left_s, due_s - self.bench.time_s), 1e-6)
                if clock := self._clock():
                    self._tick(
                        clock, math.ceil(min(step_s, 0.1) * (clock.rate_hz or 0) - 1e-3) or 1
                    )
                else:
                    self.bench.idle(step_s)
                while self._later and self._later[0][0] <= self.bench.time_s:
                    self._later.pop(0)[1]()
                for dog in self.watchdogs.values():
                    if self.bench.time_s >= dog.due_s:
                        dog.due_s, dog.expired = math.inf, True
                        for line, level in dog.states.items():
                            self.set_line(line, level)

    def after(self, seconds: float, action: Callable[[], None]) -> None:
        """Do something to the bench once this much of its time has passed."""
        if seconds > 0:
            self._later.append((self.bench.time_s + seconds, action))
        else:
            action()

    def set_line(self, line: str, level: bool) -> None:
        self.lines[line] = level
        options = self._rig.shutter.options
        if line == options.get("line"):
            self.bench.set_shutter(level == (options.get("open_level", "high") == "high"))

    def set_output(self, channel: str, volts: float) -> None:
        """Hold an analog output, and pass that on to what is wired to it."""
        if channel in self.outputs:
            self.bench.held_v[self.outputs.index(channel)] = volts
            return
        self.spare_v[channel] = volts
        if channel in self.gains:
            self.bench.set_gain(self.gains[channel], volts)
        if channel == self._piezo.get("output"):
            self.bench.move_focus(self._piezo.get("offset_um", 0) + self._piezo["um_per_v"] * volts)

    def pulse(self, terminal: str) -> None:
        """Send one pulse to a PFI terminal."""
        with self.lock:
            for task in self.tasks:
                task.done += task.running and task.terminal == terminal

    def readable(self, task: Task) -> int:
        """The samples that have left the card's converter and reached the computer."""
        model = self.models[task.card]
        if task.kind != "ai":
            return task.fifo.size
        converted = task.done - model.pipeline
        held_back = converted % model.transfer if len(task.channels) % model.transfer else 0
        return max(task.fifo.size - model.pipeline - held_back, 0)

    def input_v(self, channel: str) -> float:
        """What an analog input reads while the outputs are steady."""
        if channel == self._diode.get("input"):
            lit_v = self.bench.meter_mw() / self._diode["mw_per_v"]
            return float(lit_v + self._diode.get("dark_v", 0))
        rows = [row for row, d in enumerate(self._rig.detectors) if d.input == channel]
        return float(self.bench.inputs_v()[rows[0]]) if rows else 0.0

    def leave_galvos_at(self, x_v: float, y_v: float) -> None:
        """Let another program ramp the galvos to these volts, whatever the rig's limits."""
        with self.lock:
            held_v = self.bench.held_v
            self.bench.run(np.linspace(held_v, [x_v, y_v, held_v[2]], 2000, axis=1), 20e3)

    def program_dies(self) -> None:
        """The tasks vanish; outputs keep their values, and the watchdog keeps counting."""
        with self.lock:
            self.tasks.clear()

    def _clock(self) -> Task | None:
        running = (t for t in self.tasks if t.running and t.kind == "ao" and t.rate_hz)
        return next((t for t in running if not t.source and not _stopped(t)), None)

    def _tick(self, clock: Task, count: int) -> None:
        assert clock.rate_hz is not None
        terminals = {f"/{clock.card}/ao/SampleClock"}
        terminals |= {end for end, start in self.wires.items() if start == clock.exported_to}
        followers = [t for t in self.tasks if t.running and t.source in terminals and not t.error]
        if clock.finite:
            count = min(count, clock.buffer - clock.done)
        outputs = np.repeat(self.bench.held_v[:, None], count, axis=1)
        for task in (clock, *(t for t in followers if t.kind == "ao" and not _stopped(t))):
            played = self._generate(task, outputs.shape[1])
            if task is clock:
                outputs = outputs[:, : played.shape[1]]
            for channel, row in zip(task.channels, played, strict=True):
                if channel in self.outputs and row.size:
                    wire = outputs[self.outputs.index(channel)]
                    wire[: row.size], wire[row.size :] = row, row[-1]
        if not outputs.size:
            return
        for task in (t for t in followers if t.kind == "do" and not _stopped(t)):
            line, played = task.channels[0], self._generate(task, outputs.shape[1])[0]
            levels = np.r_[self.lines.get(line, False), played > 0]
            times_s = self.bench.time_s + np.flatnonzero(np.diff(levels)) / clock.rate_hz
            self.edges.setdefault(line, []).extend(times_s.tolist())
            self.lines[line] = bool(levels[-1])
        # Inputs are sampled on the edge that changes the outputs, so they show the sample before.
        seen = np.hstack([self._previous, self.bench.run(outputs, clock.rate_hz)])
        seen, self._previous = seen[:, :-1], seen[:, -1:]
        for task in followers:
            if task.kind in ("ai", "ctr"):
                task.fifo.put(np.array([self._input(task, c, seen, clock) for c in task.channels]))
                task.done += seen.shape[1]
                if task.fifo.size > task.buffer:
                    task.error = INPUT_OVERWRITTEN

    def _generate(self, task: Task, count: int) -> Array:
        parts = [np.empty((len(task.channels), 0))]
        while count and task.fifo.size:
            parts.append(task.fifo.take(min(count, task.fifo.size)))
            count -= parts[-1].shape[1]
            task.done += parts[-1].shape[1]
            if task.regenerates:
                task.fifo.put(parts[-1])
        if count and not _stopped(task):
            task.error = OUTPUT_UNDERFLOW
        return np.hstack(parts)

    def _input(self, task: Task, channel: str, seen: Array, clock: Task) -> Array:
        for row, detector in enumerate(self._rig.detectors):
            if detector.input == channel and task.kind == "ai":
                return np.asarray(seen[row])
            if detector.input == channel and detector.terminal == task.terminal:
                counts = np.rint(seen[row] * 1e6 / (clock.rate_hz or 1)).astype(np.int64)
                totals = (self.counts[channel] + np.cumsum(counts)) % 2**32
                self.counts[channel] = int(totals[-1])
                return np.asarray(totals)
        return np.zeros(seen.shape[1])


def _stopped(task: Task) -> bool:
    return bool(task.error) or (task.finite and task.done >= task.buffer)
