"""Wavelengths, and devices of one's own."""

from pathlib import Path

import pytest

import csa_scope
from csa_scope import (
    Calibrated,
    CalibrationError,
    DeviceError,
    InputError,
    LimitError,
    Microscope,
    Plan,
    Scan,
)
from csa_simulators.emulators.rig import emulate
from support import (
    OPEN_ANSWERS,
    STEADY,
    bench_of,
    open_ni_rig,
    quick_plan,
    rig_with,
    typed_for_init,
)

DRIVER = """
from csa_scope.hardware.protocols import DriverOptions

class Heater:
    class Options(DriverOptions):
        most: float = 40

    def __init__(self, options, context):
        self.most, self.celsius = options.most, 20
        if self.most < 0:
            raise OSError("no such port")

    def state(self):
        return {"celsius": self.celsius, "sensor": float("nan")}

    def set(self, setting, value):
        if value > self.most:
            raise RuntimeError("too hot")
        self.celsius = value

    def close(self):
        pass
"""


@pytest.mark.slow
def test_the_first_morning_from_init_to_two_wavelengths(cli, monkeypatch):
    monkeypatch.setattr("sys.stdin", typed_for_init(OPEN_ANSWERS))
    assert cli("init").code == 0
    rig = csa_scope.load_rig("rig.toml").replace(simulation=STEADY | {"laser_tuning_s": 0.05})
    plan, events = Plan(scan=Scan(size_px=96)), []
    with emulate(rig) as emulated, Microscope(emulated.config, on_event=events.append) as scope:
        bench, shown_mw = emulated.bench, []

        def drives():
            for drive_v in (bench.null_v, 0.1):
                yield drive_v
                shown_mw.append(scope.beam.measured_mw)

        scope.align(drives(), no_sample=True)
        assert shown_mw[1] > 3 * shown_mw[0]
        runs = []
        for number, wavelength_nm in enumerate([1035, 920, 1035]):
            events.clear()
            scope.set_wavelength(wavelength_nm)
            if number < 2:
                null_v = scope.calibrate("power").value.volts[0]
                assert null_v == pytest.approx(bench.null_v, abs=0.01)
            runs.append(run := scope.acquire(plan, f"run{number}"))
            assert run.info.rig.optics.wavelength_nm == wavelength_nm
            assert run.info.p_sat_mw == pytest.approx(bench.p_sat_mw, rel=0.1)
            assert run.passed()
            assert bench.is_dark
        assert {e.kind for e in events if isinstance(e, Calibrated)} == {"dark"}
        first, second, third = (run.info.calibrations for run in runs)
        assert (first.power, first.psf, first.saturation) == (
            third.power,
            third.psf,
            third.saturation,
        )
        assert first.power != second.power


@pytest.mark.parametrize("base", ["simulated", "simulated-open"])
def test_each_wavelength_keeps_its_calibrations(base):
    with Microscope(base) as scope:
        first = scope.calibrate("power")
        scope.set_wavelength(920)
        assert "none for 920 nm" in scope.calibration_status()["power"].problem
        with pytest.raises(LimitError, match="from 100 to 5000 nm, not 92"):
            scope.set_wavelength(92)
        second = scope.calibrate("power")
        assert any("meter.ratios" in text for text in second.warnings) == (base == "simulated")
        for wavelength_nm, record in ((1035, first), (920, second)):
            scope.set_wavelength(wavelength_nm)
            assert scope.calibrations.power == record
            scope.snap(Scan(size_px=16), 20)  # the pick-off agrees


def test_a_rig_files_own_table_holds_only_at_its_wavelength():
    table = {
        "wavelength_nm": 1035,
        "volts": [0, 0.1, 0.2, 0.3, 0.4],
        "powers_mw": [0, 2, 8, 18, 30],
    }
    with Microscope(rig_with(meter=None, power_table=table)) as scope:
        scope.set_wavelength(920)
        with pytest.raises(CalibrationError, match="need a person"):
            scope.snap(Scan(size_px=16))
        scope.set_wavelength(1035)
        assert scope.calibrations.power.value.powers_mw[-1] == 30


@pytest.mark.parametrize(
    ("fault", "phrase"),
    [("is_on", "never turns it on"), ("shutter_open", "own shutter"), ("can_lock", "mode-locked")],
)
def test_a_laser_that_is_not_ready_keeps_the_shutter_closed(fault, phrase):
    with Microscope(rig_with("simulated-open", laser={"timeout_s": 6})) as scope:
        scope.calibrate("power")
        setattr(bench_of(scope).laser, fault, False)
        with pytest.raises(DeviceError, match=phrase):  # noqa: PT012 - whichever finds it first
            scope.set_wavelength(1035)
            scope.snap(Scan(size_px=16))
        assert bench_of(scope).dose_mj == 0


def test_a_laser_that_was_tuned_at_its_panel_is_noticed():
    with Microscope("simulated-open") as scope:
        bench = bench_of(scope)

        def steps():
            yield quick_plan(16)
            bench.tune(800, by_hand=True)
            yield quick_plan(16)

        runs = scope.acquire(steps(), "run").steps
        assert [run.info.rig.optics.wavelength_nm for run in runs] == [1035, 800]
        scope._operations._listener = lambda e: getattr(e, "level", 0) and bench.tune(900, True)
        with pytest.raises(DeviceError, match="at 900 nm, and not at 800"):
            scope.acquire(quick_plan(16, timepoints=200), "series")


@pytest.mark.parametrize(
    ("base", "changes", "phrase"),
    [
        ("simulated", {"wavelength_nm": 920}, "Tune it by hand"),
        ("simulated-open", {"wavelength_nm": 1400}, "from 680 to 1300"),
        ("simulated-open", {"wavelength_nm": 920.5}, "whole nm"),
        ("simulated-open", {"devices": {"wheal": {}}}, "It has: wheel"),
        ("simulated-open", {"devices": {"wheel": {"Filter": "blue"}}}, "open, green, red"),
    ],
)
def test_a_later_regions_bad_setting_is_refused_before_anything_moves(base, changes, phrase):
    fine = {
        "wavelength_nm": 1035,
        "devices": {"wheel": {"Filter": "red"}} if "open" in base else {},
    }
    plan = quick_plan(regions=[{}, changes], **fine)
    if "680" not in phrase:  # only the laser itself knows its range
        with pytest.raises(InputError, match=phrase):
            csa_scope.estimate(plan, base)
    with Microscope(base) as scope:
        with pytest.raises(InputError, match=phrase):
            scope.acquire(plan, "run")
        assert bench_of(scope).time_s == 0
    assert not Path("run").exists()


def test_a_device_has_only_its_own_settings():
    with Microscope("simulated-open") as scope, pytest.raises(InputError, match="It has: Filter"):
        scope.devices["wheel"].set(Label="red")


def test_a_photodiode_needs_its_ratio_at_another_wavelength():
    rig = open_ni_rig(meter={"ratios": {}})
    with emulate(rig) as emulated, Microscope(emulated.config) as scope:
        scope.set_wavelength(920)
        with pytest.raises(CalibrationError, match=r"meter\.ratios do not cover 920"):
            scope.calibrate("power")
        scope.align([0.1], no_sample=True)  # with which it is measured
        with pytest.raises(LimitError):
            scope.set_wavelength(2000)


def test_a_device_from_another_package_is_opened_checked_and_recorded(monkeypatch):
    Path("warm_lab.py").write_text(DRIVER)
    (info := Path("warm_lab-1.dist-info")).mkdir()
    (info / "METADATA").write_text("Name: warm-lab\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[csa_scope.device]\nheater = warm_lab:Heater\n")
    monkeypatch.syspath_prepend(Path.cwd())
    rig = rig_with(devices={"bath": {"driver": "heater"}})
    found = {f.subject: (f.level, f.text) for f in csa_scope.doctor(rig)}
    assert found["device bath"] == ("ok", "heater, celsius = 20, sensor = nan")
    plan = quick_plan(16, devices={"bath": {"celsius": 37}})
    assert csa_scope.dry_run(plan, rig).frames == 2
    with Microscope(rig) as scope:
        scope.devices["bath"].set(celsius=25)
        assert scope.devices["bath"].driver.celsius == 25
        assert scope.acquire(plan, "run").info.devices == {"bath": {"celsius": 37, "sensor": "nan"}}
        hot = plan.replace(regions=[{}, {"devices": {"bath": {"celsius": 50}}}])
        with pytest.raises(DeviceError, match=r"'bath' could not set 'celsius' .*too hot"):
            scope.acquire(hot, "hot")
        assert bench_of(scope).is_dark
    run = csa_scope.open_run("hot")
    assert (run.status, run.frames_done, run.frames_planned) == ("failed", 2, 4)
    broken = rig_with(devices={"bath": {"driver": "heater", "options": {"most": -1}}})
    found = {f.subject: f for f in csa_scope.doctor(broken)}
    assert "OSError: no such port" in found["device bath"].text
    assert found["dark recording"].level == "ok"
