"""Reconstruction from files to files: what `reconstruct` and the worker do."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.reconstruction.deconvolve import Deconvolution
from csa_scope.reconstruction.imaging import Imaging
from csa_scope.reconstruction.methods import Method, Name
from csa_scope.reconstruction.result import Result, solve_stack
from csa_scope.reconstruction.stack import recorded_stack, stack_from_images, stack_from_run
from csa_scope.report.page import write_report
from csa_scope.scan.pixels import Frame
from csa_scope.storage.files import require_free, write_text
from csa_scope.storage.ome_tiff import Series, write_ome_tiff
from csa_scope.storage.run import FrameEntry, Run, RunInfo

Source = Run | str | Path | Sequence[str | Path]


def reconstruct(
    source: Source,
    imaging: Imaging | None = None,
    *,
    out: str | Path | None = None,
    report: str | Path | None = None,
    timepoint: int | None = None,
    method: Method | Name = "csa",
    evidence: bool = True,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
    preview: Callable[[int, Array], None] | None = None,
) -> Result:
    """Reconstruct a run, a stack, or one image file for each level.

    Args:
        source: A run or its folder, or image files.
        imaging: How the images were taken. A run needs none.
        out: An OME-TIFF to write.
        report: An HTML report to write.
        timepoint: One time point of a run. By default all complete ones go into `out`, and the
            first is returned and reported.
        method: A method's name, or a `Method` with options.
        evidence: Once `out` is written, measure the resolution and check the model.
        overwrite: Replace `out` and `report` if they exist. An input is never replaced.
        progress: Called with the number of stacks done, and their total.
        preview: Called with the iteration and an unscaled image, as the first stack converges.
    """
    imaging = imaging or Imaging()
    method = method if isinstance(method, Method) else Method(name=method)
    opened = _open(source)
    inputs = [*([] if isinstance(opened, Run) else opened), imaging.psf, imaging.psfs]
    _check_outputs([Path(p) for p in (out, report) if p], [p for p in inputs if p], overwrite)
    if isinstance(opened, Run):
        times = range(opened.timepoints_done if out and timepoint is None else 1)
        stacks = (stack_from_run(opened, t + (timepoint or 0), imaging) for t in times or [0])
    elif timepoint is not None:
        raise InputError("--timepoint is for runs, and the input is an image.")
    else:
        times, stacks = range(1), (stack_from_images(opened, imaging) for _ in range(1))
    first = solve_stack(next(stacks), method, preview)
    warnings = list(first.warnings)
    as_expected = ("complete",) if timepoint is None else ("complete", "running")
    if isinstance(opened, Run) and opened.status not in as_expected:
        warnings.append(
            f"The run is {opened.status}, with {opened.timepoints_done} of "
            f"{opened.info.timepoints_planned} stacks complete."
        )

    def images() -> Iterator[Array]:
        yield first.image
        for done, stack in enumerate(stacks, start=1):
            if progress:
                progress(done, len(times))
            later = solve_stack(stack, first.method)
            warnings.extend(f"{stack.name}: {w}" for w in later.warnings if w not in warnings)
            yield later.image

    if out:
        _save(Path(out), first, images(), len(times))
    result = replace(first, warnings=tuple(warnings))
    if evidence:
        result = result.with_evidence()
    if report:
        write_report(result, Path(report))
    if progress:
        progress(len(times), len(times))
    return result


def keep_result(run: Run, timepoint: int, result: Result, *, report: bool = False) -> None:
    """Put a result into its run as `acquire` does. Files that are already there stay as they are.

    That is the image, and with `report` also the evidence and the first time point's report.
    """
    if not run.result_path(timepoint).exists():
        _save(run.result_path(timepoint), result, iter([result.image]), 1)
    if report and not run.evidence_path(timepoint).exists():
        write_text(run.evidence_path(timepoint), json.dumps(result.summary(), indent=1) + "\n")
    if report and timepoint == 0 and not (run.path / "report.html").exists():
        write_report(result, run.path / "report.html")


def reconstruct_timepoint(path: Path, timepoint: int, send: Callable[[int, Array], None]) -> Path:
    """The worker's job: one result, written into the run."""
    run = Run(path)
    result = solve_stack(stack_from_run(run, timepoint, Imaging()), progress=send)
    keep_result(run, timepoint, result)
    return run.result_path(timepoint)


def assess_timepoint(path: Path, timepoint: int, send: object) -> tuple[str, ...]:
    """The job that follows it: the evidence, and for the first time point the report."""
    run = Run(path)
    result = solve_stack(stack_from_run(run, timepoint, Imaging())).with_evidence()
    keep_result(run, timepoint, result, report=True)
    return result.warnings


def solve_frames(
    run_json: str,
    taken: Sequence[tuple[Frame, FrameEntry]],
    start: Deconvolution | None,
    send: object,
) -> Deconvolution:
    """The job of live CSA: a stack that is not on disk."""
    info = RunInfo.model_validate_json(run_json)
    stack = recorded_stack(
        "the live stack",
        info,
        info.light(np.array([frame.values[0] for frame, _ in taken]), 0),
        np.array([frame.clipped[0] for frame, _ in taken]),
        np.array([entry.power_mw for _, entry in taken]),
        Imaging(),
    )
    return solve_stack(stack, start=start).solution


def warm_up(send: object) -> None:
    """A first job for the worker, which loads the libraries while the first stack is scanned."""
    import zarr  # noqa: F401


def _open(source: Source) -> Run | list[Path]:
    if isinstance(source, Run):
        return source
    paths = [Path(source)] if isinstance(source, str | Path) else [Path(p) for p in source]
    if not paths:
        raise InputError("Give a run or at least one image file.")
    if any(path.is_dir() for path in paths):
        if len(paths) > 1:
            raise InputError("Give one run at a time, or image files only.")
        return Run(paths[0])
    return paths


def _check_outputs(outputs: list[Path], inputs: list[Path], overwrite: bool) -> None:
    taken = {path.resolve() for path in inputs}
    for path in outputs:
        if path.resolve() in taken:
            raise InputError(f"{path} is already an input or an output. Choose another name.")
        require_free(path, overwrite)
        taken.add(path.resolve())


def _save(path: Path, first: Result, images: Iterator[Array], count: int) -> None:
    sizes = dict(zip("YX", first.image.shape, strict=True))
    if count > 1:
        sizes = {"T": count, **sizes}
    write_ome_tiff(path, Series(images, sizes, first.stack.pixel_nm, first.summary()))
