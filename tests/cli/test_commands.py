import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import csa_scope
from csa_scope.reconstruction.quality.metrics import relative_error
from support import ALPHAS, LEVELS, OPTICS, airy_squared, quick_plan, saturated_stack

SOLVE = ["reconstruct", "stack.tif", "--out", "out.ome.tif"]


def save(name, array):
    tifffile.imwrite(name, np.asarray(array, np.float32), photometric="minisblack")


@pytest.fixture
def stack():
    frames, psfs, truth = saturated_stack()
    save("stack.tif", frames)
    return frames, psfs, truth


def error_of(truth):
    return relative_error(tifffile.imread("out.ome.tif"), truth)


def test_reconstruct_writes_the_image_with_what_made_it(cli, stack):
    found = cli(*SOLVE, *OPTICS, *LEVELS, "--json", "--report", "report.html").json
    assert found["alphas"] == list(ALPHAS)
    assert (found["p_sat_mw"], found["warnings"]) == (None, [])
    assert np.shape(found["shifts_px"]) == (4, 2)
    assert 250 < found["resolution_nm"] < 600
    with tifffile.TiffFile("out.ome.tif") as tiff:
        saved = json.loads(tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Description"])
        assert tiff.asarray().mean() == pytest.approx(stack[0][-1].mean(), rel=0.02)
    assert saved["alphas"] == found["alphas"]
    assert cli("info", "out.ome.tif", "--json").json["pixel_nm"] == 60
    assert error_of(stack[2]) < 0.2
    assert "Saturation curve" in Path("report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("extra", [[], ["--p-sat-mw", "20"]])
def test_levels_as_powers(cli, stack, extra):
    powers = ",".join(str(20 * alpha**0.5) for alpha in ALPHAS)
    found = cli(*SOLVE, *OPTICS, "--powers-mw", powers, *extra, "--json").json
    assert found["p_sat_mw"] == pytest.approx(20, rel=0.03)
    assert error_of(stack[2]) < 0.2


def test_the_result_is_aligned_with_the_highest_power_wherever_it_comes(cli):
    frames, _, truth = saturated_stack(shifts=[(3, 2), (2, 1), (1, 1), (0, 0)])
    save("stack.tif", frames[::-1] + 500)
    levels = ["--alphas", ",".join(map(str, ALPHAS[::-1])), "--dark-level", 500]
    found = cli(*SOLVE, *OPTICS, *levels, "--json").json
    assert found["shifts_px"][-1] == pytest.approx([3, 2], abs=0.15)
    assert error_of(truth) < 0.2


def test_a_bead_image_serves_as_the_psf(cli, stack):
    save("psf.tif", 100 + 900 * ndimage.shift(airy_squared(), (2.4, -3))[:48])
    outcome = cli(*SOLVE, "--model", "two-photon", "--psf", "psf.tif", *LEVELS)
    assert "background of 100" in outcome.err
    assert error_of(stack[2]) < 0.2


def test_general_psfs(cli, stack):
    save("psfs.tif", stack[1])
    found = cli(*SOLVE, "--psfs", "psfs.tif", "--json", "--report", "r.html").json
    assert (found["alphas"], found["resolution_nm"]) == (None, None)
    assert error_of(stack[2]) < 0.2


@pytest.mark.parametrize(
    ("arguments", "phrases"),
    [
        ([*OPTICS, "--alphas", "1,2,3"], ["4 frames", "3 levels"]),
        ([*OPTICS, "--alphas", "1:2"], ["separated by commas"]),
        ([*OPTICS, "--alphas", "1,2,nan,4"], ["'nan' is not a number"]),
        ([*OPTICS, "--alphas", "-1,2,3,4"], ["greater than"]),
        ([*OPTICS, *LEVELS, "--powers-mw", "1,2,3,4"], ["not both"]),
        ([*OPTICS, *LEVELS, "--strength", "0"], ["strength"]),
        ([*OPTICS[:-2], *LEVELS], ["--pixel-nm"]),
        ([*OPTICS[:-1], "0.6", *LEVELS], ["does not fit", "pixel size"]),
        (LEVELS, ["--model", "--na"]),
        (["--model", "cw", "--psf", "large.tif", *LEVELS], ["does not fit", "201 × 201"]),
        (["--model", "cw", "--psf", "cut.tif", *LEVELS], ["does not fit", "edges"]),
        (["--model", "cw", "--psf", "absent.tif", *LEVELS], ["no file absent.tif"]),
        (["--psfs", "three.tif"], ["4 images but 3 PSFs"]),
        (["--psfs", "three.tif", *LEVELS], ["--psfs replaces --alphas"]),
        (["--model", "two-photon-pulsed", *OPTICS[2:], *LEVELS], ["lifetime"]),
    ],
)
def test_bad_arguments_get_one_message(cli, stack, arguments, phrases):
    save("large.tif", airy_squared(100))
    save("cut.tif", airy_squared(3))
    save("three.tif", stack[1][:3])
    assert cli(*SOLVE, *arguments).refused(*phrases)
    assert not Path("out.ome.tif").exists()


def test_nan_pixels_are_located(cli, stack):
    stack[0][2, 5, 7] = np.nan
    save("stack.tif", stack[0])
    assert cli(*SOLVE, *OPTICS, *LEVELS).refused("NaN", "frame 3 at y=5, x=7")


def test_nothing_is_overwritten_unless_asked_and_an_input_never(cli, stack):
    Path("out.ome.tif").write_text("precious")
    assert cli(*SOLVE, *OPTICS, *LEVELS).refused("already exists", "--overwrite")
    assert Path("out.ome.tif").read_text() == "precious"
    assert cli(*SOLVE, *OPTICS, *LEVELS, "--overwrite").code == 0
    onto_input = [*SOLVE[:-1], "stack.tif", *OPTICS, *LEVELS, "--overwrite"]
    assert cli(*onto_input).refused("already an input")


def test_doubtful_stacks_get_warnings(cli, stack):
    save("stack.tif", stack[0].clip(0, 2000))
    outcome = cli(*SOLVE, *OPTICS, *LEVELS, "--json")
    assert "clipped" in outcome.json["warnings"][0]
    assert "Warning:" in outcome.err
    save("stack.tif", stack[0][:, ::3, ::3])
    coarse = cli(*SOLVE, *OPTICS[:-1], "180", *LEVELS, "--json", "--overwrite").json
    assert "too coarse" in coarse["warnings"][0]
    save("stack.tif", stack[0][::-1])
    reversed_order = cli(*SOLVE, *OPTICS, *LEVELS, "--json", "--overwrite").json
    assert "their order" in reversed_order["warnings"][0]


def test_a_run_needs_nothing_more(cli, scope):
    scope.acquire(quick_plan(timepoints=3, p_sat_mw=20), "run")
    assert cli("reconstruct", "run", "--out", "all.tif", "--json").json["p_sat_mw"] == 20
    assert cli("reconstruct", "run", "--out", "one.tif", "--timepoint", 2).code == 0
    assert np.array_equal(tifffile.imread("all.tif")[2], tifffile.imread("one.tif"))
    assert cli("info", "all.tif", "--json").json["sizes"] == {"T": 3, "Y": 32, "X": 32}
    assert cli("reconstruct", "run", "--out", "x.tif", *LEVELS).refused("drop --alphas")


def test_flags_override_the_plan(cli):
    Path("plan.toml").write_text("alphas = [1]\nreconstruct = false\n[scan]\ndwell_us = 10")
    flags = ["--powers-mw", "5,15", "--size", 16, "--timepoints", 2]
    assert cli("acquire", "plan.toml", "--rig", "simulated", "--out", "run", *flags).code == 0
    found = cli("info", "run", "--json").json
    assert found["sizes"] == {"T": 2, "C": 2, "Y": 16, "X": 16}
    assert (found["status"], found["frames_done"], found["frames_planned"]) == ("complete", 4, 4)
    assert csa_scope.open_run("run").info.dwell_us == 10


def test_a_dry_run_prints_its_costs_and_writes_nothing(cli):
    outcome = cli("acquire", "--rig", "simulated-cw", "--size", 32, "--out", "run", "--dry-run")
    assert all(word in outcome.out for word in ("Duration", "mJ", "MB"))
    assert list(Path().rglob("*")) == [Path("home"), Path("home/csa-scope.log")]


def test_calibrate_prints_its_finding(cli):
    assert cli("calibrate", "phase", "--rig", "simulated", "--json").json["lag_us"] == (
        pytest.approx(165.6, abs=1)
    )
    assert "mW" in cli("calibrate", "power", "--rig", "simulated").out


def test_paths_that_are_not_what_they_should_be(cli):
    Path("notes.txt").write_text("hello")
    assert cli("info", "absent").refused("no file")
    assert cli("info", ".").refused("not a run")
    assert cli("info", "notes.txt").refused("has no table")
    assert cli("demo", "--out", ".").refused("already exists")
    assert cli("acquire", "--rig", "simulated").refused("--out")


def test_an_unchecked_result_says_that_it_has_no_verdict(cli, stack):
    assert "it was not checked" in cli(*SOLVE, *OPTICS, *LEVELS, "--no-evidence").out
