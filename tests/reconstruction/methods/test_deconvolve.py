import numpy as np
import pytest
from scipy import ndimage

from csa_scope import InputError, deconvolve
from csa_scope.reconstruction.estimation.measurement import Measurement
from csa_scope.reconstruction.estimation.statistics import measure
from csa_scope.reconstruction.inputs.checks import find_clipped
from csa_scope.reconstruction.quality.metrics import relative_error
from csa_scope.reconstruction.solver.problem import prepare
from support import saturated_stack, two_photon_epsfs


@pytest.fixture(scope="module")
def stack():
    return saturated_stack()


def test_the_result_is_sharp_positive_and_keeps_its_photometry(stack):
    frames, psfs, truth = stack
    result = deconvolve(frames, psfs)
    assert result.image.dtype == np.float32
    assert result.image.min() >= 0
    assert relative_error(result.image, truth) < 0.35 * relative_error(frames[0], truth)
    assert result.image.sum() == pytest.approx(truth.sum(), rel=0.02)
    assert result.warnings == ()


def test_the_edges_are_about_as_good_as_the_middle():
    ratios = []
    for seed in range(4):  # one bundle of fibres at an edge decides a single field
        frames, psfs, truth = saturated_stack(seed=seed)
        image = deconvolve(frames, psfs).image
        ratios.append(relative_error(image, truth, 0) / relative_error(image, truth, 16))
    assert np.mean(ratios) < 1.35


@pytest.mark.parametrize(("photons", "tolerance_px"), [(1000, 0.05), (15, 0.2)])
def test_frames_with_different_psfs_are_registered(photons, tolerance_px):
    shifts = np.array([(7.3, -4.6), (0.4, 0.25), (-1.5, 2.2), (0, 0)])
    frames, psfs, truth = saturated_stack(128, photons, shifts)
    result = deconvolve(frames, psfs)
    assert result.shifts_px == pytest.approx(shifts, abs=tolerance_px)
    still = deconvolve(saturated_stack(128, photons)[0], psfs)
    assert relative_error(result.image, truth) < 1.1 * relative_error(still.image, truth)


def test_a_frame_of_pure_noise_is_reported_and_left_unshifted(stack):
    frames, psfs, _ = stack
    frames = frames.copy()
    frames[0] = np.random.default_rng(0).normal(0, 300, frames[0].shape)
    result = deconvolve(frames, psfs)
    assert not result.shifts_px[0].any()
    assert "Frame 1 of 4" in result.warnings[0]


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_units_do_not_matter(stack, scale):
    frames, psfs, _ = stack
    expected = deconvolve(frames, psfs).image
    assert deconvolve(frames * scale, psfs).image / scale == pytest.approx(
        expected, abs=1e-2 * float(expected.max())
    )


def test_psfs_normalised_one_by_one_give_the_same_picture(stack):
    frames, psfs, _ = stack
    each = deconvolve(frames, psfs / psfs.max(axis=(1, 2), keepdims=True))
    assert relative_error(each.image, deconvolve(frames, psfs).image) < 0.02


def test_off_centre_psfs_need_no_shift():
    psfs = np.array([ndimage.shift(two_photon_epsfs()[0], s) for s in [(3, 0), (0, -4), (-2, 2)]])
    frames, _, truth = saturated_stack(psfs=psfs)
    result = deconvolve(frames, psfs)
    assert np.abs(result.shifts_px).max() < 0.1
    assert relative_error(result.image, truth) < 0.25


def test_a_volume_is_solved_like_a_plane():
    random = np.random.default_rng(0)
    truth = ndimage.gaussian_filter(1e5 * (random.uniform(size=(24, 48, 48)) < 0.002), 1.0)
    point = np.zeros((13, 17, 17))
    point[6, 8, 8] = 1
    psfs = np.array([ndimage.gaussian_filter(point, sigma) for sigma in (1.6, 2.2)])
    frames = random.poisson([ndimage.convolve(truth, psf, mode="wrap") for psf in psfs])
    image = deconvolve(frames, psfs).image
    assert relative_error(image, truth) < 0.5 * relative_error(frames[0], truth)


def test_strength_smooths(stack):
    frames, psfs, _ = stack
    peaks = [deconvolve(frames, psfs, strength=s).image.std() for s in (0.2, 1, 30)]
    assert peaks == sorted(peaks, reverse=True)


@pytest.mark.parametrize("frames", [np.ones((4, 32, 32)), np.eye(32)[None].repeat(4, 0)])
def test_degenerate_images_give_a_finite_result(frames):
    assert np.isfinite(deconvolve(frames, two_photon_epsfs()).image).all()


@pytest.mark.parametrize(
    ("frames", "psfs", "phrase"),
    [
        (np.ones((3, 32, 32)), np.ones((2, 3, 3)), "3 images but 2 PSFs"),
        (np.ones((32, 32)), np.ones((3, 3)), "levels × y × x"),
        (np.full((1, 32, 32), np.nan), np.ones((1, 3, 3)), "1024 NaN"),
        (np.zeros((1, 32, 32)), np.ones((1, 3, 3)), "zero everywhere"),
        (np.ones((1, 32, 32)), np.ones((1, 64, 64)), "does not fit"),
        (np.ones((1, 32, 32), complex), np.ones((1, 3, 3)), "real numbers"),
        (np.ones((1, 2, 32)), np.ones((1, 1, 1)), "too small"),
        ([np.ones((9, 9)), np.ones((8, 9))], np.ones((2, 3, 3)), "same size"),
    ],
)
def test_bad_arrays_are_refused(frames, psfs, phrase):
    with pytest.raises(InputError, match=phrase):
        deconvolve(frames, psfs)


def test_clipping_is_told_from_a_few_bright_pixels(stack):
    frames = stack[0].astype(np.uint16)
    assert not find_clipped(frames).any()
    assert not find_clipped(np.random.default_rng(0).poisson(0.5, (4, 64, 64))).any()
    assert np.array_equal(find_clipped(frames.clip(0, 2047)), frames >= 2047)


@pytest.mark.parametrize("offset", [100, 32768])
def test_gain_offset_and_read_noise_are_found_from_the_data(offset):
    photons, psfs, truth = saturated_stack(160, photons=300)
    frames = 4 * photons + offset + np.random.default_rng(1).normal(0, 25, photons.shape)
    result = deconvolve(frames, psfs)
    assert result.noise.offset == pytest.approx(offset, abs=10)
    assert (result.noise.gain, result.noise.read_noise) == pytest.approx((4, 25), rel=0.1)
    assert "no light explains" in result.warnings[0]
    known = deconvolve(frames, psfs, dark_level=offset)
    assert known.warnings == ()
    assert relative_error(result.image, truth) < 1.05 * relative_error(known.image, truth)


def test_a_fluorescent_haze_is_not_mistaken_for_an_offset(stack):
    frames, psfs, _ = stack
    haze = np.random.default_rng(0).poisson(20 * psfs.sum(axis=(1, 2)), (96, 96, 4))
    assert deconvolve(frames + np.moveaxis(haze, -1, 0), psfs).noise.offset == 0


def test_clipped_pixels_are_left_out(stack):
    frames, psfs, truth = stack
    ceiling = np.percentile(frames[-1], 90)
    errors = [
        relative_error(deconvolve(*arguments, **options).image, truth)
        for arguments, options in [
            ((frames, psfs), {}),
            ((frames.clip(0, ceiling), psfs), {"clipped": frames > ceiling}),
            ((frames.clip(0, ceiling), psfs), {}),
        ]
    ]
    assert errors[1] < 1.15 * errors[0]
    assert errors[2] > 1.5 * errors[1]


def test_dim_data_keep_their_photons_and_gain_from_the_poisson_weights(monkeypatch):
    frames, psfs, truth = saturated_stack(160, photons=3)
    image = deconvolve(frames, psfs).image
    assert image.sum() == pytest.approx(truth.sum(), rel=0.03)
    monkeypatch.setattr("csa_scope.reconstruction.estimation.statistics.shot_share", lambda *_: 0.0)
    assert relative_error(image, truth) < relative_error(deconvolve(frames, psfs).image, truth)


@pytest.mark.parametrize("shape", [(95, 96), (67, 91), (64, 20)])
def test_odd_and_oblong_frames(stack, shape):
    frames, psfs, truth = stack
    rows, columns = map(slice, shape)
    image = deconvolve(frames[:, rows, columns], psfs).image
    assert relative_error(image, truth[rows, columns], 4) < 0.5 * relative_error(
        frames[0, rows, columns], truth[rows, columns], 4
    )


def test_many_levels_become_a_few_virtual_frames():
    counts = []
    for levels in (5, 40):
        frames, psfs, _ = saturated_stack(psfs=two_photon_epsfs(np.linspace(0.3, 3, levels)))
        counts.append(len(prepare(measure(Measurement(frames, psfs.astype(np.float32)))).frames))
    assert counts[1] <= counts[0] <= 4


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize(("photons", "limit"), [(1e4, 0.13), (1e6, 0.07), (1e10, 0.07)])
def test_very_clean_data_are_neither_shifted_nor_overfitted(photons, limit, seed):
    frames, psfs, truth = saturated_stack(photons=photons, seed=seed)
    found = deconvolve(frames, psfs)
    assert np.abs(found.shifts_px).max() < 0.1
    assert relative_error(found.image, truth) < limit


def test_a_warm_start_saves_iterations_unless_the_field_has_changed():
    frames, psfs, truth = saturated_stack(photons=200)
    cold = deconvolve(frames, psfs)
    earlier = deconvolve(np.random.default_rng(1).poisson(frames) * 3, psfs)
    warm = deconvolve(frames, psfs, start=earlier)
    assert warm.iterations < 0.8 * cold.iterations
    assert relative_error(warm.image, truth) < 1.1 * relative_error(cold.image, truth)
    elsewhere = deconvolve(saturated_stack(photons=200, seed=5)[0], psfs)
    assert np.array_equal(deconvolve(frames, psfs, start=elsewhere).image, cold.image)
