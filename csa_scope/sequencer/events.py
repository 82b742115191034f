"""What a running operation reports, and how it reaches a listener without holding up the scan."""

import itertools
import logging
import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from pathlib import Path

from csa_scope.arrays import Array
from csa_scope.storage.positions import StackIndex

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Progress:
    """How far a task has come."""

    task: str
    done: float
    total: float


@dataclass(frozen=True)
class Notice:
    """A warning for the user."""

    text: str


@dataclass(frozen=True)
class Planned:
    """The levels of a plan as they will be scanned. It comes before the first stack."""

    powers_mw: tuple[float, ...]


@dataclass(frozen=True)
class Waiting:
    """The rig rests in the dark for this long, or at most this long for a trigger."""

    seconds: float
    for_trigger: bool = False


@dataclass(frozen=True)
class StepBegun:
    """In a run of steps: this one has its folder, and its first frame comes next."""

    number: int
    name: str
    path: Path


@dataclass(frozen=True)
class FrameSaved:
    """The frame is on disk, and would survive a crash."""

    timepoint: int
    position: int
    plane: int
    level: int


@dataclass(frozen=True)
class StackSaved:
    """All frames for one result of the plan are on disk."""

    index: StackIndex
    run: Path | None = field(default=None, compare=False)
    """The folder of the run, or of the step."""


@dataclass(frozen=True)
class Preview:
    """Values for display, by `kind`.

    "raw" is a frame in volts, and "csa" a reconstruction as it converges. "phase" and "psf" are the
    images that those calibrations measure. "power" is two rows: the volts and milliwatts so far.
    """

    kind: str
    number: int
    """Counts the stacks, the results, or the frames of a live scan."""
    image: Array


@dataclass(frozen=True)
class Calibrated:
    """A calibration has been stored."""

    kind: str


@dataclass(frozen=True)
class ResultSaved:
    """A stack's reconstruction is on disk."""

    index: StackIndex
    path: Path
    run: Path | None = field(default=None, compare=False)
    """The folder of the run, or of the step."""


@dataclass(frozen=True)
class Judged:
    """A stack's result has its verdict, and its evidence is on disk."""

    index: StackIndex
    passed: bool
    verdict: str
    run: Path
    """The folder of the run, or of the step."""


Event = (
    Progress
    | Notice
    | Planned
    | Waiting
    | StepBegun
    | FrameSaved
    | StackSaved
    | Preview
    | ResultSaved
    | Judged
    | Calibrated
)
Listener = Callable[[Event], None]


class Dispatcher:
    """Calls a listener from a thread of its own.

    A slow listener sees only the newest `Progress` of each task and `Preview` of each kind; it
    misses no other event. If it raises, the operation is stopped and `close` raises that error.
    """

    def __init__(self, listener: Listener | None, stop: threading.Event) -> None:
        self._listener = listener
        self._stop = stop
        self._waiting: dict[Hashable, Event] = {}
        self._serial = itertools.count()
        self._changed = threading.Condition()
        self._closed = False
        self._error: BaseException | None = None
        self._thread = threading.Thread(target=self._deliver, name="csa-events", daemon=True)
        self._thread.start()

    def __call__(self, event: Event) -> None:
        key: Hashable = next(self._serial)
        if isinstance(event, Notice):
            _log.warning("%s", event.text)
        if isinstance(event, Progress):
            key = ("progress", event.task)
        elif isinstance(event, Preview):
            key = ("preview", event.kind)
        with self._changed:
            if self._listener:
                self._waiting[key] = event
                self._changed.notify()

    def close(self) -> None:
        """Deliver what is left."""
        with self._changed:
            self._closed = True
            self._changed.notify()
        self._thread.join()
        if self._error:
            raise self._error

    def _deliver(self) -> None:
        while listener := self._listener:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closed)
                if not self._waiting:
                    return
                event = self._waiting.pop(next(iter(self._waiting)))
            try:
                listener(event)
            except BaseException as error:  # noqa: BLE001 - raised by close
                self._error, self._listener = error, None
                self._stop.set()
