import json
from pathlib import Path

import numpy as np
import pytest

from csa_scope import (
    CalibrationError,
    DeviceError,
    LimitError,
    Microscope,
    Notice,
    Plan,
    reconstruct,
    run_demo,
)
from csa_scope.analysis import SaturationLaw
from csa_scope.sequencer.planning.validity import why_stale
from support import STEADY, bench_of, ni_rig, quick_plan, record_outputs, rig_with

NO_REFERENCES = {"beads_at_um": None, "dye_sheet_at_um": None}


def stored(kind):
    return sorted(Path("home/calibrations/simulated").glob(f"{kind}-*.json"))


@pytest.mark.parametrize("laser_mw", [40, 96, 5000])
def test_the_power_table_matches_the_bench(laser_mw):
    with Microscope(rig_with(simulation={"laser_mw": laser_mw, "aom_drift": 0})) as scope:
        table = scope.calibrate("power").value
    volts = table.volts_for(np.array([5.0, 35.0]))
    delivered = laser_mw * np.sin(np.pi / 2 * volts / 0.9) ** 2
    assert delivered == pytest.approx([5, 35], rel=0.01)
    assert len(table.volts) >= 10


def test_a_slow_meter_is_waited_for_and_a_hopeless_one_reported():
    with Microscope(rig_with(simulation={"meter_time_constant_s": 0.2})) as scope:
        run = scope.acquire(quick_plan(), "run")
        assert bench_of(scope).dose_mj == pytest.approx(40 * 32**2 * 20e-6, rel=0.03)
        assert run.info.measured_mw == pytest.approx((10, 30), rel=0.03)
    slow = Microscope(rig_with(simulation={"meter_time_constant_s": 3, "laser_mw": 500}))
    with slow, pytest.raises(DeviceError, match="did not settle"):
        slow.calibrate("power")


@pytest.mark.slow
def test_the_saturation_curve_has_ten_cycles_and_error_bars(scope):
    fit = scope.calibrate("saturation").value
    assert fit.curve.cycles == 10
    residual = np.subtract(fit.curve.signal, fit.fitted) / fit.curve.spread * np.sqrt(10)
    assert 0.5 < residual.std() < 2
    assert fit.p_sat_mw == pytest.approx(20, rel=0.04)
    assert scope._rig.stage.position_um() == (0, 0)


@pytest.mark.parametrize(
    ("sample", "geometry"),
    [("beads", "point"), ("fibres", "line"), ("fibres", None), ("pores", None)],
)
@pytest.mark.slow
def test_saturation_on_the_sample_itself(sample, geometry):
    with Microscope(
        rig_with(simulation={"sample": sample}, calibration={"dye_sheet_at_um": None})
    ) as scope:
        record = scope.calibrate("saturation", geometry=geometry)
    assert record.value.geometry == (geometry or "structure")
    assert record.value.p_sat_mw == pytest.approx(20, rel=0.05)
    assert record.warnings == ()


@pytest.mark.slow
def test_bleaching_shows_between_the_ramps():
    with Microscope(rig_with(simulation={"bleaching_per_s": 600})) as scope:
        assert "coming down were" in scope.calibrate("saturation").warnings[0]
    fragile = Microscope(rig_with(simulation={"bleaching_per_s": 8000}))
    with fragile, pytest.raises(CalibrationError, match="bleaches"):
        fragile.calibrate("saturation")


@pytest.mark.slow
def test_a_compressing_detector_is_told_from_the_dye_and_corrected():
    with Microscope(rig_with(simulation={"pmt_compression_v": 2})) as scope:
        fit = scope.calibrate("saturation").value
        linearity = scope.calibrations.linearity
    assert linearity.value.compression == pytest.approx(linearity.value.top / 2, abs=0.03)
    assert "detector compresses" in linearity.warnings[0]
    assert fit.p_sat_mw == pytest.approx(20, rel=0.04)


@pytest.mark.slow
def test_a_measured_law_serves_a_whole_experiment():
    plan = Plan(powers_mw=[10, 19, 27, 35], scan={"size_px": 96})
    done = run_demo("run", rig=rig_with(calibration={"law": "measured"}), plan=plan)
    assert reconstruct(done.run).summary()["model"] == "measured"
    assert done.error < 0.5 * done.raw_error


def test_acquire_says_which_calibrations_need_a_person():
    with Microscope(rig_with(meter={"placement": "sample"})) as scope:
        with pytest.raises(CalibrationError, match=r"power \(never measured\).*meter's head"):
            scope.acquire(Plan(), "run")
        assert bench_of(scope).time_s == 0


@pytest.mark.slow
def test_out_of_focus_p_sat_is_still_right_unless_the_autofocus_is_off():
    events, rig = [], rig_with(simulation={"defocus_um": -3}, calibration=NO_REFERENCES)
    with Microscope(rig, on_event=events.append) as scope:
        assert scope.calibrate("saturation").value.p_sat_mw == pytest.approx(20, rel=0.05)
        assert scope.position_um()[2] == 0
        scope.move_focus(2.2)
        assert scope.calibrate("saturation", geometry="line", autofocus=False).value.p_sat_mw > 23
        scope.move_focus(40)
        with pytest.raises(CalibrationError, match=r"No focus was found.*‹autofocus›"):
            scope.calibrate("saturation")
    assert any("Refocus before you record" in getattr(event, "text", "") for event in events)


@pytest.mark.slow
def test_without_beads_a_survey_gives_both_and_climbs_no_further_than_it_must():
    rig = rig_with(simulation={"p_sat_mw": 9, "defocus_um": 1}, calibration=NO_REFERENCES)
    with Microscope(rig) as scope:
        played = record_outputs(bench_of(scope))
        run = scope.acquire(Plan(alphas=[0.3, 1], scan={"size_px": 32}), "run", reconstruct=False)
    known = run.info.calibrations
    assert (known.psf.source, known.saturation.source) == ("survey", "survey")
    assert run.info.p_sat_mw == pytest.approx(9, rel=0.05)
    assert known.psf.value.fwhm_x_nm == pytest.approx(500, rel=0.04)
    assert known.power.value.powers_at(max(block[2].max() for block in played)) < 16
    assert reconstruct(run, evidence=False).summary()["psf"].startswith("a survey stack")


def test_a_survey_of_a_dye_that_does_not_saturate_stops_at_the_limit():
    rig = rig_with(simulation={"p_sat_mw": 900, "brightness_hz": 5e9}, calibration=NO_REFERENCES)
    with Microscope(rig) as scope, pytest.raises(CalibrationError, match="up to 45 mW"):
        scope.survey(autofocus=False)
    assert stored("psf") == stored("saturation") == []


def test_a_curve_from_a_file_becomes_the_rigs(cli):
    law = SaturationLaw(model="two-photon")
    rows = (f"{mw},{law.excitation((mw / 20) ** 2) + 1e-3 * (-1) ** mw}" for mw in range(1, 40))
    Path("curve.csv").write_text("\n".join(["power_mw,signal", *rows]))
    command = ("calibrate", "saturation", "--rig", "simulated", "--file", "curve.csv")
    assert 19.8 < cli(*command, "--geometry", "point", "--json").json["p_sat_mw"] < 20.2
    assert json.loads(stored("saturation")[0].read_text())["source"] == "file"
    assert cli(*command, "--bead-nm", 100).refused("--bead-nm would have no effect")


def test_calibrations_are_reused_until_they_are_stale_and_never_deleted():
    def notices(rig, name):
        events = []
        with Microscope(rig, on_event=events.append) as scope:
            scope.acquire(quick_plan(8), name)
        return " ".join(event.text for event in events if isinstance(event, Notice))

    assert notices("simulated", "a") == notices("simulated", "b") == ""
    (path,) = stored("power")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"taken_at": "2020-01-01T00:00Z"}))
    assert "hours old" in notices("simulated", "c")
    assert "wavelength_nm has changed" in notices(rig_with(optics={"wavelength_nm": 920}), "d")
    assert len(stored("power")) == 3


def test_a_laser_that_changed_since_its_table_stops_the_run(scope):
    scope.calibrate("power")
    bench_of(scope)._modulator._laser_mw *= 1.5
    with pytest.raises(CalibrationError, match="power table promises"):
        scope.acquire(quick_plan(), "run")
    assert bench_of(scope).dose_mj == 0


def test_a_failed_calibration_brings_the_stage_back(scope):
    scope.move_stage(5, 7)
    scope.move_focus(30)
    with pytest.raises(CalibrationError):
        scope.calibrate("psf")
    assert scope._rig.stage.position_um() == (5, 7)
    assert stored("psf") == []


def test_frames_are_corrected_for_a_compressing_detector():
    def top_over_bottom(name, **simulation):
        still = STEADY | {"sample": "sheet", "bleaching_per_s": 0}
        with Microscope(
            rig_with(simulation=still | simulation), calibrations=f"of-{name}"
        ) as scope:
            scope.calibrate("linearity")
            low, high = scope.acquire(quick_plan(powers_mw=[5, 35]), name).stack().mean(axis=(1, 2))
        return high / low

    assert top_over_bottom("a", pmt_compression_v=2) == pytest.approx(
        top_over_bottom("b"), rel=0.03
    )


def test_a_measured_power_above_the_limit_stops_the_run(scope):
    scope.calibrate("power")
    bench_of(scope)._modulator._laser_mw *= 1.1  # too little for the table to be doubted
    limit_mw = scope.config.limits.power_mw
    with pytest.raises(LimitError, match=r"The meter shows .* above the limit"):
        scope.acquire(quick_plan(powers_mw=[0.95 * limit_mw]), "run")
    assert bench_of(scope).dose_mj == 0
    assert scope.acquire(quick_plan(powers_mw=[0.87 * limit_mw]), "lower").status == "complete"


@pytest.mark.parametrize(
    ("table", "change", "key"),
    [
        ("aom", {"driver": "my-lab"}, "aom.driver"),
        ("aom", {"options": {"channel": 2}}, "aom.options"),
        ("daq", {"options": ni_rig().daq.options | {"aom": "Dev1/ao3"}}, "daq.options"),
    ],
)
def test_a_power_table_ends_with_the_aom_that_it_measured(ni_scope, table, change, key):
    record, rig = ni_scope.calibrate("power"), ni_scope.config
    assert why_stale(rig, "power", record) is None
    changed = rig.replace(**{table: getattr(rig, table).replace(**change)})
    assert key in why_stale(changed, "power", record)


def test_a_neighbour_in_the_corner_of_a_beads_cutout_does_not_spoil_the_psf():
    with Microscope(rig_with(simulation={"seed": 901})) as scope:
        assert scope.calibrate("psf").value.fwhm_x_nm == pytest.approx(500, rel=0.03)


def test_the_line_phase_is_found_on_a_dim_sample():
    rig = rig_with(simulation={"brightness_hz": 2e7}, calibration=NO_REFERENCES)
    with Microscope(rig) as scope:
        assert scope.calibrate("phase").value.lag_us == pytest.approx(165, abs=4)


@pytest.mark.slow
def test_the_line_phase_of_a_dim_sample_does_not_rest_on_one_frame():
    """One frame scatters by 2 µs, which parts the two directions by a fifth of a pixel."""
    rig = rig_with(simulation={"brightness_hz": 2e7}, calibration=NO_REFERENCES)
    with Microscope(rig) as scope:
        lags_us = [scope.calibrate("phase", autofocus=False).value.lag_us for _ in range(8)]
    assert lags_us == pytest.approx([165.6] * 8, abs=1.2)
