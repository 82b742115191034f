"""The `csa-scope` command."""

import io
import logging
import shlex
import sys
from typing import Annotated

import typer

import csa_scope
from csa_scope.cli import (
    bench_commands,
    calibration_commands,
    file_commands,
    reconstruct_commands,
    rig_commands,
)
from csa_scope.cli.console import with_flags

_log = logging.getLogger(__name__)
app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    rig_commands.demo,
    rig_commands.gui,
    bench_commands.init,
    rig_commands.doctor,
    bench_commands.autofocus,
    bench_commands.snap,
    calibration_commands.calibrate,
    calibration_commands.advise,
    rig_commands.acquire,
    reconstruct_commands.reconstruct,
    reconstruct_commands.batch,
    calibration_commands.fit,
    calibration_commands.psf,
    file_commands.info,
    file_commands.export,
    file_commands.reproduce,
):
    app.command()(command)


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
    with csa_scope.keeping_log():
        _log.info("csa-scope %s", shlex.join(sys.argv[1:] if arguments is None else arguments))
        try:
            app(arguments, prog_name="csa-scope")
        except (csa_scope.CsaError, OSError) as error:
            _fail(with_flags(str(error)))
        except MemoryError:
            _fail("Out of memory. Use a smaller image or fewer levels.")
        except Exception:
            _log.exception("A fault of csa-scope's own")
            raise


def _fail(message: str) -> None:
    sys.stderr.write(f"Error: {message}\n")
    _log.error("%s", message)
    sys.exit(1)
