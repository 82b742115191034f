"""Recording a run: this owns its status, and leaves the hardware to the scanner."""

import shutil
from contextlib import ExitStack, closing
from datetime import UTC, datetime
from pathlib import Path

from csa_scope.calibration.records import Calibrations
from csa_scope.errors import Cancelled
from csa_scope.hardware.rig import Rig
from csa_scope.scan.pixels import Frame
from csa_scope.sequencer.events import FrameSaved, Listener, Notice, StackSaved
from csa_scope.sequencer.planning.schedule import Schedule
from csa_scope.sequencer.recording.reconstructor import Results
from csa_scope.sequencer.recording.saver import Saver
from csa_scope.sequencer.scanning.stacks import StackScanner
from csa_scope.sequencer.scanning.stage import coming_back
from csa_scope.storage.run.info import FrameEntry, Resumption, RunInfo
from csa_scope.storage.run.reader import Run
from csa_scope.storage.run.writer import RunWriter


def record(
    rig: Rig,
    schedule: Schedule,
    path: Path,
    emit: Listener,
    reconstruct: bool,
    earlier: Run | None = None,
) -> None:
    """Scan and save every stack that `earlier` lacks, and wait for their reconstructions."""
    route = schedule.route
    with ExitStack() as cleanup:
        results = None
        if reconstruct and schedule.reconstruct:
            results = cleanup.enter_context(closing(Results(path, emit)))
        with coming_back(rig, route.moves_stage, route.moves_focus):
            _Recording(rig, schedule, path, emit, results).run(earlier)
        if results:
            results.wait(rig.stop)


class _Recording:
    def __init__(
        self, rig: Rig, schedule: Schedule, path: Path, emit: Listener, results: Results | None
    ) -> None:
        self._rig = rig
        self._schedule = schedule
        self._path = path
        self._emit = emit
        self._results = results
        self._warnings: list[str] = []

    def run(self, earlier: Run | None) -> None:
        for warning in self._schedule.warnings:
            self._warn(warning)
        scanner = StackScanner(self._rig, self._schedule, self._emit)
        self._info = info = self._continued(earlier, scanner) if earlier else scanner.run_info()
        writer, first = RunWriter(self._path, info, earlier), earlier.stacks_done if earlier else 0
        try:
            self._warn_if_disk_is_short(1 - first / info.stacks_planned)
            self._count_results(earlier)
            saver = Saver(writer, self._rig.stop, self._saved)
            with self._rig.guard.beam_first(), closing(saver) as self._saver:
                for stack in range(first, info.stacks_planned):
                    self._saver.wait_until(info.levels)
                    scanner.scan(stack, self._take)
        except BaseException as error:
            on_request = isinstance(error, Cancelled | KeyboardInterrupt | SystemExit)
            message = str(error) or type(error).__name__
            writer.finish("cancelled" if on_request else "failed", message, tuple(self._warnings))
            raise
        writer.finish("complete", warnings=tuple(self._warnings))

    def _continued(self, earlier: Run, scanner: StackScanner) -> RunInfo:
        info, now, known = earlier.info, datetime.now(UTC), self._schedule.calibrations
        last_s = earlier.entry(earlier.frames_done - 1).time_s if earlier.frames_done else 0.0
        # A simulated rig's clock runs ahead of the wall's.
        elapsed_s = max((now - info.started_at).total_seconds(), last_s)
        scanner.continue_at(min(earlier.stacks_done, info.stacks_planned - 1), elapsed_s)
        self._warnings[:0] = [text for text in info.warnings if text not in self._warnings]
        resumption = Resumption(
            at=now,
            first_frame=earlier.stacks_done * info.levels,
            after=f"{earlier.status}: {info.message}" if info.message else earlier.status,
            calibrations=Calibrations(power=known.power, dark=known.dark, phase=known.phase),
        )
        resumptions = (*info.resumptions, resumption)
        return info.replace(status="running", message="", ended_at=None, resumptions=resumptions)

    def _count_results(self, earlier: Run | None) -> None:
        """An earlier try may have left stacks without their results. Those come first."""
        info, first = self._info, earlier.stacks_done if earlier else 0
        owed = [
            index
            for stack in range(first)
            for index in info.completed_by(stack, info.volume)
            if earlier and self._schedule.reconstruct and not earlier.evidence_path(index).exists()
        ]
        if self._results:
            later = range(first, info.stacks_planned)
            count = sum(len(info.completed_by(stack, info.volume)) for stack in later)
            self._results.expect(len(owed) + count)
        for index in owed:
            self._emit(StackSaved(index))
            if self._results:
                self._results.request(index)

    def _take(self, frame: Frame, entry: FrameEntry) -> None:
        self._saver.put(frame, entry)
        warning = "Some pixels are clipped at the end of the digitiser's range. Lower the PMT gain."
        if entry.clipped_px and warning not in self._warnings:
            self._warn(warning)

    def _saved(self, frame: int) -> None:
        info = self._info
        stack, level = divmod(frame, info.levels)
        self._emit(FrameSaved(*info.place(stack), level))
        if self._schedule.reconstruct and level == info.levels - 1:
            for index in info.completed_by(stack, info.volume):
                self._emit(StackSaved(index))
                if self._results:
                    self._results.request(index)

    def _warn(self, warning: str) -> None:
        self._warnings.append(warning)
        if self._results:
            self._results.tell(warning)
        else:
            self._emit(Notice(warning))

    def _warn_if_disk_is_short(self, share: float) -> None:
        needed, free = share * self._schedule.data_bytes, shutil.disk_usage(self._path).free
        if needed > free:
            self._warn(
                f"The run needs {needed / 1e6:.1f} MB but the disk has {free / 1e6:.1f} MB free. "
                "It will stop when the disk is full."
            )
