"""Whole runs, from each source of steps: a plan, a script, or a run that ended early."""

import math
from collections.abc import Callable, Generator, Iterable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from pathlib import Path

from csa_scope.errors import CsaError, InputError
from csa_scope.hardware.rig import Rig
from csa_scope.sequencer.calibrating.calibrator import Calibrator
from csa_scope.sequencer.events import Listener, Notice
from csa_scope.sequencer.planning.plan import Plan
from csa_scope.sequencer.planning.steps import placed_steps
from csa_scope.sequencer.recording.acquire import Recorder, check
from csa_scope.sequencer.recording.reconstructor import Reconstructor
from csa_scope.sequencer.recording.resuming import require_resumable
from csa_scope.sequencer.scanning.stage import locate
from csa_scope.storage.positions import Position
from csa_scope.storage.run.reader import Run
from csa_scope.storage.run.steps import SteppedRun, StepsWriter, step_path

_SAME_PLACE_UM = 2.0


@dataclass(frozen=True)
class Runs:
    """Records a run within one operation. The caller then waits for the `worker`."""

    rig: Rig
    emit: Listener
    worker: Reconstructor
    calibrator: Callable[[], Calibrator]

    def from_plan(self, plan: Plan, path: Path) -> None:
        here, calibrator = locate(self.rig, True, True), self.calibrator()
        steps = placed_steps(self.rig.config, plan, here)
        frames = check(self.rig, steps, calibrator, here)
        if not plan.regions:
            return self._recorder(path).record(steps, calibrator, here)
        planned = plan.model_dump(mode="json")
        index = StepsWriter(path, start=here, plan=planned, frames_planned=frames)
        with index.recording():
            return self._recorder(path, index).record(steps, calibrator, here)

    def from_script(
        self, script: Iterable[Plan], path: Path, lent: Callable[[], AbstractContextManager[None]]
    ) -> None:
        """Record step after step. Between them the rig is `lent` to the script."""
        source, done = iter(script), None
        index = StepsWriter(path, start=locate(self.rig, True, True))
        recorder = self._recorder(path, index)
        with index.recording():
            try:
                while True:
                    with lent():
                        try:
                            plan = (
                                source.send(done) if isinstance(source, Generator) else next(source)
                            )
                        except StopIteration:
                            break
                    if not isinstance(plan, Plan):
                        raise InputError(f"A step must be a Plan, not {plan!r:.60}.")
                    here, calibrator = locate(self.rig, True, True), self.calibrator()
                    steps = placed_steps(self.rig.config, plan, here)
                    check(self.rig, steps, calibrator, here)
                    recorder.record(steps, calibrator, here)
                    done = Run(step_path(path, recorder.steps_begun - 1))
            except BaseException:
                if isinstance(source, Generator) and not self.rig.guard.doubt:
                    with suppress(CsaError), lent():  # the first error is the one to raise
                        source.close()
                raise
            if not done:
                raise InputError("The script gave no step, so nothing is recorded.")

    def resume(self, run: Run | SteppedRun) -> None:
        require_resumable(self.rig.config, run)
        plan, calibrator = Plan.parse(run.info.plan, f"The plan of {run.path}"), self.calibrator()
        if isinstance(run, Run):
            if moved := self._stage_has_moved(run.info.start, [plan]):
                self.emit(Notice(f"{moved} The remaining stacks are scanned where it is now."))
            return self._recorder(run.path).record([plan], calibrator, Position(), [run])
        steps = placed_steps(self.rig.config, plan, run.info.start)
        if moved := self._stage_has_moved(run.info.start, steps):
            raise InputError(f"{moved} Move it back, so that the regions are in their places.")
        check(self.rig, steps[len(run.steps) :], calibrator, run.info.start)
        index = StepsWriter(run.path, run.info)
        with index.recording():
            index.note(len(run.steps))
            return self._recorder(run.path, index).record(
                steps, calibrator, run.info.start, run.steps
            )

    def _stage_has_moved(self, start: Position | None, steps: list[Plan]) -> str | None:
        """Say so, if steps that do not move the stage would no longer find it where it was."""
        if not start or start.x_um is None or start.y_um is None or steps[0].moves_stage:
            return None
        locate(self.rig, True, False)
        if math.dist(self.rig.monitor.stage_um, (start.x_um, start.y_um)) <= _SAME_PLACE_UM:
            return None
        return (
            f"The stage is no longer at {start.x_um:.1f}, {start.y_um:.1f} µm, where the run began."
        )

    def _recorder(self, path: Path, index: StepsWriter | None = None) -> Recorder:
        return Recorder(self.rig, path, self.emit, self.worker, index)
