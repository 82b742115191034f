"""The commands that calibrate, from a rig or from files, and that plan from calibrations."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

import csa_scope
from csa_scope.cli.console import (
    Column,
    Display,
    JsonFlag,
    Maybe,
    Overwrite,
    PowerUnit,
    power_option,
    show,
    typed,
)
from csa_scope.cli.rig_commands import CalibrationsOption, RigOption
from csa_scope.storage.files import require_free

Channel = Annotated[int | None, typer.Option(help="Which channel holds the beads, from 1.")]
PixelNm = Annotated[Maybe, typer.Option(help="Pixel size, if the file has none.")]
_FILE_OPTIONS = ("power_column", "signal_column", "power_unit", "pixel_nm", "channel", "bead_nm")
_BULKY = {"psf", "curve", "fitted", "law", "warnings", "wavelength_nm"}


def calibrate(
    kind: Annotated[
        Literal["power", "dark", "phase", "psf", "linearity", "saturation", "survey"],
        typer.Argument(help="survey takes both P_sat and the PSF from your own sample."),
    ],
    rig: RigOption,
    geometry: Annotated[
        Literal["point", "line", "sheet", "volume", "structure"] | None,
        typer.Option(help="For saturation on the sample in view: the shape of its dye."),
    ] = None,
    meter_in_place: Annotated[
        bool, typer.Option("--meter-in-place", help="The meter's head is under the objective.")
    ] = False,
    autofocus: Annotated[bool, typer.Option(help="Find the focus first, if the rig can.")] = True,
    file: Annotated[
        Path | None, typer.Option(help="For power, psf or saturation: a file to use instead.")
    ] = None,
    power_column: Column = None,
    signal_column: Column = None,
    power_unit: PowerUnit = None,
    pixel_nm: PixelNm = None,
    channel: Channel = None,
    bead_nm: Annotated[Maybe, typer.Option(help="By default the rig file's.")] = None,
    calibrations: CalibrationsOption = None,
    as_json: JsonFlag = False,
    ask: Annotated[
        bool, typer.Option("--ask", help="For power with no meter connected: type each reading.")
    ] = False,
) -> None:
    """Measure and store one calibration."""
    given = {key: value for key, value in locals().items() if value is not None}
    options = {key: given[key] for key in _FILE_OPTIONS if key in given}
    if geometry and (file or kind == "survey"):
        options["geometry"] = geometry
    if options and not file:
        raise csa_scope.InputError(f"‹{next(iter(options))}› goes with ‹file› here.")
    if ask and (file or kind != "power"):
        raise csa_scope.InputError("‹ask› is for `power`, with no ‹file›.")
    with (
        Display(bars=not ask) as display,
        csa_scope.Microscope(rig, calibrations=calibrations, on_event=display) as scope,
    ):
        if file:
            record = scope.adopt(csa_scope.read_calibration(kind, file, scope.config, **options))
        elif kind == "survey":
            known = scope.survey(autofocus=autofocus)
            assert known.saturation and known.psf  # noqa: PT018
            record = known.saturation
        else:
            record = scope.calibrate(
                kind,
                geometry=geometry,
                meter_in_place=meter_in_place,
                autofocus=autofocus,
                ask=_reading if ask else None,
            )
    text = values = record.value.model_dump(exclude=_BULKY)
    if kind == "survey" and known.psf:
        text = values = {"p_sat_mw": values["p_sat_mw"]}
        values |= known.psf.value.model_dump(include={"fwhm_x_nm", "fwhm_y_nm"})
    if kind == "power":
        pairs = zip(values["volts"], values["powers_mw"], strict=True)
        text = {f"{volts:.4f} V": f"{power:.4g} mW" for volts, power in pairs}
    show({"kind": kind, **values, "warnings": display.warnings}, as_json, text)


def _reading(drive_v: float) -> float:
    if (power_mw := typed(f"The beam is on at {drive_v:.3f} V. Reading in mW: ", "mW")) is None:
        raise csa_scope.Cancelled("No reading was typed, so no power table is stored.")
    return power_mw


def fit(
    curve: Annotated[Path, typer.Argument(help="A table of power and signal: CSV, TSV or xlsx.")],
    model: Annotated[
        Literal["cw", "two-photon", "two-photon-pulsed", "measured"],
        typer.Option(help="The saturation law."),
    ],
    geometry: Annotated[
        Literal["point", "line", "sheet", "volume"] | None,
        typer.Option(help="The shape of the dye in the focus; by default a point."),
    ] = None,
    power_column: Column = None,
    signal_column: Column = None,
    power_unit: PowerUnit = None,
    photons: Annotated[int | None, typer.Option(help="For measured: 1 (default) or 2.")] = None,
    pulse_period_ns: Annotated[Maybe, typer.Option(help="For two-photon-pulsed.")] = None,
    lifetime_ns: Annotated[Maybe, typer.Option(help="For two-photon-pulsed.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Fit a saturation curve from a table."""
    given = {"model": model, "pulse_period_ns": pulse_period_ns, "lifetime_ns": lifetime_ns}
    given["photons"] = 1 if model == "measured" and photons is None else photons
    found = csa_scope.fit_saturation(
        curve,
        csa_scope.Imaging.parse(given, "fit").law(),
        geometry=geometry,
        power_column=power_column,
        signal_column=signal_column,
        power_unit=power_unit,
    )
    with Display() as display:
        for warning in found.warnings:
            display.warn(warning)
    values = found.model_dump(exclude=_BULKY)
    show({**values, "warnings": found.warnings}, as_json, values)


def psf(
    beads: Annotated[Path, typer.Argument(help="An image or z-stack of beads.")],
    pixel_nm: PixelNm = None,
    bead_nm: Annotated[float, typer.Option(help="The beads' diameter, to remove it.")] = 0.0,
    channel: Channel = None,
    photons: Annotated[
        Literal[1, 2] | None, typer.Option(help="By default, whichever fits the rings better.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="Write the PSF, for `reconstruct --psf`.")
    ] = None,
    overwrite: Overwrite = False,
    as_json: JsonFlag = False,
    series: Annotated[
        int | None, typer.Option(help="Which image of a file with several, from 1.")
    ] = None,
    z_step_nm: Annotated[Maybe, typer.Option(help="Between planes, if the file has none.")] = None,
) -> None:
    """Measure the PSF from beads."""
    found = csa_scope.psf_from_beads(
        beads,
        pixel_nm=pixel_nm,
        z_step_nm=z_step_nm,
        bead_nm=bead_nm,
        channel=channel,
        series=series,
        photons=photons,
        out=out,
        overwrite=overwrite,
    )
    values = {key: value for key, value in found if key not in ("psf", "power_mw")}
    values |= {"bead_nm": bead_nm, "photons": found.psf.photons}
    text = {key: value for key, value in values.items() if value is not None}
    unmeasured = (
        "not measured. It needs one z-stack that passes both sides of the focus, with a step of "
        "at most half that width. Give ‹z_step_nm› if the file has none."
    )
    show(values, as_json, text | {"fwhm_z_nm": found.fwhm_z_nm or unmeasured})


def advise(
    rig: RigOption,
    dose_mj: Annotated[Maybe, typer.Option(help="Light for one stack.")] = None,
    time_s: Annotated[Maybe, typer.Option(help="Time for one stack.")] = None,
    brightness_mhz: Annotated[
        Maybe, typer.Option(help="Photons per microsecond on the bright parts at alpha = 3.")
    ] = None,
    field_um: Annotated[Maybe, typer.Option(help="Width of the field.")] = None,
    pixel_nm: Annotated[Maybe, typer.Option(help="Fix the pixel size.")] = None,
    levels: Annotated[int, typer.Option(help="How many levels.")] = 4,
    max_alpha: Annotated[Maybe, typer.Option(help="The most the sample tolerates.")] = None,
    p_sat_mw: Annotated[Maybe, power_option("In place of the stored calibration.")] = None,
    out: Annotated[Path | None, typer.Option(help="Write the plan, for `acquire`.")] = None,
    calibrations: CalibrationsOption = None,
    overwrite: Overwrite = False,
    as_json: JsonFlag = False,
) -> None:
    """Propose levels, dwell and pixel size for a budget of light or time."""
    budget = csa_scope.Budget(
        dose_mj=dose_mj,
        time_s=time_s,
        brightness_mhz=brightness_mhz,
        field_um=field_um,
        pixel_nm=pixel_nm,
        levels=levels,
        max_alpha=max_alpha,
        p_sat_mw=p_sat_mw,
    )
    advice = csa_scope.advise(rig, budget, calibrations=calibrations)
    if out:
        require_free(out, overwrite, [Path(rig)])
        advice.plan.save(out, overwrite=overwrite)
    with Display() as display:
        for warning in advice.warnings:
            display.warn(warning)
    values: dict[str, Any] = {
        "alphas": advice.plan.alphas,
        "powers_mw": advice.cost.powers_mw,
        **advice.plan.scan.model_dump(include={"size_px", "pixel_nm", "dwell_us"}),
        "dose_mj": advice.cost.dose_mj,
        "duration_s": advice.cost.duration_s,
        "resolution_nm": advice.resolution_nm,
        "ramp_resolution_nm": advice.ramp_resolution_nm,
    }
    show({**values, "warnings": advice.warnings}, as_json, values)
