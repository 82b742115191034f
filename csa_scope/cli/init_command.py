"""The command that writes a first rig file."""

from pathlib import Path
from typing import Annotated

import typer

import csa_scope
from csa_scope.cli.console import JsonFlag, Overwrite, show
from csa_scope.storage.files import require_free


def init(
    out: Annotated[Path, typer.Option(help="The rig file to write.")] = Path("rig.toml"),
    overwrite: Overwrite = False,
    as_json: JsonFlag = False,
) -> None:
    """List this computer's NI cards, ask about the wiring, and write a rig file."""
    require_free(out, overwrite)
    try:
        cards = csa_scope.find_cards()
    except csa_scope.DeviceError as error:
        cards = []
        typer.echo(str(error), err=True)
    if not cards:
        typer.echo("No NI card was found, so type the channels' names.", err=True)
    for card in cards:
        counts = f"{len(card.outputs)} outputs, {len(card.inputs)} inputs"
        typer.echo(f"{card.name}: {card.model}, with {counts}", err=True)
    answers: dict[str, str] = {}
    for question in (q for q in csa_scope.rig_questions(cards) if q.applies(answers)):
        choices = f" ({', '.join(question.choices)})" * (0 < len(question.choices) <= 8)
        default = f" [{question.default}]" * bool(question.default)
        while question.key not in answers:
            typer.echo(f"{question.text}{choices}{default}: ", nl=False, err=True)
            try:
                question.read(answer := input())
            except csa_scope.InputError as error:
                typer.echo(str(error), err=True)
            except EOFError:
                if "meter.driver" in answers and question.applies({}):
                    break  # every further part is optional
                raise csa_scope.InputError("The answers ended early. Nothing is written.") from None
            else:
                answers[question.key] = answer
    csa_scope.write_rig_file(out, cards, answers, overwrite=overwrite)
    show({"rig": out}, as_json, {"Rig file": out, "Next": f"csa-scope doctor --rig {out}"})
