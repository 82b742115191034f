from contextlib import contextmanager

import pytest

from csa_scope import CalibrationError, DeviceError, InputError, Microscope
from csa_simulators.emulators.rig import emulate
from support import ni_rig, quick_plan, rig_with

both = pytest.mark.parametrize("driver", ["thorlabs", "newport"])
TABLE = {"wavelength_nm": 1035, "volts": [0, 0.1, 0.2, 0.3, 0.4, 0.5]}
TABLE["powers_mw"] = [0, 2.895, 11.23, 24.0, 39.66, 56.34]


@contextmanager
def metered(driver, options=None, **console):
    rig = ni_rig(meter={"driver": driver, "options": {"resource": "x", **(options or {})}})
    with emulate(rig) as emulated:
        vars(emulated.meter.console).update(console)
        with Microscope(emulated.config) as scope:
            yield scope, emulated


@both
def test_wavelength_unit_and_averaging_are_set(driver):
    with metered(driver, {"averages": 25}) as (_, emulated):
        console = emulated.meter.console
        assert (console.wavelength_nm, console.in_watts, console.averages) == (1035, True, 25)


@both
@pytest.mark.parametrize(
    ("console", "phrase"),
    [({"range_nm": (200, 800)}, "stays at 633 nm"), ({"head": ""}, "no head")],
)
def test_an_unsuitable_head_is_refused(driver, console, phrase):
    with pytest.raises(DeviceError, match=phrase), metered(driver, **console) as (scope, _):
        scope.calibrate("power")


def test_a_thermal_head_needs_its_time():
    with pytest.raises(DeviceError, match="settle_s to 2"), metered("thorlabs", head="thermal"):
        pass


@both
def test_a_late_reply_is_never_taken_for_the_next_reading(driver):
    with metered(driver, {"timeout_s": 0.5}) as (scope, emulated):
        rig = scope._rig
        emulated.meter.late_replies = 1
        assert rig.meter.read_mw() < 0.1
        for volts, expected_mw in [(0.45, 48), (0.3, 24)]:
            rig.daq.hold_aom(volts)
            emulated.bench.idle(1)
            assert rig.meter.read_mw() * 12.5 == pytest.approx(expected_mw, rel=0.01)


@both
def test_a_meter_that_is_gone_is_reported(driver):
    with metered(driver, {"timeout_s": 0.5}) as (scope, emulated):
        emulated.meter.close()
        with pytest.raises(DeviceError, match="does not answer"):
            scope.calibrate("power")
        assert emulated.bench.is_dark


def test_the_wrong_make_is_recognised():
    with emulate(ni_rig()) as emulated:
        options = emulated.config.meter.options | {"timeout_s": 0.5}
        meter = emulated.config.meter.replace(driver="newport", options=options)
        with pytest.raises(DeviceError, match="Thorlabs,PM100D"):
            Microscope(emulated.config.replace(meter=meter))


def test_newports_second_channel_and_range_changes():
    with metered("newport", {"channel": 2}, channel=2) as (scope, emulated):
        scope._rig.daq.hold_aom(0.45)
        emulated.bench.idle(1)
        emulated.meter.console.ranging = 3
        assert scope._rig.meter.read_mw() * 12.5 == pytest.approx(48, rel=0.01)


def test_a_forgotten_head_stops_the_sweep_early():
    with Microscope(rig_with(meter={"placement": "sample", "ratio": 1})) as scope:
        bench = scope._rig.shared["bench"]
        bench.head_in_place = False
        with pytest.raises(CalibrationError, match="sees no light"):
            scope.calibrate("power", meter_in_place=True)
        assert bench.is_dark


def test_a_rig_without_a_meter_uses_its_table():
    rig = rig_with(meter=None, power_table=TABLE, simulation={"aom_drift": 0})
    with Microscope(rig) as scope:
        run = scope.acquire(quick_plan(), "run")
        assert scope._rig.shared["bench"].dose_mj == pytest.approx(40 * 32**2 * 20e-6, rel=0.02)
        with pytest.raises(InputError, match=r"add a \[meter\]"):
            scope.calibrate("power")
    assert (run.info.measured_mw, run.entries[1].power_mw) == (None, 30)
    with pytest.raises(InputError, match="power_table is for 1035 nm"):
        rig_with(meter=None, power_table=TABLE, optics={"wavelength_nm": 920})


def test_a_table_measured_by_hand_outlives_the_meter():
    with Microscope(rig_with(meter={"placement": "sample", "ratio": 1})) as scope:
        scope.calibrate("power", meter_in_place=True)
    with Microscope(rig_with(meter=None)) as scope:
        assert scope.acquire(quick_plan(), "run").status == "complete"


@pytest.mark.parametrize(
    ("driver", "stated"), [("thorlabs", {"attenuation_db": 30}), ("newport", {"attenuator": True})]
)
def test_an_attenuation_that_is_set_on_the_meter_must_be_in_the_rig_file(driver, stated):
    with pytest.raises(DeviceError, match=next(iter(stated))), metered(driver, attenuation_db=30):
        pass
    with pytest.raises(DeviceError, match="scales every reading"), metered(driver, stated):
        pass
    with metered(driver, stated, attenuation_db=30) as (scope, _):
        assert scope._rig.meter.read_mw() > 4


@both
def test_a_meter_gives_no_reading_at_a_wavelength_that_it_did_not_take(driver):
    with metered(driver) as (scope, _):
        meter = scope._rig.meter
        for action in (lambda: meter.set_wavelength(1300), meter.read_mw):
            with pytest.raises(DeviceError, match="stays at 1035 nm when set to 1300"):
                action()
        meter.set_wavelength(1035)
        assert meter.read_mw() < 0.1
