"""Each fault of the scan and the sample is found, measured and undone, with the PSFs kept."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal

from csa_scope import deconvolve
from csa_scope.analysis import relative_error
from csa_scope.reconstruction.estimation.measurement import Measurement
from csa_scope.reconstruction.estimation.scan import bidirectional, pixels
from csa_scope.reconstruction.solver import tiles
from support import (
    ALPHAS,
    airy_squared,
    fibre_object,
    line_target,
    saturated_stack,
    sizes_of,
    two_photon_epsfs,
)

SIZE = 128
Y, X = np.indices((SIZE, SIZE))
Z = np.arange(4)[:, None, None]


def noise(*sigmas, seed=1):
    """Levels × y × x, of unit variance. None is constant along that axis."""
    shape = [1 if sigma is None else n for sigma, n in zip(sigmas, (4, SIZE, SIZE), strict=True)]
    values = np.random.default_rng(seed).normal(size=shape)
    values = ndimage.gaussian_filter(values, [sigma or 0 for sigma in sigmas], mode="wrap")
    return (values - values.mean()) / values.std()


def moved(frames, dy, dx):
    dy, dx = (np.broadcast_to(d, frames.shape) for d in (dy, dx))
    places = zip(frames, Y + dy, X + dx, strict=True)
    return np.array([ndimage.map_coordinates(f, [y, x], mode="mirror") for f, y, x in places])


def counted(light):
    return np.random.default_rng(2).poisson(light.clip(0)).astype(np.float32)


def slow(frames, keep):
    return signal.lfilter([1 - keep], [1, -keep], frames, zi=keep * frames[..., :1])[0]


def spiked(frames, where):
    frames[where] += 20_000
    return frames


def bordered(frames):
    frames[1, :3] = frames[2, :6] = frames[3, :9] = frames[3, :, -6:] = 0
    return frames


PER_ALPHA = (np.array(ALPHAS) / ALPHAS[-1])[:, None, None]
HUM = 100 * np.sin(0.4 * Y + 0.55 * X + np.array([0, 2, 4, 1])[:, None, None])
FADING = np.exp(0.15 * noise(None, 16, 16) * np.array([1, 0.8, 0.45, 0])[:, None, None])
TURN = 0.01 * (3 - Z)
FAULTS = {
    "bidirectional": (lambda y: counted(moved(y, 0, 2.6 * (Y % 2))), 2.6),
    "jitter": (lambda y: counted(moved(y, 0, 0.7 * noise(0, 1, None))), 0.7),
    "jitter in y": (lambda y: counted(moved(y, 0.5 * noise(0, 0, None), 0)), 0.5),
    "flicker": (lambda y: counted(y * (1 + 0.05 * noise(0, 0, None))), 5),
    "baseline": (lambda y: counted(y) + 50 * noise(0, 0, None), 50),
    "column_gain": (lambda y: counted(y * (1 + 0.03 * noise(None, None, 1))), 3),
    "column_baseline": (lambda y: counted(y) + 40 * noise(None, None, 1), 40),
    "hum": (lambda y: counted(y) + HUM, 100),
    "spikes": (lambda y: spiked(counted(y), noise(0, 0, 0) > 3.5), (noise(0, 0, 0) > 3.5).sum()),
    "spikes in one place": (lambda y: spiked(counted(y), np.s_[:, 70, 41]), 4),
    "border": (lambda y: bordered(counted(y)), 9),
    "lost_lines": (lambda y: counted(y) * ~np.isin(Y + 1000 * Z, (1030, 1031, 2050, 3077)), 4),
    "filter_x": (lambda y: slow(counted(y), 0.5), 0.5),
    "haze": (lambda y: counted(y + 1000 * PER_ALPHA * (1 + 0.3 * noise(None, 12, 12))), 50),
    "bleaching": (lambda y: counted(y * FADING), 15),
    "motion": (lambda y: counted(moved(y, TURN * (X - 63.5), TURN * (63.5 - Y))), 1.5),
}


@pytest.fixture(scope="module")
def scene():
    """The light, the PSFs, the truth, and the error without any fault."""
    light, psfs, truth = saturated_stack(SIZE, 1e9)
    light /= 1e6
    return light, psfs, truth, relative_error(deconvolve(counted(light), psfs).image, truth)


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_measured_and_undone(scene, name):
    (light, psfs, truth, ideal), (spoil, size) = scene, FAULTS[name]
    frames = np.asarray(spoil(light), np.float32)
    recorded = frames.copy()
    found, plain = deconvolve(frames, psfs), deconvolve(frames, psfs, as_given=True)
    assert sizes_of(found) == {name.split()[0]: pytest.approx(size, rel=0.2)}
    assert relative_error(found.image, truth) < 1.3 * ideal < relative_error(plain.image, truth)
    assert plain.corrections == ()
    assert np.array_equal(frames, recorded)
    assert np.allclose(found.measurement.psfs, psfs)


def test_a_slow_preamplifier_in_a_bidirectional_scan_moves_nothing(scene):
    light, psfs, truth, ideal = scene
    frames = counted(light)
    frames[:, ::2], frames[:, 1::2, ::-1] = (
        slow(frames[:, ::2], 0.4),
        slow(frames[:, 1::2, ::-1], 0.4),
    )
    found = deconvolve(moved(frames, 0, 0.5 * (-1) ** Y), psfs)
    assert "filter_x" in sizes_of(found)
    assert relative_error(found.image, truth) < 1.3 * ideal


def test_light_that_wavers_along_the_line_counts_for_less(scene):
    light, psfs, truth, _ = scene
    frames = counted(light * (1 + 0.03 * noise(0, 0, 3)))
    found, plain = (deconvolve(frames, psfs, as_given=given) for given in (False, True))
    assert list(sizes_of(found)) == ["streaks"]
    assert relative_error(found.image, truth) < 0.9 * relative_error(plain.image, truth)


def test_a_clump_does_not_decide_the_smoothing_of_the_rest():
    psfs, rest = two_photon_epsfs(), ndimage.gaussian_filter(fibre_object(SIZE + 48), 1) + 0.5
    clump = np.pad(400 * np.exp(-((Y - 40) ** 2 + (X - 40) ** 2) / 18), 24)
    away, truth = np.hypot(Y - 40, X - 40) > 30, rest[24:-24, 24:-24]
    errors = []
    for whole, as_given in ((rest, True), (rest + clump, False), (rest + clump, True)):
        frames = counted(40 * np.array([signal.fftconvolve(whole, psf, "valid") for psf in psfs]))
        found = deconvolve(frames, psfs, as_given=as_given)
        errors.append(relative_error(found.image * away, truth * away))
        if not as_given:
            assert list(sizes_of(found)) == ["bright"]
            assert found.image.sum() == pytest.approx(40 * whole[24:-24, 24:-24].sum(), rel=0.02)
    assert max(errors[1:]) < 1.2 * errors[0]


@pytest.mark.parametrize(("photons", "size"), [(3, 96), (300, 64), (3e4, 96), (1e6, 160)])
def test_a_clean_stack_is_left_alone(photons, size):
    frames, psfs, _ = saturated_stack(size, photons, seed=size)
    found = deconvolve(frames, psfs)
    assert found.corrections == ()
    assert np.array_equal(found.image, deconvolve(frames, psfs, as_given=True).image)


@pytest.mark.parametrize("degrees", [0, 30, 90])
@pytest.mark.parametrize("levels", [1, 4])
def test_a_grating_is_neither_hum_nor_flicker(degrees, levels):
    y, x = np.indices((SIZE + 48,) * 2)
    phase = (y * np.cos(np.radians(degrees)) + x * np.sin(np.radians(degrees))) * 2 * np.pi / 12
    grating, psfs = ndimage.gaussian_filter(1.0 * (np.sin(phase) > 0.5), 1), two_photon_epsfs()
    frames = counted(150 * np.array([signal.fftconvolve(grating, psf, "valid") for psf in psfs]))
    assert np.array_equal(
        deconvolve(frames[:levels], psfs[:levels]).measurement.frames, frames[:levels]
    )


@pytest.mark.parametrize("turns", [0, 1])
@pytest.mark.parametrize("seed", range(3))
def test_a_line_target_is_no_fault_of_the_scan(turns, seed):
    target, psfs = np.rot90(line_target(SIZE + 48, seed), turns), two_photon_epsfs()
    frames = counted(500 * np.array([signal.fftconvolve(target, psf, "valid") for psf in psfs]))
    assert deconvolve(frames, psfs).corrections == ()


def test_flicker_of_a_hazy_sample_is_not_taken_for_a_dark_level(scene):
    light, psfs = scene[:2]
    hazy = light + 1000 * PER_ALPHA * (1 + 0.3 * noise(None, 12, 12))
    sizes = sizes_of(deconvolve(counted(hazy * (1 + 0.03 * noise(0, 0, None))), psfs))
    assert sizes == {"flicker": pytest.approx(3, rel=0.2), "haze": pytest.approx(50, rel=0.2)}


@pytest.mark.slow
def test_a_large_field_is_corrected_beyond_the_part_that_was_surveyed(monkeypatch):
    monkeypatch.setattr(tiles, "PILOT_PIXELS", 160**2)
    monkeypatch.setattr("csa_scope.reconstruction.estimation.terms._BAND_SAMPLES", 1)
    light, psfs, truth = saturated_stack(240, 1e9)
    light, (y, x) = light / 1e6, np.indices(truth.shape)
    gains = np.random.default_rng(0).normal(1, 0.04, (4, 240, 1))
    hum = 80 * np.sin(0.5 * y - 0.3 * x + np.array([0, 2, 4, 1])[:, None, None])
    frames = counted(gains * (light + 600 * PER_ALPHA * (1 + 0.5 * np.sin(x / 40)))) + hum
    found, ideal = deconvolve(frames, psfs), deconvolve(counted(light), psfs)
    assert found.window is not None
    assert sizes_of(found).keys() == {"hum", "flicker", "haze"}
    assert relative_error(found.image, truth) < 1.3 * relative_error(ideal.image, truth)


def test_a_volume_gets_the_scans_corrections():
    random = np.random.default_rng(0)
    truth = ndimage.gaussian_filter(3e5 * (random.uniform(size=(8, 72, 72)) < 0.003), 1.2)
    point = np.zeros((5, 17, 17))
    point[2, 8, 8] = 1
    psfs = np.array([ndimage.gaussian_filter(point, (0.7, s, s)) for s in (1.8, 2.4)])
    light = np.array([ndimage.convolve(truth, psf, mode="reflect") for psf in psfs])
    frames = counted(light * random.normal(1, 0.06, (2, 8, 72, 1)))
    frames[:, :, 1::2] = np.roll(frames[:, :, 1::2], 2, axis=-1)
    frames[1, 3, 30, 30] = 1e5
    found, plain = (deconvolve(frames, psfs, as_given=given) for given in (False, True))
    assert sizes_of(found).keys() >= {"bidirectional", "flicker", "spikes"}
    assert relative_error(found.image, truth) < 0.6 * relative_error(plain.image, truth)


@settings(max_examples=12)
@given(offset=st.floats(0.5, 9), sign=st.sampled_from([-1, 1]), is_own=st.booleans())
def test_any_bidirectional_offset_is_taken_out(scene, offset, sign, is_own):
    light, psfs = scene[:2]
    shifts = sign * offset * (Y % 2 - 0.5 * is_own)
    frames = moved(light, 0, shifts).astype(np.float32)
    found = bidirectional.without_offset_or_spikes(
        Measurement(frames, psfs, order="lines" if is_own else None)
    )
    assert sizes_of(found) == {"bidirectional": pytest.approx(offset, abs=0.06)}
    assert np.abs(found.frames - light)[..., 12:-12].max() < 0.02 * light.max()


@settings(max_examples=12)
@given(rate=st.floats(0.002, 3), seed=st.integers(0, 99))
def test_photons_in_the_dark_are_neither_spikes_nor_a_border(rate, seed):
    random = np.random.default_rng(seed)
    counts = random.poisson(rate * (X > 20) * np.minimum(X / 40, 1) ** 8, (2, SIZE, SIZE))
    given = Measurement(random.gamma(6 * counts, 5).astype(np.float32), two_photon_epsfs()[:2])
    assert pixels.without_spikes(pixels.without_blank_lines(given)) is given


@pytest.mark.parametrize("seed", [0, 2])
def test_the_outermost_lines_of_a_bright_shaken_stack_do_not_run_away(scene, seed):
    light, psfs, truth, _ = scene
    dy, dx = 0.5 * noise(0, 0, None, seed=seed), 0.7 * noise(0, 0, None, seed=9 + seed)
    found = deconvolve(counted(moved(10 * light, dy, dx)), psfs)
    assert sizes_of(found) == {"jitter": pytest.approx(np.hypot(0.5, 0.7), rel=0.1)}
    assert relative_error(found.image, truth) < 0.1


@pytest.mark.parametrize("rms_px", [4, 8])
def test_a_fit_of_violently_shaken_lines_is_dropped_before_it_overflows(scene, rms_px):
    light, psfs, truth, _ = scene
    dy, dx = (rms_px * noise(0, 0, None, seed=seed) for seed in (1, 3))
    assert deconvolve(counted(moved(light, dy, dx)), psfs).image.max() < truth.max() / 1e6


def test_strong_haze_is_measured_when_the_levels_barely_saturate():
    alphas = np.array([0.03, 0.15, 0.4, 1])[:, None, None]
    psfs = (rate := alphas * np.sqrt(airy_squared())) / (1 + rate)
    light = np.array([signal.fftconvolve(fibre_object(SIZE + 48), psf, "valid") for psf in psfs])
    haze = 1.5 * alphas * (1 + 0.3 * noise(None, 12, 12))
    found = deconvolve(counted(1000 * (light / light[-1].mean() + haze)), psfs)
    assert sizes_of(found) == {"haze": pytest.approx(60, abs=3)}


def test_spikes_are_found_behind_a_large_offset(scene):
    light, psfs = scene[:2]
    frames, hit = counted(moved(light, 0, 5.5 * (Y % 2))), noise(0, 0, 0) > 3.2
    hit[..., :8] = hit[..., -8:] = False
    found = bidirectional.without_offset_or_spikes(Measurement(frames + 1000 * hit, psfs))
    assert sizes_of(found)["spikes"] >= 0.95 * hit.sum()
    assert found.unusable[..., :3].all()  # which only one direction saw
    assert not found.unusable[..., 4:].any()


def test_a_small_clump_is_noticed_beside_broad_structure():
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(240, 240)), 4)
    whole, psfs = ndimage.gaussian_filter(1.0 * (field > field.std()), 1.2), two_photon_epsfs()
    whole += 60 * np.exp(-(np.hypot(*np.indices(whole.shape) - 100) ** 2) / 8)
    frames = counted(60 * np.array([signal.fftconvolve(whole, psf, "valid") for psf in psfs]))
    assert list(sizes_of(deconvolve(frames, psfs))) == ["bright"]
