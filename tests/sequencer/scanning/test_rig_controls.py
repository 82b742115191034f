"""Snapshots, averaging, the PMT gain, the start trigger and the frame clock."""

import threading

import numpy as np
import pytest

import csa_scope
from csa_scope import Cancelled, DeviceError, InputError, LimitError, Microscope, Scan, Waiting
from csa_simulators.emulators.rig import emulate
from support import STEADY, after_blocks, bench_of, ni_rig, quick_plan, rig_with, wait_for

SHEET = STEADY | {"sample": "sheet", "bleaching_per_s": 0}
WIRING = ni_rig().daq.options


def test_a_snapshot_is_averaged_and_saved(cli):
    with Microscope(rig_with(simulation=SHEET)) as scope:
        one, nine = (scope.snap(Scan(size_px=32), 10, average=n).light for n in (1, 9))
    assert nine.mean() == pytest.approx(one.mean(), rel=0.02)
    assert nine.std() == pytest.approx(one.std() / 3, rel=0.15)
    command = ("snap", "--rig", "simulated", "--size", 32, "--out", "snap.ome.tif")
    assert cli(*command, "--power-mw", "5000 uW", "--json").json["power_mw"] == 5
    assert csa_scope.describe("snap.ome.tif")["pixel_nm"] == 60
    assert cli(*command).refused("already exists")
    assert cli(*command, "--overwrite", "--power-mw", 61).refused("limits.power_mw")


@pytest.mark.parametrize("order", ["lines", "frames"])
def test_a_plan_averages_its_stacks(order):
    plan = quick_plan(order=order, average=4)
    with Microscope(rig_with(simulation=SHEET)) as scope:
        four = scope.acquire(plan, "four")
        cost = csa_scope.estimate(plan, scope.config)
        assert bench_of(scope).dose_mj == pytest.approx(cost.dose_mj, rel=0.03)
        one = scope.acquire(plan.replace(average=1), "one").stack()
    assert four.frames_done == 2
    assert four.stack().mean(axis=(1, 2)) == pytest.approx(one.mean(axis=(1, 2)), rel=0.02)
    assert four.stack().std(axis=(1, 2)) == pytest.approx(one.std(axis=(1, 2)) / 2, rel=0.15)
    spot = {"size_px": 4, "pixel_nm": 20, "dwell_us": 100}
    with pytest.raises(LimitError, match="parked_s"):
        csa_scope.estimate(quick_plan(scan=spot, average=40), "simulated")


def ni_rig_with_gain(output="Dev1/ao3"):
    gain = {"driver": "ni", "volts": {"PMT": 0.7}, "settle_s": 0}
    gain["options"] = {"outputs": {"PMT": output}}
    return ni_rig(gain=gain, limits={"pmt_gain_v": 0.9}, simulation=SHEET)


def test_the_gain_is_set_limited_recorded_and_turned_off_at_the_end():
    with emulate(ni_rig_with_gain()) as emulated, Microscope(emulated.config) as scope:
        usual = scope.acquire(quick_plan(), "usual")
        scope.set_gain(0.6)
        assert scope.calibration_status()["dark"].problem == "the PMT gain has changed"
        assert scope.calibrations.power.gain_v == {"PMT": 0.7}
        lower = scope.acquire(quick_plan(gain_v=0.64), "lower")
        assert lower.stack().mean() / usual.stack().mean() == pytest.approx(0.51, abs=0.02)
        assert lower.info.rig.gain.volts == lower.info.calibrations.dark.gain_v == {"PMT": 0.64}
        for wrong in (0.91, -0.1, np.nan, {"red": 0.5}):
            with pytest.raises(LimitError):
                scope.set_gain(wrong)
        with pytest.raises(LimitError, match="pmt_gain_v"):
            scope.acquire(quick_plan(gain_v=0.91), "refused")
        assert scope.config.gain.volts == {"PMT": 0.64}
    assert emulated.bench._tubes[0].gain == 0


def test_a_gain_cannot_take_the_aoms_output_or_be_set_by_a_rig_without_one():
    with (
        emulate(ni_rig_with_gain("Dev1/ao2")) as emulated,
        pytest.raises(InputError, match="nothing else"),
    ):
        Microscope(emulated.config)
    with pytest.raises(LimitError, match="by hand"):
        csa_scope.estimate(quick_plan(gain_v=0.5), "ni-one-card")


def test_a_run_waits_for_its_trigger_in_the_dark(ni_scope, emulated):
    with pytest.raises(InputError, match=r"daq\.options\.trigger"):
        ni_scope.acquire(quick_plan(trigger="first"), "none")
    ni_scope.close()
    seen = []
    with emulate(ni_rig(daq={"options": WIRING | {"trigger": "/Dev1/PFI0"}})) as emulated:

        def fire():
            wait_for(lambda: any(t.kind == "ctr" and t.running for t in emulated.cards.tasks))
            emulated.cards.pulse("/Dev1/PFI1")
            threading.Event().wait(0.05)
            seen.append((emulated.bench.is_dark, emulated.bench.dose_mj))
            emulated.cards.pulse("/Dev1/PFI0")

        with Microscope(emulated.config) as scope:
            (thread := threading.Thread(target=fire)).start()
            assert scope.acquire(quick_plan(trigger="first", timepoints=2), "run").frames_done == 4
            thread.join()
            with pytest.raises(DeviceError, match="No trigger came within"):
                scope.acquire(quick_plan(trigger="each", trigger_timeout_s=0.05), "late")
            scope._operations._listener = lambda event: (
                isinstance(event, Waiting) and scope.cancel()
            )
            with pytest.raises(Cancelled):
                scope.acquire(quick_plan(trigger="each"), "stopped")
    assert seen == [(True, 0)]


def test_time_points_count_from_the_trigger(scope):
    def starts_s(name, **plan):
        run = scope.acquire(quick_plan(8, powers_mw=[10], timepoints=2, **plan), name)
        return np.array([run.info.clock_start_s + entry.time_s for entry in run.entries])

    assert starts_s("each", trigger="each") % 5 == pytest.approx([0, 0], abs=0.03)
    assert starts_s("first", trigger="first", interval_s=2) % 5 == pytest.approx([0, 2], abs=0.03)


def test_the_frame_clock_is_high_for_each_frame_and_low_after_a_stop():
    line = "Dev1/port0/line3"
    with emulate(ni_rig(daq={"options": WIRING | {"frame_clock": line}})) as emulated:
        with Microscope(emulated.config) as scope:
            run = scope.acquire(quick_plan(128), "run")
            high_s = np.diff(emulated.cards.edges[line])[::2]
            assert high_s == pytest.approx([run.entry(0).duration_s] * 2, abs=3e-6)
            after_blocks(emulated.bench, 2, scope.cancel)
            with pytest.raises(Cancelled):
                scope.acquire(quick_plan(256), "stopped")
        assert len(emulated.cards.edges[line]) == 5
        assert not emulated.cards.lines[line]
    shutters = ni_rig(daq={"options": WIRING | {"frame_clock": "Dev1/port0/line0"}})
    with emulate(shutters) as emulated, pytest.raises(InputError, match="shutter's line"):
        Microscope(emulated.config)
