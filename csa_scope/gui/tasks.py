"""What the window has the worker process do. Nothing here may import Qt."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import csa_scope
from csa_scope import analysis
from csa_scope.arrays import Array

if TYPE_CHECKING:
    from csa_scope.hardware.rig_file import RigConfig
    from csa_scope.reconstruction.result import Result
    from csa_scope.sequencer.advice import Advice

PANELS = ("raw", "deconv", "dsax", "csa")


@dataclass(frozen=True)
class Request:
    paths: tuple[Path, ...]
    imaging: csa_scope.Imaging | None = None
    """None for a run."""
    timepoint: int | None = None
    strength: float = 1.0

    def solve(self, **options: Any) -> "Result":
        method = csa_scope.Method(strength=self.strength)
        return csa_scope.reconstruct(
            self.paths, self.imaging, timepoint=self.timepoint, method=method, **options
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


@dataclass(frozen=True)
class Findings:
    name: str
    """What the result may be called."""
    summary: dict[str, Any]
    checked: bool = False
    """Whether the summary has the evidence yet."""
    doubted: bool = False


@dataclass(frozen=True)
class Comparison:
    panels: dict[str, Panel]
    pixel_nm: float | None
    line: tuple[tuple[float, float], tuple[float, float]]
    """A first choice for the profile."""
    findings: Findings


def warm_up(send: object) -> None:
    """Loads the libraries before the first real job."""
    import zarr  # noqa: F401

    csa_scope.reconstruct  # noqa: B018


def compare(request: Request, keep: bool, send: Callable[[object], None]) -> None:
    """Sends previews, the images, and then their evidence. With `keep`, the run gets them too."""
    result = request.solve(evidence=False, preview=lambda *state: send(Converging(*state)))
    run = csa_scope.open_run(request.paths[0]) if keep else None
    if run:
        csa_scope.keep_result(run, request.timepoint or 0, result)
    reach_px = 4 * (result.solution.resolution_px or 6)
    line = analysis.line_across_structure(result.image, max(reach_px, 16))
    findings = Findings(_name(result), result.summary())
    send(Comparison(_panels(result), result.stack.pixel_nm, line, findings))
    result = result.with_evidence()
    doubted = bool(result.evidence and result.evidence.problems)
    send(Findings(_name(result), result.summary(), True, doubted))
    if run:
        csa_scope.keep_result(run, request.timepoint or 0, result, report=True)


def write(request: Request, what: str, path: Path, send: object) -> Path:
    """The result, its report, or a run's raw frames."""
    if what == "raw":
        csa_scope.export(request.paths[0], path, overwrite=True)
    elif what == "report":
        request.solve(report=path, overwrite=True)
    else:
        request.solve(out=path, evidence=False, overwrite=True)
    return path


def describe(path: Path, send: object) -> dict[str, Any]:
    return csa_scope.describe(path)


def advise(
    config: "RigConfig", budget: csa_scope.Budget, folder: Path | None, send: object
) -> "Advice":
    return csa_scope.advise(config, budget, calibrations=folder)


def _name(result: "Result") -> str:
    return "CSA" if result.is_csa and not result.stack.is_sax else "Joint deconvolution"


def _panels(result: "Result") -> dict[str, Panel]:
    (index, raw), saturation = result.raw_frame(), result.stack.saturation
    level, order = f"frame {index + 1}", 3
    if saturation and not result.stack.is_sax:
        level = f"α = {saturation.alphas[index]:.2g}"
        order = min(max(len(set(saturation.alphas.tolist())), 2), 3)
    single = csa_scope.Method(name="deconv", frame=index + 1, strength=result.method.strength)
    panels = {
        "raw": _panel(f"Raw, {level}", raw),
        "deconv": _panel("That frame deconvolved", result.image_by(single)),
        "csa": _panel(_name(result), result.image),
    }
    name, title = ("sax", "SAX") if result.stack.is_sax else ("dsax", "dSAX")
    try:
        method = csa_scope.Method.parse({"name": name, "order": order}, title)
        panels["dsax"] = _panel(f"{title}, order {order}", result.image_by(method))
    except csa_scope.InputError:
        panels["dsax"] = Panel(title, None, why_empty="dSAX needs at least two saturation levels.")
    return panels


def _panel(title: str, image: Array) -> Panel:
    return Panel(title, image, analysis.radial_spectrum(image) if image.mean() else None)
