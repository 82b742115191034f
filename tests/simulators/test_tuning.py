"""The bench with a Pockels cell, and at other wavelengths."""

import numpy as np
import pytest

from csa_simulators.bench import Bench
from support import rig_with

STILL = {"bleaching_per_s": 0, "drift_nm_per_s": (0, 0), "aom_drift": 0, "sample": "sheet"}


def lit(rig=None, **simulation):
    bench = Bench(rig or rig_with("simulated-open", simulation=STILL | simulation))
    bench.set_shutter(True)
    bench.idle(0.1)
    return bench


def power_mw(bench, volts):
    bench.held_v[2] = volts
    before = bench.dose_mj
    bench.idle(0.01)
    return (bench.dose_mj - before) / 0.01


def signal_v(bench, volts=0.6):
    return 0.012 - bench.run(np.tile([[0], [0], [volts]], 2000), 500e3)[0].mean()


@pytest.mark.parametrize(("given", "null_v"), [({}, -0.08), ({"aom_null_v": 0.11}, 0.11)])
def test_a_pockels_cell_leaks_at_its_null_and_rises_on_both_sides(given, null_v):
    bench = lit(**given)
    least = power_mw(bench, null_v)
    assert bench.null_v == pytest.approx(null_v)
    assert power_mw(bench, 1.8) / least == pytest.approx(300, rel=0.01)
    assert power_mw(bench, null_v - 0.2) == pytest.approx(power_mw(bench, null_v + 0.2))
    assert power_mw(bench, 0) > 2 * least
    bench.set_shutter(False)
    assert bench.is_dark


def test_another_wavelength_changes_power_null_focus_and_saturation():
    bench = lit()
    power, area = power_mw(bench, 0.6), bench.spot.rate.sum()
    bench.tune(920, by_hand=True)
    assert power_mw(bench, 0.6) > 1.2 * power
    assert bench.null_v > -0.06
    assert bench.spot.rate.sum() / area == pytest.approx((920 / 1035) ** 2, rel=0.01)
    assert bench.p_sat_mw == pytest.approx(15.8, abs=0.01)
    opened_there = lit(rig_with("simulated-open", simulation=STILL).with_wavelength(920))
    assert power_mw(opened_there, 0.6) == pytest.approx(power_mw(bench, 0.6))
    assert signal_v(opened_there) == pytest.approx(signal_v(bench), rel=0.02)
    bench.tune(1035, by_hand=True)
    assert (power_mw(bench, 0.6), bench.spot.rate.sum()) == pytest.approx((power, area))


def test_there_is_light_but_no_signal_until_the_laser_is_mode_locked():
    bench = lit()
    bench.tune(920)
    for is_tuning in (True, False):
        state = bench.laser.state(bench.time_s)
        assert (state.is_tuning, state.is_mode_locked) == (is_tuning, False)
        assert power_mw(bench, 0.6) > 10
        assert signal_v(bench) == pytest.approx(0, abs=1e-3)
        bench.idle(3.1)
    assert signal_v(bench) > 0.1
