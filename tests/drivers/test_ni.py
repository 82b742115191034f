import subprocess
import sys
from dataclasses import replace
from threading import Event

import nidaqmx
import numpy as np
import pytest
from nidaqmx.constants import AcquisitionType, TaskMode, TerminalConfiguration
from nidaqmx.stream_writers import AnalogMultiChannelWriter

import csa_scope
from csa_scope import CalibrationError, DeviceError, InputError, Microscope
from csa_scope.reconstruction.quality.metrics import relative_error
from csa_scope.storage.external.images import read_image
from csa_simulators.emulators.rig import emulate
from support import STEADY, ni_rig, quick_plan, record_outputs, rig_with, whole_ni_rig

WIRING = {"x": "Dev1/ao0", "y": "Dev1/ao1", "aom": "Dev1/ao2"}


@pytest.mark.slow
def test_the_demo_through_the_real_drivers_matches_the_simulated_rig():
    simulated = csa_scope.run_demo("simulated", rig=rig_with(simulation=STEADY))
    with emulate(whole_ni_rig()) as emulated, Microscope(emulated.config) as scope:
        run = scope.acquire("demo", "real")
        assert emulated.bench.is_dark
    assert not emulated.cards.tasks
    assert run.info.p_sat_mw == pytest.approx(simulated.run.info.p_sat_mw, rel=0.03)
    # Neighbouring pixels see nearly the same light, so their difference shows the noise alone.
    difference = run.stack() - simulated.run.stack()
    noise = np.diff(difference, axis=1).std(axis=(1, 2)) / np.sqrt(2)
    assert (difference.std(axis=(1, 2)) < 1.15 * noise).all()
    truth = read_image(simulated.run.path / "truth.ome.tif").pixels
    assert relative_error(run.result(), truth) == pytest.approx(simulated.error, abs=0.02)


def test_the_bundled_two_card_rig_counts_photons_across_a_rollover():
    rig = rig_with(
        "ni-two-cards",
        meter={"settle_s": 0.006},
        simulation=STEADY | {"sample": "sheet", "brightness_hz": 1e7, "bleaching_per_s": 0},
    )
    with emulate(rig, model="6321") as emulated, Microscope(emulated.config) as scope:
        with pytest.raises(CalibrationError, match="‹meter_in_place›"):
            scope.acquire(quick_plan(powers_mw=[0.375]), "run")
        with pytest.raises(InputError, match="under the objective"):
            scope.calibrate("power")
        scope.calibrate("power", meter_in_place=True)
        run = scope.acquire(quick_plan(64, powers_mw=[0.375]), "run")  # α = 3
    counts = run.frame(0)
    assert emulated.cards.counts["Dev1/ctr0"] < 2**31
    assert np.array_equal(counts, counts.round())
    assert counts.mean() == pytest.approx(200, rel=0.02)
    assert counts.var() == pytest.approx(200, rel=0.1)
    assert run.info.measured_mw is None


def test_analog_channels_and_a_counter_together():
    (first,) = ni_rig().model_dump()["detectors"]
    counter = {"name": "C", "driver": "counter", "input": "Dev1/ctr1", "terminal": "/Dev1/PFI3"}
    second = first | {"name": "B", "input": "Dev1/ai5", "polarity": "positive"}
    rig = ni_rig(detectors=[first, counter, second], limits={"pmt_mhz": 100})
    with emulate(rig) as emulated, Microscope(emulated.config) as scope:
        run = scope.acquire(quick_plan(64), "run")
    a, photons, b = (run.stack(channel=channel)[1] for channel in (1, 2, 3))
    assert b.mean() / a.mean() == pytest.approx(1 / 4, rel=0.02)
    assert photons.mean() / a.mean() == pytest.approx(20 / 0.005 / 2, rel=0.02)


def test_a_coerced_rate_is_read_back_and_reported(ni_scope):
    run = ni_scope.acquire(quick_plan(scan={"size_px": 16, "dwell_us": 2.345}), "run")
    assert run.info.dwell_us in (pytest.approx(2.34), pytest.approx(2.35))
    assert "nearest dwell" in run.info.warnings[0]


@pytest.mark.parametrize(
    ("changes", "model", "phrase"),
    [
        ({}, "6321", "AOM needs a second card"),
        ({"daq": {"sample_rate_hz": 1.6e6}}, "6363", "cannot sample that fast"),
        ({"detectors": [{"input": "Dev7/ai0"}]}, "6363", "no such card"),
        ({"detectors": [{"range_v": 3}]}, "6363", "Set range_v = 5"),
        ({"limits": {"galvo_v": 11}}, "6363", "NI error -200077"),
    ],
)
def test_what_the_card_cannot_do_is_said_in_plain_words(changes, model, phrase):
    if "detectors" in changes:
        changes = {"detectors": [ni_rig().model_dump()["detectors"][0] | changes["detectors"][0]]}
    with emulate(ni_rig(**changes), model) as emulated:
        with pytest.raises(DeviceError, match=phrase):
            Microscope(emulated.config)
        assert not emulated.cards.tasks


@pytest.mark.parametrize("channel", ["Dev1/ao2:3", "Dev1/ao2, Dev1/ao3", "Dev1/ao1", "Dev1/ao2\n"])
def test_a_channel_name_cannot_smuggle_in_others(channel):
    with pytest.raises(InputError, match="aom"):
        csa_scope.load_rig(ni_rig(daq={"options": WIRING | {"aom": channel}}))


def test_a_second_card_without_a_clock_is_explained():
    with emulate(ni_rig(daq={"options": WIRING | {"aom": "Dev2/ao0"}})) as emulated:
        emulated.cards.rtsi = False
        with Microscope(emulated.config) as scope, pytest.raises(DeviceError, match="RTSI cable"):
            scope.calibrate("dark")


def test_a_clock_that_never_arrives_times_out(ni_scope, emulated, monkeypatch):
    monkeypatch.setattr("csa_drivers.ni.daq._SILENCE_S", 0.05)
    with monkeypatch.context() as patch:
        patch.setattr(emulated.cards, "_clock", lambda: None)
        with pytest.raises(DeviceError, match="No samples arrived"):
            ni_scope.calibrate("dark")


def test_another_programs_task_is_explained(ni_scope):
    with nidaqmx.Task() as other:
        other.ai_channels.add_ai_voltage_chan("Dev1/ai3")
        other.start()
        with pytest.raises(DeviceError, match="reserved by another task"):
            ni_scope.calibrate("dark")
    assert ni_scope.calibrate("dark").value.offsets[0] == pytest.approx(0.012, abs=1e-3)


def test_slow_reading_overflows_the_input(ni_scope, emulated, monkeypatch):
    monkeypatch.setattr("csa_drivers.ni.tasks.INPUT_BUFFER_S", 0.01)
    with pytest.raises(DeviceError, match="Input was overwritten"):
        ni_scope.calibrate("dark")


def test_without_read_back_the_sample_count_says_where_the_mirrors_are(ni_scope, emulated):
    emulated.cards.models["Dev1"] = replace(emulated.cards.models["Dev1"], read_back=None)
    daq, x_v = ni_scope._rig.daq, np.linspace(0, 3, 400_000)
    stream = daq.stream(np.split(np.array([x_v, -x_v, 0 * x_v]), 40, 1), 100e3, Event())
    for _ in range(20):
        next(stream)
    daq.halt()
    assert daq.held_v() == tuple(emulated.bench.held_v)
    assert daq.held_v()[0] > 1.4
    ni_scope.close()
    (warning,) = (f for f in csa_scope.doctor(emulated.config) if "read back" in f.text)
    assert warning.level == "warning"


def assert_glides(played, start_v, rig):
    """From where the galvos were to the park position, dark, and within their speed limits."""
    outputs_v, rate_hz = np.hstack(played), rig.daq.sample_rate_hz
    assert outputs_v[:2, 0] == pytest.approx(start_v, abs=1e-3)
    assert outputs_v[:, -1] == pytest.approx([0, 0, 0])
    assert not outputs_v[2].any()
    assert np.abs(np.diff(outputs_v)).max() * rate_hz < rig.limits.galvo_v_per_s
    assert np.abs(np.diff(outputs_v, 2)).max() * rate_hz**2 < rig.limits.galvo_v_per_s2


@pytest.mark.parametrize("left_v", [(-7.5, -7.5), (1, 10), (5.0001, -5)])
@pytest.mark.parametrize("model", ["6363", "6374"])  # the two ways of reading back
def test_galvos_that_another_program_left_glide_in_from_where_they_are(model, left_v):
    rig = ni_rig(daq={"options": WIRING | {"aom": "Dev2/ao0"}}, galvos={"um_per_v": (37.3, -41.9)})
    with emulate(rig, model) as emulated:
        emulated.cards.leave_galvos_at(*left_v)
        played = record_outputs(emulated.bench)
        Microscope(emulated.config).close()
    assert_glides(played, left_v, rig)
    assert not emulated.bench.galvos_tripped


def test_the_doctor_says_that_the_galvos_were_outside_the_limit(emulated):
    emulated.cards.leave_galvos_at(-7.5, 1)
    first, second = (
        next(f for f in csa_scope.doctor(emulated.config) if f.subject == "daq") for _ in range(2)
    )
    assert (first.level, second.level) == ("warning", "ok")
    assert "-7.50 and 1.00 V, outside the limit of 5 V (limits.galvo_v)" in first.text
    assert not emulated.bench.galvos_tripped


def test_galvos_that_were_moved_while_the_rig_was_open_are_not_stepped(emulated, monkeypatch):
    monkeypatch.setattr("csa_drivers.ni.daq._IDLE_S", -1)
    with Microscope(emulated.config) as scope:
        emulated.cards.leave_galvos_at(-7.5, 2)
        played = record_outputs(emulated.bench)
        with pytest.raises(DeviceError, match=r"moved the galvos to -7\.50 and 2\.00 V"):
            scope.calibrate("dark")
        assert_glides(played, (-7.5, 2), emulated.config)
        assert scope.calibrate("dark").value.offsets[0] == pytest.approx(0.012, abs=1e-3)
    assert not emulated.bench.galvos_tripped


@pytest.mark.parametrize(
    ("terminal", "options", "cause"),
    [
        ("differential", {}, "cannot be differential. Set its terminal to: pseudo-differential"),
        ("", {"frame_clock": "Dev1/port0/line1"}, "Dev1/port0/line1 cannot follow the sample"),
    ],
)
def test_what_a_6110_lacks_is_named(terminal, options, cause):
    rig = ni_rig(
        daq={"options": WIRING | {"aom": "Dev2/ao0"} | options},
        detectors=[ni_rig().model_dump()["detectors"][0] | {"terminal": terminal}],
    )
    with emulate(rig, {"Dev1": "6110", "Dev2": "6713"}) as emulated:
        (daq,) = (f for f in csa_scope.doctor(emulated.config) if f.subject == "daq")
    assert daq.level == "problem"
    assert cause in daq.text


def test_the_emulated_6110_refuses_what_it_lacks_when_a_task_is_verified():
    with emulate(ni_rig(), "6110"), nidaqmx.Task() as into, nidaqmx.Task() as line:
        into.ai_channels.add_ai_voltage_chan("Dev1/ai0", terminal_config=TerminalConfiguration.DIFF)
        line.do_channels.add_do_chan("Dev1/port0/line1")
        line.timing.cfg_samp_clk_timing(1e3, "/Dev1/ao/SampleClock")
        for task in (into, line):
            with pytest.raises(nidaqmx.DaqError, match="-200077"):
                task.control(TaskMode.TASK_VERIFY)


def test_inputs_that_cannot_keep_up_are_refused_when_the_rig_opens():
    (first,) = ni_rig().model_dump()["detectors"]
    second = first | {"name": "B", "input": "Dev1/ai1"}
    rig = ni_rig(daq={"sample_rate_hz": 1e6}, detectors=[first, second])
    with emulate(rig) as emulated, pytest.raises(DeviceError, match="cannot sample that fast"):
        Microscope(emulated.config).close()


@pytest.mark.parametrize("state", ["running", "stopped"])
def test_an_expired_watchdog_is_cleared_in_whichever_state_the_card_allows(emulated, state):
    emulated.cards.clears_watchdog_while = {state}
    with Microscope(emulated.config) as scope:
        shutter = scope._rig.guard._shutter
        for _ in range(2):
            shutter.set_open(True)
            assert emulated.bench.shutter_open
            emulated.cards.advance(1.01)
            assert not emulated.bench.shutter_open
            shutter.set_open(False)
        emulated.cards.clears_watchdog_while = set()
        with pytest.raises(DeviceError):
            shutter.set_open(True)


def test_the_emulator_keeps_the_rules_that_the_driver_avoids(emulated):
    def code_of(action):
        with pytest.raises(nidaqmx.DaqError) as error:
            action()
        return error.value.error_code

    def timed(task, **options):
        task.timing.cfg_samp_clk_timing(299_500, sample_mode=AcquisitionType.CONTINUOUS, **options)

    with nidaqmx.Task() as out, nidaqmx.Task() as into, nidaqmx.Task() as second:
        out.ao_channels.add_ao_voltage_chan("Dev1/ao2", min_val=-1, max_val=1)
        into.ai_channels.add_ai_voltage_chan("Dev1/ai0")
        second.ao_channels.add_ao_voltage_chan("Dev1/ao0")
        for task in (out, into, second):
            timed(task)
        assert out.timing.samp_clk_rate != into.timing.samp_clk_rate
        write = AnalogMultiChannelWriter(out.out_stream).write_many_sample
        assert code_of(out.start) == -200462
        assert code_of(lambda: write(np.full((1, 10), 1.5))) == -200561
        write(np.full((1, 1000), 0.3))
        assert code_of(second.start) == -50103
        out.start()
        emulated.cards.advance(0.02)
        assert out.out_stream.total_samp_per_chan_generated > 5000  # it regenerates by default
        timed(into, source="/Dev1/ao/SampleClock", samps_per_chan=100_000)
        into.start()
        assert into.in_stream.avail_samp_per_chan < out.out_stream.total_samp_per_chan_generated
    assert emulated.bench.held_v[2] == 0.3


def test_without_the_vendors_libraries_the_message_says_what_to_install():
    code = """
import csa_scope, nidaqmx._lib, nidaqmx.errors
def missing(self): raise nidaqmx.errors.DaqNotFoundError("not found")
nidaqmx._lib.DaqLibImporter._import_lib = missing
values = csa_scope.load_rig("ni-one-card").model_dump()
values["meter"]["options"]["library"] = "no-such-visa.so"
for finding in csa_scope.doctor(type(csa_scope.load_rig("simulated")).parse(values, "")):
    print(finding.level, finding.text)
print({finding.level for finding in csa_scope.doctor("simulated")} - {"warning"})
"""
    said = subprocess.check_output([sys.executable, "-X", "utf8", "-c", code], encoding="utf-8")
    assert "problem NI's driver is not installed. Install NI-DAQmx" in said
    assert "problem No VISA library was found. Install NI-VISA" in said
    assert said.endswith("{'ok'}\n")
