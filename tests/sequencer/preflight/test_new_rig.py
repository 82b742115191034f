import io
from dataclasses import replace
from pathlib import Path

import pytest

import csa_scope
from csa_simulators.emulators.ni_models import MODELS
from csa_simulators.emulators.rig import emulate
from support import OPEN_ANSWERS, devices_of, ni_rig, typed_for_init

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
    with pytest.raises(csa_scope.InputError, match="needs three analog outputs"):
        csa_scope.write_rig_file("bad.toml", [replace(cards[0], outputs=())], ANSWERS)
    assert not Path("bad.toml").exists()


@pytest.fixture
def desk(monkeypatch):
    def no_driver():
        raise csa_scope.DeviceError("NI's driver is not installed.")

    monkeypatch.setattr(csa_scope, "find_cards", no_driver)


def test_a_file_written_at_a_desk_opens_every_device_at_the_rig(desk, cli, monkeypatch):
    more = {
        "detector_count": "3",
        "detectors3.polarity": "positive",
        "stage.driver": "micro-manager",
    }
    more |= {"gain.options.outputs.PMT 2": "Dev2/ao0", "gain.volts.PMT 2": "0.6"}
    more |= {"limits.pmt_gain_v": "0.9", "micro_manager_config": 'C:\\new "rig".cfg'}
    monkeypatch.setattr("sys.stdin", typed_for_init(OPEN_ANSWERS | more))
    outcome = cli("init")
    assert "type the channels' names" in outcome.err
    assert "PMT 3" in outcome.err
    assert "PMT 4" not in outcome.err
    assert "as NI MAX shows it" not in outcome.err
    config = csa_scope.load_rig("rig.toml")
    assert [(d.name, d.input, d.polarity) for d in config.detectors] == [
        ("PMT", "Dev1/ai0", "negative"),
        ("PMT 2", "Dev1/ai1", "negative"),
        ("PMT 3", "Dev1/ai2", "positive"),
    ]
    assert (config.aom.kind, config.limits.aom_min_v) == ("pockels", -0.3)
    assert (config.limits.focus_um, config.gain.volts) == ((-100, 100), {"PMT 2": 0.6})
    assert config.with_wavelength(920).meter_ratio == (1.1, True)
    assert config.stage.options == {"config": more["micro_manager_config"]}
    assert config.shutter.options["watchdog"]
    assert all("#" in line for line in Path("rig.toml").read_text().splitlines() if "=" in line)
    config = config.replace(daq=config.daq.replace(sample_rate_hz=300e3))
    with emulate(config, {"Dev1": "6363", "Dev2": "6713"}) as e, devices_of(e.config) as rig:
        assert rig.laser.state().wavelength_nm == 1035
        assert rig.focus.position_um() == pytest.approx(0, abs=0.01)
        assert 0 < rig.meter.read_mw() < 2


def test_answers_that_end_after_the_meter_give_a_plain_rig(desk, cli, monkeypatch):
    lines = typed_for_init(ANSWERS).readlines()
    monkeypatch.setattr("sys.stdin", io.StringIO("".join(lines[:17])))
    assert cli("init").refused("ended early")
    monkeypatch.setattr("sys.stdin", io.StringIO("".join(lines[:18])))
    assert cli("init").code == 0
    rig = csa_scope.load_rig("rig.toml")
    assert (rig.meter, rig.laser, rig.focus, rig.stage, rig.gain) == (None,) * 5


@pytest.mark.parametrize(
    ("changes", "phrase"),
    [
        ({"detectors.input": "ai0"}, "such as Dev1/ai0"),
        ({"daq.options.x": "Dev1/ao0:1"}, "such as Dev1/ao0"),
        ({"meter.options.input": "dev1/ai0"}, "ai0 is given twice"),
        ({"focus.options.output": "Dev1/ao2"}, "ao2 is given twice"),
        ({"meter.options.mw_per_v": "0"}, "must not be 0"),
        ({"limits.focus_um.high": ""}, "highest safe focus, in µm: this needs an answer"),
        ({"limits.focus_um.high": "-200"}, "focus_um"),
        ({"meter.driver": "thorlabs"}, "needs its VISA name"),
    ],
)
def test_bad_answers_at_a_desk_are_refused(changes, phrase):
    with pytest.raises(csa_scope.InputError, match=phrase):
        csa_scope.write_rig_file("rig.toml", [], OPEN_ANSWERS | changes)
    assert not Path("rig.toml").exists()


def test_the_form_shows_and_writes_only_what_applies(desk, qtbot):
    from csa_scope.gui.new_rig import NewRigDialog

    written = []
    dialog = NewRigDialog(None, written.append)
    assert not dialog.fields["limits.focus_um.low"].isVisible()
    for key, text in OPEN_ANSWERS.items():
        field = dialog.fields[key]
        assert field.isVisible(), key
        getattr(field, "put", getattr(field, "setText", None))(text)
    dialog.fields["meter.driver"].put("none")
    assert not dialog.fields["meter.other_mw_per_v"].isVisible()
    dialog._write(Path("rig.toml"))
    rig = csa_scope.load_rig(*written)
    assert (rig.meter, rig.focus.driver, rig.laser.driver) == (None, "ni", "chameleon")
