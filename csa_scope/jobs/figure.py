"""From a run or a result to the paper's figure, with its profile as a table."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from csa_scope.arrays import Array
from csa_scope.errors import InputError, listed
from csa_scope.reconstruction.inputs.imaging import Imaging
from csa_scope.reconstruction.inputs.run_stacks import RunSource
from csa_scope.reconstruction.inputs.sources import selected
from csa_scope.reconstruction.methods.method import Method
from csa_scope.reconstruction.result import Result, solve_stack
from csa_scope.report.panels import Line, Panels
from csa_scope.storage.external.images import read_image
from csa_scope.storage.files import replacing, require_free
from csa_scope.storage.run.reader import Run
from csa_scope.storage.run.results import own_parameters, unfinished_files
from csa_scope.storage.run.steps import SteppedRun, open_run
from csa_scope.wording import resolutions


@dataclass(frozen=True)
class SavedFigure:
    """The two files that `figure` wrote, and what they show."""

    figure: Path
    profile: Path
    line: Line
    zoom: Line
    summary: dict[str, Any]
    """Of the result shown, with its verdict and its resolution."""


def figure(
    source: Result | Run | SteppedRun | str | Path,
    out: str | Path,
    *,
    line: Line | None = None,
    zoom: Line | None = None,
    step: int | None = None,
    timepoint: int | None = None,
    position: int | None = None,
    plane: int | None = None,
    channel: int | str | None = None,
    overwrite: bool = False,
) -> SavedFigure:
    """Draw raw, the control, dSAX and CSA side by side, with a zoom, profiles and the verdict.

    Args:
        source: A run or its folder, whose stored result is shown. Or a `Result`.
        out: An SVG, PDF or PNG file. The profiles go beside it, with the suffix `.csv`.
        line: Its two ends, as (y, x) in pixels. By default it crosses a bright ridge or spot.
        zoom: Two opposite corners, as (y, x) in pixels. By default it surrounds the line.
        step: Of a run of steps, from 0.
        timepoint: From 0, and by default the first. Likewise `position`.
        plane: From 0. By default the first, or of a volume the best.
        channel: Its name, or its number from 1. By default the plan's first.
        overwrite: Replace the two files if they exist.
    """
    from csa_scope.report.comparison import comparison_file

    out = Path(out)
    if (kind := out.suffix.lower()[1:]) not in ("svg", "pdf", "png"):
        raise InputError(f"A figure is SVG, PDF or PNG. End {out} with .svg, .pdf or .png.")
    require_free(out, overwrite)
    wanted = {"timepoint": timepoint, "position": position, "plane": plane}
    if isinstance(source, Result):
        given = wanted | {"step": step, "channel": channel}
        given |= {"plane": None} if source.stack.is_volume else {}
        if extra := [key for key, value in given.items() if value is not None]:
            raise InputError(f"A result is of one stack, so drop {listed(extra)}.")
        result = source if source.evidence else source.with_evidence()
        summary, image = result.summary(), result.image
    else:
        result, summary, image = _stored(_step(source, step), wanted, channel)
    panels = Panels.of(result, summary, image, line, zoom, plane)
    table, profiles = out.with_suffix(".csv"), panels.as_csv().encode()
    if not (table.is_file() and table.read_bytes() == profiles):  # as from another file type
        require_free(table, overwrite)
    with replacing(table) as partial_table, replacing(out) as partial_figure:
        partial_table.write_bytes(profiles)
        partial_figure.write_bytes(comparison_file(panels, kind))
    return SavedFigure(out, table, panels.line, panels.zoom, summary)


def _step(source: Run | SteppedRun | str | Path, step: int | None) -> Run:
    run = open_run(source) if isinstance(source, str | Path) else source
    if step in range(len(run.steps)) or (step is None and len(run.steps) == 1):
        return run.steps[step or 0]
    names = ", ".join(f"{number} ({each.name})" for number, each in enumerate(run.steps))
    raise InputError(f"Choose ‹step› from those that {run.path} has: {names or 'none yet'}.")


def _stored(
    run: Run, wanted: dict[str, int | None], channel: int | str | None
) -> tuple[Result, dict[str, Any], Array]:
    """Analyse a stack again for the other panels, and read its stored evidence and image."""
    source = RunSource(run, Imaging(channel=channel), None)
    index = selected(source, wanted | ({"plane": None} if run.info.volume else {}))[0]
    if lacking := unfinished_files(run, index):
        why = f"{lacking[0]} is missing, damaged or of other frames."
        if not (run.info.plan["reconstruct"] or run.result_path(index).exists()):
            why = f"{run.path} was recorded without a result."
        can_be_made = run.info.p_sat_mw or len(set(run.info.powers_mw)) > 2
        how = f"`csa-scope batch {run.path}` makes it."
        raise InputError(f"{why} {how if can_be_made else 'It is no CSA stack.'}")
    summary = own_parameters(run, index, run.evidence_path(index))
    stack = source.stack(index)
    stack = replace(stack, name=f"{run.name} {index.label(source.varying)}".strip())
    smoothed = bool(summary.get("at_resolution"))
    method = Method(name=summary["method"], at_resolution=smoothed, **summary["options"])
    result = solve_stack(stack, method)
    # An earlier release stored fewer keys, and no resolution for the control.
    summary, evidence = result.summary() | summary, summary["evidence"]
    if result.has_control and resolutions(summary).keys() == {"raw", "result"}:
        measured = result.with_evidence().summary()["evidence"]
        evidence["frc_nm"]["control"] = measured["frc_nm"].get("control")
        evidence["frc_at_limit"] += {"control"} & set(measured["frc_at_limit"])
    return result, summary, read_image(run.result_path(index)).pixels
