"""The commands that work on files."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

import csa_scope
from csa_scope.cli.console import Display, JsonFlag, Overwrite, show


def reproduce(
    out: Annotated[Path, typer.Option(help="The folder for the page and its numbers.")],
    overwrite: Overwrite = False,
    as_json: JsonFlag = False,
) -> None:
    """Recompute the CSA paper's figures, and compare them with the paper's."""
    with Display() as display:
        rows = csa_scope.reproduce(out, overwrite=overwrite, progress=display.task("Recomputing"))
    page = out / "index.html"
    differing = sum(row.verdict == "disagrees" for row in rows)
    text = {
        "Page": page,
        "Comparisons": f"{len(rows)}, of which {differing} disagree with the paper",
    }
    show({"page": page, "comparisons": list(map(asdict, rows))}, as_json, text)


def info(
    path: Annotated[Path, typer.Argument(help="An image, a table or a run.")],
    as_json: JsonFlag = False,
    series: Annotated[
        int | None, typer.Option(help="Which image of a file with several, from 1.")
    ] = None,
) -> None:
    """Describe an image, a table or a run, also while it grows."""
    values = csa_scope.describe(path, series=series)
    brief = ("name", "status", "sizes", "pixel_nm", "powers_mw")
    steps = {f"step {n}": {k: s[k] for k in brief} for n, s in enumerate(values.get("steps", ()))}
    show(values, as_json, values | {"steps": ()} | steps)


def export(
    run: Annotated[Path, typer.Argument(help="The run's folder.")],
    out: Annotated[Path, typer.Option(help="The OME-TIFF to write.")],
    overwrite: Overwrite = False,
    as_json: JsonFlag = False,
) -> None:
    """Write a run's raw frames as OME-TIFF, for Fiji."""
    source = csa_scope.open_run(run)
    with Display() as display:
        csa_scope.export(source, out, overwrite=overwrite, progress=display.task("Exporting"))
        if source.status != "complete":
            display.warn(
                f"The run is {source.status}, with {source.frames_done} of "
                f"{source.frames_planned} frames."
            )
        if any(
            step.stacks_done and step.frames_done % (step.info.levels * len(step.info.planes_um))
            for step in source.steps
        ):
            display.warn("The frames of its unfinished last stack are the file's last image.")
    values = {"file": out, "frames": source.frames_done}
    show({**values, "warnings": display.warnings}, as_json, values)


def stitch(
    run: Annotated[Path, typer.Argument(help="The run's folder.")],
    out: Annotated[Path | None, typer.Option(help="A folder; by default the run's own.")] = None,
    raw_only: Annotated[bool, typer.Option("--raw-only", help="Leave out the results.")] = False,
    overwrite: Overwrite = False,
    as_json: JsonFlag = False,
) -> None:
    """Register and blend a mosaic's tiles, raw and reconstructed."""
    with Display() as display:
        mosaic = csa_scope.stitch(
            run, out, raw_only=raw_only, overwrite=overwrite, progress=display.task("Stitching")
        )
        for warning in mosaic.warnings:
            display.warn(warning)
    registered = sum(tile.is_registered for tile in mosaic.tiles)
    text = {"Raw": mosaic.raw, "Reconstructed": mosaic.result or ""}
    tiles = f"{registered} of {len(mosaic.tiles)} registered"
    agreement = f", agreeing within {mosaic.residual_px:.2f} pixels" * bool(registered)
    show(asdict(mosaic), as_json, {**text, "Tiles": tiles + agreement})
