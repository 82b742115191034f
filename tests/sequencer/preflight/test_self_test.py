import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import csa_scope
from csa_drivers.ni.daq import NiDaq
from csa_simulators.emulators.rig import emulate
from support import ni_rig, quick_plan

CHECKS = ["wire", "clock", "delay", "rates", "stop and restart", "watchdog"]


def self_test(wire=(1, 0), model="6363", damage=None):
    rig = ni_rig(daq={"sample_rate_hz": 20e3}, simulation={"loopback": wire})
    if model != "6363":  # which alone has more than two outputs
        rig = rig.replace(daq=rig.daq.replace(options=rig.daq.options | {"aom": "Dev2/ao0"}))
    with emulate(rig, model) as emulated, pytest.MonkeyPatch.context() as patch:
        patch.setattr(NiDaq, "now_s", lambda _: emulated.bench.time_s)
        patch.setattr(NiDaq, "wait", lambda _, seconds, stop: emulated.cards.advance(seconds))
        if damage:
            damage(emulated, patch)
        findings = csa_scope.self_test(emulated.config, laser_blocked=True)
    assert emulated.bench.is_dark
    assert not emulated.bench.galvos_tripped
    return {f.subject: f.text for f in findings if f.level != "ok"}, [f.subject for f in findings]


@pytest.mark.parametrize("model", ["6363", "6374", "usb-6366"])
def test_a_sound_card_passes(model):
    assert self_test(model=model) == ({}, CHECKS)


@pytest.mark.parametrize(
    ("wire", "cause"),
    [
        (None, "does not follow the X output. Block the laser. Unplug what is on Dev1/ai0"),
        ((0, 1), "follows the Y output"),
        ((-1, 0), "upside down"),
        ((0.5, 0), "reads 0.50 times"),
    ],
)
def test_a_wrong_wire_is_named(wire, cause):
    problems, _ = self_test(wire)
    assert list(problems) == ["wire"]
    assert cause in problems["wire"]


def delayed(samples_at):
    """Damage that makes the input late, by a number of samples that depends on the time."""

    def damage(emulated, patch):
        bench, run, past = emulated.bench, emulated.bench.run, [np.zeros(50, np.float32)]

        def late(outputs_v, rate_hz, stop=None):
            whole = np.r_[past[0], (seen := run(outputs_v, rate_hz, stop))[0]]
            past[0], start = whole[-50:], 50 - samples_at(bench.time_s)
            return whole[None, start : start + seen.shape[1]]

        bench.run = late

    return damage


def slow_clock(emulated, patch):
    patch.setattr(NiDaq, "now_s", lambda _: 1.3 * emulated.bench.time_s)


def wrong_read_back(emulated, patch):
    read = NiDaq.read_input_v
    patch.setattr(NiDaq, "read_input_v", lambda daq: read(daq) + 0.1)


def deaf_watchdog(emulated, patch):
    def wait(daq, seconds, stop):
        for dog in emulated.cards.watchdogs.values():
            dog.due_s += seconds
        emulated.cards.advance(seconds)

    patch.setattr(NiDaq, "wait", wait)


def watchdog_that_bites_once(emulated, patch):
    def wait(daq, seconds, stop):
        emulated.cards.advance(seconds)
        if emulated.cards.watchdogs["Dev1"].expired:
            deaf_watchdog(emulated, patch)

    patch.setattr(NiDaq, "wait", wait)


@pytest.mark.parametrize(
    ("damage", "subject", "cause"),
    [
        (delayed(lambda _: 2), "delay", "lags the output by 2.0"),
        (delayed(lambda time_s: 2 * (time_s > 1.1)), "clock", "slipped"),
        (slow_clock, "rates", "Samples arrived at 15."),
        (wrong_read_back, "stop and restart", "steps X by"),
        (deaf_watchdog, "watchdog", "did not close"),
        (watchdog_that_bites_once, "watchdog", "only once"),
    ],
)
def test_a_faulty_card_is_named(damage, subject, cause):
    assert cause in self_test(damage=damage)[0][subject]


def test_a_real_rig_is_not_opened_until_the_laser_is_blocked(cli):
    outcome = cli("doctor", "--rig", "ni-one-card", "--self-test")
    assert outcome.refused("Block the laser", "connect Dev1/ao0", "--laser-blocked")
    assert cli("doctor", "--rig", "simulated", "--self-test", "--json").json["ok"]


def test_a_bundle_has_what_a_bug_report_needs_and_no_image(cli, scope):
    scope.acquire(quick_plan(), "run")
    cli("acquire", "--rig", "simulated", "--powers-mw", "900", "--out", "refused")
    assert cli("doctor", "--rig", "simulated", "--bundle", "report.zip", "--json").json["bundle"]
    with zipfile.ZipFile("report.zip") as zipped:
        texts = {name: zipped.read(name).decode() for name in zipped.namelist()}
    assert f"numpy {np.__version__}" in texts["versions.txt"]
    assert "[limits]" in texts["rig.toml"]
    assert "900 mW" in texts["csa-scope.log"]
    assert json.loads(texts["findings.json"])[0]["level"] == "ok"
    kinds = [Path(name).name.split("-")[0] for name in texts if name.startswith("calibrations/")]
    assert sorted(kinds) == ["dark", "power"]
    assert len(texts) == 6
    assert cli("doctor", "--rig", "simulated", "--bundle", "report.zip").refused("already exists")


def test_a_broken_rig_file_can_be_reported(cli):
    Path("rig.toml").write_text("[daq")
    assert cli("doctor", "--rig", "rig.toml", "--bundle").code == 1
    with zipfile.ZipFile(next(Path().glob("csa-scope-report-*.zip"))) as zipped:
        assert zipped.read("rig.toml") == b"[daq"
