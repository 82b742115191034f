"""An acquisition from top to bottom: check, calibrate, scan, save, and hand to the worker."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from csa_scope.hardware.rig import Rig
from csa_scope.sequencer.calibrating.calibrator import Calibrator
from csa_scope.sequencer.events import Listener, StepBegun
from csa_scope.sequencer.planning.plan import Plan
from csa_scope.sequencer.planning.schedule import Schedule, check_plan, make_schedule, reconstructs
from csa_scope.sequencer.planning.validity import needed_by
from csa_scope.sequencer.recording.reconstructor import Reconstructor
from csa_scope.sequencer.recording.resuming import as_set_up, continued, schedule_for_rest
from csa_scope.sequencer.recording.saver import saving
from csa_scope.sequencer.scanning.stacks import StackScanner
from csa_scope.sequencer.scanning.stage import coming_back
from csa_scope.storage.positions import Position
from csa_scope.storage.run.reader import Run
from csa_scope.storage.run.steps import StepsWriter, step_path


def check(rig: Rig, steps: Sequence[Plan], calibrator: Calibrator, here: Position) -> int:
    """Check all steps before anything moves, as far as that can be done. Returns their frames."""
    frames = 0
    with rig.doses.adding_up():
        for step in steps:
            _, route = check_plan(rig, step, calibrator.foresee(step), here)
            frames += route.stacks * step.frames_per_stack
    for step in steps:
        calibrator.foresee(step, refuse_chores=True)
    return frames


def prepare(rig: Rig, step: Plan, calibrator: Calibrator, here: Position) -> Schedule:
    """Set the rig up for a step, take the calibrations that it lacks, and find its powers."""
    calibrator.set_up(step)
    known = calibrator.ensure(needed_by(rig.config, step))
    return make_schedule(rig, step, known, here)


class Recorder:
    """Records steps into `path`: one as an ordinary run, or with `index` into a run of steps."""

    def __init__(
        self, rig: Rig, path: Path, emit: Listener, worker: Reconstructor, index: StepsWriter | None
    ) -> None:
        self._rig, self._path, self._emit, self._worker, self._index = (
            rig,
            path,
            emit,
            worker,
            index,
        )
        self.steps_begun = self._set_up_for = 0

    def record(
        self,
        steps: Sequence[Plan],
        calibrator: Calibrator,
        here: Position,
        earlier: Sequence[Run] = (),
    ) -> None:
        """Scan and save what the steps' `earlier` runs lack. They take turns by time point."""
        first, self.steps_begun = self.steps_begun, self.steps_begun + len(steps)
        timepoints = len(steps[0].times_s)
        moves = any(step.moves_stage for step in steps), any(step.moves_focus for step in steps)
        turns: dict[int, tuple[ExitStack, Callable[[int], None]]] = {}
        with coming_back(self._rig, *moves), ExitStack() as unfinished:
            for timepoint in range(timepoints):
                for number, step in enumerate(steps):
                    run = earlier[number] if number < len(earlier) else None
                    if run and self._index and run.status == "complete":
                        if not timepoint and reconstructs(run.info.rig, step):
                            self._worker.catch_up(run)
                        continue
                    if number not in turns:
                        own = unfinished.enter_context(ExitStack())
                        opening = self._opened(first + number, step, calibrator, here, run)
                        turns[number] = own, own.enter_context(opening)
                    turns[number][1](timepoint)
                    if timepoint == timepoints - 1:
                        turns[number][0].close()

    @contextmanager
    def _opened(
        self, number: int, step: Plan, calibrator: Calibrator, here: Position, earlier: Run | None
    ) -> Iterator[Callable[[int], None]]:
        """Open a step's run. Gives the function that records one of its time points."""
        rig, worker, emit = self._rig, self._worker, self._emit
        path = step_path(self._path, number) if self._index else self._path
        if earlier:
            schedule = schedule_for_rest(rig, earlier, calibrator)
        else:
            schedule = prepare(rig, step, calibrator, here)
        worker.warm_up(schedule.reconstruct)
        scanner = StackScanner(rig, schedule, emit)
        info = continued(earlier, schedule, scanner) if earlier else scanner.run_info(here)
        due = worker.expect(path, info, earlier) if schedule.reconstruct else {}
        each = schedule.route.stacks_per_timepoint
        self._set_up_for = number

        def record(timepoint: int) -> None:
            for stack in range(timepoint * each, (timepoint + 1) * each):
                if not earlier or stack >= earlier.stacks_done:
                    saver.wait_until(info.levels + 1)
                    if self._set_up_for != number:  # another step has had its turn
                        calibrator.set_up(as_set_up(step, info))
                        self._set_up_for = number
                    scanner.scan(stack, saver.save)
                if stack in due:
                    saver.then(worker.request, path, due[stack])

        if self._index:
            self._index.note(number)
        with saving(rig, schedule, path, info, earlier, emit, worker.warn) as saver:
            scanner.warn = saver.warn
            if self._index:
                self._index.note(number + 1)
                emit(StepBegun(number, step.name, path))
            yield record
