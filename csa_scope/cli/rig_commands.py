"""The commands that use a rig."""

import os
import sys
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

import csa_scope
from csa_scope.cli.console import Column, Display, JsonFlag, LevelUnit, levels, show
from csa_scope.storage.run.results import verdict_counts

RigOption = Annotated[
    str, typer.Option("--rig", help="A rig file, or a bundled rig: simulated, simulated-cw, ...")
]
CalibrationsOption = Annotated[
    Path | None, typer.Option(help="Folder for the rig's calibrations, instead of the usual one.")
]


def demo(
    out: Annotated[Path, typer.Option(help="A new folder for the run and its results.")],
    seed: Annotated[int | None, typer.Option(help="Seed of the sample and the noise.")] = None,
    rig: RigOption = "simulated",
    plan: Annotated[str, typer.Option(help="A TOML plan, or a bundled plan's name.")] = "demo",
    sample: Annotated[
        str | None,
        typer.Option(
            help="fibres, cell, neuron, yeast, pores, beads, sheet, target, or an image file."
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Run a whole CSA experiment on the simulated rig."""
    with Display() as display:
        done = csa_scope.run_demo(
            out, rig=rig, plan=plan, seed=seed, sample=sample, on_event=display
        )
    files = {"result": done.run.result_path(), "report": out / "report.html"}
    values = {"error": done.error, "raw_error": done.raw_error, "p_sat_mw": done.run.info.p_sat_mw}
    values |= {"control_error": done.control_error}
    values |= {key: done.summary[key] for key in ("resolution_nm", "corrections", "evidence")}
    text = {
        "Error against the truth": f"{done.error:.3f} (best raw frame: {done.raw_error:.3f})",
        "Top level deconvolved alone": f"{done.control_error:.3f}",
        "Verdict": done.summary["evidence"]["verdict"],
        "Measured P_sat": f"{done.run.info.p_sat_mw:.3g} mW",
        "CSA image": files["result"],
        "Report": files["report"],
    }
    show({"run": out, **files, **values, "warnings": display.warnings}, as_json, text)


def gui(
    rig: Annotated[
        str | None, typer.Option(help="A rig file or a bundled rig; by default the simulated one.")
    ] = None,
    calibrations: CalibrationsOption = None,
) -> None:
    """Open the control window."""
    csa_scope.load_rig(rig := rig or "simulated")  # a bad file is refused before Qt starts
    screens = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    if sys.platform == "linux" and not any(map(os.environ.get, screens)):  # Qt would abort
        raise csa_scope.InputError("There is no display for the window. Start it from a desktop.")
    try:
        from csa_scope.gui.app import run
    except ImportError as error:
        raise csa_scope.DeviceError(
            f"Qt cannot be loaded: {error}. Install PySide6-Essentials, and on Linux the system "
            "packages that docs/window.md lists."
        ) from error
    raise typer.Exit(run(rig, calibrations))


def doctor(
    rig: RigOption,
    file: Annotated[Path | None, typer.Argument(help="With --bundle: the zip to write.")] = None,
    self_test: Annotated[
        bool, typer.Option("--self-test", help="Test the card through one wire, laser blocked.")
    ] = False,
    laser_blocked: Annotated[
        bool, typer.Option("--laser-blocked", help="For --self-test: do not ask first.")
    ] = False,
    bundle: Annotated[
        bool, typer.Option("--bundle", help="Write one file for a bug report. It has no images.")
    ] = False,
    calibrations: CalibrationsOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Check a rig file and its devices, with the beam off."""
    if (file and not bundle) or (laser_blocked and not self_test):
        raise csa_scope.InputError(
            "A file goes with --bundle, and --laser-blocked with --self-test."
        )
    if self_test:
        if not (laser_blocked or csa_scope.load_rig(rig).is_simulated) and sys.stdin.isatty():
            question = f"{csa_scope.self_test_wiring(rig)} Is that done?"
            laser_blocked = typer.confirm(question, abort=True, err=True)
        findings = csa_scope.self_test(rig, laser_blocked=laser_blocked)
    else:
        findings = csa_scope.doctor(rig, calibrations=calibrations)
    problems = [f"{f.subject}: {f.text}" for f in findings if f.level == "problem"]
    values = {"ok": not problems, "problems": problems, "findings": list(map(asdict, findings))}
    text = {f"{f.level:8}{f.subject}": f.text for f in findings}
    if bundle:
        file = file or Path(f"csa-scope-report-{datetime.now():%Y%m%d-%H%M%S}.zip")
        csa_scope.bundle(rig, file, findings=findings, calibrations=calibrations)
        values["bundle"] = text["For a bug report"] = str(file)
    show(values, as_json, text)
    if problems:
        typer.echo(f"Error: The rig has {len(problems)} problem(s).", err=True)
        raise typer.Exit(1)


def acquire(
    rig: RigOption,
    plan_file: Annotated[
        str | None, typer.Argument(metavar="[PLAN]", help="A TOML plan, or a bundled plan's name.")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="A new folder for the run.")] = None,
    powers_mw: Annotated[
        str | None, typer.Option(help="Levels at the sample: a,b,... or a table.")
    ] = None,
    alphas: Annotated[str | None, typer.Option(help="Levels as peak saturation, likewise.")] = None,
    level_column: Column = None,
    level_unit: LevelUnit = None,
    size: Annotated[int | None, typer.Option(help="Pixels along each side.")] = None,
    timepoints: Annotated[int | None, typer.Option(help="Number of time points.")] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on with the unfinished run in --out.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Rehearse on simulated devices; store nothing.")
    ] = False,
    calibrations: CalibrationsOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Record and reconstruct, after taking the calibrations that are missing."""
    plan = csa_scope.load_plan(plan_file) if plan_file else csa_scope.Plan()
    changes = levels(alphas, powers_mw, level_column, level_unit)
    changes = changes if any(changes.values()) else {}
    if size is not None:
        changes["scan"] = plan.scan.replace(size_px=size)
    if timepoints is not None:
        changes["timepoints"] = timepoints
    plan = plan.replace(**changes)
    if resume and (dry_run or out is None):
        raise csa_scope.InputError("--resume needs --out, the unfinished run, and no --dry-run.")
    if resume and out and (plan_file or changes):  # the same command again, with --resume added
        recorded = csa_scope.Plan.parse(csa_scope.open_run(out).info.plan, str(out))
        if plan.model_dump() != recorded.model_dump():
            raise csa_scope.InputError(f"{out} has another plan. To resume it, give none.")
    if dry_run:
        with Display() as display:
            cost = csa_scope.dry_run(plan, rig, calibrations=calibrations, on_event=display)
            for warning in cost.warnings:
                display.warn(warning)
        minutes, seconds = divmod(cost.duration_s, 60)
        text = {
            "Duration": (f"{minutes:.0f} min " if minutes else "") + f"{seconds:.1f} s",
            "Light dose": f"{cost.dose_mj:.4g} mJ ({cost.dose_j_per_cm2:.3g} J/cm2)",
            "Data size": f"{cost.data_bytes / 1e6:.2f} MB in {cost.frames} frames",
            "Levels (mW)": [round(power, 4) for power in cost.powers_mw],
            "Pixel (nm)": cost.pixel_nm,
            "Calibrations first": cost.calibrations_needed,
        }
        show(asdict(cost), as_json, text)
        return
    if out is None:
        raise csa_scope.InputError("Give --out, a new folder for the run, or --dry-run.")
    with Display() as display:
        for warning in plan.warnings:
            display.warn(warning)
        if plan.powers_mw:  # levels in α follow once P_sat is known
            display.say_powers(plan.powers_mw)
        with csa_scope.Microscope(rig, calibrations=calibrations, on_event=display) as scope:
            run = scope.resume(out) if resume else scope.acquire(plan, out)
    values: dict[str, object] = {
        "run": run.path,
        "status": run.status,
        "frames_done": run.frames_done,
        **(counts := verdict_counts(run.steps)),
        "powers_mw": run.steps[0].info.powers_mw,
        "p_sat_mw": run.steps[0].info.p_sat_mw,
    }
    if isinstance(run, csa_scope.SteppedRun):
        values["steps"] = [step.path for step in run.steps]
    for key, name in (("report", "report.html"), ("mosaic", "mosaic_csa.ome.tif")):
        if (run.path / name).exists():
            values[key] = run.path / name
    text, judged = dict(values), sum(counts.values())
    if failed := counts["results_failed"]:
        text["status"] = f"{run.status}, but {failed} of {judged} results FAILED their checks"
    show({**values, "warnings": display.warnings}, as_json, text)
