"""Files that were stored in format 1 open, whole. They are never edited or written again.

`series` was stopped after one frame and resumed. The runs' reports are left out, for their size.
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

STORED = Path(__file__).with_name("format-1")
FRAME_SUMS = {
    "single": [0.5652, -36.9751],
    "series": [-8.956, -66.4686, -5.9662, -60.6288, 10.8796, -16.9708, 12.8505, -13.2768],
}


def assert_kept(stored, opened, where="the file"):
    """Later versions may add keys, but must keep every value."""
    if isinstance(stored, dict):
        for key in stored.keys() - {"format_version"}:
            assert_kept(stored[key], opened[key], f"{where}.{key}")
    elif isinstance(stored, list):
        for one, other in zip(stored, opened, strict=True):
            assert_kept(one, other, where)
    else:
        assert stored == opened, where


@pytest.mark.parametrize("name", FRAME_SUMS)
def test_a_run(name):
    run = csa_scope.open_run(STORED / name)
    assert run.status == "complete"
    assert_kept(json.loads((run.path / "run.json").read_bytes()), run.info.model_dump(mode="json"))
    journal = [json.loads(line) for line in (run.path / "frames.jsonl").read_bytes().splitlines()]
    assert_kept(journal, [entry.model_dump(mode="json") for entry in run.entries])
    frames = np.array([run.frame(n) for n in range(run.frames_done)])
    assert frames.sum(axis=(1, 2, 3), dtype=float) == pytest.approx(FRAME_SUMS[name], abs=1e-4)
    assert not run.clipped(0).any()
    csa_scope.export(run, "raw.ome.tif")
    assert np.array_equal(tifffile.imread("raw.ome.tif", key=slice(None)).ravel(), frames.ravel())
    for index in csa_scope.list_stacks(run):
        assert run.result(*index).shape == run.info.shape
        assert json.loads(run.evidence_path(index).read_bytes())["p_sat_mw"] > 0
    again = csa_scope.reconstruct(run, evidence=False).image
    assert relative_error(again, run.result()) < 0.2  # the solver may improve


def test_a_run_that_was_cut_short_resumes():
    shutil.copytree(STORED / "series", "run")
    lines = Path("run/frames.jsonl").read_bytes().splitlines(keepends=True)
    Path("run/frames.jsonl").write_bytes(b"".join(lines[:6]))
    with csa_scope.Microscope(STORED / "rig.toml") as scope:
        run = scope.resume("run", reconstruct=False)
    assert (run.status, run.frames_done, len(run.info.resumptions)) == ("complete", 8, 2)


def test_the_calibrations_still_fit_their_rig():
    shutil.copytree(STORED / "calibrations", "calibrations")
    with csa_scope.Microscope(STORED / "rig.toml", calibrations="calibrations") as scope:
        statuses = scope.calibration_status()
    files = list(Path("calibrations").iterdir())
    assert len(files) == 6
    for file in files:
        status = statuses[file.name.partition("-")[0]]
        assert_kept(json.loads(file.read_bytes()), status.record.model_dump(mode="json"))
        assert (status.problem or "old").endswith(("old", "future"))  # only its date may matter


@pytest.mark.parametrize("load", [csa_scope.load_rig, csa_scope.load_plan])
def test_a_rig_file_and_a_plan(load):
    path = STORED / f"{load.__name__.removeprefix('load_')}.toml"
    assert_kept(tomllib.loads(path.read_text("utf-8")), load(path).model_dump(mode="json"))
