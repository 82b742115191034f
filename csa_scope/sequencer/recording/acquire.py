"""An acquisition from top to bottom: check, calibrate, scan, save, and hand to the worker."""

from contextlib import closing
from pathlib import Path

from csa_scope.hardware.rig import Rig
from csa_scope.sequencer.calibrating.calibrator import Calibrator
from csa_scope.sequencer.events import Listener
from csa_scope.sequencer.planning.plan import Plan
from csa_scope.sequencer.planning.schedule import Schedule, check_plan, make_schedule
from csa_scope.sequencer.planning.validity import needed_by
from csa_scope.sequencer.recording.reconstructor import Reconstructor
from csa_scope.sequencer.recording.resuming import continued
from csa_scope.sequencer.recording.saver import saving
from csa_scope.sequencer.scanning.stacks import StackScanner
from csa_scope.sequencer.scanning.stage import coming_back, locate
from csa_scope.storage.run.reader import Run


def prepare(rig: Rig, plan: Plan, calibrator: Calibrator) -> Schedule:
    """Check the plan, take the calibrations that it lacks, and turn its levels into powers."""
    here = locate(rig, plan.moves_stage, plan.moves_focus)
    check_plan(rig, plan, calibrator.valid, here)
    calibrator.set_gain(plan.gain_v)
    known = calibrator.ensure(needed_by(rig.config, plan))
    return make_schedule(rig, plan, known, here)


def record(
    rig: Rig,
    schedule: Schedule,
    path: Path,
    emit: Listener,
    reconstruct: bool,
    earlier: Run | None = None,
) -> None:
    """Scan and save every stack that `earlier` lacks, and wait for their reconstructions."""
    route, first = schedule.route, earlier.stacks_done if earlier else 0
    with closing(Reconstructor(path, emit, reconstruct and schedule.reconstruct)) as worker:
        with coming_back(rig, route.moves_stage, route.moves_focus):
            scanner = StackScanner(rig, schedule, emit)
            info = continued(earlier, schedule, scanner) if earlier else scanner.run_info()
            due = worker.expect(info, earlier) if schedule.reconstruct else {}
            with saving(rig, schedule, path, info, earlier, emit, worker.warn) as saver:
                scanner.warn = saver.warn
                for stack in range(route.stacks):
                    if stack >= first:
                        saver.wait_until(info.levels + 1)
                        scanner.scan(stack, saver.save)
                    if stack in due:
                        saver.then(worker.request, due[stack])
        worker.wait(rig.stop)
