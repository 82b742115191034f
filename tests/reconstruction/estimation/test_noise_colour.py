"""Noise that pixels share must not pass for resolution."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage, signal

from csa_scope import Imaging, reconstruct
from csa_scope.reconstruction.estimation.measurement import Measurement
from csa_scope.reconstruction.estimation.scan.noise_colour import unfiltered, with_streaks
from support import ALPHAS, result_of, saturated_stack, sizes_of, two_photon_epsfs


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
    ("spoil", "kind"),
    [
        pytest.param(lambda f: slow(f, 0.2), "filter_x", id="slow preamplifier"),
        pytest.param(lambda f: slow(f, 0.4, -2), "filter_y", id="the same, transposed"),
        pytest.param(
            lambda f: ndimage.gaussian_filter(f, (0, 0.7, 0.7)), "filter_y", id="smoothed"
        ),
        pytest.param(
            lambda f: ndimage.shift(f, (0, 0.3, 0.3), order=1, mode="nearest"),
            "filter_x",
            id="moved",
        ),
        pytest.param(lambda f: f * (1 + per_line(0.02)), "flicker", id="flickering laser"),
        pytest.param(lambda f: f + per_line(15), "baseline", id="wandering baseline"),
    ],
)
@pytest.mark.slow
def test_shared_noise_leaves_the_resolution_as_it_was(frames, clean, spoil, kind):
    spoilt = result_of(spoil(frames))
    raw_px = [result.evidence.correlations["raw"].period_px for result in (clean, spoilt)]
    assert clean.resolution_nm == pytest.approx(383, abs=8)
    # Undoing a filter along both axes leaves a little shared noise, which is worth one more ring.
    allowed = 0.08 if {"filter_x", "filter_y"} <= sizes_of(spoilt).keys() else 0.06
    assert spoilt.resolution_nm == pytest.approx(clean.resolution_nm, rel=allowed)
    assert raw_px[1] == pytest.approx(raw_px[0], rel=0.06)
    assert kind in sizes_of(spoilt)
    assert spoilt.evidence.problems == ()


@pytest.mark.parametrize(("sigma", "levels"), [(1.1, 4), (2.2, 4), (1.4, 1)])
@pytest.mark.slow
def test_smoothing_that_cannot_be_undone_fails_the_verdict(frames, sigma, levels):
    smooth = ndimage.gaussian_filter(frames[-levels:].astype(np.float32), (0, sigma, sigma))
    problems = result_of(smooth, alphas=ALPHAS[-levels:]).evidence.problems
    assert "smoothed, denoised or enlarged" in " ".join(problems)


def test_a_very_bright_stack_is_not_called_smoothed():
    assert result_of(saturated_stack(96, 1e6, seed=1)[0]).evidence.problems == ()


def whitened(frames):
    given = Measurement(frames.astype(np.float32), two_photon_epsfs())
    return with_streaks(unfiltered(given, None), None)


@pytest.mark.parametrize("keep", [0.15, 0.3, 0.5])
def test_the_correlation_is_measured_and_removed(frames, keep):
    found = whitened(slow(frames, keep))
    assert sizes_of(found) == {"filter_x": pytest.approx(keep, abs=0.05)}
    assert not whitened(found.frames).corrections
    assert found.frames.mean() == pytest.approx(frames.mean(), rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_independent_noise_is_left_alone(seed):
    assert not whitened(saturated_stack(96, 10**seed, seed=seed)[0][:, :65]).corrections


def test_neither_a_zigzag_nor_coarse_pixels_are_blamed_on_the_noise(frames):
    zigzag = frames.copy()
    zigzag[:, 1::2] = np.roll(zigzag[:, 1::2], 1, -1)
    assert sizes_of(result_of(zigzag[..., 1:])).keys() == {"bidirectional"}
    assert not result_of(saturated_stack(256, 30_000)[0][:, ::4, ::4], pixel_nm=240).corrections


def test_a_slow_analog_detector_is_found_in_a_dim_frame_with_coarse_pixels():
    light = saturated_stack(384, 1e6)[0][:1, ::3, ::3]
    counts = np.random.default_rng(0).poisson(0.7 * light / light.mean())
    pulses = np.random.default_rng(1).gamma(counts, 60)
    frame = np.uint8(slow(pulses, 0.3).round().clip(0, 255))
    tifffile.imwrite("frame.tif", frame[0])
    result = reconstruct("frame.tif", Imaging(photons=2, na=0.8, wavelength_nm=1035, pixel_nm=180))
    assert sizes_of(result) == {"filter_x": pytest.approx(0.3, abs=0.07)}
    assert result.image.mean() == pytest.approx(frame.mean(), rel=0.06)


def test_a_blank_frame_is_named_without_a_division_by_zero(frames):
    result = result_of(frames * np.array([1, 0, 1, 1])[:, None, None])
    assert "Frame 2" in " ".join(result.warnings)
    assert np.isfinite(result.resolution_nm)
