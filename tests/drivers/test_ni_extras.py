"""A photodiode, a piezo and a Pockels cell on an NI card."""

from threading import Event

import numpy as np
import pytest

from csa_scope import CsaError, DeviceError, LimitError
from csa_simulators.emulators.rig import emulate
from support import PHOTODIODE, PIEZO, devices_of, open_ni_rig


def rig_with(diode=None, piezo=None, **tables):
    meter = {"options": PHOTODIODE["options"] | (diode or {})}
    return open_ni_rig(None, meter=meter, focus={"options": PIEZO | (piezo or {})}, **tables)


@pytest.mark.parametrize("mw_per_v", [1, -2])
def test_the_photodiode_reads_the_cells_leak_unzeroed_and_straight_after_a_scan(mw_per_v):
    config = rig_with(
        {"mw_per_v": mw_per_v, "dark_v": 0.3, "range_v": 2}, simulation={"sample": "sheet"}
    )
    with emulate(config) as emulated, devices_of(emulated.config) as rig:
        rig.shutter.set_open(True)
        list(rig.daq.stream([np.tile([[0], [0], [emulated.bench.null_v]], 2000)], 1e5, Event()))
        rig.daq.halt()
        assert rig.meter.read_mw() * 12.5 == pytest.approx(96 / 300 + 0.06, abs=0.01)
        assert not hasattr(rig.meter, "set_wavelength")
        rig.daq.hold_aom(1.8)
        emulated.bench.idle(0.1)
        with pytest.raises(DeviceError, match="over range"):
            rig.meter.read_mw()
        assert {task.kind for task in emulated.cards.tasks} == {"do", "watchdog"}


def test_a_drive_may_reach_further_below_zero_than_above():
    config = rig_with(limits={"aom_v": 1, "aom_min_v": -1.5})
    with emulate(config) as emulated, devices_of(emulated.config) as rig:
        rig.aom.set_volts(-1.5)
        assert emulated.bench.held_v[2] == -1.5
        list(rig.daq.stream([np.tile([[0], [0], [-1.4]], 100)], 1e5, Event()))
        rig.daq.halt()
        assert emulated.bench.held_v[2] == -1.4
        with pytest.raises(LimitError, match="aom_min_v"):
            rig.aom.set_volts(-1.6)


@pytest.mark.parametrize(("found_v", "range_v"), [(5.5, (0, 10)), (7.6, (2.5, 7.5))])
def test_the_piezo_stays_where_it_is_found_and_moves_in_a_ramp(found_v, range_v):
    with emulate(rig_with(piezo={"range_v": range_v})) as emulated:
        emulated.cards.set_output("Dev1/ao3", found_v)
        found_um, path_um = emulated.bench.defocus_um, []
        emulated.bench.move_focus = path_um.append
        with devices_of(emulated.config) as rig:
            assert rig.focus.position_um() == pytest.approx(found_um, abs=0.01)
            assert path_um == rig.focus.warnings == []
            rig.focus.move_to_um(found_um - 10)
            with pytest.raises(LimitError, match="range_v"):
                rig.focus.move_to_um(201)
    assert np.abs(np.diff([found_um, *path_um])).max() < 1.01
    assert path_um[-1] == pytest.approx(found_um - 10)


def test_a_move_that_fails_leaves_the_true_position():
    with emulate(rig_with()) as emulated, devices_of(emulated.config) as rig:
        emulated.faults.arm(12)
        with pytest.raises(DeviceError, match="unplugged"):
            rig.focus.move_to_um(50)
        assert 0 < rig.focus.position_um() == pytest.approx(emulated.bench.defocus_um)


def test_a_card_that_cannot_read_the_piezo_back_is_warned_of():
    config = rig_with(piezo={"output": "Dev2/ao0"})
    with emulate(config, {"Dev1": "6363", "Dev2": "6713"}) as e, devices_of(e.config) as rig:
        assert "may be a jump" in rig.focus.warnings[0]


GAIN = {"driver": "ni", "volts": {"PMT": 0.6}, "options": {"outputs": {"PMT": "dev1/ao3"}}}


@pytest.mark.parametrize(
    ("changes", "phrase"),
    [
        ({"diode": {"input": "dev1/ai0"}}, "A detector uses dev1/ai0"),
        ({"diode": {"input": "Dev1/ai99"}}, "no such channel"),
        ({"diode": {"mw_per_v": 0}}, "must not be 0"),
        ({"piezo": {"output": "Dev1/ao2"}}, "Dev1/ao2 is shared"),
        ({"piezo": {"offset_um": 0}}, "limits.focus_um within its travel"),
        ({"gain": GAIN, "limits": {"pmt_gain_v": 1}}, "ao3 is shared"),
    ],
)
def test_bad_wiring_is_refused_and_the_piezo_is_left_alone(changes, phrase):
    with emulate(rig_with(**changes)) as emulated:
        before = dict(emulated.cards.spare_v)
        with pytest.raises(CsaError, match=phrase), devices_of(emulated.config):
            pass
        assert emulated.cards.spare_v == before
