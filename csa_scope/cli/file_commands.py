"""The commands that work on files."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Literal

import typer

import csa_scope
from csa_scope.cli.console import Display, JsonFlag, Maybe, Overwrite, numbers, show


def reconstruct(
    inputs: Annotated[
        list[Path], typer.Argument(help="A run, a stack, or one image file for each level.")
    ],
    out: Annotated[Path, typer.Option(help="The OME-TIFF to write.")],
    model: Annotated[
        Literal["cw", "two-photon", "two-photon-pulsed", "measured"] | None,
        typer.Option(help="The saturation law."),
    ] = None,
    alphas: Annotated[
        str | None, typer.Option(help="Peak saturation of each frame: a,b,...")
    ] = None,
    powers_mw: Annotated[str | None, typer.Option(help="Power of each frame: a,b,...")] = None,
    p_sat_mw: Annotated[Maybe, typer.Option(help="Saturation power; else from the stack.")] = None,
    curve: Annotated[Path | None, typer.Option(help="A saturation curve to fit for P_sat.")] = None,
    geometry: Annotated[
        Literal["point", "line", "sheet", "volume"] | None,
        typer.Option(help="Of that curve's dye."),
    ] = None,
    photons: Annotated[Literal[1, 2] | None, typer.Option(help="For the measured model.")] = None,
    pulse_period_ns: Annotated[Maybe, typer.Option(help="For two-photon-pulsed.")] = None,
    lifetime_ns: Annotated[Maybe, typer.Option(help="For two-photon-pulsed.")] = None,
    psf: Annotated[Path | None, typer.Option(help="An image of the unsaturated PSF.")] = None,
    na: Annotated[Maybe, typer.Option(help="Numerical aperture, for a modelled PSF.")] = None,
    wavelength_nm: Annotated[Maybe, typer.Option(help="Excitation wavelength, likewise.")] = None,
    psfs: Annotated[
        Path | None, typer.Option(help="One PSF for each frame, in place of a saturation model.")
    ] = None,
    pixel_nm: Annotated[Maybe, typer.Option(help="Pixel size, if the file has none.")] = None,
    dark_level: Annotated[Maybe, typer.Option(help="The pixel value that means no light.")] = None,
    method: Annotated[
        Literal["csa", "deconv", "dsax", "sax", "paper", "pinv"], typer.Option(help="How to solve.")
    ] = "csa",
    strength: Annotated[Maybe, typer.Option(help="Above 1 is smoother; below, sharper.")] = None,
    frame: Annotated[int | None, typer.Option(help="For deconv: which frame, from 1.")] = None,
    order: Annotated[int | None, typer.Option(help="For dsax and sax; by default 3.")] = None,
    lam: Annotated[Maybe, typer.Option("--lambda", help="For paper and pinv.")] = None,
    iterations: Annotated[int | None, typer.Option(help="For paper; by default 300.")] = None,
    prox: Annotated[Literal["positive", "l1"] | None, typer.Option(help="For paper.")] = None,
    l1: Annotated[Maybe, typer.Option("--l1", help="The weight for --prox l1.")] = None,
    normalisation: Annotated[
        Literal["saturation", "energy", "peak"] | None, typer.Option(help="For paper and pinv.")
    ] = None,
    timepoint: Annotated[int | None, typer.Option(help="Only this time point, from 0.")] = None,
    report: Annotated[Path | None, typer.Option(help="Also write this HTML report.")] = None,
    overwrite: Overwrite = False,
    as_json: JsonFlag = False,
) -> None:
    """Deconvolve a run or a stack of images into one sharper image."""
    imaging = csa_scope.Imaging(
        model=model,
        alphas=numbers(alphas, "--alphas"),
        powers_mw=numbers(powers_mw, "--powers-mw"),
        p_sat_mw=p_sat_mw,
        curve=curve,
        geometry=geometry,
        photons=photons,
        pulse_period_ns=pulse_period_ns,
        lifetime_ns=lifetime_ns,
        psf=psf,
        na=na,
        wavelength_nm=wavelength_nm,
        psfs=psfs,
        pixel_nm=pixel_nm,
        dark_level=dark_level,
    )
    options = {"strength": strength, "frame": frame, "order": order, "lam": lam, "l1": l1}
    options |= {"iterations": iterations}
    given = {**options, "name": method, "prox": prox, "normalisation": normalisation}
    chosen = csa_scope.Method.parse({k: v for k, v in given.items() if v is not None}, "Method")
    with Display() as display:
        advance = display.task("Reconstructing")
        result = csa_scope.reconstruct(
            inputs,
            imaging,
            out=out,
            report=report,
            timepoint=timepoint,
            method=chosen,
            overwrite=overwrite,
            progress=advance,
        )
        for warning in result.warnings:
            display.warn(warning)
    summary = result.summary()
    text: dict[str, object] = {"result": out, "report": report}
    text |= {key: summary[key] for key in ("alphas", "p_sat_mw", "resolution_nm")}
    text["verdict"] = result.evidence.verdict if result.evidence else None
    show({"result": out, **summary}, as_json, {key: value for key, value in text.items() if value})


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
    path: Annotated[Path, typer.Argument(help="An image file or a run.")], as_json: JsonFlag = False
) -> None:
    """Describe an image file or a run, also while it grows."""
    show(csa_scope.describe(path), as_json)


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
        if source.timepoints_done and source.frames_done % source.info.levels:
            display.warn("The frames of its unfinished last stack are the file's second image.")
    values = {"file": out, "frames": source.frames_done}
    show({**values, "warnings": display.warnings}, as_json, values)
