"""Writing frames from a thread of their own, so that the disk never holds up a scan."""

import queue
import threading
import time
from collections.abc import Callable

from csa_scope.errors import StorageError
from csa_scope.scan.pixels import Frame
from csa_scope.storage.run.info import FrameEntry
from csa_scope.storage.run.writer import RunWriter

STALL_S = 60.0


class Saver:
    """No frame is dropped. A failed write sets `stop`, and `wait_until` then raises it."""

    def __init__(
        self, writer: RunWriter, stop: threading.Event, saved: Callable[[int], None]
    ) -> None:
        self._writer = writer
        self._stop = stop
        self._saved = saved
        self._queue: queue.SimpleQueue[tuple[Frame, FrameEntry] | None] = queue.SimpleQueue()
        self._changed = threading.Condition()
        self._given = self._written = 0
        self._error: BaseException | None = None
        self._thread = threading.Thread(target=self._write, name="csa-saver", daemon=True)
        self._thread.start()

    def put(self, frame: Frame, entry: FrameEntry) -> None:
        self._given += 1
        self._queue.put((frame, entry))

    def wait_until(self, backlog: int) -> None:
        """Wait until at most this many frames are unwritten. Call it only with the beam dark."""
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

    def _write(self) -> None:
        while (item := self._queue.get()) and not self._error:
            frame, entry = item
            try:
                self._writer.append(frame.values, frame.clipped, entry)
                self._saved(self._writer.frames - 1)
            except BaseException as error:  # noqa: BLE001 - raised by wait_until
                self._error = error
                self._stop.set()
            with self._changed:
                self._written += 1
                self._changed.notify()
