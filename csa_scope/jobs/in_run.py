"""Results that belong in a run, and the worker's jobs during an acquisition."""

import json
import pickle
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.jobs.output import About, save_one
from csa_scope.reconstruction.inputs.imaging import Imaging
from csa_scope.reconstruction.inputs.run_stacks import RunSource, recorded_stack
from csa_scope.reconstruction.inputs.stack import Stack
from csa_scope.reconstruction.methods.joint import Deconvolution
from csa_scope.reconstruction.result import Result, solve_stack
from csa_scope.report.page import write_report
from csa_scope.scan.pixels import Frame
from csa_scope.storage.files import replacing, write_text
from csa_scope.storage.positions import StackIndex
from csa_scope.storage.run.info import FrameEntry, RunInfo
from csa_scope.storage.run.reader import CONTROL, REPORT, Run
from csa_scope.storage.run.results import is_made_from, make_room

_MOST_UNASSESSED = 32
"""The solver waits for the evidence rather than fill the temporary folder."""


def keep_result(run: Run, result: Result, *, report: bool = False) -> None:
    """Put a result into its run, as `acquire` does.

    Files that exist stay as they are, unless they are damaged or were made from other frames.

    Args:
        run: The run that the stack came from.
        result: What `reconstruct` returned for it.
        report: Also write the evidence, and for the first stack the report and the control.
    """
    index, info = result.stack.index, run.info
    if not is_made_from(run, index, result.summary()):
        raise InputError(f"That result was made from other frames than {run.path} has.")
    make_room(run, index)
    about = About.of(RunSource(run, Imaging(), False), index)
    if not (path := run.result_path(index)).exists():
        save_one(path, result.image, result.summary(), about)
    if report and path == run.result_path() and not (run.path / REPORT).exists():
        write_report(result, run.path / REPORT)
        if result.has_control:
            summary = {"method": "deconv", "pixel_nm": info.pixel_nm}
            save_one(run.path / CONTROL, result.control(), summary, about)
    if report and not run.evidence_path(index).exists():
        write_text(run.evidence_path(index), json.dumps(result.summary(), indent=1) + "\n")


def solve_into_run(
    path: Path, index: StackIndex, solution: Path, send: Callable[[int, Array], None]
) -> Path:
    """Solve one stack, and write its image into the run. The file `solution` gets all the rest."""
    while len(list(solution.parent.iterdir())) >= _MOST_UNASSESSED:
        time.sleep(0.05)
    run = Run(path)
    result = solve_stack(RunSource(run, Imaging(), None).stack(index), progress=send)
    keep_result(run, result)
    with replacing(solution) as partial, partial.open("wb") as file:
        pickle.dump(result, file, pickle.HIGHEST_PROTOCOL)
    return run.result_path(index)


def assess_into_run(path: Path, solution: Path, send: object) -> tuple[str, ...]:
    """Write the evidence for that solution into the run, and for the first stack the report."""
    with solution.open("rb") as file:
        run, result = Run(path), pickle.load(file).with_evidence()
    keep_result(run, result, report=True)
    return (*result.warnings, *(f"Corrected. {c.text}" for c in result.corrections))


def solve_frames(
    run_json: str,
    taken: Sequence[tuple[Frame, FrameEntry]],
    start: Deconvolution | None,
    send: object,
) -> Deconvolution:
    """Solve a stack of live CSA, which is not on disk."""
    stack = stack_in_memory(RunInfo.model_validate_json(run_json), taken)
    return solve_stack(stack, start=start).solution


def stack_in_memory(info: RunInfo, taken: Sequence[tuple[Frame, FrameEntry]]) -> Stack:
    """Make a stack of the plan's first channel from frames that were just scanned."""
    channel = next(iter(info.channels))
    return recorded_stack(
        "the live stack",
        StackIndex(channel=channel),
        info,
        info.light(
            np.array([frame.values[channel - 1] for frame, _ in taken]), channel, taken[0][1]
        ),
        np.array([frame.clipped[channel - 1] for frame, _ in taken]),
        np.array([entry.power_mw for _, entry in taken]),
        Imaging(),
    )


def warm_up(send: object) -> None:
    """Load the libraries in the worker, while the first stack is scanned."""
    import zarr  # noqa: F401
