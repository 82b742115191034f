"""The DAQmx tasks of one scan. They exist only while it runs, so none can block the next."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import nidaqmx
import numpy as np
from nidaqmx.constants import AcquisitionType, RegenerationMode, TaskMode, TerminalConfiguration
from nidaqmx.stream_readers import AnalogMultiChannelReader, CounterReader
from nidaqmx.stream_writers import AnalogMultiChannelWriter, DigitalSingleChannelWriter

from csa_drivers.ni.errors import explained
from csa_drivers.ni.wiring import TERMINAL_MODES, Wiring, card_of
from csa_scope.arrays import Array
from csa_scope.errors import DeviceError
from csa_scope.hardware.rig_file import RigConfig

INPUT_BUFFER_S = 4.0
FULL_SCALE_V = 10.0
_FRAME_ROW = 3
_NOT_ON_THIS_CARD = (-200170, -200452, -200197, -200077, -201181)
"""No such channel, property, or value of it."""


def add_output(task: Any, channel: str, limit_v: float) -> None:
    """With the rig's limit as its range, DAQmx itself refuses anything beyond."""
    task.ao_channels.add_ao_voltage_chan(channel, min_val=-limit_v, max_val=limit_v)


def aom_range_v(rig: RigConfig) -> float:
    return max(rig.limits.aom_v, -rig.limits.aom_min_v)


def hold_output(channel: str, volts: float, limit_v: float) -> None:
    with explained(), nidaqmx.Task() as task:
        add_output(task, channel, limit_v)
        write_once(task, volts)


def write_once(task: Any, volts: float) -> None:
    AnalogMultiChannelWriter(task.out_stream).write_one_sample(np.array([volts], float))


def lower_line(line: str) -> None:
    with nidaqmx.Task() as task:
        task.do_channels.add_do_chan(line)
        DigitalSingleChannelWriter(task.out_stream).write_one_sample_one_line(False)


def add_input(task: Any, channel: str, terminal: str, range_v: float) -> Any:
    return task.ai_channels.add_ai_voltage_chan(
        channel,
        terminal_config=TerminalConfiguration[TERMINAL_MODES[terminal]],
        min_val=-range_v,
        max_val=range_v,
    )


def read_once(task: Any) -> float:
    volts = np.empty(1)
    AnalogMultiChannelReader(task.in_stream).read_one_sample(volts)
    return float(volts[0])


def input_v(channel: str, terminal: str, range_v: float, count: int = 1) -> Array:
    """Read an input this many times, while no scan runs."""
    with explained(), nidaqmx.Task() as task:
        add_input(task, channel, terminal, range_v)
        task.start()  # or each reading would start and stop it
        return np.array([read_once(task) for _ in range(count)])


@explained()
def output_v(channel: str) -> float | None:
    """An output as the card itself measures it, if it can.

    A multiplexed card has an internal channel for that. One that samples its inputs simultaneously
    takes the same name as the source of a physical input.
    """
    card, _, name = channel.partition("/")
    inside = f"_{name}_vs_aognd"
    for physical, source in ((inside, None), ("ai0", inside)):
        try:
            with nidaqmx.Task() as task:
                added = task.ai_channels.add_ai_voltage_chan(
                    f"{card}/{physical}", min_val=-FULL_SCALE_V, max_val=FULL_SCALE_V
                )
                if source:
                    added.ai_input_src = source
                return read_once(task)
        except nidaqmx.DaqError as error:
            if error.error_code not in _NOT_ON_THIS_CARD:
                raise
    return None


class Tasks:
    """Outputs and inputs on the sample clock of the galvos' card.

    With `from_outside`, the galvos stand beyond their limit, and get the card's whole range.
    """

    def __init__(self, wiring: Wiring, rig: RigConfig, from_outside: bool = False) -> None:
        self._wiring = wiring
        self._rig = rig
        self._galvo_range_v = FULL_SCALE_V if from_outside else rig.limits.galvo_v
        self._cleanup = ExitStack()
        self._outputs: list[tuple[Any, list[int]]] = []
        self._inputs: list[tuple[Any, list[int], Callable[[int], Array]]] = []
        self._started = False

    def configure(self, rate_hz: float, buffer: int, finite: bool) -> float:
        """Create the tasks. Returns the rate at which the card will really run."""
        wiring, galvo_v = self._wiring, self._galvo_range_v
        channels = [(wiring.x, galvo_v), (wiring.y, galvo_v), (wiring.aom, aom_range_v(self._rig))]
        mode = AcquisitionType.FINITE if finite else AcquisitionType.CONTINUOUS
        groups = list(_by_card([channel for channel, _ in channels]).items())
        if wiring.frame_clock:
            groups.append((card_of(wiring.frame_clock), [_FRAME_ROW]))
        for card, rows in groups:
            task = self._new_task()
            for row in rows:
                if row == _FRAME_ROW:
                    task.do_channels.add_do_chan(wiring.frame_clock)
                else:
                    add_output(task, *channels[row])
            source = wiring.clock_for(card) if self._outputs else ""
            task.timing.cfg_samp_clk_timing(
                rate_hz, source, sample_mode=mode, samps_per_chan=buffer
            )
            # By default the buffer repeats, and a hung program would scan on with the beam lit.
            task.out_stream.regen_mode = RegenerationMode.DONT_ALLOW_REGENERATION
            task.out_stream.output_buf_size = buffer
            if not self._outputs:
                rate_hz = float(task.timing.samp_clk_rate)
                if wiring.clock_out:
                    task.export_signals.samp_clk_output_term = wiring.clock_out
            self._outputs.append((task, rows))
        self._add_inputs(rate_hz)
        return rate_hz

    def _add_inputs(self, rate_hz: float) -> None:
        detectors = self._rig.detectors
        analog = [row for row, detector in enumerate(detectors) if not detector.is_counter]
        for found in _by_card([detectors[row].input for row in analog]).values():
            rows, task = [analog[index] for index in found], self._new_task()
            for detector in (detectors[row] for row in rows):
                channel = add_input(task, detector.input, detector.terminal, detector.range_v)
                if abs((actual_v := channel.ai_max) / detector.range_v - 1) > 0.01:
                    raise DeviceError(
                        f"The card has no ±{detector.range_v:g} V range, so clipping could not be "
                        f"recognised. Set range_v = {actual_v:g} for detector '{detector.name}'."
                    )
            self._inputs.append((task, rows, _analog_reader(task, len(rows))))
        for row, detector in enumerate(detectors):
            if detector.is_counter:
                task = self._new_task()
                channel = task.ci_channels.add_ci_count_edges_chan(detector.input)
                channel.ci_count_edges_term = detector.terminal
                self._inputs.append((task, [row], _count_rate_reader(task, rate_hz)))
        for task, rows, _ in self._inputs:
            task.timing.cfg_samp_clk_timing(
                rate_hz,
                self._wiring.clock_for(card_of(detectors[rows[0]].input)),
                sample_mode=AcquisitionType.CONTINUOUS,
                samps_per_chan=round(INPUT_BUFFER_S * rate_hz),
            )

    def verify(self) -> None:
        """Have DAQmx check every task's settings, which it would otherwise leave to the start."""
        for task in [out[0] for out in self._outputs] + [into[0] for into in self._inputs]:
            task.control(TaskMode.TASK_VERIFY)

    def start(self) -> None:
        """The clock's owner starts last, so that no task misses a sample."""
        # A task that was committed can still be asked for its sample count once it has stopped.
        self._outputs[0][0].control(TaskMode.TASK_COMMIT)
        for task, *_ in (*self._inputs, *reversed(self._outputs)):
            task.start()
        self._started = True

    def space(self) -> int:
        return min(int(task.out_stream.space_avail) for task, _ in self._outputs)

    def write(self, block: Array) -> None:
        for task, rows in self._outputs:
            if rows == [_FRAME_ROW]:  # a port's value, of which the task uses its own line's bit
                levels = np.where(block[_FRAME_ROW], 0xFFFFFFFF, 0).astype(np.uint32)
                port = DigitalSingleChannelWriter(task.out_stream, auto_start=False)
                port.write_many_sample_port_uint32(levels, timeout=1.0)
            else:
                writer = AnalogMultiChannelWriter(task.out_stream, auto_start=False)
                writer.write_many_sample(np.ascontiguousarray(block[rows], float), timeout=1.0)

    def available(self) -> int:
        return min(int(task.in_stream.avail_samp_per_chan) for task, *_ in self._inputs)

    def read(self, count: int) -> Array:
        samples = np.empty((len(self._rig.detectors), count), np.float32)
        for _, rows, read in self._inputs:
            samples[rows] = read(count)
        return samples

    def raise_output_errors(self) -> None:
        for task, _ in self._outputs:
            task.is_task_done()

    def stop(self) -> None:
        """Stop the clock."""
        if self._outputs:
            self._outputs[0][0].stop()

    def generated(self) -> int:
        if not self._started:
            return 0
        return int(self._outputs[0][0].out_stream.total_samp_per_chan_generated)

    def close(self) -> None:
        """Stop the clock, then release every task, whichever of them fails."""
        with self._cleanup:
            self.stop()

    def _new_task(self) -> Any:
        return self._cleanup.enter_context(nidaqmx.Task())


def _by_card(channels: list[str]) -> dict[str, list[int]]:
    groups: dict[str, list[int]] = {}
    for index, channel in enumerate(channels):
        groups.setdefault(card_of(channel), []).append(index)
    return groups


def _analog_reader(task: Any, channels: int) -> Callable[[int], Array]:
    reader = AnalogMultiChannelReader(task.in_stream)

    def read(count: int) -> Array:
        volts = np.empty((channels, count))
        reader.read_many_sample(volts, count, timeout=0.1)
        return volts

    return read


def _count_rate_reader(task: Any, rate_hz: float) -> Callable[[int], Array]:
    reader, last = CounterReader(task.in_stream), np.zeros(1, np.uint32)

    def read(count: int) -> Array:
        totals = np.empty(count, np.uint32)
        reader.read_many_sample_uint32(totals, count, timeout=0.1)
        counts = np.diff(totals, prepend=last)  # in uint32, so a rollover cancels
        last[0] = totals[-1]
        return np.asarray(counts * (rate_hz / 1e6))

    return read
