import numpy as np
import pytest
from scipy import ndimage

from csa_scope import CalibrationError, LimitError
from csa_scope.calibration.beads import measure_psf
from csa_scope.calibration.phase import line_offset_px
from csa_scope.calibration.power import PowerTable
from csa_scope.calibration.saturation import SaturationCurve, fit_curve, p_sat_from_stack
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
    fit = fit_curve(curve_of(geometry), LAW, airy_squared(), geometry)
    assert fit.p_sat_mw == pytest.approx(20, abs=3 * fit.p_sat_error_mw)
    assert fit.p_sat_error_mw < 0.3


def test_fitting_a_sheet_as_a_point_is_badly_wrong():
    assert fit_curve(curve_of("sheet"), LAW, airy_squared(), "point").p_sat_mw > 28


def test_a_curve_that_does_not_bend_is_refused():
    with pytest.raises(CalibrationError, match="does not determine P_sat"):
        fit_curve(curve_of("sheet", top_mw=1), LAW, airy_squared(), "sheet")


def test_a_stack_calibrates_itself():
    frames, *_ = saturated_stack()
    powers = 20 * np.sqrt(ALPHAS)
    assert p_sat_from_stack(frames, powers, LAW, airy_squared()) == pytest.approx(20, rel=0.03)


def test_beads_give_an_elliptical_psf_despite_a_clump_and_an_edge():
    true = Psf(photons=2, fwhm_long_nm=560, fwhm_short_nm=480, angle_deg=90)
    y, x = np.mgrid[:200, :200] * 80.0
    places = [(30.3, 30.6), (30.9, 100.2), (100.5, 40.5), (160.1, 150.7), (90.4, 160)]
    places += [(160, 60), (161.5, 63), (3, 180)]
    image = sum(true.at(y - 80 * py, x - 80 * px) for py, px in places)
    noisy = np.random.default_rng(0).poisson(500 * image + 20)
    found = measure_psf(noisy, 80, IDEAL, bead_nm=0)
    assert found.beads == 5
    assert (found.fwhm_y_nm, found.fwhm_x_nm) == pytest.approx((560, 480), rel=0.02)
    assert found.psf.sample(60, 20) == pytest.approx(true.sample(60, 20), abs=0.025)


def test_no_beads_is_an_error():
    with pytest.raises(CalibrationError, match="No usable bead"):
        measure_psf(np.random.default_rng(0).normal(size=(128, 128)), 80, IDEAL, 100)
