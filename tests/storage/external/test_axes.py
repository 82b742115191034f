"""Each axis keeps its meaning, and each image of a file is offered or named."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

from csa_scope import Imaging, InputError, describe, list_stacks, reconstruct
from csa_scope.storage.external.images import read_image
from storage.external import vendor_files as files
from support import SHARED, levels_of, needs_shared

YX = {"Y": 12, "X": 16}
STACK = files.pixels({"Q": 5} | YX)
OPTICS = Imaging(photons=1, na=1.2, wavelength_nm=488, pixel_nm=50, refractive_index=1.33)
FORMATS, AWKWARD = SHARED / "data/formats", SHARED / "awkward/images"


def write_tiff(path, axes, values=STACK, **options):
    tifffile.imwrite(path, values, photometric="minisblack", metadata={"axes": axes}, **options)


NOT_Z = {
    "plain.tif": ("Q", lambda p: tifffile.imwrite(p, STACK, metadata=None)),
    "a.npy": ("Q", lambda p: np.save(p, STACK)),
    "a.zarr": ("Q", lambda p: zarr.create_array(p, data=STACK)),
    "own.obf": ("Q", lambda p: files.write_obf(p, {"a": {"Delay": 5} | YX})),
    "loop.lif": ("Q", lambda p: files.write_lif(p, {"a": {"L": 5} | YX})),
    "sweep.lif": ("W", lambda p: files.write_lif(p, {"a": {"Λ": 5} | YX})),
    "lambda.oif": ("E", lambda p: files.write_oif(p, {"L": 5} | YX)),
    "lifetime.ome.tif": ("L", lambda p: write_tiff(p, "THYX", STACK[None])),
    "phase.ome.tif": ("H", lambda p: write_tiff(p, "TPYX", STACK[None])),
    "angle.tif": ("A", lambda p: write_tiff(p, "AYX")),
}


@pytest.mark.parametrize("name", NOT_Z)
def test_an_axis_that_is_not_z_is_no_volume(name):
    axis, write = NOT_Z[name]
    write(name)
    found = describe(name)
    assert (found["sizes"], list(found["axes"])) == ({axis: 5} | YX, [axis])
    assert np.array_equal(levels_of(name), STACK)
    assert len(list_stacks(name, OPTICS)) == 5
    with pytest.raises(InputError, match=f"‹volume›.* {axis} "):
        list_stacks(name, OPTICS, volume=True)
    if axis != "Q":
        with pytest.raises(InputError, match="‹volume›"):
            list_stacks(name, OPTICS.replace(z_step_nm=300), volume=True)


def test_the_user_may_say_what_an_unknown_axis_is():
    np.save("a.npy", STACK)
    assert len(list_stacks("a.npy", OPTICS.replace(z_step_nm=300), volume=True)) == 1
    assert len(list_stacks("a.npy", Imaging(photons=1, psf="a.npy"), volume=True)) == 1
    assert [index.plane for index in list_stacks("a.npy", OPTICS)] == [0, 1, 2, 3, 4]
    for axis in "QZ":
        assert np.array_equal(levels_of("a.npy", level_axis=axis), STACK)
    assert levels_of("a.npy", average=True, single=True)[0] == pytest.approx(STACK.mean(axis=0))
    write_tiff("z.tif", "ZYX")
    with pytest.raises(InputError, match="no repeats"):
        levels_of("z.tif", average=True, single=True)


XZT = {"T": 2, "Z": 5, "X": 16}
SECTIONS = {
    "a.lif": lambda p: files.write_lif(p, {"a": XZT}),
    "a.obf": lambda p: files.write_obf(p, {"a": XZT}),
    "a.oif": lambda p: files.write_oif(p, XZT),
    "a.czi": lambda p: files.write_czi(p, {"T": 2, "Z": 5, "Y": 1, "X": 16}),
    "a.zarr": lambda p: zarr.create_array(p, data=files.pixels(XZT), dimension_names=list("tzx")),
    "a.tif": lambda p: write_tiff(p, "TZX", files.pixels(XZT)),
    "a.ome.tif": lambda p: write_tiff(p, "TZYX", files.pixels(XZT)[:, :, None]),
}


@pytest.mark.parametrize("name", SECTIONS)
def test_an_xzt_scan_is_a_section_and_no_line_scan(name):
    SECTIONS[name](name)
    found = describe(name)
    assert (found["kind"], found["sizes"]) == ("axial section", XZT)
    with pytest.raises(InputError, match="axial section"):
        list_stacks(name, OPTICS)


@pytest.mark.parametrize(
    ("name", "write"), [("a.lif", files.write_lif), ("a.obf", files.write_obf)]
)
def test_no_image_is_dropped_without_a_word(name, write, cli):
    write(name, {"side": {"Z": 5, "X": 16}, "profile": {"X": 16}, "cell": YX})
    found = describe(name)
    assert found["series"] == ["1: cell (Y 12 × X 16)", "2: side (Z 5 × X 16)"]
    assert any("'profile' is left out" in warning for warning in found["warnings"])
    assert cli("info", name, "--series", 2, "--json").json["sizes"] == {"Z": 5, "X": 16}
    assert cli("info", name, "--series", 3).refused("--series 3", "it has 2")


def test_y_and_x_need_not_be_an_msrs_last_axes():
    files.write_obf("a.obf", {"flim": (sizes := YX | {"Lifetime": 5})})
    assert np.array_equal(levels_of("a.obf"), np.moveaxis(files.pixels(sizes), -1, 0))


@pytest.mark.parametrize("name", ["a.ome.tif", "a.tif"])
def test_each_image_of_a_tiff_has_its_own_size_and_scale(name):
    with tifffile.TiffWriter(name) as tiff:
        for values, um in ((STACK[0], 0.05), (STACK[1, :8], 0.2)):
            scale = {"resolution": (1e4 / um,) * 2, "resolutionunit": "centimeter"}
            tiff.write(values, metadata={"PhysicalSizeX": um}, **scale)
    assert "‹series›" in describe(name)["warnings"][0]
    second = read_image(Path(name), series=2)
    assert (second.scale.x_nm, second.notes) == (200, ())
    assert np.array_equal(second.pixels, STACK[1, :8])


def test_channels_of_a_czi_may_differ_in_their_planes():
    files.write_czi("a.czi", volume := {"Z": 5} | YX, YX, volume)
    assert describe("a.czi")["sizes"] == {"Z": 5, "C": 2} | YX
    assert np.array_equal(levels_of("a.czi", channel=2), STACK + 2)
    assert np.array_equal(read_image(Path("a.czi"), series=2).pixels, files.pixels(YX) + 1)


def test_a_tiff_with_zeisss_tag_need_not_be_an_lsm():
    tifffile.imwrite("a.tif", STACK[0], extratags=[(34412, "B", 416, b"LI\2" + bytes(413))])
    assert np.array_equal(read_image(Path("a.tif")).pixels, STACK[0])


def test_each_raw_file_of_a_thorimage_folder_is_a_position():
    Path("Experiment.xml").write_text('<Thor><LSM pixelX="16" pixelY="12"/></Thor>')
    for number in (1, 2):
        STACK.tofile(f"Image_0001_000{number}.raw")
    assert describe(".")["sizes"] == {"P": 2, "T": 5} | YX


@needs_shared
def test_a_real_airyscan_file():
    pytest.importorskip("pylibCZIrw")
    found = describe(path := FORMATS / "LSM880_AiryScan.czi")
    assert found["sizes"] == {"C": 4, "H": 32, "Y": 36, "X": 38}
    assert (found["pixel_nm"], found["na"]) == pytest.approx((35.3, 1.4), abs=0.05)
    assert (found["wavelengths_nm"], found["laser_percent"]) == ([633, 561, 488, 405], [6, 1, 5, 1])
    assert describe(path, series=2)["sizes"] == {"C": 4, "Y": 36, "X": 38}
    with pytest.raises(InputError, match=r"‹volume›.* H "):
        list_stacks(path, OPTICS.replace(channel=1, z_step_nm=100), volume=True)


@needs_shared
def test_a_real_leica_file():
    pytest.importorskip("liffile")
    path = FORMATS / "LeicaLASX_wavelength-sweep_example.lif"
    assert (len(describe(path)["series"]), describe(path)["wavelengths_nm"][0]) == (3, 543)
    sweep = describe(path, series=2)
    assert sweep["sizes"] == {"W": 15, "Y": 64, "X": 64}
    assert "wavelengths_nm" not in sweep
    assert "490 to 560 nm" in sweep["warnings"][0]


@needs_shared
def test_an_old_zeiss_tiff_and_unlabelled_repeats():
    image = read_image(FORMATS / "old_zeiss.tif")
    assert image.sizes == {"Y": 512, "X": 512}
    assert image.pixels.mean() == pytest.approx(131.45, abs=0.005)
    path = AWKWARD / "repeats_unlabelled.tif"
    imaging = Imaging(photons=2, na=0.8, wavelength_nm=1035, pixel_nm=60, average=True)
    result = reconstruct(path, imaging, evidence=False)
    assert result.image.shape == (128, 128)
    assert result.image.mean() == pytest.approx(tifffile.imread(path).mean(), rel=0.05)
    assert "8 frames along Q" in result.warnings[0]
