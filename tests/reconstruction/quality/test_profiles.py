import numpy as np
import pytest

from csa_scope.analysis import fwhm_px, line_across_structure, line_profile


@pytest.mark.parametrize("angle", [0, 0.6, np.pi / 2, 2.2])
def test_the_width_of_a_ridge_on_a_background_at_any_angle(angle):
    y, x = np.mgrid[:90, :120]
    image = 5 + np.exp(-(((y - 40) * np.cos(angle) - (x - 70) * np.sin(angle)) ** 2) / (2 * 3**2))
    line = line_across_structure(image, 30)
    assert fwhm_px(*line_profile(image, *line, width_px=5)) == pytest.approx(2.355 * 3, rel=0.02)


@pytest.mark.parametrize("line", [((5, 0), (5, 19)), ((5, 5), (5, 5)), ((50, 50), (60, 60))])
def test_a_profile_without_a_peak_has_no_width(line):
    assert fwhm_px(*line_profile(np.tile(np.arange(20.0), (20, 1)), *line)) is None
