"""Reconstructing a run's stacks in the worker while the next ones are scanned."""

import re
import threading
from concurrent.futures import Future
from functools import partial
from pathlib import Path
from typing import Any

from csa_scope import jobs
from csa_scope.errors import Cancelled, WorkerError
from csa_scope.reconstruction.worker import Worker
from csa_scope.sequencer.events import Listener, Notice, Preview, Progress, ResultSaved


class Results:
    def __init__(self, path: Path, total: int, emit: Listener) -> None:
        self._path = path.resolve()
        self._total = total
        self._emit = emit
        self._done: set[int] = set()
        self._all_done = threading.Event()
        self._failures: list[tuple[int, BaseException]] = []
        self._told: set[str] = set()
        # The evidence has a process of its own, so that it never keeps the next image waiting.
        self._worker, self._assessor = Worker(), Worker()
        self._worker.submit(jobs.warm_up)

    def request(self, timepoint: int) -> None:
        future = self._worker.submit(
            jobs.reconstruct_timepoint,
            self._path,
            timepoint,
            listen=lambda _, image: self._emit(Preview("csa", timepoint, image)),
        )
        future.add_done_callback(partial(self._imaged, timepoint))

    def tell(self, warning: str) -> None:
        """Pass a warning on, unless it repeats an earlier one with other numbers."""
        if (pattern := re.sub(r"\d[\d., ]*", "", warning)) not in self._told:
            self._told.add(pattern)
            self._emit(Notice(warning))

    def wait(self, stop: threading.Event) -> None:
        while not self._all_done.wait(0.02):
            if stop.is_set():
                raise Cancelled("Cancelled. All frames are saved; `reconstruct` does the rest.")
        if self._failures:
            timepoint, error = self._failures[0]
            raise WorkerError(
                f"All frames are saved in {self._path}, but {len(self._failures)} of "
                f"{self._total} reconstructions failed. Time point {timepoint}: {error}"
            ) from error

    def close(self) -> None:
        self._worker.close()
        self._assessor.close()

    def _imaged(self, timepoint: int, future: Future[Path]) -> None:
        if self._succeeded(timepoint, future):
            self._emit(ResultSaved(timepoint, future.result()))
            self._emit(Progress("Reconstructing", timepoint + 1, self._total))
            assessed = self._assessor.submit(jobs.assess_timepoint, self._path, timepoint)
            assessed.add_done_callback(partial(self._assessed, timepoint))

    def _assessed(self, timepoint: int, future: Future[tuple[str, ...]]) -> None:
        if self._succeeded(timepoint, future):
            for warning in future.result():
                self.tell(warning)
            self._emit(Progress("Checking results", timepoint + 1, self._total))
            self._count(timepoint)

    def _succeeded(self, timepoint: int, future: Future[Any]) -> bool:
        if future.cancelled() or isinstance(error := future.exception(), Cancelled):
            return False
        if error:
            self._failures.append((timepoint, error))
            self.tell(f"Time point {timepoint} failed in the worker: {error}")
            self._count(timepoint)
        return not error

    def _count(self, timepoint: int) -> None:
        self._done.add(timepoint)
        if len(self._done) == self._total:
            self._all_done.set()
