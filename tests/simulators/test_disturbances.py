"""Each disturbance, measured in the detector's volts against the size that was asked for."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import csa_scope
from csa_simulators import samples
from csa_simulators.bench import Bench
from support import rig_with

RATE = 500e3
CLEAN = {
    "sample": "sheet",
    "bleaching_per_s": 0,
    "drift_nm_per_s": (0, 0),
    "aom_drift": 0,
    "aom_delay_us": 0,
    "aom_extinction_db": 100,
    "galvo_lag_us": 0,
    "pmt_offset_v": 0,
    "pmt_offset_drift_v": 0,
    "pmt_noise_v": 0,
    "p_sat_mw": 20,
    "laser_mw": 100,
    "aom_peak_v": 1,
}
# So many photons that shot noise vanishes. The bright parts give 0.5 V at α = 3.
NOISELESS = {"brightness_hz": 1e14, "pmt_v_per_mhz": 5e-9, "preamp_bandwidth_hz": 1e12}


@pytest.fixture(autouse=True)
def small_sheet(monkeypatch):
    monkeypatch.setattr(samples, "SIDE", 512)


def lit(base="simulated", noisy=False, **simulation):
    simulation = CLEAN | ({} if noisy else NOISELESS) | simulation
    bench = Bench(rig_with(base, simulation=simulation, folder="."))
    bench.set_shutter(True)
    bench.idle(0.1)
    return bench


def record(bench, alpha, x_um=0.0, y_um=0.0):
    """The light in volts along a path. α is meant for a P_sat of 20 mW."""
    drive_v = 2 / np.pi * np.arcsin(np.sqrt(0.2 * np.power(alpha, 1 / bench.spot.order)))
    um_per_v = bench._um_per_v
    outputs = np.array(np.broadcast_arrays(x_um / um_per_v[0], y_um / um_per_v[1], drive_v))
    return -bench.run(outputs.reshape(3, -1), RATE)[0].reshape(outputs.shape[1:]).astype(float)


def picture(bench, alpha, side_um=10.3, size=64):
    y_um, x_um = (np.mgrid[:size, :size] - size // 2) * side_um / size
    return record(bench, alpha, x_um, y_um)


def image_sample(image, pixel_nm):
    tifffile.imwrite("sample.tif", np.asarray(image, np.float32))
    return {"sample": "sample.tif", "sample_pixel_nm": pixel_nm}


def point_image(focus_um=None, **simulation):
    """One-photon and unsaturated, so it is the intensity in the focus."""
    point = image_sample(np.pad([[1]], 85), 10) | {"brightness_hz": 1e15}
    ideal = {"pupil_fill": 1e3, "astigmatism_waves": 0}
    bench = lit("simulated-cw", **point | ideal | simulation)
    if focus_um is not None:
        bench.move_focus(focus_um)
    return picture(bench, 0.02, 1.6)


def correlation(values, lag):
    return np.corrcoef(values[lag:], values[:-lag])[0, 1]


def test_aberrations_cost_the_strehl_ratio_of_their_rms():
    ideal = point_image()
    for key, upside_down, mirrored in [
        ("coma_waves", True, False),
        ("trefoil_waves", False, True),
        ("spherical_waves", True, True),
    ]:
        image = point_image(**{key: 0.06})
        strehl = image.max() / image.sum() / (ideal.max() / ideal.sum())
        assert strehl == pytest.approx(np.exp(-((2 * np.pi * 0.06) ** 2)), abs=0.025), key
        core = ndimage.shift(image / image.max(), 31.5 - np.array(ndimage.center_of_mass(image**4)))
        assert (np.abs(core - core[::-1]).max() < 0.01) == upside_down, key
        assert (np.abs(core - core[:, ::-1]).max() < 0.01) == mirrored, key


def test_a_narrow_beam_widens_the_focus_across_the_stated_angle():
    image = point_image(pupil_fill=0.5, pupil_fill_across=0.35, pupil_angle_deg=30)
    y, x = np.mgrid[:64, :64] * 0.025
    variances, axes = np.linalg.eigh(np.cov(x.ravel(), y.ravel(), aweights=image.ravel() ** 2))
    assert np.degrees(np.arctan(axes[1, 0] / axes[0, 0])) == pytest.approx(30, abs=1)
    waists_um = 0.5 / 1.4 / np.pi / np.array([0.5, 0.35])  # of a Gaussian beam
    assert np.sqrt(8 * variances) == pytest.approx(waists_um, rel=0.08)


def test_the_focus_drive_undoes_the_starting_defocus():
    sharp, blurred = point_image(), point_image(defocus_um=0.25)
    assert blurred.max() < 0.7 * sharp.max()
    assert blurred == pytest.approx(point_image(0.25), abs=2e-4)
    assert point_image(-0.25, defocus_um=0.25) == pytest.approx(sharp, abs=2e-4)


def two_photon(drive):
    return (1 - np.exp(-2 * drive)) / (3 - np.exp(-2 * drive))


def with_dipoles(drive):
    cosines = (np.arange(40) + 0.5) / 40
    return 0.3 * two_photon(drive) + 0.7 * np.mean(
        [two_photon(5 * c**4 * drive) for c in cosines], 0
    )


@pytest.mark.parametrize(
    ("simulation", "law"),
    [
        ({"fixed_dipole_share": 0.7}, with_dipoles),
        ({"dark_state_ratio": 0.5}, lambda a: 1 / (1 / two_photon(a) + 0.5 * np.sqrt(a))),
    ],
)
def test_an_odd_dye_follows_its_own_law(simulation, law):
    bench, alphas = lit(**simulation), np.array([0.1, 1, 3, 10])
    light = record(bench, np.repeat(alphas[:, None], 50, 1)).mean(axis=1)
    drives = np.multiply.outer(alphas, bench.spot.rate[::2, ::2].astype(float)) + 1e-12
    odd, plain = (f(drives).sum(axis=(1, 2)) for f in (law, two_photon))
    assert light == pytest.approx(0.5 * odd / odd[2], rel=0.01)
    assert light[0] > 1.05 * 0.5 * plain[0] / plain[2]


def test_the_sample_may_saturate_later_than_the_dye_sheet():
    bench = lit(sample_p_sat_mw=40, reference_hz=1e14, dye_sheet_z_um=0)
    on_sample = record(bench, np.full(50, 4.0)).mean()
    bench.move_stage(-2000, 0)
    assert record(bench, np.full(50, 1.0)).mean() == pytest.approx(on_sample, rel=2e-3)


@pytest.mark.parametrize(("key", "saturates"), [("haze_ratio", False), ("glow_ratio", True)])
def test_haze_is_linear_and_glow_saturates(key, saturates):
    clean, spoilt = (
        np.array([picture(bench, alpha) for alpha in (0.3, 3)])
        for bench in (lit(), lit(**{key: 0.4}))
    )
    low, top = spoilt - clean
    assert top.mean() / clean[1].mean() == pytest.approx(0.4, rel=0.02)
    expected = clean[0].mean() / clean[1].mean() if saturates else 0.1
    assert low.mean() / top.mean() == pytest.approx(expected, rel=0.02)
    assert np.log(top).std() == pytest.approx(0.3, rel=0.1)
    assert correlation(top.ravel(), 1) > 0.98


def test_an_aggregate_has_its_brightness_and_place():
    bench = lit(aggregate_ratio=100, aggregate_at_um=(2, -1), pmt_v_per_mhz=1e-10)
    image = picture(bench, 3, side_um=6.4)
    assert image.max() / np.median(image) == pytest.approx(101, rel=0.02)
    assert np.unravel_index(image.argmax(), image.shape) == (32 - 10, 32 + 20)


def test_bleaching_is_uneven_for_a_moving_and_a_parked_beam():
    def losses(spread):
        bench = lit(bleaching_per_s=100, bleaching_spread=spread)
        first, second = (picture(bench, 3, 12, 80)[6:-6, 6:-6] for _ in range(2))
        parked = record(bench, np.full(200, 3.0), 3 - 512 * bench.spot.grid_um)
        return np.log(first / second), np.log(parked[0] / parked[-1])

    (even, parked_even), (uneven, parked_uneven) = losses(0), losses(0.5)
    factors = uneven / even
    assert np.log(factors).std() == pytest.approx(0.5, rel=0.1)
    assert factors.mean() == pytest.approx(1, rel=0.1)
    assert parked_uneven / parked_even == pytest.approx(factors[34, 54], rel=0.05)


def test_the_lag_changes_at_its_time():
    slope = image_sample(np.tile(np.arange(100), (100, 1)), 100)
    bench = lit(**slope, galvo_lag_us=100, galvo_lag_change_us=30, galvo_lag_change_at_s=1)
    times_us = np.arange(2000) * 2.0
    x_um = np.linspace(-2, 2, times_us.size)

    def lag_us():
        there, back = record(bench, 1, x_um), record(bench, 1, x_um[::-1])[::-1]
        middle = slice(700, 1300)
        return (back - there)[middle].mean() / np.polyfit(times_us[middle], there[middle], 1)[0] / 2

    assert lag_us() == pytest.approx(100, abs=1)
    bench.idle(1)
    assert lag_us() == pytest.approx(130, abs=1)


@pytest.mark.parametrize(("axis", "jitter_nm"), [(0, 40), (1, 15)])
def test_jitter_moves_the_focus(axis, jitter_nm):
    slope = image_sample(np.mgrid[:60, :60][1 - axis], 100)
    path_um = 0.3 * np.sin(np.arange(60_000) / 100)
    steady, shaken = (
        record(lit(**slope, galvo_jitter_nm=nm, galvo_jitter_ms=0.1), 1, path_um, path_um)
        for nm in ((0, 0), (40, 15))
    )
    moved_nm = 1e3 * (shaken - steady) / np.polyfit(path_um, steady, 1)[0]
    assert moved_nm.std() == pytest.approx(jitter_nm, rel=0.08)
    assert correlation(moved_nm, 50) == pytest.approx(np.exp(-1), abs=0.06)


def test_flicker_has_its_size_and_its_memory_across_blocks():
    bench = lit(laser_flicker=0.02, laser_flicker_ms=0.1, pmt_v_per_mhz=5e-7)
    light = np.hstack([record(bench, np.full(400, 0.01)) for _ in range(80)])
    assert light.std() / light.mean() == pytest.approx(2 * 0.02, rel=0.1)  # two photons
    assert correlation(light, 50) == pytest.approx(np.exp(-1), abs=0.08)
    assert np.corrcoef(light[399:-1:400], light[400::400])[0, 1] > 0.9


def test_a_slow_preamplifier_correlates_neighbouring_pixels():
    bench = lit(noisy=True, preamp_bandwidth_hz=10e3)
    bench.stray_light_hz = 5e7
    pixels = record(bench, np.zeros((20_000, 10))).mean(axis=1)[10:]
    dwell = 20e-6 * 2 * np.pi * 10e3  # in time constants
    expected = np.expm1(-dwell) ** 2 / (2 * (dwell + np.expm1(-dwell)))
    assert correlation(pixels, 1) == pytest.approx(expected, abs=0.03)


def test_hum_keeps_its_phase_from_block_to_block():
    bench = lit(hum_v=0.01, hum_hz=1250)
    volts = np.hstack([record(bench, np.zeros(count)) for count in (1100, 2900)])
    amplitudes = 2 * np.abs(np.fft.rfft(volts)) / volts.size
    assert np.fft.rfftfreq(volts.size, 1 / RATE)[amplitudes.argmax()] == pytest.approx(1250)
    assert amplitudes.max() == pytest.approx(0.01, rel=0.01)


def test_spikes_have_their_rate_and_charge_and_leave_the_other_noise_alone():
    calm, spiky = (
        record(lit(noisy=True, spike_rate_hz=hz, spike_photons=500), np.zeros(250_000))
        for hz in (0, 800)
    )
    extra = spiky - calm
    _, count = ndimage.label(extra > 0.5)
    assert count == pytest.approx(400, rel=0.15)
    assert extra.sum() / RATE / 5e-9 / count == pytest.approx(500, rel=0.02)
    assert np.mean(extra == 0) > 0.98


@pytest.mark.parametrize(
    ("simulation", "phrase"),
    [
        ({"haze_ratio": 0.1, "thickness_um": 2}, "need a thin sample"),
        ({"galvo_lag_change_us": -500}, "negative"),
        ({"fixed_dipole_share": 1.5}, "fixed_dipole_share"),
        ({"laser_flicker_ms": 0}, "laser_flicker_ms"),
        ({"galvo_jitter_nm": (-1, 0)}, "galvo_jitter_nm"),
    ],
)
def test_impossible_disturbances_are_refused(simulation, phrase):
    with pytest.raises(csa_scope.InputError, match=phrase):
        Bench(rig_with(simulation=simulation))


def test_the_harsh_rig_differs_only_in_its_gain_control_and_what_the_bench_alone_knows():
    harsh, plain = (csa_scope.load_rig(name) for name in ("simulated-harsh", "simulated"))
    assert Bench(harsh).simulation.is_cluttered
    without_gain = harsh.replace(gain=None, limits=harsh.limits.replace(pmt_gain_v=None))
    assert without_gain.replace(name=plain.name, simulation=plain.simulation) == plain


@pytest.mark.slow
def test_spikes_do_not_move_the_saturation_calibration():
    def calibrated(spike_rate_hz):
        simulation = {"spike_rate_hz": spike_rate_hz, "spike_photons": 600}
        rig = rig_with(simulation=simulation, calibration={"beads_at_um": None})
        with csa_scope.Microscope(rig) as scope:
            return scope.calibrate("saturation").value

    calm, spiky = calibrated(0), calibrated(600)
    assert spiky.p_sat_mw == pytest.approx(calm.p_sat_mw, rel=0.01)
    assert spiky.p_sat_error_mw < 1.3 * calm.p_sat_error_mw
