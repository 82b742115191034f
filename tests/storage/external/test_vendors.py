"""Vendors' formats, read by the libraries of the `vendor` extra."""

import sys
from pathlib import Path

import numpy as np
import pytest

from csa_scope import InputError, describe
from csa_scope.storage.external.images import read_image
from storage.external import vendor_files as files
from support import SHARED, needs_shared

SIZES, VOLUME = {"Z": 3, "C": 2, "Y": 12, "X": 16}, {"Z": 3, "Y": 12, "X": 16}
ZC = files.pixels(SIZES)


def write_czi(path):
    with pytest.importorskip("pylibCZIrw.czi").create_czi(str(path)) as file:
        for z, c in np.ndindex(3, 2):
            file.write(ZC[z, c, ..., None], plane={"Z": z, "C": c, "T": 0})
        names = {0: "green", 1: "red"}
        file.write_metadata(channel_names=names, scale_x=50e-9, scale_y=70e-9, scale_z=400e-9)


WRITERS = {
    "a.czi": write_czi,
    "a.lif": lambda path: files.write_lif(path, {"cell": SIZES}),
    "a.oif": lambda path: files.write_oif(path, SIZES),
    "a.obf": lambda path: files.write_obf(
        path, {name: (VOLUME, ZC[:, c]) for c, name in enumerate(("green", "red"))}
    ),
}
RECORDED = {
    "a.czi": {"channels": ["green", "red"]},
    "a.lif": {"na": 1.4, "wavelengths_nm": [488, 488], "laser_percent": [5, 5]},
    "a.oif": {},
    "a.obf": {"channels": ["green", "red"]},
}


@pytest.mark.parametrize("name", WRITERS)
def test_pixels_axes_and_scale(name):
    WRITERS[name](Path(name))
    image = read_image(Path(name))
    assert image.sizes == {"Z": 3, "C": 2, "Y": 12, "X": 16}
    assert np.array_equal(image.pixels.swapaxes(0, list(image.sizes).index("Z")), ZC)
    expected = {"pixel_nm": 50, "pixel_y_nm": 70, "z_step_nm": 400} | RECORDED[name]
    assert {key: describe(name)[key] for key in expected} == expected


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestWarning")
@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_cut_short_is_refused(name):
    WRITERS[name](path := Path(name))
    if name == "a.oif":
        Path("a.oif.files/s_C002Z003.tif").unlink()
    else:
        path.write_bytes(path.read_bytes()[:-1200])
    with pytest.raises(InputError, match="cut short"):
        read_image(path)


@needs_shared
def test_a_real_nikon_file(cli):
    pytest.importorskip("nd2")
    found = describe(path := SHARED / "data/formats/nikon_cluster.nd2")
    assert found["sizes"] == {"T": 3, "Z": 10, "C": 2, "Y": 31, "X": 38}
    assert (found["pixel_nm"], found["z_step_nm"]) == pytest.approx((167.8, 500), abs=0.1)
    assert (found["min"], found["max"]) == (0, 3033)
    chosen = ["--photons", 1, "--channel", 2, "--timepoint", 0, "--plane", 4]
    outcome = cli("reconstruct", path, "--out", "o.tif", *chosen)
    assert "Taken from the file: --na 0.95; --wavelength-nm 561" in outcome.err


@pytest.mark.parametrize(
    ("name", "library", "phrase"),
    [
        ("a.lif", "liffile", "Leica LIF"),
        ("a.CZI", "pylibCZIrw", "Zeiss CZI"),
        ("a.nd2", "nd2", "Nikon ND2"),
        ("a.oir", "oirfile", "Olympus OIR"),
        ("a.oif", "oiffile", "Olympus OIF"),
        ("a.msr", "msr_reader", "Abberior MSR"),
    ],
)
def test_without_the_extra_the_format_and_the_remedy_are_named(
    name, library, phrase, cli, monkeypatch
):
    for module in [module for module in sys.modules if ".formats.vendor." in module]:
        monkeypatch.delitem(sys.modules, module)
    monkeypatch.setitem(sys.modules, library, None)
    Path(name).write_bytes(bytes(99))
    assert cli("info", name).refused(phrase, ".[vendor]")


def test_a_format_without_a_reader_is_named(cli):
    Path("a.ims").write_bytes(bytes(99))
    assert cli("info", "a.ims").refused("Imaris", "OME-TIFF")
