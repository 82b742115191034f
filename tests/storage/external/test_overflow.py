"""Unsigned values that were saved as signed."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

from csa_scope import Imaging, describe, reconstruct
from csa_scope.storage.external.images import read_image
from support import SHARED, levels_of, needs_shared

Y, X = np.mgrid[-16:16, -16:16]
SPOT = np.exp(-(Y**2 + X**2) / 18)
NOISE = np.random.default_rng(0).integers(-40, 40, SPOT.shape)


@pytest.mark.parametrize(
    ("light", "dtype"),
    [(34000 * SPOT, "i2"), (65500 * SPOT, ">i2"), (50000 * SPOT + NOISE, "i2"), (250 * SPOT, "i1")],
)
def test_wrapped_pixels_are_counted_and_unwrapped(light, dtype):
    light = light.astype(int)
    np.save("a.npy", stored := light.astype(dtype))
    assert f"{np.count_nonzero(stored != light)} pixels" in describe("a.npy")["warnings"][0]
    assert np.array_equal(read_image(Path("a.npy")).pixels, light)
    np.save("repeats.npy", [stored, stored])
    assert np.array_equal(levels_of("repeats.npy", average=True)[0], light)


@pytest.mark.parametrize(
    "values",
    [
        65000 * SPOT - 32700 + NOISE,
        -32000 * SPOT + NOISE,
        -50000 * SPOT - 100,
        np.where(X == 12, -32768, 30000 * SPOT),
    ],
    ids=["full range", "negative-going", "wrapped downwards", "a dead column"],
)
def test_signed_data_stay_as_they_are(values):
    np.save("a.npy", stored := values.astype(int).astype("i2"))
    assert np.array_equal(read_image(Path("a.npy")).pixels, stored)


@needs_shared
def test_the_awkward_file_gives_its_unsigned_twins_result():
    path = SHARED / "awkward/images/wrapped_int16.tif"
    tifffile.imwrite("twin.tif", tifffile.imread(path).view("u2"))
    imaging = Imaging(photons=2, na=0.8, wavelength_nm=920, pixel_nm=120)
    result, twin = (reconstruct(file, imaging, evidence=False) for file in (path, "twin.tif"))
    assert "74 pixels" in result.warnings[0]
    assert np.array_equal(result.image, twin.image)
