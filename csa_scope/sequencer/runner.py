"""Recording a run: this owns its status, and leaves the hardware to the scanner."""

import shutil
from contextlib import ExitStack, closing
from pathlib import Path

from csa_scope.errors import Cancelled
from csa_scope.hardware.rig import Rig
from csa_scope.scan.pixels import Frame
from csa_scope.sequencer.events import FrameSaved, Listener, Notice
from csa_scope.sequencer.results import Results
from csa_scope.sequencer.saver import Saver
from csa_scope.sequencer.schedule import Schedule
from csa_scope.sequencer.stacks import StackScanner
from csa_scope.storage.run import FrameEntry
from csa_scope.storage.run_writer import RunWriter


def record(rig: Rig, schedule: Schedule, path: Path, emit: Listener, reconstruct: bool) -> None:
    """Scan and save every stack, and wait for their reconstructions."""
    with ExitStack() as cleanup:
        results = None
        if reconstruct and schedule.reconstruct:
            results = cleanup.enter_context(closing(Results(path, schedule.plan.timepoints, emit)))
        _Recording(rig, schedule, path, emit, results).run()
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
        self._levels = schedule.plan.frames_per_stack
        self._warnings: list[str] = []

    def run(self) -> None:
        for warning in self._schedule.warnings:
            self._warn(warning)
        scanner = StackScanner(self._rig, self._schedule, self._emit)
        writer = RunWriter(self._path, scanner.run_info())
        try:
            self._warn_if_disk_is_short()
            with closing(Saver(writer, self._rig.stop, self._saved)) as self._saver:
                for timepoint in range(self._schedule.plan.timepoints):
                    self._saver.wait_until(self._levels)
                    scanner.scan(timepoint, self._take)
        except BaseException as error:
            on_request = isinstance(error, Cancelled | KeyboardInterrupt | SystemExit)
            message = str(error) or type(error).__name__
            writer.finish("cancelled" if on_request else "failed", message, tuple(self._warnings))
            raise
        writer.finish("complete", warnings=tuple(self._warnings))

    def _take(self, frame: Frame, entry: FrameEntry) -> None:
        self._saver.put(frame, entry)
        warning = "Some pixels are clipped at the end of the digitiser's range. Lower the PMT gain."
        if entry.clipped_px and warning not in self._warnings:
            self._warn(warning)

    def _saved(self, index: int) -> None:
        timepoint, level = divmod(index, self._levels)
        self._emit(FrameSaved(timepoint, level))
        if self._results and level == self._levels - 1:
            self._results.request(timepoint)

    def _warn(self, warning: str) -> None:
        self._warnings.append(warning)
        if self._results:
            self._results.tell(warning)
        else:
            self._emit(Notice(warning))

    def _warn_if_disk_is_short(self) -> None:
        needed, free = self._schedule.data_bytes, shutil.disk_usage(self._path).free
        if needed > free:
            self._warn(
                f"The run needs {needed / 1e6:.1f} MB but the disk has {free / 1e6:.1f} MB free. "
                "It will stop when the disk is full."
            )
