"""What 8dc1ded stored, written by its own code. These files are never edited.

| Files | What they hold |
|---|---|
| `mosaic`, `sax`, `judged`, `cancelled` | Runs. `judged` has a result, and lacks its report |
| `calibrations` | One of each kind, measured with a PMT gain |
| `calibrations-adopted` | Those that were read from files |
| `calibrations-ni` | Those of `rig-ni.toml`, on the emulators |
| `rig-bench.toml`, `rig-init.toml` | The simulator's keys, and what `init` wrote |
"""

import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tifffile

import csa_scope
from csa_scope.analysis import relative_error
from csa_simulators.emulators.rig import emulate
from released.test_format_1 import assert_kept

STORED = Path(__file__).with_name("format-1-files")
LIGHT_SUMS = {
    "mosaic": [8.9388, 33.7497, 3.5303, 16.515],
    "sax": [10.7261, 5.9192, 0.1539, -0.3531],
    "judged": [33.1653, 126.335],
    "cancelled": [4.8758, 20.1997],
}


def light_sums(run):
    return [run.light(n).sum(dtype=float) for n in range(run.frames_done)]


@pytest.mark.parametrize("name", LIGHT_SUMS)
def test_a_run(name):
    run = csa_scope.open_run(STORED / name)
    assert run.status == ("cancelled" if name == "cancelled" else "complete")
    assert_kept(json.loads((run.path / "run.json").read_bytes()), run.info.model_dump(mode="json"))
    journal = [json.loads(line) for line in (run.path / "frames.jsonl").read_bytes().splitlines()]
    assert_kept(journal, [entry.model_dump(mode="json") for entry in run.entries])
    assert light_sums(run) == pytest.approx(LIGHT_SUMS[name], abs=1e-4)
    assert not any(run.clipped(n).any() for n in range(run.frames_done))
    assert run.is_mosaic == (name == "mosaic")
    assert csa_scope.describe(run.path)["frames_done"] == len(journal)


def test_a_result_is_read_and_counts_as_finished():
    shutil.copytree(STORED / "judged", "run")
    stored = tifffile.imread("run/csa.ome.tif")
    run = csa_scope.open_run("run")
    assert np.array_equal(run.result(), stored)
    assert json.loads(run.evidence_path().read_bytes())["evidence"]["passed"]
    outcome = csa_scope.batch(["run"], workers=1)
    assert (len(outcome.skipped), len(outcome.done), len(outcome.failed)) == (1, 0, 0)
    again = csa_scope.reconstruct(run, evidence=False).image
    assert relative_error(again, stored) < 0.2  # the solver may improve


def test_a_cancelled_tracked_run_resumes_and_keeps_its_frames():
    shutil.copytree(STORED / "cancelled", "run")
    with csa_scope.Microscope(STORED / "rig.toml") as scope:
        run = scope.resume("run", reconstruct=False)
    assert (run.status, run.frames_done) == ("complete", 4)
    assert light_sums(run)[:2] == pytest.approx(LIGHT_SUMS["cancelled"], abs=1e-4)


@pytest.mark.parametrize(
    ("name", "sizes", "powers_mw"),
    [
        ("snap", {"Y": 16, "X": 16}, [2.5]),
        ("export", {"C": 2, "Y": 32, "X": 32}, [10.029, 30.053]),
    ],
)
def test_an_image(name, sizes, powers_mw):
    found = csa_scope.describe(STORED / f"{name}.ome.tif")
    assert found["sizes"] == sizes
    assert found["powers_mw"] == pytest.approx(powers_mw, abs=1e-3)


def assert_calibrations_fit(rig, folder, count):
    shutil.copytree(STORED / folder, "calibrations")
    with csa_scope.Microscope(rig, calibrations="calibrations") as scope:
        statuses = scope.calibration_status()
    files = list((STORED / folder).iterdir())
    assert len(files) == count
    for file in files:
        status = statuses[file.name.partition("-")[0]]
        assert_kept(json.loads(file.read_bytes()), status.record.model_dump(mode="json"))
        assert (status.problem or "old").endswith(("old", "future"))  # only its date may matter


@pytest.mark.parametrize(("folder", "count"), [("calibrations", 6), ("calibrations-adopted", 3)])
def test_the_calibrations_still_fit_their_rig(folder, count):
    assert_calibrations_fit(STORED / "rig.toml", folder, count)


def test_a_real_rig_opens_and_its_calibrations_still_fit():
    with emulate(csa_scope.load_rig(STORED / "rig-ni.toml")) as emulated:
        assert_calibrations_fit(emulated.config, "calibrations-ni", 2)


@pytest.mark.parametrize("name", ["rig", "rig-bench", "rig-init", "rig-ni", "plan"])
def test_a_rig_file_or_a_plan(name):
    path = STORED / f"{name}.toml"
    opened = (csa_scope.load_plan if name == "plan" else csa_scope.load_rig)(path)
    assert_kept(tomllib.loads(path.read_text("utf-8")), opened.model_dump(mode="json"))
