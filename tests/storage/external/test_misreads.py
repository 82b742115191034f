"""Files that are easily misread without a word."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

from csa_scope import InputError, describe, list_stacks
from csa_scope.storage.external.images import read_image
from support import IMAGING, SHARED, levels_of, needs_shared

AWKWARD = SHARED / "awkward/images"


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("zipped", [False, True])
def test_a_lost_zarr_chunk_is_named(version, zipped):
    data = np.ones((3, 8, 8), np.uint16)
    zarr.create_array("a.zarr", data=data, chunks=(1, 8, 8), zarr_format=version)

    def warnings():
        path = shutil.make_archive("a.zarr", "zip", ".", "a.zarr") if zipped else "a.zarr"
        return describe(path)["warnings"]

    assert warnings() == []
    Path("a.zarr", "1.0.0" if version == 2 else "c/1/0/0").unlink()
    assert "missing chunks of the plane Q 1" in warnings()[0]


def test_a_folder_of_planes_keeps_values_that_the_first_ones_type_cannot_hold():
    Path("planes").mkdir()
    tifffile.imwrite("planes/1.tif", np.full((8, 8), 200, np.uint8))
    tifffile.imwrite("planes/2.tif", np.full((8, 8), 1000, np.uint16))
    assert read_image(Path("planes")).pixels[:, 0, 0].tolist() == [200, 1000]


def test_time_in_the_place_of_y_is_a_line_scan(cli):
    zarr.create_array("a.zarr", data=np.ones((40, 32)), dimension_names=["t", "x"])
    assert describe("a.zarr")["kind"] == "line scan"
    assert cli("reconstruct", "a.zarr", "--out", "o.tif", "--photons", 2).refused("line scan")


def test_uneven_planes_have_no_z_step():
    metadata = {"axes": "ZYX", "PhysicalSizeZ": 1, "Plane": {"PositionZ": [0, 1, 5]}}
    tifffile.imwrite("a.ome.tif", np.ones((3, 8, 8), "u2"), photometric=1, metadata=metadata)
    found = describe("a.ome.tif")
    assert found["z_step_nm"] is None
    assert "not evenly spaced" in found["warnings"][0]


@needs_shared
def test_a_real_line_scan_is_refused_as_one(cli):
    path = SHARED / "data/formats/prairie_linescan_ch2"
    assert "line scan" in cli("info", path).out
    assert cli("reconstruct", path, "--out", "o.tif", "--photons", 2).refused("is a line scan")


@needs_shared
def test_scanimages_channels_go_by_name_and_a_number_says_which_it_took(cli):
    path = AWKWARD / "si_ch23.tif"
    assert describe(path)["channels"] == ["Channel 2", "Channel 3"]
    assert np.array_equal(levels_of(path, channel="channel2"), levels_of(path, channel=1))
    optics = ["--photons", 2, "--na", 0.8, "--wavelength-nm", 1035, "--timepoint", 3]
    assert "'Channel 3'" in cli("reconstruct", path, "--out", "o.tif", "--channel", 2, *optics).err
    with pytest.raises(InputError, match="1 is 'Channel 2'"):
        levels_of(path, channel="green")


@needs_shared
def test_scanimages_planes_split_logs_and_regions():
    assert describe(AWKWARD / "si_arbitrary_zs.tif")["z_step_nm"] == 15000
    first, second = sorted(AWKWARD.glob("si_split*"))
    alone = Path(shutil.copy(second, "."))
    for path, volumes in ((first, 5), (second, 5), (alone, 1)):
        assert read_image(path).pixels[..., 0, 0].ravel().tolist() == [0, 1, 2] * volumes
    assert describe(AWKWARD / "si_mroi.tif")["sizes"] == {"P": 2, "T": 4, "Y": 60, "X": 128}
    assert len(list_stacks(AWKWARD / "si_mroi.tif", IMAGING)) == 2
    assert "plane T 1, C 3" in describe(AWKWARD / "missing_plane.ome.zarr")["warnings"][0]
