import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from csa_scope.analysis import focus_figure
from csa_scope.calibration.focusing import find_peak, image_shift_px, squared_figure
from support import fibre_object


def test_the_figure_falls_with_blur_and_is_not_raised_by_noise():
    sharp, random = 30 * fibre_object(128), np.random.default_rng(0)
    assert focus_figure(sharp) > 1.5 * focus_figure(ndimage.gaussian_filter(sharp, 4))
    assert focus_figure(random.poisson(sharp)) == pytest.approx(focus_figure(sharp), rel=0.02)
    figures, noises = np.transpose(
        [squared_figure(random.poisson(9, (64, 64)), 2) for _ in range(99)]
    )
    assert figures.std() == pytest.approx(noises.mean(), rel=0.25)
    assert focus_figure(np.full((8, 8), np.nan)) == 0


@given(st.floats(-5, 5), st.floats(0, 2), st.integers(0, 99))
def test_a_peak_is_found_without_leaving_the_span(true_um, background, seed):
    visited, random = [], np.random.default_rng(seed)

    def measure(z_um):
        visited.append(z_um)
        return background + np.exp(-5.5 * (z_um - true_um) ** 2) + random.normal(0, 0.003), 0.003

    assert find_peak(measure, 0, (-6.5, 6.5), 1) == pytest.approx(true_um, abs=0.05)
    assert -6.5 <= min(visited) <= max(visited) <= 6.5


@pytest.mark.parametrize(
    "curve", [lambda z: 0, lambda z: 1, lambda z: np.exp(z), lambda z: 9 + z * z]
)
def test_noise_a_plateau_and_a_slope_have_no_peak(curve):
    random = np.random.default_rng(0)
    for _ in range(50):
        assert find_peak(lambda z: (curve(z) + random.normal(0, 0.01), 0.01), 0, (-6, 6), 1) is None


def test_a_shift_is_measured_and_another_field_is_not_recognised():
    whole, other = (ndimage.gaussian_filter(fibre_object(96, seed), 1) for seed in (0, 1))
    inside = np.s_[16:80, 16:80]
    found = image_shift_px(ndimage.shift(whole, (2.3, -0.6))[inside], whole[inside])
    assert found == pytest.approx((2.3, -0.6), abs=0.15)
    assert image_shift_px(other[inside], whole[inside]) is None
