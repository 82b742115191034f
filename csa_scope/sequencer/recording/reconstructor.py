"""Reconstructing a run's stacks in the worker while the next ones are scanned."""

import itertools
import re
import tempfile
import threading
from concurrent.futures import Future, wait
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from csa_scope.errors import Cancelled, CsaError, WorkerError
from csa_scope.jobs import in_run
from csa_scope.jobs.worker import Worker
from csa_scope.sequencer.events import (
    Judged,
    Listener,
    Notice,
    Preview,
    Progress,
    ResultSaved,
    StackSaved,
)
from csa_scope.stitching.mosaic import stitch_into_run
from csa_scope.storage.positions import StackIndex
from csa_scope.storage.run.info import RunInfo
from csa_scope.storage.run.reader import Run
from csa_scope.storage.run.results import evidence_beside, stored_parameters, unfinished_files


@dataclass(frozen=True)
class _Job:
    number: int
    run: Path
    index: StackIndex


class Reconstructor:
    """Solves each stack in one process, and judges the result in a second.

    So the evidence does not keep the next image waiting. The solution passes between the two as a
    temporary file. Unless it `solves`, it only announces the stacks.
    """

    def __init__(self, emit: Listener, solves: bool) -> None:
        self._emit, self._solves = emit, solves
        self._total, self._numbers = 0, itertools.count()
        self._done: set[int] = set()
        self._failures: list[tuple[_Job, BaseException]] = []
        self._told: set[str] = set()
        self._unstitched: list[Path] = []
        self._scratch = tempfile.TemporaryDirectory(prefix="csa-scope-", ignore_cleanup_errors=True)
        self._solver, self._assessor = Worker(), Worker()

    def warm_up(self, is_needed: bool) -> None:
        if self._solves and is_needed:
            self._solver.submit(in_run.warm_up)

    def expect(self, path: Path, info: RunInfo, earlier: Run | None) -> dict[int, list[StackIndex]]:
        """List the results that each stack completes, without those that `earlier` has."""
        due = {
            stack: [
                index
                for index in info.completed_by(stack, info.volume)
                if not earlier or stack >= earlier.stacks_done or unfinished_files(earlier, index)
            ]
            for stack in range(info.stacks_planned)
        }
        self._total += self._solves * sum(map(len, due.values()))
        self._unstitched += [path.resolve()] * self._solves
        return due

    def catch_up(self, run: Run) -> None:
        """Queue the results that a complete run lacks."""
        for indices in self.expect(run.path, run.info, run).values():
            self.request(run.path, indices)

    def request(self, path: Path, indices: list[StackIndex]) -> None:
        """Queue these saved stacks of a run, and return at once."""
        for index in indices:
            self._emit(StackSaved(index, path := path.resolve()))
            if self._solves:
                job = _Job(next(self._numbers), path, index)
                solution = Path(self._scratch.name) / str(job.number)
                show = partial(self._show, job.number)
                future = self._solver.submit(
                    in_run.solve_into_run, path, index, solution, listen=show
                )
                future.add_done_callback(partial(self._solved, job, solution))

    def warn(self, warning: str) -> None:
        """Pass a warning on, unless it repeats an earlier one with other numbers."""
        if (pattern := re.sub(r"\d[\d., ]*", "", warning)) not in self._told:
            self._told.add(pattern)
            self._emit(Notice(warning))

    def wait(self, stop: threading.Event) -> None:
        """Wait for the results, their evidence and any mosaic. A failure is a `WorkerError`."""
        while len(self._done) < self._total:
            if stop.wait(0.02):
                raise Cancelled("Cancelled. All frames are saved; `batch` makes the other results.")
        if self._failures:
            job, error = self._failures[0]
            raise WorkerError(
                f"All frames are saved in {job.run}, but {len(self._failures)} of "
                f"{self._total} reconstructions failed. {job.index.label('tpzc')}: {error}"
            ) from error
        while self._unstitched:
            if Run(path := self._unstitched.pop(0)).is_mosaic:
                self._stitch(path, stop)

    def close(self) -> None:
        self._solver.close()
        self._assessor.close()
        self._scratch.cleanup()

    def _stitch(self, path: Path, stop: threading.Event) -> None:
        """The tiles are safe by now, so a failure is only a warning."""
        future = self._solver.submit(
            stitch_into_run,
            path,
            listen=lambda *done: self._emit(Progress("Stitching", *done)),
        )
        while not wait([future], 0.02).done:
            if stop.is_set():
                raise Cancelled("Cancelled. All tiles are saved; `stitch` joins them.")
        try:
            warnings = future.result()
        except CsaError as error:
            warnings = (f"The tiles are saved, but were not stitched. {error}",)
        for warning in warnings:
            self.warn(warning)

    def _show(self, number: int, iteration: int, image: Any) -> None:
        self._emit(Preview("csa", number, image))

    def _solved(self, job: _Job, solution: Path, future: Future[Path]) -> None:
        if self._succeeded(job, future):
            self._emit(ResultSaved(job.index, future.result(), job.run))
            self._emit(Progress("Reconstructing", job.number + 1, self._total))
            assessed = self._assessor.submit(in_run.assess_into_run, job.run, solution)
            assessed.add_done_callback(lambda _: solution.unlink(missing_ok=True))
            assessed.add_done_callback(partial(self._assessed, job, future.result()))

    def _assessed(self, job: _Job, result: Path, future: Future[tuple[str, ...]]) -> None:
        if self._succeeded(job, future):
            for warning in future.result():
                self.warn(warning)
            if stored := stored_parameters(evidence_beside(result)):
                evidence = stored["evidence"]
                self._emit(Judged(job.index, evidence["passed"], evidence["verdict"], job.run))
            self._emit(Progress("Checking results", job.number + 1, self._total))
            self._done.add(job.number)

    def _succeeded(self, job: _Job, future: Future[Any]) -> bool:
        if future.cancelled() or isinstance(error := future.exception(), Cancelled):
            return False
        if error:
            self._failures.append((job, error))
            self.warn(f"The stack {job.index.label('tpzc')} failed in the worker: {error}")
            self._done.add(job.number)
        return not error
