"""Live CSA: stack after stack is reconstructed from memory, and nothing is stored."""

import math
import threading
import time
from concurrent.futures import Future
from contextlib import closing
from dataclasses import replace
from functools import partial

from csa_scope.errors import Cancelled, WorkerDied
from csa_scope.hardware.rig import Rig
from csa_scope.jobs import in_run
from csa_scope.jobs.worker import Worker
from csa_scope.reconstruction.methods.joint import Deconvolution
from csa_scope.scan.pixels import Frame
from csa_scope.sequencer.events import Listener, Notice, Preview
from csa_scope.sequencer.planning.schedule import Schedule
from csa_scope.sequencer.planning.sequence import MAX_TIMEPOINTS
from csa_scope.sequencer.scanning.live import wall_deadline_s
from csa_scope.sequencer.scanning.stacks import StackScanner
from csa_scope.storage.run.info import FrameEntry, RunInfo


def scan_live_csa(rig: Rig, schedule: Schedule, seconds: float, emit: Listener) -> None:
    """Scan the schedule's one stack again and again, and reconstruct each from memory."""
    plan, stack_s = schedule.plan, schedule.raster.frame_s * schedule.plan.average
    plan = plan.replace(timepoints=min(math.ceil(seconds / stack_s), MAX_TIMEPOINTS // plan.levels))
    schedule = replace(schedule, plan=plan, route=replace(schedule.route, times_s=plan.times_s))
    for warning in schedule.warnings:
        emit(Notice(warning))
    with closing(_LiveSolver(emit)) as solver:
        scanner = StackScanner(rig, schedule, emit)
        info, deadline_s = scanner.run_info(), wall_deadline_s(rig, seconds)
        taken: list[tuple[Frame, FrameEntry]] = []
        for number in range(schedule.route.stacks):
            scanner.scan(number, lambda *pair: taken.append(pair))
            solver.offer(number, info, taken.copy())
            taken.clear()
            if time.monotonic() > deadline_s:
                break
        solver.wait(rig.stop)


class _LiveSolver:
    """Each solve starts from the one before. If it falls behind, it skips to the newest stack."""

    def __init__(self, emit: Listener) -> None:
        self._emit = emit
        self._worker = Worker()
        self._worker.submit(in_run.warm_up)
        self._lock = threading.RLock()
        self._idle = threading.Event()
        self._idle.set()
        self._waiting: tuple[int, RunInfo, list[tuple[Frame, FrameEntry]]] | None = None
        self._previous: Deconvolution | None = None
        self._error: BaseException | None = None
        self._has_died = False

    def offer(self, number: int, info: RunInfo, taken: list[tuple[Frame, FrameEntry]]) -> None:
        with self._lock:
            if self._error:  # light without pictures would only bleach the sample
                raise self._error
            self._waiting = number, info, taken
            if self._idle.is_set():
                self._next()

    def wait(self, stop: threading.Event) -> None:
        while not self._idle.wait(0.02):
            if stop.is_set():
                raise Cancelled("Cancelled.")
        if self._error:
            raise self._error

    def close(self) -> None:
        with self._lock:
            self._waiting = None
        self._worker.close()

    def _next(self) -> None:
        waiting, self._waiting = self._waiting, None
        if waiting is None or self._error:
            self._idle.set()
            return
        self._idle.clear()
        number, info, taken = waiting
        future = self._worker.submit(
            in_run.solve_frames, info.model_dump_json(), taken, self._previous
        )
        future.add_done_callback(partial(self._solved, number))

    def _solved(self, number: int, future: Future[Deconvolution]) -> None:
        with self._lock:
            if future.cancelled() or isinstance(error := future.exception(), Cancelled):
                return
            if error is None:
                self._previous, self._has_died = future.result(), False
                self._emit(Preview("csa", number, self._previous.image))
            elif isinstance(error, WorkerDied) and not self._has_died:
                self._has_died = True
                self._emit(Notice(f"{error} It starts again with the next stack."))
            else:
                self._error = error
            self._next()
