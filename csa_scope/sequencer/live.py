"""Looking at the sample without recording: a live scan, a parked spot, and live CSA."""

import math
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np

from csa_scope.arrays import Array
from csa_scope.calibration.records import Calibrations
from csa_scope.errors import Cancelled, InputError, WorkerDied
from csa_scope.hardware.rig import Rig
from csa_scope.jobs import in_run
from csa_scope.jobs.worker import Worker
from csa_scope.reconstruction.methods.joint import Deconvolution
from csa_scope.scan.motion import BLOCK_S, Piece, Pose, glide_to_rest
from csa_scope.scan.pixels import Frame
from csa_scope.scan.raster import Raster, Scan
from csa_scope.sequencer import measure
from csa_scope.sequencer.events import Listener, Notice, Preview, Progress
from csa_scope.sequencer.schedule import Schedule
from csa_scope.sequencer.stacks import StackScanner
from csa_scope.storage.run_info import FrameEntry, RunInfo

_TRACE_POINTS = 200


@dataclass(frozen=True)
class Trace:
    """The detectors' signal while the beam stood on one spot."""

    time_s: Array
    light: Array
    """Detectors × time, above the dark level: volts, or millions of counts per second."""


def live_raster(rig: Rig, scan: Scan, known: Calibrations, seconds: float) -> tuple[Raster, int]:
    """The raster, checked for as many frames as fill that time, and their number."""
    lag_us = known.phase.value.lag_us if known.phase else None
    frames = math.ceil(seconds / measure.make_raster(rig, scan, lag_us).frame_s)
    return measure.make_raster(rig, scan, lag_us, frames), frames


def scan_live(
    rig: Rig, raster: Raster, frames: int, drive_v: float, average: int, emit: Listener
) -> None:
    measure.scan_frames(
        rig,
        raster,
        [drive_v],
        lambda frame, _: emit(Preview("raw", frame.index, frame.values)),
        lambda done: emit(Progress("Live view", done, frames)),
        repeats=frames,
        average=average,
    )


def path_to(rig: Rig, spot_um: tuple[float, float]) -> tuple[Array, float]:
    """The checked way from the park position to rest on a spot, and its sample rate."""
    config, limits = rig.config, rig.galvos.limits
    rate_hz = rig.daq.nearest_rate_hz(config.daq.sample_rate_hz)
    rig.galvos.check(rig.galvos.to_volts(np.array(spot_um)[:, None]), rate_hz)
    path = glide_to_rest(Pose.resting(config.galvos.park_um), spot_um, limits, rate_hz)
    settling = math.ceil(8 * config.galvos.lag_us * rate_hz / 1e6)
    return np.pad(path, ((0, 0), (0, settling)), mode="edge"), rate_hz


def light_spot(
    rig: Rig, spot_um: tuple[float, float], drive_v: float, seconds: float, known: Calibrations
) -> Trace:
    config, (path, rate_hz) = rig.config, path_to(rig, spot_um)
    points = min(_TRACE_POINTS, math.floor(seconds * rate_hz))
    if points < 1:
        raise InputError(f"{seconds:g} s is shorter than one sample.")
    per_point = math.floor(seconds * rate_hz / points)
    per_piece = max(1, round(BLOCK_S * rate_hz / per_point))

    def program() -> Iterator[Piece]:
        yield Piece.dark(path, config.aom.off_v)
        for first in range(0, points, per_piece):
            count = per_point * min(per_piece, points - first)
            yield Piece(np.repeat(path[:, -1:], count, axis=1), np.full(count, drive_v), 0)
        yield Piece.dark(path[:, ::-1], config.aom.off_v)

    means: list[Array] = []

    def take(piece: Piece, samples: Array) -> None:
        if piece.frame is not None:
            means.append(samples.reshape(len(samples), -1, per_point).mean(axis=2))

    with measure.parked_on(rig, spot_um, seconds):
        rig.guard.play(program(), rate_hz, take)
    assert known.dark is not None
    rows = zip(config.detectors, np.hstack(means), known.dark.value.offsets, strict=True)
    light = np.array([section.light(row, dark) for section, row, dark in rows])
    return Trace((np.arange(points) + 0.5) * per_point / rate_hz, light)


def scan_live_csa(rig: Rig, schedule: Schedule, emit: Listener) -> None:
    """Scan the schedule's stacks, and reconstruct them from memory."""
    for warning in schedule.warnings:
        emit(Notice(warning))
    with closing(_LiveSolver(emit)) as solver:
        scanner = StackScanner(rig, schedule, emit)
        info = scanner.run_info()
        taken: list[tuple[Frame, FrameEntry]] = []
        for number in range(schedule.route.stacks):
            scanner.scan(number, lambda *pair: taken.append(pair))
            solver.offer(number, info, taken.copy())
            taken.clear()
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
