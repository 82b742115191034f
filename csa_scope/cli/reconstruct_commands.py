"""The commands that reconstruct, and the options that they share."""

import copy
import inspect
import os
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

import typer

import csa_scope
from csa_scope.cli.console import (
    Column,
    Display,
    JsonFlag,
    LevelUnit,
    Maybe,
    Overwrite,
    PowerUnit,
    for_terminal,
    levels,
    power_option,
    show,
)
from csa_scope.reconstruction.methods import Name
from csa_scope.storage.files import require_free

Whole = int | None
Volume = Annotated[
    bool | None, typer.Option("--volume/--planes", help="Solve a z-stack whole, or plane by plane.")
]
Workers = Annotated[Whole, typer.Option(help="Processes; by default one for each core, up to 8.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Use the Dask cluster with this scheduler.")
]
_TOPICS = {
    "model": "The dye and the levels",
    "psf": "The PSF",
    "pixel_nm": "Reading the images",
    "method": "The method",
}
"""The option with which each topic of the help begins."""


def _imaging(
    model: Annotated[
        Literal["cw", "two-photon", "two-photon-pulsed", "measured"] | None,
        typer.Option(help="The saturation law."),
    ] = None,
    alphas: Annotated[
        str | None, typer.Option(help="Peak saturation of each frame: a,b,... or a table.")
    ] = None,
    powers_mw: Annotated[
        str | None, typer.Option(help="Power of each frame: a,b,... or a table.")
    ] = None,
    level_column: Column = None,
    level_unit: LevelUnit = None,
    p_sat_mw: Annotated[Maybe, power_option("Saturation power; else from the stack.")] = None,
    curve: Annotated[Path | None, typer.Option(help="A saturation curve to fit for P_sat.")] = None,
    geometry: Annotated[
        Literal["point", "line", "sheet", "volume"] | None,
        typer.Option(help="Of that curve's dye."),
    ] = None,
    power_column: Column = None,
    signal_column: Column = None,
    power_unit: PowerUnit = None,
    photons: Annotated[
        Literal[1, 2] | None, typer.Option(help="For ordinary frames, and the measured model.")
    ] = None,
    pulse_period_ns: Annotated[Maybe, typer.Option(help="For two-photon-pulsed.")] = None,
    lifetime_ns: Annotated[Maybe, typer.Option(help="For two-photon-pulsed.")] = None,
    psf: Annotated[Path | None, typer.Option(help="An image of the unsaturated PSF.")] = None,
    na: Annotated[Maybe, typer.Option(help="Numerical aperture; by default the file's.")] = None,
    wavelength_nm: Annotated[Maybe, typer.Option(help="Excitation wavelength, likewise.")] = None,
    refractive_index: Annotated[Maybe, typer.Option(help="Of the immersion, for a volume.")] = None,
    pinhole_airy_units: Annotated[Maybe, typer.Option(help="A confocal pinhole's size.")] = None,
    emission_nm: Annotated[Maybe, typer.Option(help="Emission wavelength, for a pinhole.")] = None,
    psfs: Annotated[
        Path | None, typer.Option(help="One PSF for each frame, in place of a saturation model.")
    ] = None,
    pixel_nm: Annotated[Maybe, typer.Option(help="Pixel size, if the file has none.")] = None,
    z_step_nm: Annotated[Maybe, typer.Option(help="Between planes, likewise.")] = None,
    dark_level: Annotated[Maybe, typer.Option(help="The pixel value that means no light.")] = None,
    level_axis: Annotated[
        str | None, typer.Option(help="The axis with the levels, as `info` names it, or: files.")
    ] = None,
    channel: Annotated[
        str | None, typer.Option(help="Which channel: its name, or its number from 1.")
    ] = None,
    series: Annotated[
        Whole, typer.Option(help="Which image of a file with several, from 1.")
    ] = None,
    average: Annotated[
        bool, typer.Option("--average", help="Average each level's repeated frames (T, or else Q).")
    ] = False,
) -> "csa_scope.Imaging":
    given = {key: value for key, value in locals().items() if key in csa_scope.Imaging.model_fields}
    return csa_scope.Imaging(**given | levels(alphas, powers_mw, level_column, level_unit))


def _method(
    method: Annotated[Name, typer.Option(help="How to solve.")] = "csa",
    strength: Annotated[Maybe, typer.Option(help="Above 1 is smoother; below, sharper.")] = None,
    frame: Annotated[Whole, typer.Option(help="For deconv: which frame, from 1.")] = None,
    order: Annotated[Whole, typer.Option(help="For dsax and sax; by default 3.")] = None,
    lam: Annotated[Maybe, typer.Option("--lambda", help="For paper and pinv.")] = None,
    iterations: Annotated[Whole, typer.Option(help="For paper; by default 300.")] = None,
    prox: Annotated[Literal["positive", "l1"] | None, typer.Option(help="For paper.")] = None,
    l1: Annotated[Maybe, typer.Option("--l1", help="The weight for --prox l1.")] = None,
    normalisation: Annotated[
        Literal["saturation", "energy", "peak"] | None, typer.Option(help="For paper and pinv.")
    ] = None,
    memory_gib: Annotated[
        Maybe, typer.Option(help="For the solver in each process; by default 0.4.")
    ] = None,
    as_given: Annotated[
        bool, typer.Option("--as-given", help="No self-calibration, and no corrections.")
    ] = False,
    at_resolution: Annotated[
        bool, typer.Option("--at-resolution", help="Smooth the image to its quoted resolution.")
    ] = False,
) -> "csa_scope.Method":
    given = {key: value for key, value in locals().items() if value is not None}
    return csa_scope.Method.parse({"name": given.pop("method"), **given}, "Method")


def _with_shared_options(command: Callable[..., None]) -> Callable[..., None]:
    """Offer the options of `_imaging` and `_method` for the command's first two arguments."""
    groups = [inspect.signature(part).parameters for part in (_imaging, _method)]
    own = list(inspect.signature(command).parameters.values())[2:]

    def run(**given: Any) -> None:
        tables = [Path(given[key]) for key in ("alphas", "powers_mw") if given[key]]
        for path in filter(os.path.isfile, (given["out"] or "", given.get("report") or "")):
            require_free(Path(path), True, filter(os.path.isfile, tables))
        imaging, method = ({key: given.pop(key) for key in group} for group in groups)
        command(_imaging(**imaging), _method(**method), **given)

    offered, topic = [*own], ""
    for parameter in (*groups[0].values(), *groups[1].values()):
        kind, option = map(copy.copy, get_args(parameter.annotation))
        option.rich_help_panel = topic = _TOPICS.get(parameter.name, topic)
        offered.append(parameter.replace(annotation=Annotated[kind, option]))
    run.__signature__ = inspect.Signature(offered)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in offered}
    run.__name__, run.__doc__ = command.__name__, command.__doc__
    return run


@_with_shared_options
def reconstruct(
    imaging: "csa_scope.Imaging",
    method: "csa_scope.Method",
    inputs: Annotated[
        list[Path], typer.Argument(help="A run, a stack, or one image file for each level.")
    ],
    out: Annotated[Path, typer.Option(help="The OME-TIFF to write.")],
    timepoint: Annotated[Whole, typer.Option(help="Only this time point, from 0.")] = None,
    position: Annotated[Whole, typer.Option(help="Only this position or tile, from 0.")] = None,
    plane: Annotated[Whole, typer.Option(help="Only this plane, from 0.")] = None,
    volume: Volume = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    report: Annotated[Path | None, typer.Option(help="Also write this HTML report.")] = None,
    evidence: Annotated[
        bool, typer.Option(help="Check the result. Without that it is quicker, but has no verdict.")
    ] = True,
    overwrite: Overwrite = False,
    as_json: JsonFlag = False,
) -> None:
    """Deconvolve a run or a stack of images into one sharper image."""
    stacks = 1

    def progress(done: int, total: int) -> None:
        nonlocal stacks
        stacks = total
        display.task("Reconstructing")(done, total)

    with Display() as display:
        result = csa_scope.reconstruct(
            inputs,
            imaging,
            out=out,
            report=report,
            timepoint=timepoint,
            position=position,
            plane=plane,
            volume=volume,
            method=method,
            evidence=evidence,
            overwrite=overwrite,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
        for warning in result.warnings:
            display.warn(warning)
    summary = result.summary()
    text: dict[str, object] = {"result": out, "report": report}
    text |= {key: summary[key] for key in ("alphas", "p_sat_mw", "resolution_nm")}
    if summary["resolution_is_bound"] and summary["resolution_nm"]:
        text["resolution_nm"] = (
            f"{summary['resolution_nm']:.5g} or finer; the pixels set this bound"
        )
    if method.at_resolution:
        smoothing = summary["at_resolution"]
        text["at_resolution"] = smoothing["text"] if smoothing else "Not smoothed: see the warning."
    text |= {f"corrected {c.kind}": c.text for c in result.corrections}
    text["verdict"] = result.evidence.verdict if result.evidence else "None: it was not checked."
    if stacks > 1:
        text["note"] = f"That is for the first of {stacks} stacks. `batch` judges each one."
    show(
        {"result": out, "stacks": stacks, **summary},
        as_json,
        {key: value for key, value in text.items() if value},
    )


@_with_shared_options
def batch(
    imaging: "csa_scope.Imaging",
    method: "csa_scope.Method",
    inputs: Annotated[
        list[Path], typer.Argument(help="Runs, or images that each hold the levels.")
    ],
    out: Annotated[
        Path | None, typer.Option(help="A folder. Without it, runs get the results that they lack.")
    ] = None,
    volume: Volume = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    as_json: JsonFlag = False,
) -> None:
    """Reconstruct many stacks in parallel, skipping those that are finished."""
    with Display() as display:
        outcome = csa_scope.batch(
            inputs,
            imaging,
            out=out,
            volume=volume,
            method=method,
            overwrite=overwrite,
            workers=workers,
            scheduler=scheduler,
            progress=display.task("Reconstructing"),
        )
        for warning in outcome.warnings:
            display.warn(warning)
    counts = {key: len(getattr(outcome, key)) for key in ("done", "skipped", "failed")}
    show(asdict(outcome), as_json, counts)
    if outcome.failed:
        reasons = "".join(f"\n  {name}: {why}" for name, why in outcome.failed.items())
        typer.echo(f"Error: These have no result:{for_terminal(reasons)}", err=True)
        raise typer.Exit(1)
