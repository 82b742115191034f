"""Results that belong in a run, and the worker's jobs during an acquisition."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from csa_scope.arrays import Array
from csa_scope.jobs.output import save_one
from csa_scope.reconstruction.inputs.imaging import Imaging
from csa_scope.reconstruction.inputs.run_stacks import RunSource, recorded_stack
from csa_scope.reconstruction.methods.joint import Deconvolution
from csa_scope.reconstruction.result import Result, solve_stack
from csa_scope.report.page import write_report
from csa_scope.scan.pixels import Frame
from csa_scope.storage.files import write_text
from csa_scope.storage.positions import StackIndex
from csa_scope.storage.run.info import FrameEntry, RunInfo
from csa_scope.storage.run.reader import Run


def keep_result(run: Run, result: Result, *, report: bool = False) -> None:
    """Put a result into its run as `acquire` does. Files that are already there stay as they are.

    That is the image, and with `report` also the evidence and the first stack's report.
    """
    index, info = result.stack.index, run.info
    if not (path := run.result_path(index)).exists():
        save_one(
            path, result.image, result.summary(), info.z_step_nm, info.positions[index.position]
        )
    if report and path == run.result_path() and not (run.path / "report.html").exists():
        write_report(result, run.path / "report.html")
    if report and not run.evidence_path(index).exists():
        write_text(run.evidence_path(index), json.dumps(result.summary(), indent=1) + "\n")


def solve_into_run(path: Path, index: StackIndex, send: Callable[[int, Array], None]) -> Path:
    """The worker's job: one result, written into the run."""
    run = Run(path)
    keep_result(run, solve_stack(RunSource(run, Imaging(), None).stack(index), progress=send))
    return run.result_path(index)


def assess_into_run(path: Path, index: StackIndex, send: object) -> tuple[str, ...]:
    """The job that follows it: the evidence, and for the first stack the report."""
    run = Run(path)
    result = solve_stack(RunSource(run, Imaging(), None).stack(index)).with_evidence()
    keep_result(run, result, report=True)
    return (*result.warnings, *(f"Corrected. {c.text}" for c in result.corrections))


def solve_frames(
    run_json: str,
    taken: Sequence[tuple[Frame, FrameEntry]],
    start: Deconvolution | None,
    send: object,
) -> Deconvolution:
    """The job of live CSA: a stack that is not on disk."""
    info = RunInfo.model_validate_json(run_json)
    channel = next(iter(info.channels))
    stack = recorded_stack(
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
    return solve_stack(stack, start=start).solution


def warm_up(send: object) -> None:
    """A first job for the worker, which loads the libraries while the first stack is scanned."""
    import zarr  # noqa: F401
