"""Reconstructing a run's stacks in the worker while the next ones are scanned."""

import re
import threading
from concurrent.futures import Future
from functools import partial
from pathlib import Path
from typing import Any

from csa_scope.errors import Cancelled, WorkerError
from csa_scope.jobs import in_run
from csa_scope.jobs.worker import Worker
from csa_scope.sequencer.events import Listener, Notice, Preview, Progress, ResultSaved
from csa_scope.storage.positions import StackIndex


class Results:
    def __init__(self, path: Path, emit: Listener) -> None:
        self._path = path.resolve()
        self._emit = emit
        self._total = self._requested = 0
        self._done: set[int] = set()
        self._failures: list[tuple[StackIndex, BaseException]] = []
        self._told: set[str] = set()
        # The evidence has a process of its own, so that it never keeps the next image waiting.
        self._worker, self._assessor = Worker(), Worker()
        self._worker.submit(in_run.warm_up)

    def expect(self, total: int) -> None:
        self._total = total

    def request(self, index: StackIndex) -> None:
        number, self._requested = self._requested, self._requested + 1
        future = self._worker.submit(
            in_run.solve_into_run,
            self._path,
            index,
            listen=lambda _, image: self._emit(Preview("csa", number, image)),
        )
        future.add_done_callback(partial(self._imaged, number, index))

    def tell(self, warning: str) -> None:
        """Pass a warning on, unless it repeats an earlier one with other numbers."""
        if (pattern := re.sub(r"\d[\d., ]*", "", warning)) not in self._told:
            self._told.add(pattern)
            self._emit(Notice(warning))

    def wait(self, stop: threading.Event) -> None:
        while len(self._done) < self._total:
            if stop.wait(0.02):
                raise Cancelled("Cancelled. All frames are saved; `batch` makes the other results.")
        if self._failures:
            index, error = self._failures[0]
            raise WorkerError(
                f"All frames are saved in {self._path}, but {len(self._failures)} of "
                f"{self._total} reconstructions failed. {index.label('tpzc')}: {error}"
            ) from error

    def close(self) -> None:
        self._worker.close()
        self._assessor.close()

    def _imaged(self, number: int, index: StackIndex, future: Future[Path]) -> None:
        if self._succeeded(number, index, future):
            self._emit(ResultSaved(index, future.result()))
            self._emit(Progress("Reconstructing", number + 1, self._total))
            assessed = self._assessor.submit(in_run.assess_into_run, self._path, index)
            assessed.add_done_callback(partial(self._assessed, number, index))

    def _assessed(self, number: int, index: StackIndex, future: Future[tuple[str, ...]]) -> None:
        if self._succeeded(number, index, future):
            for warning in future.result():
                self.tell(warning)
            self._emit(Progress("Checking results", number + 1, self._total))
            self._done.add(number)

    def _succeeded(self, number: int, index: StackIndex, future: Future[Any]) -> bool:
        if future.cancelled() or isinstance(error := future.exception(), Cancelled):
            return False
        if error:
            self._failures.append((index, error))
            self.tell(f"The stack {index.label('tpzc')} failed in the worker: {error}")
            self._done.add(number)
        return not error
