"""A calibration is found by what it rests on, and refused if it cannot be this rig's."""

import json
from pathlib import Path

import numpy as np
import pytest

import csa_scope
from csa_scope import CalibrationError, Microscope, Notice, Scan
from csa_scope.analysis import SaturationLaw
from csa_scope.calibration.beads import BeadPsf
from csa_scope.calibration.records import KINDS
from csa_scope.optics.psf import Psf
from support import STEADY, bench_of, quick_plan, rig_with

DETECTOR = rig_with().detectors[0].model_dump()


def stored(kind):
    return sorted(Path("home/calibrations/simulated").glob(f"{kind}-*.json"))


def beads(times_ideal=1.0):
    psf = Psf.ideal(0.8 / times_ideal, 1035, 2)
    return BeadPsf(psf=psf, beads=9, fwhm_x_nm=psf.fwhm_nm, fwhm_y_nm=psf.fwhm_nm)


def measure_p_sat(scope):
    return scope.calibrate("saturation", geometry="sheet", autofocus=False)


def on_a_sheet(**tables):
    simulation = STEADY | {"sample": "sheet", "beads_z_um": 0, "dye_sheet_z_um": 0}
    return rig_with(calibration={"autofocus": False}, simulation=simulation, **tables)


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibrated")
    with Microscope(on_a_sheet(), calibrations=folder) as scope:
        scope.adopt(beads())
        measure_p_sat(scope)
    return {path.name: path.read_text() for path in folder.iterdir()}


@pytest.fixture
def valid_on(calibrated):
    """Puts every calibration in place, and tells which of them hold for a rig."""
    Path("home/calibrations/simulated").mkdir(parents=True)
    for name, text in calibrated.items():
        Path("home/calibrations/simulated", name).write_text(text)

    def valid(**tables):
        with Microscope(on_a_sheet(**tables)) as scope:
            return {kind for kind in KINDS if scope.calibrations.get(kind)}

    assert valid() == set(KINDS)
    return valid


def as_released():
    """Take out of the stored calibrations the conditions that earlier releases did not record."""
    for kind in ("power", "psf", "saturation"):
        values = json.loads((path := stored(kind)[-1]).read_text())
        later = ["first detector", "power table", *["galvos.um_per_v"] * (kind != "psf")]
        values["conditions"] = {k: v for k, v in values["conditions"].items() if k not in later}
        path.write_text(json.dumps(values))


def test_p_sat_ends_with_the_power_table_that_it_was_measured_with():
    plan = quick_plan(8, powers_mw=None, alphas=[3])
    with Microscope(on_a_sheet(meter={"placement": "sample"})) as scope:
        scope.calibrate("power", meter_in_place=True)
        scope.adopt(beads())
        bench_of(scope)._modulator._laser_mw *= 0.7
        assert measure_p_sat(scope).value.p_sat_mw == pytest.approx(20 / 0.7, rel=0.05)
        scope.calibrate("power", meter_in_place=True)
        assert "power table" in scope.calibration_status()["saturation"].problem
        run = scope.acquire(plan, "run")
    assert run.info.powers_mw[0] == pytest.approx(20 * 3**0.5, rel=0.05)


def test_p_sat_ends_with_the_rig_files_own_table(valid_on):
    table = json.loads(stored("power")[0].read_text())["value"] | {"wavelength_nm": 1035}
    halved = table | {"powers_mw": np.divide(table["powers_mw"], 2).tolist()}
    with Microscope(on_a_sheet(meter=None, power_table=table)) as scope:
        measure_p_sat(scope)
    assert "saturation" in valid_on(meter=None, power_table=table)
    assert "saturation" not in valid_on(meter=None, power_table=halved)


def test_a_p_sat_from_a_file_rests_on_no_power_table(scope):
    law = SaturationLaw(model="two-photon")
    rows = (f"{mw},{law.excitation((mw / 20) ** 2) + 1e-3 * (-1) ** mw}" for mw in range(1, 40))
    Path("curve.csv").write_text("\n".join(["power_mw,signal", *rows]))
    record = scope.adopt(csa_scope.fit_saturation("curve.csv", law, geometry="point"))
    scope.calibrate("power")
    assert scope.calibrations.saturation == record


def test_another_objective_or_first_detector_ends_what_rests_on_it(valid_on):
    assert valid_on(galvos={"um_per_v": (64, 64)}) == {"dark", "phase", "linearity"}
    red = DETECTOR | {"name": "red"}
    assert valid_on(detectors=[red, DETECTOR]) == {"power"}
    assert valid_on(detectors=[DETECTOR, red]) == {"power", "psf", "saturation"}


def test_going_back_to_a_wavelength_finds_its_calibrations(valid_on):
    with Microscope(on_a_sheet(optics={"wavelength_nm": 920})) as scope:
        scope.adopt(beads())
        p_sat = measure_p_sat(scope)
    assert valid_on() == valid_on(optics={"wavelength_nm": 920}) == set(KINDS)
    with Microscope(on_a_sheet()) as scope:
        assert scope.calibrations.saturation.taken_at < p_sat.taken_at
        assert scope.calibrations.power.conditions["optics.wavelength_nm"] == 1035


def test_a_release_s_calibrations_hold_until_one_is_taken_after_them(valid_on):
    as_released()
    assert valid_on() == set(KINDS)
    with Microscope(on_a_sheet()) as scope:
        scope.calibrate("power")
    assert valid_on() == set(KINDS) - {"saturation"}
    assert "power" not in valid_on(galvos={"um_per_v": (64, 64)})


@pytest.mark.parametrize("damage", ["", '{"format_version": 1}', '{"format_version": 99}'])
@pytest.mark.parametrize("kind", ["power", "dark", "psf"])
def test_a_damaged_file_is_named_and_blocks_nothing(valid_on, kind, damage):
    (path := stored(kind)[-1]).write_text(damage)
    events = []
    with Microscope(on_a_sheet(), on_event=events.append) as scope:
        assert path.name in scope.calibration_status()[kind].problem
        scope.snap(Scan(size_px=16))
        scope.adopt(beads())
        assert scope.calibration_status()[kind].problem is None
    assert any(path.name in event.text for event in events if isinstance(event, Notice))
    assert path.read_text() == damage


def test_a_damaged_file_does_not_bring_back_the_table_that_it_replaced(scope):
    scope.calibrate("power")
    scope.calibrate("power")
    stored("power")[-1].write_text("")
    assert scope.calibrations.power is None
    stored("power")[-1].rename(stored("power")[-1].with_name("power-29990101T000000.0Z.json"))
    assert scope.calibrate("power") == scope.calibrations.power


def test_a_psf_that_these_optics_cannot_have_is_refused_from_any_source(scope):
    for times_ideal in (6, 0.55):
        with pytest.raises(CalibrationError, match="nm wide, unlike a focus of about"):
            scope.adopt(beads(times_ideal))
    assert stored("psf") == []
    assert "where the optics allow" in scope.adopt(beads(1.5)).warnings[0]
    assert scope.adopt(beads(1.2)).warnings == ()


def test_a_power_table_of_another_wavelength_is_refused(scope):
    table = scope.calibrate("power").value
    with pytest.raises(CalibrationError, match=r"at 810 nm.*1035 nm"):
        scope.adopt(table.replace(wavelength_nm=810))
    assert len(stored("power")) == 1
    assert "1029 nm" in scope.adopt(table.replace(wavelength_nm=1029)).warnings[0]
    assert scope.adopt(table.replace(wavelength_nm=1035)).warnings == ()


def test_a_column_says_which_wavelength_it_is_for(cli):
    rows = (f"{n / 10},{n * n / 1e3},{n * n / 2e3}" for n in range(9))
    Path("aom.csv").write_text("\n".join(["voltage_V,power_810nm_W,power_1035nm_W", *rows]))
    command = ("calibrate", "power", "--rig", "simulated", "--file", "aom.csv", "--power-column")
    assert cli(*command, "power_810nm_W").refused("810 nm", "1035 nm", "--power-column")
    assert cli(*command, "power_1035nm_W", "--json").json["warnings"] == []
    law = SaturationLaw(model="two-photon")
    rows = (f"{mw},{law.excitation((mw / 20) ** 2) + 1e-3 * (-1) ** mw}" for mw in range(1, 40))
    Path("curve.csv").write_text("\n".join(["Power at 920 nm (mW),signal", *rows]))
    command = ("calibrate", "saturation", "--rig", "simulated", "--file", "curve.csv")
    assert cli(*command).refused("920 nm")
