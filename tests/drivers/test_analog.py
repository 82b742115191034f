from contextlib import closing

import numpy as np
import pytest

from csa_scope import DeviceError, LimitError
from csa_scope.calibration.power import PowerTable
from csa_scope.hardware.rig import Rig
from support import rig_with

VOLTS = np.linspace(0, 1, 25)
TABLE = PowerTable.from_sweep(VOLTS, 96 * np.sin(np.pi / 2 * VOLTS / 0.9) ** 2)


@pytest.fixture
def rig():
    with closing(Rig(rig_with())) as opened:
        yield opened


def test_the_aom_inverts_its_table(rig):
    powers_mw, volts = rig.aom.ramp(60, 12, TABLE)
    assert powers_mw == pytest.approx(np.arange(5, 61, 5))
    assert 96 * np.sin(np.pi / 2 * volts / 0.9) ** 2 == pytest.approx(powers_mw, rel=1e-3)


@pytest.mark.parametrize("power", [60.01, -1, 0, np.nan, np.inf])
def test_a_bad_power_is_refused_not_clipped(rig, power):
    with pytest.raises(LimitError):
        rig.aom.volts_for([5, power], TABLE)


@pytest.mark.parametrize("volts", [1.001, -0.001, np.nan])
def test_a_bad_drive_never_reaches_the_output(rig, volts):
    with pytest.raises(LimitError, match=r"limits\.aom_v"):
        rig.aom.set_volts(volts)
    assert rig.daq.held_v()[2] == 0


def test_parking_from_far_away_is_gentle(rig):
    bench = rig.shared["bench"]
    sweep = np.linspace(0, 4.5, 5000)
    bench.run(np.array([sweep, -sweep, 0 * sweep]), 500e3)
    rig.galvos.park()
    assert rig.daq.held_v() == (0, 0, 0)
    assert not bench.galvos_tripped


def test_only_a_sustained_signal_is_an_overload(rig):
    (pmt,) = rig.detectors
    pmt.check(np.tile([-2.0, 0.0], 10_000), 500e3)
    pmt.check(np.full(3000, -1.9), 500e3)
    with pytest.raises(DeviceError, match="overloaded"):
        pmt.check(np.full(3000, -1.9), 500e3)
