"""The commands for first steps at a rig: focusing, and one quick image."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

import csa_scope
from csa_scope.cli.console import Display, JsonFlag, Maybe, Overwrite, power_option, show
from csa_scope.cli.rig_commands import CalibrationsOption, RigOption
from csa_scope.storage.files import require_free


def autofocus(
    rig: RigOption,
    range_um: Annotated[Maybe, typer.Option(help="How far to look to either side.")] = None,
    calibrations: CalibrationsOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Move the focus to the sharpest plane, at low power."""
    with (
        Display() as display,
        csa_scope.Microscope(rig, calibrations=calibrations, on_event=display) as scope,
    ):
        found = scope.autofocus(range_um=range_um)
    show(asdict(found), as_json, {"Focus": f"{found.z_um:.2f} µm ({found.moved_um:+.2f} µm)"})


def snap(
    rig: RigOption,
    out: Annotated[Path, typer.Option(help="The OME-TIFF to write.")],
    power_mw: Annotated[Maybe, power_option("At the sample; by default the low power.")] = None,
    size: Annotated[int, typer.Option(help="Pixels along each side.")] = 256,
    zoom: Annotated[Maybe, typer.Option(help="The full field over this one's width.")] = None,
    average: Annotated[int, typer.Option(help="Frames to average.")] = 1,
    calibrations: CalibrationsOption = None,
    overwrite: Overwrite = False,
    as_json: JsonFlag = False,
) -> None:
    """Scan one image, and save it."""
    require_free(out, overwrite, [Path(rig)])
    scan = csa_scope.Scan(size_px=(size, size), zoom=zoom)
    with (
        Display() as display,
        csa_scope.Microscope(rig, calibrations=calibrations, on_event=display) as scope,
    ):
        image = scope.snap(scan, power_mw, average=average, out=out, overwrite=overwrite)
    values = {"file": out, "pixel_nm": image.pixel_nm, "power_mw": image.parameters["power_mw"]}
    show({**values, "warnings": display.warnings}, as_json, values)
