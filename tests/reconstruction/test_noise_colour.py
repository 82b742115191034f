"""Noise that pixels share must not pass for resolution."""

import numpy as np
import pytest
from scipy import ndimage, signal

from csa_scope.reconstruction.estimation.noise_colour import NoiseColour, without_streaks
from support import result_of, saturated_stack


def slow(frames, keep, axis=-1):
    first = np.take(frames, [0], axis)
    return signal.lfilter([1 - keep], [1, -keep], frames, axis, keep * first)[0]


def per_line(spread):
    return np.random.default_rng(0).normal(0, spread, (4, 160, 1))


@pytest.fixture(scope="module")
def frames():
    return saturated_stack(160, seed=2)[0]


@pytest.fixture(scope="module")
def clean(frames, tmp_path_factory):
    return result_of(frames, path=tmp_path_factory.mktemp("clean") / "stack.tif")


@pytest.mark.parametrize(
    ("spoil", "warns"),
    [
        pytest.param(lambda f: slow(f, 0.2), True, id="slow preamplifier"),
        pytest.param(lambda f: slow(f, 0.4, -2), True, id="the same, transposed"),
        pytest.param(lambda f: ndimage.gaussian_filter(f, (0, 0.7, 0.7)), True, id="smoothed"),
        pytest.param(
            lambda f: ndimage.shift(f, (0, 0.3, 0.3), order=1, mode="nearest"), True, id="moved"
        ),
        pytest.param(lambda f: f * (1 + per_line(0.02)), False, id="flickering laser"),
        pytest.param(lambda f: f + per_line(15), False, id="wandering baseline"),
    ],
)
def test_shared_noise_leaves_the_resolution_as_it_was(frames, clean, spoil, warns):
    spoilt = result_of(spoil(frames))
    raw_px = [result.evidence.correlations["raw"].period_px for result in (clean, spoilt)]
    assert clean.resolution_nm == pytest.approx(324, abs=5)
    assert spoilt.resolution_nm == pytest.approx(clean.resolution_nm, rel=0.06)
    assert raw_px[1] == pytest.approx(raw_px[0], rel=0.06)
    assert ("neighbouring pixels is correlated" in " ".join(spoilt.warnings)) == warns
    assert spoilt.evidence.problems == ()


@pytest.mark.parametrize("keep", [0.15, 0.3, 0.5])
def test_the_correlation_is_measured_and_removed(frames, keep):
    slowed = slow(frames, keep)
    colour = NoiseColour.measure(slowed)
    assert colour.correlation == pytest.approx(keep, abs=0.03)
    whitened = colour.removed_from(slowed)
    assert not NoiseColour.measure(whitened).terms.any()
    assert whitened.mean() == pytest.approx(slowed.mean(), rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_independent_noise_is_left_alone(seed):
    frames = saturated_stack(96, 10**seed, seed=seed)[0][:, :65]
    assert NoiseColour.measure(frames).removed_from(frames) is frames
    assert np.allclose(without_streaks(frames[0]), frames[0], atol=1e-4 * frames.max())


def test_neither_a_zigzag_nor_coarse_pixels_are_blamed_on_the_noise(frames):
    zigzag = frames.copy()
    zigzag[:, 1::2] = np.roll(zigzag[:, 1::2], 1, -1)
    assert not NoiseColour.measure(zigzag).terms.any()
    coarse = result_of(saturated_stack(256, 30_000)[0][:, ::4, ::4], pixel_nm=240)
    assert "correlated" not in " ".join(coarse.warnings)


def test_a_blank_frame_is_named_without_a_division_by_zero(frames):
    result = result_of(frames * np.array([1, 0, 1, 1])[:, None, None])
    assert "Frame 2" in " ".join(result.warnings)
    assert np.isfinite(result.resolution_nm)
