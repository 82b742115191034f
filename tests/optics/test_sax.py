import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

from csa_scope.analysis import SaturationLaw, harmonic_psfs, sax_coefficient, sax_kappa, spifi_psfs


@given(alpha=st.floats(0.01, 100), order=st.integers(0, 4))
def test_the_closed_form_is_the_cosine_series(alpha, order):
    def term(x):
        a = alpha * (1 + np.cos(x)) / 2
        return a / (1 + a) * np.cos(order * x) / np.pi

    expected = integrate.quad(term, 0, np.pi)[0]
    assert sax_coefficient(alpha, order) == pytest.approx(expected, abs=1e-8)


def test_kappa_matches_the_paper():
    found = [sax_kappa(0.4, order) for order in (1, 2, 3, 4)]
    assert [float(f"{kappa:.2g}") for kappa in found] == [0.18, 0.015, 0.0013, 1.1e-4]


def test_two_photons_give_a_second_harmonic_without_saturation_but_no_third():
    psfs = harmonic_psfs(SaturationLaw(model="two-photon"), np.ones((1, 1)), 1e-6, range(4))
    assert psfs.ravel() / 1e-6 == pytest.approx([3 / 8, 1 / 4, 1 / 16, 0], abs=1e-5)


def test_each_spifi_order_reaches_its_multiple_of_the_band():
    psfs = spifi_psfs(0.8, 1035, 60, 200)
    frequencies = np.fft.rfftfreq(401) / 60 * 1035 / 0.8
    assert len(psfs) == 6
    for order, otf in enumerate(np.abs(np.fft.rfft(psfs.sum(axis=1))), start=1):
        assert 0.75 * order < frequencies[otf > 0.02 * otf[0]].max() < 1.05 * order
