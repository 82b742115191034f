"""The commands for first steps at a rig: writing its file, focusing, and one quick image."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

import csa_scope
from csa_scope.cli.console import Display, JsonFlag, Maybe, Overwrite, power_option, show
from csa_scope.cli.rig_commands import CalibrationsOption, RigOption
from csa_scope.storage.files import require_free


def init(
    out: Annotated[Path, typer.Option(help="The rig file to write.")] = Path("rig.toml"),
    overwrite: Overwrite = False,
    as_json: JsonFlag = False,
) -> None:
    """List this computer's NI cards, ask about the wiring, and write a rig file."""
    require_free(out, overwrite)
    cards, answers = csa_scope.find_cards(), dict[str, str]()
    for card in cards:
        counts = f"{len(card.outputs)} outputs, {len(card.inputs)} inputs"
        typer.echo(f"{card.name}: {card.model}, with {counts}", err=True)
    for question in csa_scope.rig_questions(cards):
        if question.key == "meter.options.resource" and answers["meter.driver"] in ("", "none"):
            continue
        choices = f" ({', '.join(question.choices)})" * (0 < len(question.choices) <= 8)
        default = f" [{question.default}]" * bool(question.default)
        while question.key not in answers:
            typer.echo(f"{question.text}{choices}{default}: ", nl=False, err=True)
            try:
                question.read(answer := input())
            except csa_scope.InputError as error:
                typer.echo(str(error), err=True)
            except EOFError:
                raise csa_scope.InputError("The answers ended early. Nothing is written.") from None
            else:
                answers[question.key] = answer
    csa_scope.write_rig_file(out, cards, answers, overwrite=overwrite)
    show({"rig": out}, as_json, {"Rig file": out, "Next": f"csa-scope doctor --rig {out}"})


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
