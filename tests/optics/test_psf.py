import numpy as np
import pytest
from scipy import special

from csa_scope.optics.psf import Psf, fwhm_px
from csa_scope.optics.volume import psf_volume

SHAPES = {
    "gaussian": lambda r: 0.5 ** (4 * r**2),
    "airy": lambda r: (2 * special.j1(3.2327 * r) / (3.2327 * r)) ** 2,
    "airy squared": lambda r: (2 * special.j1(2.3206 * r) / (2.3206 * r)) ** 4,
}
"""Each of the radius over the FWHM."""


def radii(offset=(0, 0)):
    y, x = np.mgrid[-30:31, -30:31]
    return np.hypot(y - offset[0], x - offset[1]) + 1e-9


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("offset", [(0, 0), (0.5, 0.5), (0.23, -0.41), (-7.12, 4.5)])
def test_the_width_is_right_to_a_tenth_from_under_a_pixel_up(shape, offset):
    for width in (0.7, 0.77, 0.85, 1, 1.2, 1.5, 1.9, 2.1, 3, 5, 10, 20):
        error = 0.25 if width < 1 and any(offset) and shape != "gaussian" else 0.1
        assert fwhm_px(SHAPES[shape](radii(offset) / width)) == pytest.approx(width, rel=error)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_narrower_psf_reads_under_one_pixel(shape):
    for width in (0.1, 0.3, 0.4, 0.5, 0.6):
        assert fwhm_px(SHAPES[shape](radii() / width)) < 1
    assert fwhm_px(np.ones((1, 1))) < 1


@pytest.mark.parametrize("width", [2.5, 4, 9])
def test_a_flat_top_is_measured_at_its_flanks(width):
    saturated = 1 - np.exp(-20 * 0.5 ** (4.85 * (2 * radii((0.3, 0)) / width) ** 2))
    assert fwhm_px(saturated) == pytest.approx(width, rel=0.1)


@pytest.mark.parametrize("pixel_nm", [40, 170])
def test_a_volume_is_measured_in_focus(pixel_nm):
    optics = {"na": 1.2, "wavelength_nm": 405, "refractive_index": 1.33}
    psf = psf_volume(Psf.ideal(1.2, 405, 1), pixel_nm, 200, (9, 32, 32), **optics)
    assert fwhm_px(psf) == pytest.approx(173.6 / pixel_nm, rel=0.03)
