"""What the window has the worker process do. Nothing here may import Qt."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import csa_scope
from csa_scope import analysis
from csa_scope.arrays import Array
from csa_scope.gui.backend import comparing
from csa_scope.gui.backend.comparing import Comparison, Look

if TYPE_CHECKING:
    from csa_scope.reconstruction.result import Result

Listing = tuple[list[csa_scope.StackIndex], dict[csa_scope.StackIndex, bool], bool]
"""A step's stacks, their stored verdicts, and whether it has been stitched."""


@dataclass(frozen=True)
class Request:
    paths: tuple[Path, ...]
    imaging: csa_scope.Imaging | None = None
    """None for a run as it was recorded."""
    index: csa_scope.StackIndex | None = None
    """None for the first."""
    volume: bool | None = None
    strength: float = 1.0
    as_given: bool = False
    look: Look = field(default_factory=Look)

    @property
    def whole(self) -> "Request":
        """The same solve, without the choices that change only what is shown of it."""
        return replace(self, look=Look())

    @property
    def is_as_recorded(self) -> bool:
        """Whether it is solved as a run solves its own results."""
        return self.whole == Request(self.paths, index=self.index)

    @property
    def is_run(self) -> bool:
        return (self.paths[0] / "run.json").exists()

    def solve(self, method: csa_scope.Method | None = None, **options: Any) -> "Result":
        imaging = self.imaging or csa_scope.Imaging()
        if index := self.index:
            imaging = imaging.replace(channel=index.channel) if self.is_run else imaging
            options |= {key: getattr(index, key) for key in ("timepoint", "position", "plane")}
        method = method or csa_scope.Method(
            strength=self.strength, at_resolution=self.look.at_resolution
        )
        method = method.replace(as_given=self.as_given)
        return csa_scope.reconstruct(
            self.paths, imaging, volume=self.volume, method=method, **options
        )


@dataclass(frozen=True)
class Converging:
    iteration: int
    image: Array


def warm_up(send: object) -> None:
    """Loads the libraries before the first real job."""
    import zarr  # noqa: F401

    csa_scope.reconstruct  # noqa: B018


_latest: dict[Request, "Result"] = {}
"""Kept in the worker, so that another plane, level or projection needs no new solve."""


def compare(request: Request, keep: bool, send: Callable[[object], None]) -> None:
    """Send previews, the images, and then the summary with its evidence.

    With `keep`, the run gets the result too.
    """

    def preview(iteration: int, image: Array) -> None:
        send(Converging(iteration, image if image.ndim == 2 else image[len(image) // 2]))

    index, look = request.index or csa_scope.StackIndex(), request.look
    others = {n: replace(request, index=index._replace(channel=n)) for n in look.merged}
    wanted = {each.whole for each in (request, *others.values()) if request != request.whole}
    for stale in _latest.keys() - wanted:
        del _latest[stale]
    if look.mosaic or others or _is_overview(request):
        shown = _compared(request)
        look = replace(look, plane=shown.planes and shown.planes[0])  # each has its own sharpest
        channels = {
            n: shown if n == index.channel else _compared(replace(other, look=look))
            for n, other in others.items()
        }
        send(comparing.merged(channels, index.channel) if channels else shown)
        return
    result = _latest.get(request.whole) or request.whole.solve(evidence=False, preview=preview)
    run = csa_scope.open_run(request.paths[0]).steps[0] if keep else None
    if run:
        csa_scope.keep_result(run, result)
    if not look.at_resolution:
        send(comparing.of_result(result, look))
    _latest[request.whole] = result = result if result.evidence else result.with_evidence()
    send(_compared(request) if look.at_resolution else result.summary())
    if run:
        csa_scope.keep_result(run, result, report=True)


def _compared(request: Request) -> Comparison:
    if request.look.mosaic and request.index:
        return comparing.of_mosaic(csa_scope.Run(request.paths[0]), request.index, request.look)
    if request.index and _is_overview(request):
        return comparing.of_overview(csa_scope.Run(request.paths[0]), request.index)
    return comparing.of_result(_judged(request), request.look)


def _is_overview(request: Request) -> bool:
    """Whether it is a run's single level with no P_sat, which leaves nothing to solve with."""
    if not (request.is_run and request.index and request.imaging is None):
        return False
    info = csa_scope.Run(request.paths[0]).info
    return info.levels == 1 and not (info.harmonics or info.channels.get(request.index.channel))


def _judged(request: Request) -> "Result":
    """The result as it is shown, with its evidence."""
    result = _latest[request.whole] = _latest.get(request.whole) or request.whole.solve()
    return result.at_resolution(strict=False) if request.look.at_resolution else result


def list_run(path: Path, send: object) -> dict[Path, Listing]:
    """List each step of a run, by its folder."""
    return {
        step.path: (
            csa_scope.list_stacks(step),
            step.verdicts(),
            (step.path / "mosaic_raw.ome.tif").is_file(),
        )
        for step in csa_scope.open_run(path).steps
    }


def list_stacks(request: Request, send: object) -> tuple[list[csa_scope.StackIndex], int]:
    """The stacks, and which to show first: of a run's z-stack, the sharpest plane."""
    indices = csa_scope.list_stacks(request.paths, request.imaging, volume=request.volume)
    first = [i for i in indices if i._replace(plane=0) == indices[0]]
    if not (request.is_run and first[1:]):
        return indices, 0
    run = csa_scope.open_run(request.paths[0]).steps[0]
    figures = [analysis.focus_figure(run.stack(*i).sum(axis=0)) for i in first]  # type: ignore[arg-type]
    return indices, indices.index(first[int(np.argmax(figures))])


def write(
    request: Request, what: str, method: csa_scope.Method | None, path: Path, send: object
) -> list[str]:
    """Write one result or all of them by this method, or a run's raw frames.

    Returns the warnings, if the file is not smoothed to its own resolution as was asked.
    """
    if what == "raw":
        csa_scope.export(request.paths[0], path, overwrite=True)
        return []
    request, smooth = (
        replace(request, index=None) if what == "all" else request,
        request.look.at_resolution,
    )
    result = request.solve(method, out=path, evidence=smooth, overwrite=True)
    if smooth and method:
        return ["It is not smoothed. Only CSA is exported at its resolution."]
    return [text for text in result.warnings if smooth and "smoothed" in text]


def draw(
    request: Request, what: str, name: str, where: dict[str, Any], path: Path, send: object
) -> list[str]:
    """Write the figure or the report of the result on show, whose source has this name.

    `where` has their line, zoom and plane. Returns the warnings, as `write` does.
    """
    result = _judged(request)
    name = result.stack.name.replace(request.paths[0].name, name, 1)
    result = replace(result, stack=replace(result.stack, name=name))
    if what == "report":
        csa_scope.write_report(result, path, **where)
    else:
        csa_scope.figure(result, path, overwrite=True, **where)
    return [text for text in result.warnings if request.look.at_resolution and "smoothed" in text]


def call(work: Callable[[], object], send: object) -> object:
    """Do a job that sends nothing."""
    return work()
