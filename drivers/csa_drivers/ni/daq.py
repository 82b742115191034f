"""An NI card, or two, as the rig's clock."""

import logging
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from threading import Event

import numpy as np

from csa_drivers import ni
from csa_drivers.ni.errors import OUTPUT_UNDERFLOWS, explained
from csa_drivers.ni.wiring import Wiring, card_of, check_detector
from csa_scope.arrays import Array
from csa_scope.errors import Cancelled, DeviceError, InputError
from csa_scope.hardware.lock import claim
from csa_scope.hardware.protocols import Card, DeviceContext
from csa_scope.hardware.windows import wait_in_slices

OUTPUT_BUFFER_S = 0.6
"""How far the output is written ahead, and so the longest pause that a scan survives."""
_READ_S = 0.05
_POLL_S = 0.005
_SILENCE_S = 2.0
_SPARE_SAMPLES = 16
"""After a finite scan. Pipelined converters, and cards that move samples in pairs, need more clock
pulses to give up the last ones. Some cards also take only an even number of samples at a time."""
_NO_READ_BACK = (
    "{} cannot read back its outputs. After a crash or another program, the first scan may "
    "therefore step the galvos: reset the card in NI MAX first, with the galvos switched off."
)
_OUTSIDE = (
    "The galvos were found at {:.2f} and {:.2f} V, outside the limit of {:g} V (limits.galvo_v). "
    "Another program may have parked them there. They glide in from there, in the dark."
)
_MOVED = (
    "Another program has moved the galvos to {:.2f} and {:.2f} V, and a scan would have stepped "
    "them. Close that program, and try again."
)
_READ_BACK_ERROR_V, _MOVED_V = 0.02, 0.1
_IDLE_S = 5.0
"""After a pause this long, the galvos are read again. Scans in quick succession skip that."""
_log = logging.getLogger(__name__)


class NiDaq:
    Options = Wiring

    def __init__(self, options: Wiring, context: DeviceContext) -> None:
        self._wiring = options
        self._rig = rig = context.rig
        for detector in rig.detectors:
            check_detector(detector)
        self._tasks: ni.tasks.Tasks | None = None
        self._written: deque[tuple[int, Array]] = deque()
        self._rates_hz: dict[float, float] = {}
        # A card powers up at zero, but an earlier program may have left it anywhere.
        self._held_v = np.zeros(3)
        self._held_is_exact, self._known_at_s = False, time.monotonic()
        self.warnings: list[str] = []
        self.has_trigger, self.has_frame_clock = bool(options.trigger), bool(options.frame_clock)
        if str(options.frame_clock).lower() == str(rig.shutter.options.get("line", "")).lower():
            raise InputError("daq.options.frame_clock must not be the shutter's line.")
        with ExitStack() as claims:
            for card in sorted({card_of(options.x).lower(), card_of(options.aom).lower()}):
                claims.enter_context(claim(f"NI card {card}"))
            self.hold_aom(rig.aom.off_v)
            with explained():
                ni.cards.require_supported(options, rig)
            self.nearest_rate_hz(rig.daq.sample_rate_hz)  # tries every channel
            self._read_back()
            self._claims = claims.pop_all()

    def nearest_rate_hz(self, rate_hz: float) -> float:
        if rate_hz not in self._rates_hz:
            with explained(), closing(ni.tasks.Tasks(self._wiring, self._rig)) as tasks:
                actual_hz = tasks.configure(rate_hz, 1024, finite=False)
                tasks.verify()
            self._rates_hz[rate_hz] = actual_hz
        return self._rates_hz[rate_hz]

    def stream(self, blocks: Iterable[Array], rate_hz: float, stop: Event) -> Iterator[Array]:
        program = _Program(blocks, 3 + self.has_frame_clock)
        buffer = 2 * round(OUTPUT_BUFFER_S * rate_hz / 2)
        first = program.take(buffer)
        if not first.size:
            return
        # An input is sampled on the same clock edge as an output changes, so it shows the output
        # before. So the first one read is dropped.
        if finite := first.shape[1] < buffer:
            first = np.pad(first, ((0, 0), (0, _SPARE_SAMPLES + first.shape[1] % 2)), "edge")
        self._require_unmoved()
        is_outside = np.abs(self._held_v[:2]).max() > self._rig.limits.galvo_v
        with explained():
            self._tasks = tasks = ni.tasks.Tasks(self._wiring, self._rig, from_outside=is_outside)
            tasks.configure(rate_hz, first.shape[1], finite)
            self._written = deque([(0, first)])
            tasks.write(first)
            self._held_is_exact = False
            tasks.start()
            written, read, heard_s = first.shape[1], 0, time.monotonic()
            unsent = np.empty((len(self._rig.detectors), 0), np.float32)
            while program.sizes or not program.ended:
                if stop.is_set():
                    raise Cancelled("Cancelled.")
                if not finite and (space := tasks.space() // 2 * 2) >= _READ_S * rate_hz:
                    block = program.take(space, pad=True)  # rests at the end until it is halted
                    self._written.append((written, block))
                    tasks.write(block)
                    written += space
                due = program.total + 1 - read if program.ended else np.inf
                count = int(min(tasks.available(), due))
                if count < min(_READ_S * rate_hz, due):
                    tasks.raise_output_errors()
                    if time.monotonic() - heard_s < _SILENCE_S:
                        stop.wait(_POLL_S)
                        continue
                    count += 1  # let DAQmx say why nothing comes
                unsent = np.hstack([unsent, tasks.read(count)[:, 0 if read else 1 :]])
                read += count
                while len(self._written) > 1 and self._written[1][0] < read:
                    self._written.popleft()
                while program.sizes and unsent.shape[1] >= program.sizes[0]:
                    block, unsent = np.hsplit(unsent, [program.sizes.popleft()])
                    yield block
                heard_s = time.monotonic()
        self._held_v, self._held_is_exact = program.last[:3, 0].copy(), True
        self._known_at_s = time.monotonic()

    def halt(self) -> None:
        from nidaqmx.errors import DaqError

        tasks, self._tasks = self._tasks, None
        if tasks is None:
            return
        with explained():
            try:
                with closing(tasks):
                    try:
                        tasks.stop()  # first, or the outputs would move on from their count
                    finally:
                        if not self._held_is_exact:
                            self._note_position(tasks.generated())
            except DaqError as error:
                if error.error_code not in OUTPUT_UNDERFLOWS:  # that only says it had stopped
                    raise
            if self._wiring.frame_clock:  # a scan that was cut short leaves it high
                ni.tasks.lower_line(self._wiring.frame_clock)

    def _note_position(self, generated: int) -> None:
        for start, block in self._written:
            if start < generated:
                self._held_v = block[:3, min(generated - start, block.shape[1]) - 1].copy()

    def held_v(self) -> tuple[float, float, float]:
        if not self._held_is_exact:
            self._read_back()
        x, y, aom = map(float, self._held_v)
        return x, y, aom

    def _read_back(self) -> None:
        """Measure where the galvo outputs stopped. The sample count says it only roughly."""
        if (xy_v := self._measure_galvos_v()) is not None:
            self._held_v[:2] = xy_v
        self._held_is_exact, self._known_at_s = True, time.monotonic()

    def _measure_galvos_v(self) -> Array | None:
        """Read the X and Y outputs. None if the card cannot."""
        x_v, y_v = ni.tasks.output_v(self._wiring.x), ni.tasks.output_v(self._wiring.y)
        if x_v is None or y_v is None:
            self._warn(_NO_READ_BACK.format(card_of(self._wiring.x)))
            return None
        range_v, furthest_v = self._rig.limits.galvo_v, max(abs(x_v), abs(y_v))
        if furthest_v > range_v + _READ_BACK_ERROR_V:
            self._warn(_OUTSIDE.format(x_v, y_v, range_v))
            range_v = ni.tasks.FULL_SCALE_V
        # Neither noise nor rounding may put the start of the way home past the output's range.
        return np.clip([x_v, y_v], 1e-9 - range_v, range_v - 1e-9)

    def _require_unmoved(self) -> None:
        """Refuse to play on from the last position if another program has changed it since."""
        if time.monotonic() - self._known_at_s < _IDLE_S:
            return
        xy_v = self._measure_galvos_v()
        if xy_v is not None and np.abs(xy_v - self._held_v[:2]).max() > _MOVED_V:
            self._held_v[:2] = xy_v  # from where they are then parked
            raise DeviceError(_MOVED.format(*xy_v))

    def _warn(self, text: str) -> None:
        self.warnings = [text]
        _log.warning("%s", text)

    def read_input_v(self) -> float:
        first = self._rig.detectors[0]
        return float(ni.tasks.input_v(first.input, first.terminal, first.range_v)[0])

    def hold_aom(self, volts: float) -> None:
        ni.tasks.hold_output(self._wiring.aom, volts, ni.tasks.aom_range_v(self._rig))
        self._held_v[2] = volts

    def wait(self, seconds: float, stop: Event) -> None:
        wait_in_slices(seconds, stop)

    def wait_for_trigger(self, timeout_s: float, stop: Event) -> bool:
        """A counter catches the edge, however short its pulse."""
        import nidaqmx

        terminal, end_s = str(self._wiring.trigger), time.monotonic() + timeout_s
        with explained(), nidaqmx.Task() as task:
            counter = f"{card_of(terminal)}/{self._wiring.trigger_counter}"
            edges = task.ci_channels.add_ci_count_edges_chan(counter)
            edges.ci_count_edges_term = terminal
            task.start()
            while not (has_come := bool(edges.ci_count)) and time.monotonic() < end_s:
                wait_in_slices(_POLL_S, stop)
        return has_come

    @staticmethod
    def find_cards() -> list[Card]:
        """Ask the local NI-DAQmx for the devices that it has. That adds and searches for none."""
        with explained():
            return ni.cards.local_cards()

    def now_s(self) -> float:
        return time.monotonic()

    def close(self) -> None:
        with self._claims:
            self.halt()


class _Program:
    """Output blocks cut to whatever size the card has room for."""

    def __init__(self, blocks: Iterable[Array], rows: int) -> None:
        self._blocks = (b if len(b) == rows else np.pad(b, ((0, 1), (0, 0))) for b in blocks)
        self._rest: Array = np.empty((rows, 0))
        self.last: Array = self._rest
        self.sizes: deque[int] = deque()
        """Of the blocks whose input is still owed."""
        self.total = 0
        self.ended = False

    def take(self, count: int, pad: bool = False) -> Array:
        parts, have = [self._rest], self._rest.shape[1]
        while have < count and not self.ended:
            if (block := next(self._blocks, None)) is None:
                self.ended = True
                break
            parts.append(block)
            self.sizes.append(block.shape[1])
            self.last = block[:, -1:]
            have += block.shape[1]
            self.total += block.shape[1]
        if pad and have < count:
            parts.append(np.repeat(self.last, count - have, axis=1))
        taken, self._rest = np.hsplit(np.hstack(parts), [count])
        return taken
