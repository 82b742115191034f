"""One run, or one set of images, into one file."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from csa_scope.arrays import Array
from csa_scope.errors import CsaError, InputError, WorkerError
from csa_scope.jobs.output import all_series, in_file_order
from csa_scope.jobs.pools import Pool, check_pool, default_workers, open_pool
from csa_scope.reconstruction.inputs.imaging import Imaging
from csa_scope.reconstruction.inputs.sources import Input, Source, open_source, selected
from csa_scope.reconstruction.inputs.stack import Stack
from csa_scope.reconstruction.methods import Name
from csa_scope.reconstruction.methods.method import Method
from csa_scope.reconstruction.result import Result, solve_stack
from csa_scope.report.page import write_report
from csa_scope.storage.files import is_run, require_free
from csa_scope.storage.ome_tiff import Series, write_ome_tiff
from csa_scope.storage.positions import StackIndex

if TYPE_CHECKING:
    from csa_scope.storage.run.reader import Run

_WORTH_PROCESSES_PX = 1 << 20
"""Less than this is solved before other processes have started."""
_MOST_WARNINGS = 50


def reconstruct(
    source: Input,
    imaging: Imaging | None = None,
    *,
    out: str | Path | None = None,
    report: str | Path | None = None,
    timepoint: int | None = None,
    position: int | None = None,
    plane: int | None = None,
    volume: bool | None = None,
    method: Method | Name = "csa",
    evidence: bool = True,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
    preview: Callable[[int, Array], None] | None = None,
) -> Result:
    """Reconstruct a run, an image, or one image for each level.

    Every complete stack goes into `out`, and the first is returned and reported. If a later one
    fails, it is written as NaN, and `WorkerError` is raised once the others are done. With the
    method's `at_resolution`, all are smoothed to the first one's resolution.

    Args:
        source: A run or its folder, or images. Each step of a run becomes an image in `out`.
        imaging: How the images were taken. A run needs none.
        out: An OME-TIFF to write.
        report: An HTML report to write.
        timepoint: Only this time point, from 0. Likewise `position` and `plane`.
        volume: Solve each z-stack as one volume. By default as a run's plan says, or else not.
        method: A method's name, or a `Method` with options.
        evidence: Once `out` is written, measure the resolution and check the model.
        overwrite: Replace `out` and `report` if they exist. An input is never replaced.
        workers: Processes for the later stacks; by default one for each core, up to eight.
        scheduler: Instead, the address of a Dask scheduler.
        progress: Called with the number of stacks done, and their total.
        preview: Called with the iteration and an unscaled image, as the first stack converges.
    """
    method = method if isinstance(method, Method) else Method(name=method)
    check_pool(workers, scheduler)
    if method.at_resolution and not evidence:
        raise InputError("‹at_resolution› needs the measured resolution, so drop ‹evidence=False›.")
    wanted = {"timepoint": timepoint, "position": position, "plane": plane}
    parts, warnings, failures = list[tuple[Source, list[StackIndex], Result]](), [], list[str]()
    with ExitStack() as cleanup:
        steps = _steps_of(source)
        chosen: Sequence[Input] = steps[: None if out else 1]
        for given in chosen or [source]:
            opened = open_source(given, imaging or Imaging(), volume, cleanup)
            inputs = opened.files | {step.path.parent.parent for step in steps}
            _check_outputs([Path(path) for path in (out, report) if path], inputs, overwrite)
            indices = in_file_order(selected(opened, wanted))[: None if out else 1]
            first = solve_stack(opened.stack(indices[0]), method, None if parts else preview)
            parts.append((opened, indices, first))
            own = (*first.warnings, *(opened.warnings if timepoint is None else ()))
            warnings += [f"step {opened.name}: {text}" if steps else text for text in own]
            if first.smoothing and indices[1:]:
                warnings.append(
                    f"All {len(indices)} stacks are smoothed to the first one's resolution, "
                    f"{first.smoothing.width}. `batch` smooths each to its own."
                )
        total, done = sum(len(indices) for _, indices, _ in parts), itertools.count(len(parts))
        if out:
            if workers is None:
                later_px = sum(first.image.size * (len(indices) - 1) for _, indices, first in parts)
                workers = default_workers() * (later_px >= _WORTH_PROCESSES_PX)
            workers = min(workers, total - len(parts))
            pool = cleanup.enter_context(open_pool(workers * (workers > 1), scheduler))
            series, count = [], lambda: progress and progress(next(done), total)
            for opened, indices, first in parts:
                images = _images(opened, indices, first, pool, warnings, failures, count)
                summary = first.summary() | ({"warnings": [*warnings]} if first.smoothing else {})
                series.append(all_series(opened, indices, images, first.image.shape, summary))
            for step, own_series in zip(steps, series, strict=False):
                own_series[:] = [_named(image, step.name) for image in own_series]
            write_ome_tiff(Path(out), *itertools.chain(*series))
    if failures:
        raise WorkerError(
            f"{len(failures)} of {total} stacks failed, and are NaN in {out}. {failures[0]}"
        )
    result = replace(parts[0][2], warnings=tuple(warnings))
    if evidence and not result.evidence:
        result = result.with_evidence()
    if report:
        write_report(result, Path(report))
    if progress:
        progress(total, total)
    return result


def _steps_of(source: Input) -> list["Run"]:
    """List the steps that asked for results, or else all of them. Empty for any other input."""
    given = [*source] if isinstance(source, list | tuple) else [getattr(source, "path", source)]
    if len(given) != 1 or not isinstance(given[0], str | Path) or not is_run(Path(given[0])):
        return []
    from csa_scope.storage.run.steps import SteppedRun, open_run  # images need no rig's models

    run = open_run(given[0])
    steps = [step for step in run.steps if step.stacks_done] if isinstance(run, SteppedRun) else []
    return [step for step in steps if step.info.plan["reconstruct"]] or steps


def _named(image: Series, step: str) -> Series:
    place = image.metadata.get("Name", "")
    name = step if place in ("", step) else f"{step} {place}"
    return replace(image, metadata={**image.metadata, "Name": name})


def load(source: Source, index: StackIndex) -> Stack | CsaError:
    try:
        return source.stack(index)
    except CsaError as error:
        return error


def _images(
    source: Source,
    indices: list[StackIndex],
    first: Result,
    pool: Pool,
    warnings: list[str],
    failures: list[str],
    count: Callable[[], object],
) -> Iterator[Array]:
    yield first.image
    focus, corrected = first.solution.focus, {c.kind for c in first.corrections}

    def following(index: StackIndex) -> Stack | CsaError:
        """Later stacks are solved side by side, so they start from the first one's focus."""
        stack = load(source, index)
        if isinstance(stack, CsaError) or not focus or index.channel != indices[0].channel:
            return stack
        return replace(stack, earlier_focus=stack.earlier_focus or focus.values)

    work = ((index, following(index)) for index in indices[1:])
    method = first.method.replace(at_resolution=False)
    for index, outcome in pool.solve(work, method, False):
        label = index.label(source.varying)
        count()
        if isinstance(outcome, CsaError):
            failures.append(f"{label}: {outcome}")
            yield np.full(first.image.shape, np.nan, np.float32)
            continue
        texts = [c["text"] for c in outcome.summary["corrections"] if c["kind"] not in corrected]
        corrected.update(c["kind"] for c in outcome.summary["corrections"])
        new = [f"{label}: {t}" for t in (*outcome.summary["warnings"], *texts) if t not in warnings]
        if len(warnings) <= _MOST_WARNINGS < len(warnings) + len(new):
            warnings += [*new, "Later stacks' warnings are not listed. `batch` keeps each one's."]
        elif len(warnings) < _MOST_WARNINGS:
            warnings += new
        yield first.smoothing.apply(outcome.image) if first.smoothing else outcome.image


def _check_outputs(outputs: list[Path], inputs: set[Path], overwrite: bool) -> None:
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise InputError(f"{outputs[0]} is already an output. Choose another name for the report.")
    for path in outputs:
        require_free(path, overwrite, inputs)
