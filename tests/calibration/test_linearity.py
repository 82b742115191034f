import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

from csa_scope.calibration.linearity import _terms, measure_linearity


@given(st.integers(1, 4), st.integers(0, 999))
def test_the_noise_terms_are_those_of_scipys_non_negative_fit(groups, seed):
    random = np.random.default_rng(seed)
    floors = np.eye(groups)[np.arange(40) % groups]
    basis = np.c_[random.uniform(0, 9, 40), floors] / random.uniform(0.5, 2, (40, 1))
    values = basis @ random.normal(1, 2, groups + 1) + random.normal(0, 1, 40)
    assert _terms(basis, values) == pytest.approx(nnls(basis, values)[0], abs=1e-9)


def test_a_small_fields_chance_excess_of_noise_keeps_its_whole_error():
    level = np.linspace(0.1, 1, 6000)
    linear, excess = (
        measure_linearity([(level, 0.05 + level * (1 - compression * level) ** 3)])
        for compression in (0, -0.29)
    )
    assert excess.compression == pytest.approx(-0.28, abs=0.02)
    assert excess.error > linear.error
