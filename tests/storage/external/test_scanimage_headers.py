"""ScanImage headers with impossible settings, of the kinds that benchmarks/fuzz.py found."""

import json

import numpy as np
import pytest
import tifffile

from csa_scope import InputError, describe
from csa_scope.storage.external.images import read_image

STACK = "hStackManager.numSlices = 2|"
FAST = STACK + "hFastZ.enable = true|"
FIELD = {"pixelResolutionXY": [8, 3], "sizeXY": [2, 1]}


def saved(folder, settings, regions=""):
    header = "".join(f"SI.{setting}\n" for setting in settings.split("|"))
    tags = [(315, "s", 0, regions, True)] if regions else []
    pages = np.arange(12 * 64, dtype=np.int16).reshape(12, 8, 8)
    tifffile.imwrite(folder / "si.tif", pages, description=header, metadata=None, extratags=tags)
    return folder / "si.tif"


def listing(*rois):
    return json.dumps({"RoiGroups": {"imagingRoiGroup": {"rois": rois}}})


@pytest.mark.parametrize(
    "settings",
    [
        "hStackManager.numSlices = 2.5",
        "hScan2D.logAverageFactor = -1",
        "acq.numberOfChannelsSave = 1e9",
        FAST + "hFastZ.numDiscardFlybackFrames = -2",
        FAST + "hStackManager.numFramesPerVolumeWithFlyback = 1",
    ],
)
def test_an_impossible_count_is_named(tmp_path, settings):
    with pytest.raises(InputError, match=settings.split("|")[-1].split()[0] + " cannot be"):
        describe(saved(tmp_path, settings))


@pytest.mark.parametrize(
    "unset",
    [
        "hChannels.channelSave = Inf",
        "hScan2D.logAverageFactor = Inf",
        "hStackManager.framesPerSlice = Inf",
        "hStackManager.numFramesPerVolumeWithFlyback = 1e999",
        "hFastZ.numDiscardFlybackFrames = Inf|hFastZ.discardFlybackFrames = false",
        "hStackManager.zs = [Inf Inf]",
        "hRoiManager.scanFramePeriod = 1e308",
    ],
)
def test_an_endless_setting_counts_as_not_set(tmp_path, unset):
    assert describe(saved(tmp_path, FAST + unset)) == describe(saved(tmp_path, FAST))


@pytest.mark.parametrize(
    "regions",
    [
        listing({"scanfields": FIELD})[:-9],
        listing({"enable": 1}),
        listing({"scanfields": {"sizeXY": [2, 1]}}),
        listing({"scanfields": {"pixelResolutionXY": [8, 8]}}),
        *(
            listing({"scanfields": FIELD | {"pixelResolutionXY": size}})
            for size in ([0, 8], [9, 8], [7.5, 8], "88")
        ),
        "[]",
    ],
)
def test_a_damaged_table_of_regions_says_what_to_do(tmp_path, regions):
    with pytest.raises(InputError, match="does not say where each lies"):
        read_image(saved(tmp_path, "hRoiManager.mroiEnable = true", regions))


def test_a_whole_table_of_regions_gives_their_pixels(tmp_path):
    settings = "hRoiManager.mroiEnable = true|objectiveResolution = 12"
    image = read_image(saved(tmp_path, settings, listing(*[{"scanfields": FIELD}] * 2)))
    assert (image.scale.x_nm, image.scale.y_nm) == (3000, 4000)
    assert image.pixels[:, 0, :, 0].tolist() == [[0, 8, 16], [40, 48, 56]]
