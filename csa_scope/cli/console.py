"""What the commands print. Results go to standard output; everything else to standard error."""

import json
import math
import os
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Self

import typer

import csa_scope
from csa_scope.errors import printable

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of text.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the output if it exists.")]
Maybe = float | None
Column = Annotated[str | None, typer.Option(help="The column's name, or its number from 1.")]
PowerUnit = Annotated[str | None, typer.Option(help="W, mW, uW or nW, if the header has none.")]
LevelUnit = Annotated[str | None, typer.Option(help="For a table of powers: W, mW, uW or nW.")]


def with_flags(text: str) -> str:
    """Word the settings that a message names as this command's flags."""

    def flag(name: str, value: str | None) -> str:
        if (name, value) == ("volume", "False"):
            return "--planes"
        if value == "False":
            return f"--no-{name}"
        return f"--{'lambda' if name == 'lam' else name.replace('_', '-')} {value or ''}".strip()

    return csa_scope.word_settings(text, flag)


def for_terminal(text: str) -> str:
    return printable(with_flags(text))


def power_option(text: str) -> Any:
    """An option in mW, which may have a unit of its own."""
    return typer.Option(help=text, parser=_power, metavar="POWER")


def _power(text: str) -> float:
    try:
        return csa_scope.read_quantity(text, "mW")
    except csa_scope.InputError as error:
        raise typer.BadParameter(f"{error}.") from None


def typed(prompt: str, unit: str | None = None) -> float | None:
    """Ask for a number until one is typed. None for an empty line, or at the end of the input."""
    while True:
        typer.echo(prompt, nl=False, err=True)
        try:
            return csa_scope.read_quantity(text, unit) if (text := _line()) else None
        except csa_scope.InputError as error:
            typer.echo(f"{printable(str(error))}.", err=True)


def _line() -> str:
    """Read past any buffer: a thread that waits within one would abort Python's exit."""
    stream: Any = getattr(sys.stdin, "buffer", sys.stdin)
    read = getattr(stream, "raw", stream).readline()
    return str(read.decode(errors="replace") if isinstance(read, bytes) else read).strip()


class Display:
    """Progress bars and warnings. It is a listener for the API's events."""

    def __init__(self, bars: bool = True) -> None:
        self._bars: Progress | None = None
        if bars and sys.stderr.isatty():  # rich is slow to load
            from rich import console, progress

            self._bars = progress.Progress(
                progress.TextColumn("{task.description:24}"),
                progress.BarColumn(),
                progress.TaskProgressColumn(),
                progress.TimeRemainingColumn(elapsed_when_finished=True),
                console=console.Console(stderr=True, markup=False, highlight=False, emoji=False),
                redirect_stdout=False,
            )
        self._tasks: dict[str, TaskID] = {}
        self._logged: dict[str, float] = {}
        self._powers = ""
        self.warnings: list[str] = []

    def __enter__(self) -> Self:
        if self._bars:
            self._bars.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bars:
            self._bars.stop()

    def _say(self, text: str, style: str | None = None) -> None:
        if self._bars:
            self._bars.console.print(text, style=style, soft_wrap=True)
        else:
            print(text, file=sys.stderr, flush=True)

    def __call__(self, event: object) -> None:
        if isinstance(event, csa_scope.Progress):
            self.task(event.task)(event.done, event.total)
        elif isinstance(event, csa_scope.Notice):
            self.warn(event.text)
        elif isinstance(event, csa_scope.Planned):
            self.say_powers(event.powers_mw)
        elif isinstance(event, csa_scope.StepBegun):
            self._say(printable(f"Step {event.number}: {event.name}"))
        elif isinstance(event, csa_scope.Waiting) and event.for_trigger:
            self._say("Waiting for the trigger")

    def say_powers(self, powers_mw: Sequence[float]) -> None:
        if (text := f"Powers at the sample: {_plain(powers_mw)} mW") != self._powers:
            self._powers = text
            self._say(text)

    def task(self, name: str) -> Callable[[float, float], None]:
        def advance(done: float, total: float) -> None:
            if self._bars:
                if name not in self._tasks:
                    self._tasks[name] = self._bars.add_task(name)
                self._bars.update(self._tasks[name], completed=done, total=total)
                return
            # A log file gets a line now and then in place of a bar.
            due = time.monotonic() > self._logged.setdefault(name, time.monotonic()) + 5
            if (due or done == total) and self._logged[name] < math.inf:
                self._logged[name] = math.inf if done == total else time.monotonic()
                self._say(f"{name}: {done / total:.0%}")

        return advance

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            self._say(f"Warning: {for_terminal(text)}", "yellow")


def show(values: Mapping[str, Any], as_json: bool, text: Mapping[str, Any] | None = None) -> None:
    """Print `values` as JSON, or else `text`, which defaults to them, as a table."""
    if as_json:
        printed = json.dumps(values, allow_nan=False, default=str, ensure_ascii=False)
        sys.stdout.write(json.dumps(json.loads(with_flags(printed))) + "\n")
        return
    rows = {key: value for key, value in (text or values).items() if value not in ("", [], ())}
    width = max(map(len, rows))
    for key, value in rows.items():
        sys.stdout.write(f"{key:{width}}  {for_terminal(_plain(value))}\n")


def _plain(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {_plain(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(_plain, value))
    if isinstance(value, float):
        return f"{value:.5g}"
    return "unknown" if value is None else str(value)


def levels(
    alphas: str | None, powers_mw: str | None, column: str | None, unit: str | None
) -> dict[str, Any]:
    """The two flags' values, each a list with commas or the name of a table."""
    found: dict[str, Any] = {"alphas": None, "powers_mw": None}
    unused = column or unit
    for key, text in zip(tuple(found), (alphas, powers_mw), strict=True):
        if text is None:
            continue
        try:
            found[key] = csa_scope.read_quantities(text, None if key == "alphas" else "mW")
        except csa_scope.InputError as error:
            if not os.path.isfile(text):  # noqa: PTH113 - it takes any text, however long
                raise csa_scope.InputError(
                    f"--{key.replace('_', '-')} takes numbers separated by commas, such as "
                    f"0.3,1.2,3, or the name of a table. {str(error).rstrip('.')}."
                ) from None
            found[key] = csa_scope.read_levels(
                text, alphas=key == "alphas", column=column, unit=unit
            )
            unused = None
    if unused:
        raise csa_scope.InputError("--level-column and --level-unit are for a table of levels.")
    return found
