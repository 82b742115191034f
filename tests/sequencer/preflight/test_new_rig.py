import io
from dataclasses import replace
from pathlib import Path

import pytest

import csa_scope
from csa_simulators.emulators.ni_models import MODELS
from csa_simulators.emulators.rig import emulate
from support import ni_rig

ANSWERS = {"optics.wavelength_nm": "920", "optics.na": "0,8", "limits.aom_v": "1"}
ANSWERS |= {"limits.power_mw": "0.05 W", "shutter.options.open_level": "high"}


@pytest.mark.parametrize("models", [{"Dev1": "6363"}, {"Dev1": "6110", "Dev2": "6713"}])
def test_init_writes_a_commented_file_that_passes_the_doctor(cli, monkeypatch, models):
    aom = "Dev2/ao0" if "Dev2" in models else "Dev1/ao2"
    with emulate(ni_rig(daq={"options": ni_rig().daq.options | {"aom": aom}}), models):
        keys = [question.key for question in csa_scope.rig_questions(csa_scope.find_cards())]
        typed = "\nabc\n" + "".join(f"{ANSWERS.get(key, '')}\n" for key in keys)
        monkeypatch.setattr("sys.stdin", io.StringIO(typed))
        outcome = cli("init")
        assert f"Dev1: PCIe-{models['Dev1']}" in outcome.err
        assert "needs an answer" in outcome.err
        assert cli("doctor", "--rig", "rig.toml", "--json").json["ok"]
        assert cli("init").refused("already exists")
        assert cli("init", "--out", "other.toml").refused("ended early")
    rig = csa_scope.load_rig("rig.toml")
    assert (rig.limits.power_mw, rig.optics.na, rig.daq.options["aom"]) == (50, 0.8, aom)
    assert all("#" in line for line in Path("rig.toml").read_text().splitlines() if "=" in line)


@pytest.mark.parametrize(("name", "has_watchdog"), [("usb-6453", True), ("6363", False)])
def test_the_card_and_not_its_name_says_whether_it_has_a_watchdog(monkeypatch, name, has_watchdog):
    monkeypatch.setitem(MODELS, name, replace(MODELS["6363"], has_watchdog=has_watchdog))
    with emulate(ni_rig(), name) as emulated:
        csa_scope.write_rig_file("rig.toml", csa_scope.find_cards(), ANSWERS)
    assert csa_scope.load_rig("rig.toml").shutter.options["watchdog"] is has_watchdog
    assert not emulated.cards.tasks


def test_asking_a_card_leaves_its_running_watchdog_alone(ni_scope, emulated):
    ni_scope._rig.guard._shutter.set_open(True)
    csa_scope.find_cards()
    emulated.cards.advance(1.01)
    assert not emulated.bench.shutter_open


def test_answers_stay_text_and_bad_ones_write_nothing(emulated):
    cards, name = csa_scope.find_cards(), 'ASRL3" [limits] # \\x'
    meter = {"meter.driver": "newport", "meter.options.resource": name}
    csa_scope.write_rig_file("rig.toml", cards, ANSWERS | meter)
    assert csa_scope.load_rig("rig.toml").meter.options == {"resource": name}
    with pytest.raises(csa_scope.InputError, match="three different outputs"):
        csa_scope.write_rig_file("bad.toml", cards, ANSWERS | {"daq.options.y": "Dev1/ao0"})
    with pytest.raises(csa_scope.InputError, match="no NI card"):
        csa_scope.write_rig_file("bad.toml", [], ANSWERS)
    assert not Path("bad.toml").exists()
