"""Format 1 with a PMT gain, a trigger, tracking and a survey. Its files are never edited."""

import json
import shutil
import tomllib
from pathlib import Path

import pytest

import csa_scope
from released.test_format_1 import assert_kept

STORED = Path(__file__).with_name("format-1-tracked")


def test_the_run():
    run = csa_scope.open_run(STORED / "run")
    assert_kept(json.loads((run.path / "run.json").read_bytes()), run.info.model_dump(mode="json"))
    journal = [json.loads(line) for line in (run.path / "frames.jsonl").read_bytes().splitlines()]
    assert_kept(journal, [entry.model_dump(mode="json") for entry in run.entries])
    sums = [run.frame(n).sum(dtype=float) for n in range(run.frames_done)]
    assert sums == pytest.approx([-0.2036, -10.2552, -0.1849, -10.0974], abs=1e-4)


def test_the_calibrations_still_fit_their_rig():
    shutil.copytree(STORED / "calibrations", "calibrations")
    with csa_scope.Microscope(STORED / "rig.toml", calibrations="calibrations") as scope:
        scope.set_gain(0.65)
        statuses = scope.calibration_status()
    for kind in ("power", "dark", "psf", "saturation"):
        stored = json.loads(max(Path("calibrations").glob(f"{kind}-*")).read_bytes())
        assert_kept(stored, statuses[kind].record.model_dump(mode="json"))
        assert (statuses[kind].problem or "old").endswith(("old", "future"))


@pytest.mark.parametrize("load", [csa_scope.load_rig, csa_scope.load_plan])
def test_the_rig_file_and_the_plan(load):
    path = STORED / f"{load.__name__.removeprefix('load_')}.toml"
    stored, opened = tomllib.loads(path.read_text("utf-8")), load(path).model_dump(mode="json")
    if "scan" in stored:
        stored["scan"]["size_px"] = [stored["scan"]["size_px"]] * 2
    assert_kept(stored, opened)
