"""The image smoothed to its quoted resolution."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import csa_scope
from csa_scope.reconstruction.quality.smoothing import Smoothing
from csa_scope.report.methods_text import methods_paragraph
from csa_scope.storage.ome_tiff import read_parameters
from support import IMAGING, LEVELS, OPTICS, result_of, saturated_stack

TEN_PX = Smoothing((10, 10), 600)
SMOOTH = ("--at-resolution", *OPTICS, *LEVELS)


@pytest.fixture(scope="module")
def frames():
    return saturated_stack(64)[0]


@pytest.fixture(scope="module")
def plain(frames, tmp_path_factory):
    return result_of(frames, path=tmp_path_factory.mktemp("plain") / "stack.tif")


def gaussian(image, fwhm_px):
    return ndimage.gaussian_filter(image, fwhm_px / 2.35482)


@pytest.mark.parametrize(("apart_px", "middle"), [(6, 1), (8, 1), (16, 0.339), (20, 0.125)])
def test_dots_closer_than_the_resolution_merge_and_farther_ones_stay_apart(apart_px, middle):
    dots = np.zeros((65, 65))
    dots[32, [32 - apart_px // 2, 32 + apart_px // 2]] = 1
    smooth = TEN_PX.apply(dots)
    assert smooth[32, 32] / smooth.max() == pytest.approx(middle, abs=0.002)


def test_three_per_cent_of_the_quoted_period_are_left():
    stripes = np.tile(np.cos(2 * np.pi * np.arange(100) / 10), (8, 1))
    assert TEN_PX.apply(stripes)[4, 50] == pytest.approx(0.0284, abs=0.0005)


def test_each_plane_keeps_its_light_even_in_a_corner():
    volume = np.zeros((3, 40, 40), np.float32)
    volume[1, 0, 1] = 5
    smooth = TEN_PX.apply(volume)
    assert smooth.sum(axis=(1, 2)) == pytest.approx([0, 5, 0], abs=1e-5)
    assert (smooth.dtype, smooth.min()) == (np.float32, 0)


@pytest.mark.parametrize(("aspect", "shares"), [(1, (1, 1)), (2, (1, 2)), (0.5, (2, 1))])
def test_the_width_in_nm_is_the_resolution_along_both_axes(plain, aspect, shares):
    result = replace(plain, stack=replace(plain.stack, aspect=aspect)).at_resolution()
    assert result.smoothing.fwhm_nm == result.resolution_nm
    expected = np.multiply(shares, plain.evidence.resolution_px)
    assert result.smoothing.fwhm_px == pytest.approx(expected)


def test_a_result_is_smoothed_once_and_keeps_its_verdict(plain):
    smooth = replace(plain, evidence=None).at_resolution().at_resolution()
    assert smooth.image == pytest.approx(gaussian(plain.image, plain.resolution_nm / 60), rel=1e-3)
    assert smooth.with_evidence().summary()["evidence"] == plain.summary()["evidence"]
    assert plain.summary()["at_resolution"] is None


def test_without_a_pixel_size_the_width_is_in_pixels(plain):
    smooth = replace(plain, stack=replace(plain.stack, pixel_nm=None)).at_resolution()
    assert f"{plain.evidence.resolution_px:.1f} pixels, equals" in methods_paragraph(smooth)


def test_a_failed_verdict_gives_no_width(plain):
    failed = replace(plain, evidence=replace(plain.evidence, problems=("It moved.",)))
    with pytest.raises(csa_scope.InputError, match="failed its verdict"):
        failed.at_resolution()


def test_the_file_the_json_and_the_report_give_the_width(cli, frames, plain):
    tifffile.imwrite("in.tif", frames, photometric="minisblack")
    told = cli("reconstruct", "in.tif", "--out", "o.tif", "--report", "r.html", *SMOOTH, "--json")
    assert told.json["evidence"]["passed"]
    assert told.json["at_resolution"]["fwhm_nm"] == pytest.approx(plain.resolution_nm)
    assert read_parameters(Path("o.tif"))["at_resolution"] == told.json["at_resolution"]
    assert tifffile.imread("o.tif") == pytest.approx(plain.at_resolution().image, rel=1e-3)
    assert f"half maximum, {plain.resolution_nm:.0f} nm" in Path("r.html").read_text("utf-8")


def test_a_field_with_no_resolution_is_written_unsmoothed_and_says_so(cli, frames):
    small = result_of(frames[:, :48])
    told = cli("reconstruct", "stack.tif", "--out", "o.tif", *SMOOTH)
    assert "not smoothed: no resolution can be quoted" in told.err
    assert "Not smoothed" in told.out
    stored = read_parameters(Path("o.tif"))
    assert stored["at_resolution"] is None
    assert "fewer than 64 pixels" in stored["warnings"][-1]
    assert tifffile.imread("o.tif") == pytest.approx(small.image)


def test_what_can_have_no_resolution_is_refused_at_once(cli):
    command = ("reconstruct", "absent.tif", "--out", "o.tif", *SMOOTH)
    assert cli(*command, "--no-evidence").refused("--at-resolution", "--no-evidence")
    assert cli(*command, "--method", "dsax").refused("--at-resolution", "--method csa")


def test_a_series_gets_the_first_stacks_width(frames):
    tifffile.imwrite("in.ome.tif", np.array([frames, frames]), metadata={"axes": "TCYX"})
    method, imaging = csa_scope.Method(at_resolution=True), IMAGING.replace(level_axis="C")
    result = csa_scope.reconstruct("in.ome.tif", imaging, out="o.tif", method=method)
    assert tifffile.imread("o.tif")[1] == pytest.approx(result.image, rel=1e-3)
    assert "All 2 stacks are smoothed" in read_parameters(Path("o.tif"))["warnings"][-1]


def test_a_batch_does_not_take_a_smoothed_result_for_an_unsmoothed_one(cli, frames, plain):
    tifffile.imwrite("in.tif", frames, photometric="minisblack")
    command = ("batch", "in.tif", "--out", "all", "--workers", "1")
    assert cli(*command, *SMOOTH).code == 0
    record = json.loads(Path("all/in_csa.json").read_bytes())
    assert record["at_resolution"]["fwhm_nm"] == pytest.approx(plain.resolution_nm, rel=1e-3)
    written = tifffile.imread("all/in_csa.ome.tif")
    assert written == pytest.approx(plain.at_resolution().image, rel=1e-2)
    assert "other data or settings" in cli(*command, *SMOOTH[1:]).err


def test_a_volume_is_smoothed_plane_by_plane_and_the_methods_say_so(plain):
    frames = np.repeat(plain.stack.frames[:, None], 3, axis=1)
    planes = np.array([plain.image, 0 * plain.image, plain.image])
    stack = replace(plain.stack, frames=frames)
    solution = replace(plain.solution, image=planes)
    smooth = replace(plain, stack=stack, corrected=stack, solution=solution).at_resolution()
    assert smooth.image[0] == pytest.approx(plain.at_resolution().image)
    assert not smooth.image[1].any()
    assert methods_paragraph(smooth).endswith("it was not smoothed along z.")
