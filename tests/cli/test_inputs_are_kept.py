"""`--overwrite` never replaces what is being read."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

from support import LEVELS, OPTICS, ROOT, posix_only, quick_plan, saturated_stack, two_photon_epsfs


def contents():
    files = (path for path in Path().rglob("*") if path.is_file() and path.parts[0] != "home")
    return {path: path.read_bytes() for path in files}


@pytest.fixture
def inputs(scope):
    scope.acquire(quick_plan(p_sat_mw=20), "run")
    tifffile.imwrite("stack.tif", saturated_stack(32)[0], photometric="minisblack")
    tifffile.imwrite("psfs.tif", two_photon_epsfs().astype(np.float32), photometric="minisblack")
    Path("levels.csv").write_text("alpha\n0.29\n0.88\n1.81\n2.98\n")
    shutil.copy(ROOT / "config/rigs/simulated.toml", "rig.toml")
    return contents()


def test_no_command_replaces_its_input(cli, inputs):
    stack = ["reconstruct", "stack.tif", *OPTICS]
    for command in (
        ["reconstruct", "run", "--out", "run/run.json"],
        ["reconstruct", "run", "--out", "new.tif", "--report", "run/raw.ome.zarr/zarr.json"],
        ["export", "run", "--out", "run/../run/frames.jsonl"],
        [*stack, *LEVELS, "--out", "stack.tif"],
        [*stack, "--alphas", "levels.csv", "--out", "levels.csv"],
        ["reconstruct", "stack.tif", "--psfs", "psfs.tif", "--pixel-nm", "60", "--out", "psfs.tif"],
        ["psf", "stack.tif", "--pixel-nm", "60", "--out", "stack.tif"],
        ["advise", "--rig", "rig.toml", "--p-sat-mw", "20", "--out", "rig.toml"],
    ):
        assert cli(*command, "--overwrite").refused("input", "never replaced"), command
        assert contents() == inputs


@posix_only
def test_nor_under_another_name(cli, inputs):
    Path("link").symlink_to("run")
    assert cli("export", "run", "--out", "link/run.json", "--overwrite").refused("never replaced")
