"""The commands for first steps at a rig: aligning, tuning, focusing, and one quick image."""

import sys
import time
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

import csa_scope
from csa_scope.cli.console import Display, JsonFlag, Maybe, Overwrite, power_option, show, typed
from csa_scope.cli.rig_commands import CalibrationsOption, RigOption
from csa_scope.storage.files import require_free


def align(
    rig: RigOption,
    drive_v: Annotated[float, typer.Option(help="The modulator's first drive, in volts.")],
    no_sample: Annotated[
        bool, typer.Option("--no-sample", help="No sample is in place: do not ask first.")
    ] = False,
    zoom: Annotated[Maybe, typer.Option(help="Scan at this zoom. By default it is parked.")] = None,
    seconds: Annotated[Maybe, typer.Option(help="By default limits.align_s.")] = None,
    calibrations: CalibrationsOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Hold the beam on with no sample in place. Type other drives, or an empty line to end."""
    if not no_sample and sys.stdin.isatty():
        no_sample = typer.confirm("Is the sample out of the beam?", abort=True, err=True)
    scan, held = None if zoom is None else csa_scope.Scan(zoom=zoom), []

    def drives_v() -> Iterator[float]:
        volts: float | None = drive_v
        while volts is not None:
            yield volts
            held.append({"drive_v": volts, "measured_mw": (power_mw := scope.beam.measured_mw)})
            shown = "" if power_mw is None else f", and the meter shows {power_mw:.4g} mW"
            volts = typed(f"The beam is on at {volts:g} V{shown}. Next drive, or Enter to end: ")
        if seconds and not sys.stdin.isatty():  # a script's last drive stays for its time
            time.sleep(seconds + 1)

    with (
        Display(bars=False) as display,
        csa_scope.Microscope(rig, calibrations=calibrations, on_event=display) as scope,
    ):
        scope.align(drives_v(), scan, no_sample=no_sample, seconds=seconds)
    show({"held": held, "warnings": display.warnings}, as_json, {"Beam": "off"})


def tune(
    wavelength_nm: Annotated[float, typer.Argument(help="The wavelength in nm.")],
    rig: RigOption,
    as_json: JsonFlag = False,
) -> None:
    """Tune the laser, and wait until it is mode-locked."""
    if (config := csa_scope.load_rig(rig)).laser is None:
        raise csa_scope.InputError(
            "The rig file has no [laser]. Tune it by hand, and change optics.wavelength_nm."
        )
    with csa_scope.Microscope(config) as scope:
        scope.set_wavelength(wavelength_nm)
    show({"wavelength_nm": wavelength_nm}, as_json)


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
