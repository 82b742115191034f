"""The command that draws the paper's figure."""

from pathlib import Path
from typing import Annotated, Any

import typer

import csa_scope
from csa_scope.cli.console import Display, JsonFlag, Overwrite, show


def _pixels(text: str) -> Any:
    return typer.Option(help=text, metavar="Y,X,Y,X", parser=lambda given: given.split(","))


def figure(
    run: Annotated[Path, typer.Argument(help="The run's folder.")],
    out: Annotated[
        Path, typer.Option(help="An SVG, PDF or PNG. The profile's CSV goes beside it.")
    ],
    line: Annotated[Any, _pixels("The line's two ends, in pixels.")] = None,
    zoom: Annotated[Any, _pixels("Two opposite corners of the zoom, in pixels.")] = None,
    step: Annotated[int | None, typer.Option(help="Of a run of steps, from 0.")] = None,
    timepoint: Annotated[int | None, typer.Option(help="From 0.")] = None,
    position: Annotated[int | None, typer.Option(help="The position or tile, from 0.")] = None,
    plane: Annotated[int | None, typer.Option(help="From 0.")] = None,
    channel: Annotated[str | None, typer.Option(help="Its name, or its number from 1.")] = None,
    overwrite: Overwrite = False,
    as_json: JsonFlag = False,
) -> None:
    """Draw raw, the control, dSAX and CSA side by side, with a zoom and a profile."""
    options = {key: value for key, value in locals().items() if key not in ("run", "as_json")}
    saved = csa_scope.figure(run, **options)
    summary, display = saved.summary, Display(bars=False)
    for warning in summary["warnings"]:
        display.warn(warning)
    files, places = (
        {"figure": saved.figure, "profile": saved.profile},
        {"line": saved.line, "zoom": saved.zoom},
    )
    text = {key: ",".join(f"{n:.6g}" for point in places[key] for n in point) for key in places}
    text["verdict"] = (summary["evidence"] or {}).get("verdict", "")
    text["resolution"] = csa_scope.word_resolution(summary)
    show(files | places | summary, as_json, files | text)
