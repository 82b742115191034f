"""Writing frames from a thread of their own, so that the disk never holds up a scan."""

import queue
import shutil
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from csa_scope.errors import StorageError
from csa_scope.hardware.rig import Rig
from csa_scope.scan.pixels import Frame
from csa_scope.sequencer.events import FrameSaved, Listener
from csa_scope.sequencer.planning.schedule import Schedule
from csa_scope.storage.run.info import FrameEntry, RunInfo, ending
from csa_scope.storage.run.reader import Run
from csa_scope.storage.run.writer import RunWriter

STALL_S = 60.0


_CLIPPED = "Some pixels are clipped at the end of the digitiser's range. Lower the PMT gain."


@contextmanager
def saving(
    rig: Rig,
    schedule: Schedule,
    path: Path,
    info: RunInfo,
    earlier: Run | None,
    emit: Listener,
    tell: Callable[[str], None],
) -> Iterator["Saver"]:
    """Open a run for writing. However the block ends, the run gets its frames and its status."""
    writer, warnings = RunWriter(path, info, earlier), dict.fromkeys(info.warnings)

    def warn(text: str) -> None:
        warnings[text] = None
        tell(text)

    try:
        for text in (*schedule.warnings, *writer.warnings):
            warn(text)
        needed = schedule.data_bytes * (1 - writer.frames / info.levels / info.stacks_planned)
        if needed > (free := shutil.disk_usage(path).free):
            warn(
                f"The run needs {needed / 1e6:.1f} MB but the disk has {free / 1e6:.1f} MB free. "
                "It will stop when the disk is full."
            )
        with rig.guard.beam_first(), closing(Saver(writer, rig.stop, emit, warn)) as saver:
            yield saver
    except BaseException as error:
        writer.finish(*ending(error), tuple(warnings))
        raise
    writer.finish("complete", warnings=tuple(warnings))


class Saver:
    """Writes frames in order, and drops none. A failure sets `stop`, and `wait_until` raises it."""

    def __init__(
        self, writer: RunWriter, stop: threading.Event, emit: Listener, warn: Callable[[str], None]
    ) -> None:
        self._writer, self._stop, self._emit, self.warn = writer, stop, emit, warn
        self._queue: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._changed = threading.Condition()
        self._given = self._written = 0
        self._error: BaseException | None = None
        self._thread = threading.Thread(target=self._write, name="csa-saver", daemon=True)
        self._thread.start()

    def save(self, frame: Frame, entry: FrameEntry) -> None:
        """Queue a frame for the disk, and return at once."""
        self.then(self._append, frame, entry)

    def then(self, step: Callable[..., None], *arguments: Any) -> None:
        """Queue a step for when all frames before it are on disk."""
        self._given += 1
        self._queue.put(partial(step, *arguments))

    def wait_until(self, backlog: int) -> None:
        """Wait until at most this many steps are queued. Call it only with the beam dark."""
        with self._changed:
            due_s = time.monotonic() + STALL_S
            while not self._error and self._given - self._written > backlog:
                if self._changed.wait(0.1):  # on Windows, Ctrl-C does not end a long wait
                    due_s = time.monotonic() + STALL_S
                elif time.monotonic() > due_s:
                    self._error = StorageError(
                        f"Writing to {self._writer.path} has stalled for {STALL_S:g} s."
                    )
        if self._error:
            raise self._error

    def close(self) -> None:
        """Write what is left."""
        self._queue.put(None)
        self.wait_until(0)
        self._thread.join()

    def _append(self, frame: Frame, entry: FrameEntry) -> None:
        info = self._writer.info
        stack, level = divmod(self._writer.frames, info.levels)
        self._writer.append(frame.values, frame.clipped, entry)
        self._emit(FrameSaved(*info.place(stack), level))
        if entry.clipped_px:
            self.warn(_CLIPPED)

    def _write(self) -> None:
        while (step := self._queue.get()) and not self._error:
            try:
                step()
            except BaseException as error:  # noqa: BLE001 - raised by wait_until
                self._error = error
                self._stop.set()
            with self._changed:
                self._written += 1
                self._changed.notify()
