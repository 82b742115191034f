import numpy as np
import pytest
from scipy import ndimage

from csa_scope import CalibrationError, LimitError
from csa_scope.calibration.beads import measure_psf
from csa_scope.calibration.geometry import Focus
from csa_scope.calibration.phase import line_offset_and_error_px, line_offset_px
from csa_scope.calibration.power import PowerTable
from csa_scope.calibration.saturation import SaturationCurve, fit_curve, fit_frame_means
from csa_scope.optics.psf import Psf
from csa_scope.optics.saturation import SaturationLaw
from support import ALPHAS, airy_squared, fibre_object, saturated_stack

LAW = SaturationLaw(model="two-photon")
IDEAL = Psf.ideal(0.8, 1035, 2)


def test_the_laws_match_their_formulas():
    a = np.array([0.0, 0.5, 3.0])
    assert SaturationLaw(model="cw").excitation(a) == pytest.approx([0, 1 / 3, 0.75])
    assert LAW.excitation(a) == pytest.approx([0, 0.240156, 0.332782], abs=1e-6)
    pulsed = SaturationLaw(model="two-photon-pulsed", pulse_period_ns=4, lifetime_ns=4)
    assert pulsed.excitation(a) == pytest.approx([0, 0.320157, 0.611856], abs=1e-6)
    assert LAW.alphas([10, 40], 20) == pytest.approx([0.25, 4])


def test_the_ideal_psf_is_the_airy_pattern_squared():
    assert IDEAL.sample(60, 24) == pytest.approx(airy_squared(24), abs=1e-6)
    assert Psf.ideal(1.4, 500, 1).fwhm_nm == pytest.approx(0.5145 * 500 / 1.4, rel=1e-3)


def test_a_rotated_scan_sees_the_psf_turned_the_other_way():
    psf = Psf(photons=2, fwhm_long_nm=600, fwhm_short_nm=400, angle_deg=30)
    assert psf.sample(60, 12, 30) == pytest.approx(psf.replace(angle_deg=0).sample(60, 12))


def test_the_power_table_keeps_only_the_rising_branch():
    volts = np.linspace(0, 1.4, 29)
    table = PowerTable.from_sweep(volts, 10 * np.sin(np.pi / 2 * volts) ** 2 - 0.001)
    assert (table.volts[-1], table.powers_mw[0]) == (pytest.approx(1), 0)
    assert table.volts_for(np.array([5.0])) == pytest.approx(0.5, abs=1e-3)
    with pytest.raises(LimitError, match="measured to deliver"):
        table.volts_for(np.array([10.5]))


def test_a_dark_laser_gives_no_power_table():
    with pytest.raises(CalibrationError, match="laser is on"):
        PowerTable.from_sweep(np.arange(25), np.random.default_rng(0).normal(size=25))


@pytest.mark.parametrize("offset", [-7.3, 0.0, 0.4])
def test_line_offset_is_found_on_slanted_fibres(offset):
    image = ndimage.gaussian_filter(fibre_object(128), 2)
    image[::2] = ndimage.shift(image[::2], (0, offset), mode="nearest")
    noisy = np.random.default_rng(0).poisson(300 * image.clip(0))
    assert line_offset_px(noisy) == pytest.approx(offset, abs=0.1, rel=0.05)


@pytest.mark.parametrize("photons", [3, 30])
def test_the_error_of_a_line_offset_is_its_scatter(photons):
    image, random = ndimage.gaussian_filter(fibre_object(128), 2), np.random.default_rng(0)
    found = [
        line_offset_and_error_px(random.poisson(photons * image / image.mean())) for _ in range(60)
    ]
    offsets, errors = np.transpose(found)
    assert errors.mean() == pytest.approx(offsets.std(), rel=0.4)


def test_noise_gives_no_line_offset():
    with pytest.raises(CalibrationError, match="no clear structure"):
        line_offset_px(np.random.default_rng(0).normal(size=(128, 128)))


def curve_of(geometry, top_mw=45):
    h = airy_squared()
    rates = {"point": np.ones(1), "line": h[24], "sheet": h.ravel()}[geometry]
    powers = np.linspace(top_mw / 32, top_mw, 32)
    decay = np.exp(-2 * np.outer((powers / 20) ** 2, rates))
    mean = ((1 - decay) / (3 - decay)).sum(axis=1)
    cycles = np.random.default_rng(1).poisson(2000 * mean / mean.max(), (10, 32))
    return SaturationCurve.from_cycles(powers, cycles)


@pytest.mark.parametrize("geometry", ["point", "line", "sheet"])
def test_p_sat_comes_from_the_curve_summed_over_the_focus(geometry):
    fit = fit_curve(curve_of(geometry), LAW, Focus.of(geometry, IDEAL), geometry, background=False)
    assert fit.p_sat_mw == pytest.approx(20, abs=3 * fit.p_sat_error_mw)
    assert fit.p_sat_error_mw < 0.3


def test_fitting_a_sheet_as_a_point_is_badly_wrong():
    assert (
        fit_curve(
            curve_of("sheet"), LAW, Focus.of("point", IDEAL), "point", background=False
        ).p_sat_mw
        > 28
    )


def test_a_curve_that_does_not_bend_is_refused():
    with pytest.raises(CalibrationError, match="does not determine P_sat"):
        fit_curve(
            curve_of("sheet", top_mw=1), LAW, Focus.of("sheet", IDEAL), "sheet", background=False
        )


def test_a_stack_calibrates_itself():
    frames, *_ = saturated_stack()
    powers = 20 * np.sqrt(ALPHAS)
    assert fit_frame_means(frames, powers, LAW, airy_squared()).p_sat_mw == pytest.approx(
        20, rel=0.03
    )


def test_beads_give_an_elliptical_psf_despite_a_clump_and_an_edge():
    true = Psf(photons=2, fwhm_long_nm=560, fwhm_short_nm=480, angle_deg=90)
    y, x = np.mgrid[:200, :200] * 80.0
    places = [(30.3, 30.6), (30.9, 100.2), (100.5, 40.5), (160.1, 150.7), (90.4, 160)]
    places += [(160, 60), (161.5, 63), (3, 180)]
    image = sum(true.at(y - 80 * py, x - 80 * px) for py, px in places)
    noisy = np.random.default_rng(0).poisson(500 * image + 20)
    found = measure_psf(noisy, 80, 2, bead_nm=0)
    assert found.beads == 5
    assert (found.fwhm_y_nm, found.fwhm_x_nm) == pytest.approx((560, 480), rel=0.02)
    assert found.psf.sample(60, 20) == pytest.approx(true.sample(60, 20), abs=0.025)


def test_no_beads_is_an_error():
    with pytest.raises(CalibrationError, match="No usable bead"):
        measure_psf(np.random.default_rng(0).normal(size=(128, 128)), 80, 2, 100)


@pytest.mark.parametrize("known_errors", [False, True])
def test_the_95_percent_interval_covers_the_truth_about_that_often(known_errors):
    random, law = np.random.default_rng(0), SaturationLaw(model="cw")
    powers, covered = np.linspace(0.2, 5, 20), 0
    mean = 40 + 2000 * powers / (1 + powers)
    for _ in range(250):
        cycles = random.poisson(mean, (10, 20))
        curve = SaturationCurve.from_cycles(powers, cycles)
        curve = curve if known_errors else curve.replace(spread=None)
        fit = fit_curve(curve, law, Focus.of("point", IDEAL), "point", background=True)
        covered += fit.p_sat_95_mw[0] < 1 < fit.p_sat_95_mw[1]
    assert 0.92 <= covered / 250 <= 0.98


def test_a_volume_is_fitted_with_its_out_of_focus_light():
    """The focus here is a propagated pupil, where the fit uses Bessel integrals."""
    k = np.hypot(*np.meshgrid(*[np.fft.fftfreq(384)] * 2)) / 0.1
    powers, signal = np.linspace(2, 45, 24), 0
    for u, thickness in [(u, 0.5) for u in np.arange(0.25, 20, 0.5)] + [
        (u, 4) for u in range(22, 120, 4)
    ]:
        rates = np.abs(np.fft.ifft2((k < 1) * np.exp(0.5j * u * k**2)) / (k < 1).mean()) ** 4
        alphas = LAW.alphas(powers, 20)
        near = LAW.epsfs(rates[rates > 1e-4], alphas).sum(axis=1)
        signal += thickness * (near + alphas * rates[rates <= 1e-4].sum())
    curve = SaturationCurve(powers_mw=powers, signal=signal)
    fit = fit_curve(curve, LAW, Focus.of("volume", IDEAL), "volume", background=True)
    assert fit.p_sat_mw == pytest.approx(20, rel=0.05)


def test_the_measured_law_recovers_the_shape_under_a_sheet():
    law = SaturationLaw(model="measured", measured_photons=2)
    fit = fit_curve(curve_of("sheet"), law, Focus.of("sheet", IDEAL), "sheet", background=False)
    powers = np.linspace(1, 45, 30)
    found = fit.law.excitation(fit.law.alphas(powers, fit.p_sat_mw))
    true = LAW.excitation(LAW.alphas(powers, 20))
    assert found / found[15] == pytest.approx(true / true[15], abs=0.05)
    assert (np.diff(found) > 0).all()


def test_the_beads_size_is_removed():
    true, (y, x) = Psf.ideal(1.4, 500, 1), np.mgrid[-60:61, -60:61] * 20.0
    ball = np.sqrt(np.maximum(60**2 - y**2 - x**2, 0))[56:-56, 56:-56]
    image = np.random.default_rng(0).poisson(20 + 5 * ndimage.convolve(true.at(y, x), ball))
    assert measure_psf(image, 20, 1, 0).fwhm_x_nm > 1.03 * true.fwhm_nm
    assert measure_psf(image, 20, 1, 120).fwhm_x_nm == pytest.approx(true.fwhm_nm, rel=0.015)
