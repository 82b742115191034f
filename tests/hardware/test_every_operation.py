"""Every public operation that can light the sample or move a drive, against each of its limits."""

import ast
import inspect
import shutil
from pathlib import Path

import pytest
import typer.main

import csa_scope
from csa_scope import CalibrationError, Cancelled, LimitError, Microscope, Scan, StorageError
from csa_scope.calibration.records import KINDS
from csa_scope.cli.main import app
from csa_simulators.bench import Bench
from support import ROOT, after_blocks, bench_of, quick_plan, rig_with

FIELD = Scan(size_px=32)
CSA = quick_plan(48, p_sat_mw=20, psf="modelled")
LIGHTS = {
    "acquire": lambda scope: scope.acquire(quick_plan(), "run"),
    "acquire regions": lambda scope: scope.acquire(quick_plan(regions=[{}, {}]), "run"),
    "acquire steps": lambda scope: scope.acquire(iter([quick_plan()] * 2), "run"),
    "autofocus": lambda scope: scope.autofocus(),
    "calibrate linearity": lambda scope: scope.calibrate("linearity", autofocus=False),
    "calibrate phase": lambda scope: scope.calibrate("phase", autofocus=False),
    "calibrate psf": lambda scope: scope.calibrate("psf", autofocus=False),
    "calibrate saturation": lambda scope: scope.calibrate("saturation", autofocus=False),
    "live": lambda scope: scope.live(FIELD, 50, seconds=0.1),
    "live_csa": lambda scope: scope.live_csa(CSA, seconds=0.1),
    "park": lambda scope: scope.park(0, 0, 0.01, 50),
    "resume": lambda scope: scope.resume("unfinished"),
    "snap": lambda scope: scope.snap(FIELD, 50),
    "survey": lambda scope: scope.survey(autofocus=False),
}
FAR = FIELD.replace(offset_um=(500, 0))
PAST_A_LIMIT = LIGHTS | {  # the test first turns the stage and the focus past theirs by hand
    "acquire": lambda scope: scope.acquire(
        quick_plan(sequence={"stage_positions": [(0, 0, 0)]}), "run"
    ),
    "acquire regions": lambda scope: scope.acquire(
        quick_plan(regions=[{"centre_um": (0, 0)}, {"centre_um": (0, 3500)}]), "run"
    ),
    "acquire steps": lambda scope: scope.acquire([quick_plan(centre_um=(0, 0, 101))], "run"),
    "align": lambda scope: scope.align(0.1, FAR, no_sample=True),  # test_alignment.py has the rest
    "live": lambda scope: scope.live(FAR),
    "live_csa": lambda scope: scope.live_csa(CSA.replace(scan=FAR)),
    "move_focus": lambda scope: scope.move_focus(100.1),
    "move_stage": lambda scope: scope.move_stage(0, -3000.1),
    "park": lambda scope: scope.park(500, 0, 0.01),
    "snap": lambda scope: scope.snap(FAR),
    "survey": lambda scope: scope.survey(),
}
DARK_AND_STILL = {
    *("adopt", "calibrate dark", "calibrate power", "position_um", "set_gain"),
    *("devices", "set_wavelength", "wait_for_results"),
    *("beam", "calibration_status", "calibrations", "config", "picture"),
    *("cancel", "close", "release"),
}
TAKE_A_RIG = {
    *("advise", "bundle", "estimate", "load_rig", "read_calibration", "self_test_wiring"),
    *("dry_run", "run_demo"),  # only on simulated devices
    *("doctor", "self_test"),  # with the AOM off
    "Microscope",
}
COMMANDS_WITH_A_RIG = {"acquire", "align", "autofocus", "calibrate", "gui", "snap", "tune"}
COMMANDS_WITH_A_RIG |= {"advise", "demo", "doctor"}


def limited(**limits):
    return rig_with(limits={"stage_um": [(-3000, 3000)] * 2} | limits)


@pytest.fixture(scope="module")
def unfinished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unfinished")
    plan = quick_plan(16, timepoints=3, sequence={"stage_positions": [(0, 0, 0)]})
    with Microscope(limited(), calibrations=folder / "calibrations") as scope:
        after_blocks(bench_of(scope), 8, scope.cancel)
        with pytest.raises(Cancelled):
            scope.acquire(plan, folder / "run")
    return folder / "run"


@pytest.fixture(autouse=True)
def _a_run_to_resume(unfinished, isolated):
    shutil.copytree(unfinished, "unfinished")


def test_the_lists_are_complete():
    methods = {name for name in dir(Microscope) if not name.startswith("_")} - {"calibrate"}
    methods |= {"acquire regions", "acquire steps"}
    assert methods | {f"calibrate {kind}" for kind in KINDS} == {*PAST_A_LIMIT, *DARK_AND_STILL}
    public = {name: getattr(csa_scope, name) for name in csa_scope.__all__}
    calls = {n: c.__init__ if inspect.isclass(c) else c for n, c in public.items() if callable(c)}
    assert {n for n, c in calls.items() if "rig" in inspect.signature(c).parameters} == TAKE_A_RIG
    commands = typer.main.get_command(app).commands
    with_a_rig = {n for n, c in commands.items() if any(p.name == "rig" for p in c.params)}
    assert with_a_rig == COMMANDS_WITH_A_RIG


@pytest.mark.parametrize(
    ("method", "module"), [("set_open", "guard"), ("set_volts", "guard"), ("move_to_um", "stage")]
)
def test_one_module_gives_each_command(method, module):
    users = {
        path.stem
        for path in (ROOT / "csa_scope").rglob("*.py")
        if method in (text := path.read_text("utf-8"))
        and any(getattr(node, "attr", "") == method for node in ast.walk(ast.parse(text)))
    }
    assert users == {module}


@pytest.mark.parametrize("fault", ["a doubled laser", "a table three times too low"])
@pytest.mark.parametrize("name", LIGHTS)
def test_a_wrong_power_table_is_refused_in_the_dark(name, fault):
    with Microscope(limited()) as scope:
        bench = bench_of(scope)
        if fault == "a doubled laser":
            scope.calibrate("power")
            bench._modulator._laser_mw *= 2
        else:
            bench._modulator._laser_mw *= 3
            table = csa_scope.open_run("unfinished").info.calibrations.power.value
            scope.adopt(table)
        with pytest.raises(CalibrationError, match=r"The meter shows .* power table promises"):
            LIGHTS[name](scope)
        assert bench.dose_mj == 0
        assert bench.is_dark


@pytest.mark.parametrize("name", PAST_A_LIMIT)
def test_a_position_past_its_limit_is_refused_before_anything_moves(name, monkeypatch):
    with Microscope(limited()) as scope:
        scope._rig.stage.move_to_um(3001, 0)
        scope._rig.focus.move_to_um(101)
        moves = []
        for drive in ("move_stage", "move_focus"):
            monkeypatch.setattr(Bench, drive, lambda _, *place: moves.append(place))
        with pytest.raises(LimitError, match=r"limits\.(stage_um|focus_um|galvo_v)\)"):
            PAST_A_LIMIT[name](scope)
        assert moves == []
        assert bench_of(scope).dose_mj == 0


@pytest.mark.parametrize("name", LIGHTS)
def test_the_dose_limit_holds(name):
    with Microscope(limited(field_dose_mj=0.05)) as scope:
        with pytest.raises(LimitError, match=r"limits\.field_dose_mj"):
            LIGHTS[name](scope)
        assert bench_of(scope).dose_mj <= 0.05
        assert bench_of(scope).is_dark


@pytest.mark.parametrize(
    "call",
    [
        lambda scope: scope.snap(FIELD, out="file/image.ome.tif"),
        lambda scope: scope.snap(FIELD, out="n" * 300 + ".ome.tif"),
        lambda scope: scope.acquire(csa_scope.Plan(), "file/run"),
    ],
)
def test_an_output_that_cannot_be_written_is_found_in_the_dark(scope, call):
    Path("file").touch()
    with pytest.raises(StorageError, match="Cannot write"):
        call(scope)
    assert bench_of(scope).time_s == 0


@pytest.mark.parametrize("name", ["calibrate psf", "survey"])
def test_so_is_a_folder_for_calibrations(name):
    Path("file").touch()
    with Microscope("simulated", calibrations="file/calibrations") as scope:
        with pytest.raises(StorageError, match="Cannot write"):
            LIGHTS[name](scope)
        assert bench_of(scope).time_s == 0


def test_trying_an_output_leaves_nothing_behind(scope):
    before = set(Path().iterdir())
    with pytest.raises(LimitError):
        scope.snap(FAR, out="new/folder/image.ome.tif")
    assert {path for path in Path().iterdir() if path.name != "home"} <= before
    scope.snap(FIELD, out="new/image.ome.tif")
    assert [path.name for path in Path("new").iterdir()] == ["image.ome.tif"]


def test_the_snap_command_finds_that_out_cannot_be_written_in_the_dark(cli, monkeypatch):
    commands = []
    monkeypatch.setattr(Bench, "set_shutter", lambda _, is_open: commands.append(is_open))
    Path("file").touch()
    assert cli("snap", "--rig", "simulated", "--out", "file/image.ome.tif").refused("Cannot write")
    assert not any(commands)
