from pathlib import Path

import numpy as np
import pytest
import tifffile

from csa_scope import InputError, describe
from csa_scope.storage.external.images import read_image
from support import levels_of

STACK = np.arange(4 * 16 * 20, dtype=np.uint16).reshape(4, 16, 20)
GREY = {"photometric": "minisblack"}


@pytest.mark.parametrize(
    ("options", "pixel_nm"),
    [
        (GREY, None),
        (GREY | {"resolution": (72, 72), "resolutionunit": "inch"}, None),
        (GREY | {"resolution": (2e5, 2e5), "resolutionunit": "centimeter"}, 50),
        (GREY | {"byteorder": ">", "compression": "lzw"}, None),
        (GREY | {"bigtiff": True, "tile": (16, 16), "compression": "zlib"}, None),
        ({"photometric": "rgb", "planarconfig": "separate"}, None),
        ({"imagej": True, "resolution": (20, 20), "metadata": {"unit": "micron"}}, 50),
        ({"imagej": True, "resolution": (0.02, 0.02), "metadata": {"unit": "nm"}}, 50),
        ({"imagej": True, "resolution": (1, 1), "metadata": {"unit": "pixel"}}, None),
        (GREY | {"ome": True, "metadata": {"PhysicalSizeX": 0.05}}, 50),
        (GREY | {"ome": True, "metadata": {"PhysicalSizeX": 50, "PhysicalSizeXUnit": "nm"}}, 50),
    ],
)
def test_a_stack_reads_the_same_however_it_was_saved(options, pixel_nm):
    tifffile.imwrite("stack.tif", STACK, **options)
    image = read_image(Path("stack.tif"))
    assert np.array_equal(image.pixels, STACK)
    assert image.scale.x_nm == pixel_nm


def test_planes_appended_one_by_one_and_npy_are_stacks():
    for plane in STACK:
        tifffile.imwrite("appended.tif", plane, append=True)
    np.save("stack.npy", STACK)
    assert np.array_equal(levels_of("appended.tif"), STACK)
    assert np.array_equal(levels_of("stack.npy"), STACK)


@pytest.mark.parametrize(
    ("names", "given"),
    [
        (["p1", "p2", "p10", "p20"], ["p1", "p10", "p2", "p20"]),
        (["p0.25", "p0.5", "p2.0", "p10.0"], ["p0.25", "p0.5", "p10.0", "p2.0"]),
        (["p9", "p2", "p10", "p1"], ["p9", "p2", "p10", "p1"]),
        (["low", "mid", "high", "top"], ["low", "mid", "high", "top"]),
    ],
)
def test_only_a_shells_order_of_files_is_corrected(names, given):
    for name, plane in zip(names, STACK, strict=True):
        tifffile.imwrite(f"{name}.tif", plane)
    assert np.array_equal(levels_of(*[f"{name}.tif" for name in given]), STACK)


@pytest.mark.parametrize("options", [GREY, {"imagej": True}, GREY | {"compression": "zlib"}])
@pytest.mark.parametrize("kept", [0.0, 0.3, 0.6])
def test_a_truncated_file_is_an_error(options, kept):
    tifffile.imwrite("stack.tif", STACK, **options)
    raw = Path("stack.tif").read_bytes()
    Path("stack.tif").write_bytes(raw[: int(kept * len(raw))])
    with pytest.raises(InputError, match=r"damaged|cut short"):
        read_image(Path("stack.tif"))


def test_two_candidate_axes_are_not_guessed():
    tifffile.imwrite("stack.tif", STACK.reshape(2, 2, 16, 20), imagej=True)
    with pytest.raises(InputError, match="which axis holds the levels"):
        levels_of("stack.tif")


def test_describe_ignores_nan():
    tifffile.imwrite("image.tif", np.array([[np.nan, 2, -1.5]], np.float32))
    expected = {"sizes": {"Y": 1, "X": 3}, "pixel_nm": None, "min": -1.5, "max": 2, "warnings": []}
    assert describe("image.tif") == expected
