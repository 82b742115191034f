"""What the window has the worker process do. Nothing here may import Qt."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import csa_scope
from csa_scope import analysis
from csa_scope.arrays import Array

if TYPE_CHECKING:
    from csa_scope.reconstruction.result import Result

PANELS = ("raw", "deconv", "dsax", "csa")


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
    plane: int | None = None
    """Of a volume, the one to show; by default the sharpest."""
    level: int | None = None
    """The raw level to show; by default the lowest that is clear."""
    projection: int | None = None
    """Show a volume's maximum along this axis of z, y and x, in place of a plane."""
    z_step_nm: float | None = None
    at_resolution: bool = False
    """Show and export the image smoothed to its quoted resolution."""

    @property
    def whole(self) -> "Request":
        """The same solve, without the choices that change only what is shown of it."""
        return replace(
            self, plane=None, level=None, projection=None, z_step_nm=None, at_resolution=False
        )

    @property
    def is_run(self) -> bool:
        return (self.paths[0] / "run.json").exists()

    def solve(self, method: csa_scope.Method | None = None, **options: Any) -> "Result":
        imaging = self.imaging or csa_scope.Imaging()
        if index := self.index:
            imaging = imaging.replace(channel=index.channel) if self.is_run else imaging
            options |= {key: getattr(index, key) for key in ("timepoint", "position", "plane")}
        method = method or csa_scope.Method(
            strength=self.strength, at_resolution=self.at_resolution
        )
        method = method.replace(as_given=self.as_given)
        return csa_scope.reconstruct(
            self.paths, imaging, volume=self.volume, method=method, **options
        )


@dataclass(frozen=True)
class Converging:
    iteration: int
    image: Array


@dataclass(frozen=True)
class Panel:
    title: str
    image: Array | None
    spectrum: tuple[Array, Array] | None = None
    why_empty: str = ""
    method: csa_scope.Method | None = None
    """What made the image, if it is neither the raw nor the CSA one."""


@dataclass(frozen=True)
class Findings:
    name: str
    """What the result may be called."""
    summary: dict[str, Any]
    checked: bool = False
    """Whether the summary has the evidence yet."""


@dataclass(frozen=True)
class Comparison:
    panels: dict[str, Panel]
    pixel_nm: float | None
    line: tuple[tuple[float, float], tuple[float, float]]
    """A first choice for the profile."""
    findings: Findings
    planes: tuple[int, int] | None
    """Of a volume: the plane shown, and how many there are."""
    levels: tuple[str, ...]
    """The name of each raw level."""
    psfs: tuple[Array, Array] | None = None
    """The given and the fitted PSF, if the stack rejected the first."""


def warm_up(send: object) -> None:
    """Loads the libraries before the first real job."""
    import zarr  # noqa: F401

    csa_scope.reconstruct  # noqa: B018


_latest: dict[Request, "Result"] = {}
"""Kept in the worker, so that another plane, level or projection needs no new solve."""


def compare(request: Request, keep: bool, send: Callable[[object], None]) -> None:
    """Sends previews, the images, and then their evidence. With `keep`, the run gets them too."""

    def preview(iteration: int, image: Array) -> None:
        send(Converging(iteration, image if image.ndim == 2 else image[len(image) // 2]))

    result = _latest.get(request.whole) if request != request.whole else None
    _latest.clear()
    result = result or request.whole.solve(evidence=request.at_resolution, preview=preview)
    run = csa_scope.open_run(request.paths[0]).steps[0] if keep else None
    if run:
        csa_scope.keep_result(run, result)
    planes = None
    if result.stack.is_volume:
        shown = _sharpest(result.image) if request.plane is None else request.plane
        planes = shown, len(result.image)
    unsmoothed = result
    if request.at_resolution:
        result = result.at_resolution(strict=False)
    flat = result.plane(planes[0] if planes else None)
    panels = _panels(flat, request.level)
    if planes and request.projection is not None:
        panels = _projections(result, request)
    reach_px = 4 * (result.solution.resolution_px or 6)
    line = analysis.line_across_structure(np.asarray(panels["csa"].image), max(reach_px, 16))
    findings = Findings(_name(result), result.summary(), result.evidence is not None)
    pixel_nm, levels = result.stack.pixel_nm, _level_names(result)
    send(Comparison(panels, pixel_nm, line, findings, planes, levels, _psfs(result)))
    if not result.evidence:
        result = unsmoothed = result.with_evidence()
    send(Findings(_name(result), result.summary(), True))
    _latest[request.whole] = unsmoothed
    if run:
        csa_scope.keep_result(run, unsmoothed, report=True)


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
    """Write one result or all of them by this method, a report, or a run's raw frames.

    Returns the warnings, if the file is not smoothed to its own resolution as was asked.
    """
    if what == "raw":
        csa_scope.export(request.paths[0], path, overwrite=True)
        return []
    if what == "report":
        result = request.solve(report=path, overwrite=True)
    else:
        request = replace(request, index=None) if what == "all" else request
        result = request.solve(method, out=path, evidence=request.at_resolution, overwrite=True)
    return [text for text in result.warnings if request.at_resolution and "smoothed" in text]


def call(work: Callable[[], object], send: object) -> object:
    """Do a job that sends nothing."""
    return work()


def _name(result: "Result") -> str:
    return result.name + ", as a volume" * result.stack.is_volume + _smoothed(result)


def _smoothed(result: "Result") -> str:
    return f", smoothed to {result.smoothing.width}" if result.smoothing else ""


def _psfs(result: "Result") -> tuple[Array, Array] | None:
    if not (psfs := result.given_and_fitted_psf):
        return None
    given, fitted = psfs
    radius = min(int(np.sqrt(4 * fitted.sum())) + 2, (min(given.shape) - 1) // 2)
    return analysis.central_part(given, radius), analysis.central_part(fitted, radius)


def _sharpest(volume: Array) -> int:
    """The planes at either end also hold the light from beyond them, so they are passed over."""
    return 1 + int(np.argmax([analysis.focus_figure(plane) for plane in volume[1:-1]]))


def _level_names(result: "Result") -> tuple[str, ...]:
    if (saturation := result.corrected.saturation) and not result.stack.is_sax:
        return tuple(f"α = {alpha:.2g}" for alpha in saturation.alphas)
    return tuple(f"frame {n + 1}" for n in range(len(result.stack.frames)))


def _raw(result: "Result", level: int | None) -> tuple[int, Array]:
    if level is None or level >= len(result.stack.frames):
        return result.raw_frame()
    return level, result.stack.frames[level] - np.float32(result.solution.noise.offset)


def _projections(result: "Result", request: Request) -> dict[str, Panel]:
    """Side views are stretched along z, so that their pixels are square."""
    index, raw = _raw(result, request.level)
    stretch = (request.z_step_nm or 0) / (result.stack.pixel_nm or np.inf) or 1
    how = f"maximum along {'zyx'[request.projection or 0]}"
    panels = dict.fromkeys(PANELS, Panel("", None, why_empty="This method has no volume."))
    titles = {"raw": f"Raw, {_level_names(result)[index]}", "csa": result.name + _smoothed(result)}
    for key, volume in (("raw", raw), ("csa", result.image)):
        image = volume.max(axis=request.projection)
        if request.projection:
            image = image[(np.arange(0.5, stretch * len(image)) / stretch).astype(int)]
        panels[key] = _panel(f"{titles[key]}, {how}", image)
    return panels


def _panels(result: "Result", wanted: int | None) -> dict[str, Panel]:
    (index, raw), saturation = _raw(result, wanted), result.corrected.saturation
    level, order = _level_names(result)[index], 3
    if saturation and not result.stack.is_sax:
        order = min(max(len(set(saturation.alphas.tolist())), 2), 3)
    single = csa_scope.Method(name="deconv", frame=index + 1, strength=result.method.strength)
    panels = {
        "raw": _panel(f"Raw, {level}", raw),
        "deconv": _panel("That frame deconvolved", result.image_by(single), single),
        "csa": _panel(_name(result), result.image),
    }
    name, title = ("sax", "SAX") if result.stack.is_sax else ("dsax", "dSAX")
    try:
        method = csa_scope.Method.parse({"name": name, "order": order}, title)
        panels["dsax"] = _panel(f"{title}, order {order}", result.image_by(method), method)
    except csa_scope.InputError:
        panels["dsax"] = Panel(title, None, why_empty="dSAX needs at least two saturation levels.")
    return panels


def _panel(title: str, image: Array, method: csa_scope.Method | None = None) -> Panel:
    spectrum = analysis.radial_spectrum(image) if image.mean() else None
    return Panel(title, image, spectrum, method=method)
