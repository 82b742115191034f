"""The `csa-scope` command."""

import io
import logging
import os
import shlex
import sys
from typing import Annotated, Any

import typer

import csa_scope
from csa_scope.cli import (
    bench_commands,
    calibration_commands,
    figure_command,
    file_commands,
    init_command,
    reconstruct_commands,
    rig_commands,
)
from csa_scope.cli.console import for_terminal
from csa_scope.cli.parsing import Command, Commands
from csa_scope.storage.files import DISK_FULL, cause_of

_log = logging.getLogger(__name__)
app = typer.Typer(
    cls=Commands, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
_TOPICS: dict[str, list[Any]] = {
    "Start here": [rig_commands.demo, rig_commands.gui],
    "Set up a rig": [
        init_command.init,
        rig_commands.doctor,
        bench_commands.align,
        bench_commands.tune,
        calibration_commands.calibrate,
    ],
    "Record": [
        bench_commands.autofocus,
        bench_commands.snap,
        calibration_commands.advise,
        rig_commands.acquire,
    ],
    "Reconstruct": [
        reconstruct_commands.reconstruct,
        reconstruct_commands.batch,
        file_commands.stitch,
    ],
    "Measure from files": [calibration_commands.fit, calibration_commands.psf],
    "Look and share": [
        figure_command.figure,
        file_commands.info,
        file_commands.export,
        file_commands.reproduce,
    ],
}
for topic, commands in _TOPICS.items():
    for offered in commands:
        app.command(cls=Command, rich_help_panel=topic)(offered)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"csa-scope {csa_scope.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Control and reconstruction for computational saturated absorption microscopy."""


def main(arguments: list[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a Windows code page has no α
            stream.reconfigure(errors="backslashreplace")
    # The matrices are small, so more threads only wait for each other, ever longer on a busy PC.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    typed = sys.argv[1:] if arguments is None else arguments
    with csa_scope.keeping_log():
        if typed:  # a shell that asks for completions gives none
            _log.info("csa-scope %s", shlex.join(typed))
        try:
            app(arguments, prog_name="csa-scope")
        except (csa_scope.CsaError, OSError) as error:
            if isinstance(error, OSError) and error.errno in DISK_FULL:
                _fail(
                    for_terminal(f"Cannot write {error.filename or 'a file'}: {cause_of(error)}.")
                )
            _fail(for_terminal(str(error)))
        except MemoryError:
            _fail("Out of memory. Use a smaller image or fewer levels.")
        except Exception:
            _log.exception("A fault of csa-scope's own")
            raise


def _fail(message: str) -> None:
    sys.stderr.write(f"Error: {message}\n")
    _log.error("%s", message)
    sys.exit(1)
