import numpy as np
import pytest
import tifffile
from scipy import signal

from csa_scope.analysis import Psf, relative_error
from support import LEVELS, SHARED, needs_shared, saturated_stack

TRUE = Psf.ideal(0.8, 1035, 2)


@pytest.fixture(scope="module")
def beads():
    y, x = np.mgrid[:160, :160] * 100.0
    places = [(30.3, 30.6), (30.9, 100.2), (100.5, 40.5), (125.1, 120.7), (80.4, 90)]
    light = sum(TRUE.at(y - 100 * py, x - 100 * px) for py, px in places)
    return np.random.default_rng(0).poisson(12 + 170 * light).astype(np.uint8)


def test_planes_stacks_channels_and_rgb_exports_agree(cli, beads):
    dark = np.random.default_rng(1).poisson(12, beads.shape).astype(np.uint8)
    tifffile.imwrite("plane.tif", beads)
    tifffile.imwrite("z.tif", np.array([dark, beads // 3, beads, dark]), photometric="minisblack")
    tifffile.imwrite("rgb.tif", np.dstack([0 * beads, beads, 0 * beads]), photometric="rgb")
    tifffile.imwrite("c.tif", np.array([dark, beads]), imagej=True, metadata={"axes": "CYX"})
    assert cli("psf", "plane.tif").refused("--pixel-nm")
    assert cli("psf", "c.tif", "--pixel-nm", 100).refused("--channel")
    for arguments in (["plane.tif"], ["z.tif"], ["rgb.tif"], ["c.tif", "--channel", 2]):
        found = cli("psf", *arguments, "--pixel-nm", 100, "--json").json
        assert found["beads"] == 5
        assert (found["fwhm_x_nm"], found["fwhm_y_nm"]) == pytest.approx((478, 478), rel=0.04)


def test_clipped_beads_are_rejected(cli, beads):
    bright = beads.astype(int)
    bright[15:45, 15:45] = 3 * bright[15:45, 15:45] - 24
    tifffile.imwrite("plane.tif", bright.clip(0, 255).astype(np.uint8))
    found = cli("psf", "plane.tif", "--pixel-nm", 100, "--json").json
    assert (found["beads"], found["rejected"]) == (4, 1)


def test_the_measured_psf_is_resampled_for_a_stack_with_other_pixels(cli, beads):
    frames, _, truth = saturated_stack()
    tifffile.imwrite("beads.tif", beads)
    tifffile.imwrite("stack.tif", frames, photometric="minisblack")
    assert cli("psf", "beads.tif", "--pixel-nm", 100, "--out", "psf.tif").code == 0
    arguments = ["--model", "two-photon", "--psf", "psf.tif", "--pixel-nm", 60, *LEVELS, "--json"]
    assert cli("reconstruct", "stack.tif", "--out", "o.tif", *arguments).json["warnings"] == []
    assert relative_error(tifffile.imread("o.tif"), truth) < 0.2


@needs_shared
def test_real_beads(cli):
    folder = SHARED / "data/beads"
    many = cli("psf", folder / "beads_200nm_NA095_zstack.tif", "--json").json
    assert (many["fwhm_x_nm"], many["fwhm_y_nm"]) == pytest.approx((395, 395), rel=0.05)
    assert many["beads"] > 20
    one = cli("psf", folder / "lightsheet_single_bead_psf.tif", "--pixel-nm", 101.9, "--json").json
    assert (one["fwhm_x_nm"], one["fwhm_y_nm"]) == pytest.approx((295, 295), rel=0.1)


@pytest.mark.parametrize("fall", [0, 0.5], ids=["even", "vignetted"])
def test_a_sheet_of_dye_has_no_beads(cli, fall):
    z, y, x = np.mgrid[-10:11, -32:32, -32:32]
    light = 3 + 200 * np.exp(-(z**2) / 8) * (1 - fall * (y**2 + x**2) / 2048)
    np.save("sheet.npy", np.random.default_rng(0).poisson(light))
    assert cli("psf", "sheet.npy", "--pixel-nm", 100).refused("no beads", "sheet of dye")


@pytest.mark.parametrize("count", [150, 400, 3000])
def test_crowded_beads_are_called_crowded(cli, count):
    random = np.random.default_rng(0)
    places = np.histogram2d(*random.uniform(0, 128, (2, count)), 128)[0]
    light = signal.fftconvolve(places, TRUE.sample(100, 12) / TRUE.sample(100, 12).max(), "same")
    np.save("crowd.npy", random.poisson(12 + 170 * light))
    assert cli("psf", "crowd.npy", "--pixel-nm", 100).refused("crowded", "sparser")


@needs_shared
def test_the_awkward_sheet_has_no_beads(cli):
    assert cli("psf", SHARED / "awkward/images/sheet_no_beads.tif").refused("no beads")


def test_the_beads_may_be_any_image_of_a_file(cli, beads):
    with tifffile.TiffWriter("two.ome.tif") as tiff:
        tiff.write(beads[:60, :60], metadata={"PhysicalSizeX": 0.2})
        tiff.write(beads, metadata={"PhysicalSizeX": 0.1})
    assert "--series" in cli("psf", "two.ome.tif", "--json").json["warnings"][0]
    found = cli("psf", "two.ome.tif", "--series", 2, "--json").json
    assert (found["beads"], found["warnings"]) == (5, [])
    assert found["fwhm_x_nm"] == pytest.approx(478, rel=0.04)
