"""One suite for each kind of device, run on the simulated device and on each real driver."""

from contextlib import ExitStack, closing
from functools import partial
from threading import Event
from types import SimpleNamespace

import numpy as np
import pytest

from csa_scope import Cancelled, DeviceError, Microscope
from csa_scope.hardware.protocols import LaserState
from csa_scope.hardware.rig import OpenDevices
from csa_simulators.emulators.rig import emulate
from support import (
    MICRO_MANAGER,
    PHOTODIODE,
    STEADY,
    WHEEL,
    ni_rig,
    open_ni_rig,
    quick_plan,
    record_outputs,
    rig_with,
)

SHEET = {"sample": "sheet", "bleaching_per_s": 0, "aom_delay_us": 0}
WIRING = {"x": "Dev1/ao0", "y": "Dev1/ao1", "aom": "Dev2/ao0"}
FILTERS = {"choices": {"Label": ["Chroma-HQ620", "Chroma-HQ535"]}}
LASERS = ("chameleon", "maitai", "insight")
RIGS = {
    "simulated": lambda: rig_with(
        simulation=STEADY | SHEET,
        laser={"driver": "simulated"},
        devices={"wheel": {"driver": "simulated", "options": FILTERS}},
    ),
    **{name: partial(open_ni_rig, name, simulation={"laser_tuning_s": 3}) for name in LASERS},
    "photodiode": lambda: ni_rig(meter=PHOTODIODE),
    "piezo": lambda: open_ni_rig(None),
    "ni": lambda: ni_rig(simulation=SHEET),
    "ni-rtsi": lambda: ni_rig(simulation=SHEET, daq={"options": WIRING}),
    "ni-wire": lambda: ni_rig(
        simulation=SHEET,
        daq={"options": WIRING | {"clock_out": "/Dev1/PFI5", "clock_in": "/Dev2/PFI0"}},
    ),
    "6374": lambda: ni_rig(simulation=SHEET, daq={"options": WIRING}),
    "usb-6366": lambda: ni_rig(
        simulation=SHEET,
        daq={"options": WIRING | {"clock_out": "/Dev1/PFI5", "clock_in": "/Dev2/PFI0"}},
    ),
    "6110": lambda: ni_rig(
        simulation=SHEET,
        daq={"options": WIRING},
        detectors=[ni_rig().detectors[0].replace(terminal="pseudo-differential")],
        shutter={"options": {"line": "Dev1/port0/line0", "watchdog": False}},
    ),
    "ni-active-low": lambda: ni_rig(
        shutter={"options": {"line": "Dev1/port0/line3", "open_level": "low"}}
    ),
    "thorlabs": ni_rig,
    "newport": lambda: ni_rig(meter={"driver": "newport"}),
    "micro-manager": lambda: ni_rig(
        stage=MICRO_MANAGER, focus=MICRO_MANAGER, shutter=MICRO_MANAGER, devices={"wheel": WHEEL}
    ),
}
MODELS = {"6374": "6374", "usb-6366": "usb-6366", "6110": {"Dev1": "6110", "Dev2": "6713"}}


@pytest.fixture
def rig(request):
    config, model = RIGS[request.param](), MODELS.get(request.param, "6363")
    with ExitStack() as cleanup:
        emulated = None if config.is_simulated else cleanup.enter_context(emulate(config, model))
        opened = OpenDevices(emulated.config if emulated else config, cleanup)
        opened.raise_failures()
        yield SimpleNamespace(
            bench=emulated.bench if emulated else opened.shared["bench"],
            **{kind: device for (kind, _), device in opened.devices.items()},
        )


def on(*names):
    return pytest.mark.parametrize("rig", ["simulated", *names], indirect=True)


def sweep(count, aom_v=0.0):
    x_v = np.linspace(0, 0.1, count)
    return np.array([x_v, -x_v / 2, np.full(count, aom_v)])


@on("ni", "ni-rtsi", "ni-wire", *MODELS)
class TestDaq:
    def test_a_rate_is_coerced_once_and_for_all(self, rig):
        rate_hz = rig.daq.nearest_rate_hz(333_000)
        assert rate_hz == pytest.approx(100e6 / 300)
        assert rig.daq.nearest_rate_hz(rate_hz) == rate_hz

    @pytest.mark.parametrize("sizes", [[1], [2], [7, 1, 300], [40_000, 3, 90_000, 11]])
    def test_blocks_play_without_a_gap_and_come_back_in_the_same_sizes(self, rig, sizes):
        played, program = record_outputs(rig.bench), sweep(sum(sizes))
        blocks = np.split(program, np.cumsum(sizes)[:-1], axis=1)
        shapes = [block.shape for block in rig.daq.stream(blocks, 100e3, Event())]
        rig.daq.halt()
        assert shapes == [(1, size) for size in sizes]
        assert np.array_equal(np.hstack(played)[:, : sum(sizes)], program)
        assert rig.daq.held_v() == tuple(program[:, -1]) == tuple(rig.bench.held_v)

    def test_input_stays_on_the_outputs_sample(self, rig):
        rig.bench.set_shutter(True)
        rig.bench.idle(0.1)
        program, flashes = sweep(150_000), [5, 70_001, 149_990]
        program[2, flashes] = 0.5
        rate_hz = rig.daq.nearest_rate_hz(77_777)
        (light,) = np.hstack(list(rig.daq.stream(np.split(program, 30, 1), rate_hz, Event())))
        assert np.flatnonzero(light < -0.2).tolist() == flashes

    def test_an_endless_program_is_drawn_only_a_little_ahead_and_can_be_stopped(self, rig):
        drawn, stop = [], Event()

        def endless():
            while True:
                drawn.append(1)
                yield np.full((3, 5000), 1e-4 * len(drawn))

        with closing(rig.daq.stream(endless(), 100e3, stop)) as stream:
            for count in range(1, 41):
                next(stream)
                assert len(drawn) <= count + 15
            stop.set()
            with pytest.raises(Cancelled):
                list(stream)
        rig.daq.halt()
        rig.daq.halt()
        assert rig.daq.held_v() == pytest.approx(rig.bench.held_v, abs=2e-4)

    def test_a_restart_begins_where_the_mirrors_stopped(self, rig):
        x_v = np.linspace(0, 4, 100_000)
        stream = rig.daq.stream(np.split(np.array([x_v, -x_v, 0 * x_v]), 50, 1), 100e3, Event())
        for _ in range(20):
            next(stream)
        rig.daq.halt()
        stopped_v, played = rig.bench.held_v.copy(), record_outputs(rig.bench)
        rig.galvos.park()
        assert stopped_v[0] > 1.5
        assert played[0][:, 0] == pytest.approx(stopped_v, abs=1e-3)

    def test_the_aom_is_set_without_moving_the_mirrors(self, rig):
        list(rig.daq.stream([sweep(500)], 100e3, Event()))
        rig.daq.halt()
        rig.daq.hold_aom(0.25)
        assert rig.daq.held_v() == (0.1, -0.05, 0.25) == tuple(rig.bench.held_v)

    def test_waiting_passes_time_and_can_be_stopped(self, rig):
        start_s, stop = rig.daq.now_s(), Event()
        rig.daq.wait(0.05, stop)
        assert rig.daq.now_s() - start_s > 0.03
        stop.set()
        with pytest.raises(Cancelled):
            rig.daq.wait(1000, stop)


@on("thorlabs", "newport", "photodiode")
class TestMeter:
    def test_it_reads_milliwatts_above_its_zero(self, rig):
        rig.bench.idle(1)
        assert rig.meter.read_mw() > 4e-3
        rig.meter.zero()
        assert rig.meter.read_mw() == pytest.approx(0, abs=3e-4)
        rig.daq.hold_aom(0.45)
        rig.bench.idle(1)
        assert rig.meter.read_mw() == pytest.approx(48 / 12.5, rel=0.005)

    def test_it_can_be_closed_twice(self, rig):
        assert rig.meter.close() is rig.meter.close() is None


@on("thorlabs", "newport")
def test_a_meter_reads_true_once_it_is_told_the_wavelength(rig):
    rig.bench.tune(800, by_hand=True)
    rig.bench.set_shutter(True)
    rig.daq.hold_aom(0.3)
    rig.bench.idle(1)
    true_mw = rig.bench.meter_mw()
    assert rig.meter.read_mw() < 0.9 * true_mw
    rig.meter.set_wavelength(800)
    assert rig.meter.read_mw() == pytest.approx(true_mw, rel=0.01)


@on(*LASERS)
class TestLaser:
    def test_it_tunes_and_then_mode_locks(self, rig):
        assert rig.laser.state() == LaserState(1035, True, False, True, True)
        rig.laser.tune(920)
        assert rig.laser.state().is_tuning
        rig.bench.idle(3.1)
        assert rig.laser.state() == LaserState(920, True, False, False, True)
        rig.bench.idle(1.5)
        assert rig.laser.state() == LaserState(920, True, False, True, True)

    def test_it_tells_of_its_switch_and_its_shutter(self, rig):
        rig.bench.laser.shutter_open = False
        assert rig.laser.state() == LaserState(1035, True, False, True, False)
        rig.bench.laser.is_on = False
        assert rig.laser.state() == LaserState(1035, False, False, False, False)

    def test_a_wavelength_out_of_range_is_refused(self, rig):
        low, high = rig.laser.range_nm
        for nm in (low - 1, high + 1, float("nan")):
            with pytest.raises(DeviceError, match=f"from 680 to {high:g} nm"):
                rig.laser.tune(nm)
        assert rig.laser.state().wavelength_nm == 1035
        assert rig.laser.close() is rig.laser.close() is None


@on("micro-manager")
class TestAccessory:
    def test_a_setting_is_offered_taken_and_read_back(self, rig):
        assert rig.device.state()["Label"] == "Chroma-HQ620"
        assert "Chroma-HQ535" in rig.device.choices()["Label"]
        rig.device.set("Label", "Chroma-HQ535")
        assert rig.device.state()["Label"] == "Chroma-HQ535"

    @pytest.mark.parametrize(("setting", "value"), [("Label", "mauve"), ("mauve", 1)])
    def test_what_it_does_not_have_is_refused(self, rig, setting, value):
        before = rig.device.state()
        with pytest.raises(DeviceError, match="mauve"):
            rig.device.set(setting, value)
        assert rig.device.state() == before


@on("ni", "ni-active-low", "micro-manager")
class TestShutter:
    def test_it_starts_closed_and_follows_repeated_commands(self, rig):
        assert not rig.bench.shutter_open
        for wanted in (False, True, True, False, False, True, False):
            rig.shutter.set_open(wanted)
            rig.shutter.keep_alive()
            assert rig.bench.shutter_open == wanted


@on("micro-manager")
class TestPositioners:
    def test_the_stage_moves_the_sample(self, rig):
        y, x = np.mgrid[:20, :20] * 0.1
        before = rig.bench.truth(x + 3, y - 1.5, 0.1, 0)
        rig.stage.move_to_um(3, -1.5)
        assert rig.stage.position_um() == pytest.approx((3, -1.5), abs=0.02)
        assert rig.bench.truth(x, y, 0.1, 0) == pytest.approx(before, rel=1e-3, abs=1e-3)


@on("micro-manager", "piezo")
def test_the_focus_defocuses(rig):
    rig.focus.move_to_um(1.5)
    assert rig.focus.position_um() == 1.5
    assert rig.bench.defocus_um == pytest.approx(1.5, abs=1e-9)


@pytest.mark.parametrize("name", ["ni-rtsi", *MODELS])
def test_a_new_program_starts_where_the_last_one_left_the_mirrors(name):
    with emulate(RIGS[name](), MODELS.get(name, "6363")) as emulated:
        x_v = np.linspace(0, 3, 5000)
        emulated.bench.run(np.array([x_v, -0.6 * x_v, 0 * x_v]), 100e3)
        played = record_outputs(emulated.bench)
        with Microscope(emulated.config) as scope:
            assert played[0][:2, 0] == pytest.approx([3, -1.8], abs=1e-3)
            assert scope.acquire(quick_plan(15, powers_mw=[10]), "run").stack().min() > 0
        assert not emulated.bench.galvos_tripped
