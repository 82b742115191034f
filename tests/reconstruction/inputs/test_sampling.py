"""The warning about coarse pixels: its widths, and its advice."""

import re
from contextlib import ExitStack

import numpy as np
import pytest
import tifffile

import csa_scope
from csa_scope.optics.psf import Psf
from csa_scope.reconstruction.inputs.checks import stack_sampling_warnings
from csa_scope.reconstruction.inputs.sources import open_source

CONFOCAL = {"photons": 1, "na": 1.2, "wavelength_nm": 405}
"""Its FWHM is 173.6 nm, and Nyquist's pixel is 84.4 nm."""
TWO_PHOTON = {"na": 0.8, "wavelength_nm": 1035}
"""Its FWHM is 477.8 nm, and Nyquist's pixel is 161.7 nm."""
SATURATED = {"model": "two-photon", "alphas": (0.3, 3), **TWO_PHOTON}


def save(path, pixels, y_nm=None, x_nm=None):
    sizes = {"PhysicalSizeY": y_nm / 1e3, "PhysicalSizeX": x_nm / 1e3} if x_nm else {}
    tifffile.imwrite(path, np.float32(pixels), ome=True, photometric="minisblack", metadata=sizes)


def warning(pixels_nm=(), **settings):
    levels = len(settings.get("alphas", [1]))
    save("in.ome.tif", np.random.default_rng(0).poisson(50, (levels, 48, 48)).squeeze(), *pixels_nm)
    with ExitStack() as cleanup:
        source = open_source("in.ome.tif", csa_scope.Imaging(**settings), False, cleanup)
        return "".join(stack_sampling_warnings(source.stack(source.indices[0])))


def advised_nm(text):
    return float(re.search(r"Use pixels of (\S+) nm or less", text)[1])


@pytest.mark.parametrize(("pixel_nm", "width"), [(90, 1.9), (124, 1.4), (200, 0.9), (512, 0.3)])
def test_an_ordinary_frame_is_told_its_true_width_and_nyquists_pixel(pixel_nm, width):
    assert warning(pixel_nm=pixel_nm, **CONFOCAL) == (
        f"The pixels are too coarse for Nyquist sampling: the PSF is {width} pixels (174 nm) wide "
        "at half maximum. Use pixels of 84 nm or less."
    )


@pytest.mark.parametrize(
    ("settings", "aim", "expected_nm"),
    [
        (CONFOCAL, "Nyquist", 84),
        ({"photons": 2, **TWO_PHOTON}, "Nyquist", 160),
        (SATURATED | {"alphas": (0.01, 0.05)}, "Nyquist", 160),
        (SATURATED, "super-resolution", 100),
        (SATURATED | {"alphas": (1, 100)}, "super-resolution", 100),
    ],
)
def test_following_the_advice_ends_the_warning(settings, aim, expected_nm):
    text = warning(pixel_nm=400, **settings)
    assert aim in text
    assert ("0.4 pixels" if settings is CONFOCAL else "1.2 pixels (478 nm)") in text
    assert advised_nm(text) == expected_nm
    assert not warning(pixel_nm=expected_nm, **settings)
    assert not warning(pixel_nm=17, **settings)
    assert warning(pixel_nm=1.1 * expected_nm, **settings)


def test_pixels_that_are_not_square_go_by_their_longer_side():
    assert "1.4 pixels (174 nm)" in warning((124, 62), **CONFOCAL)


def test_a_finer_image_of_the_psf_gives_its_width():
    save("psf.ome.tif", Psf.ideal(1.2, 405, 1).sample(30, 20), 30, 30)
    text = warning(pixel_nm=512, psf="psf.ome.tif", photons=1)
    assert "is 0.3 pixels" in text
    assert advised_nm(text) == pytest.approx(84, abs=1)


def test_a_psf_on_the_images_own_grid_is_estimated():
    def told(true_nm, **settings):
        save("psf.ome.tif", Psf.ideal(1.2, 405, 1).sample(true_nm, 12))
        return warning(psfs="psf.ome.tif", **settings)

    text = told(124, pixel_nm=124)
    assert "about 1.4 pixels" in text
    assert not told(advised_nm(text), pixel_nm=advised_nm(text))
    assert "at least 1.9 times smaller" in told(124)
    assert "is under 1 pixel wide" in told(512, pixel_nm=512)


@pytest.mark.parametrize("shape", [(32, 32), (5, 32, 32)])
def test_a_psf_far_narrower_than_a_pixel_can_be_solved_and_reported(shape):
    image = np.random.default_rng(0).poisson(np.broadcast_to(np.linspace(20, 200, 32), shape))
    axes = {"axes": "ZYX"[-len(shape) :]}
    tifffile.imwrite("in.ome.tif", np.uint16(image), photometric="minisblack", metadata=axes)
    imaging = csa_scope.Imaging(pixel_nm=512, z_step_nm=2000, refractive_index=1.33, **CONFOCAL)
    result = csa_scope.reconstruct("in.ome.tif", imaging, volume=len(shape) == 3, report="r.html")
    assert result.image.mean() == pytest.approx(110, rel=0.01)
    assert result.name == "Denoised frame"
    assert any("0.3 pixels (174 nm)" in text for text in result.warnings)
