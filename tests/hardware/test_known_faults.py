"""Faults that users of other scanning programs have reported, on the real NI and VISA drivers."""

import json
import threading
from pathlib import Path

import numpy as np
import pytest

from csa_scope import Cancelled, DeviceError, Microscope, Notice, StorageError, open_run
from csa_scope.calibration.phase import line_offset_px
from csa_scope.storage.run.writer import RunWriter
from csa_simulators.emulators.rig import emulate
from support import after_blocks, ni_rig, quick_plan, record_outputs, wait_for

UNFADING = {"bleaching_per_s": 0}
FAR = {"size_px": 96, "offset_um": (150, -120)}


def likeness(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


def test_an_error_never_leaves_the_beam_on_the_sample(ni_scope, emulated, monkeypatch):
    monkeypatch.setattr("csa_scope.scan.pixels.FrameBuilder.add", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        ni_scope.acquire(quick_plan(128), "run")
    assert emulated.bench.is_dark


def test_a_quick_stop_and_restart_neither_trips_nor_warps_nor_shifts():
    with emulate(ni_rig(simulation=UNFADING)) as emulated, Microscope(emulated.config) as scope:
        before = scope.acquire(quick_plan(scan=FAR), "before").stack()[1]
        after_blocks(emulated.bench, 2, scope.cancel)  # leaves unplayed output and unread input
        with pytest.raises(Cancelled):
            scope.acquire(quick_plan(scan=FAR, powers_mw=[30] * 6), "stopped")
        after = scope.acquire(quick_plan(scan=FAR), "after").stack()[1]
    assert not emulated.bench.galvos_tripped
    assert likeness(before[:4], after[:4]) > 0.98
    sideways = [likeness(before[:, 1:-1], after[:, 1 + d : 95 + d]) for d in (-1, 0, 1)]
    assert np.argmax(sideways) == 1


def test_a_still_axis_does_not_move_during_retrace(ni_scope, emulated):
    played = record_outputs(emulated.bench)
    ni_scope.acquire(quick_plan((1, 64), timepoints=2), "run")
    x_v, y_v, _ = np.hstack(played)
    assert np.ptp(x_v) > 0.09
    assert not y_v.any()


@pytest.mark.parametrize("size", [(1, 1), (1, 9), (9, 1)])
def test_a_scan_one_pixel_wide_or_high(ni_scope, size):
    assert ni_scope.acquire(quick_plan(size), "run").stack().shape == (2, *size)


def test_the_first_lines_are_as_bright_as_the_rest():
    rig = ni_rig(shutter={"opening_ms": 80}, simulation=UNFADING | {"sample": "sheet"})
    with emulate(rig) as emulated, Microscope(emulated.config) as scope:
        frame = scope.acquire(quick_plan(48), "run").stack()[0]
    assert frame[0].mean() == pytest.approx(frame.mean(), rel=0.03)
    assert frame[:, 0].mean() == pytest.approx(frame.mean(), rel=0.03)


def test_the_two_way_offset_is_measured_again_after_hours(ni_scope, emulated):
    plan = quick_plan(scan={"size_px": 96, "two_way": True})
    ni_scope.acquire(plan, "morning")
    for pole in emulated.bench._mirrors[0]._poles:
        pole.delay_s += 10e-6
    assert line_offset_px(ni_scope.acquire(plan, "drifted").stack()[1]) > 1.5
    (path,) = Path("home").rglob("phase-*.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"taken_at": "2020-01-01T00:00Z"}))
    assert abs(line_offset_px(ni_scope.acquire(plan, "evening").stack()[1])) < 0.2


def test_input_does_not_drift_against_output():
    """At a rate that separate input and output clocks would round differently."""
    plan = quick_plan(scan={"size_px": 160, "dwell_us": 13.37}, powers_mw=[20] * 6)
    with emulate(ni_rig(simulation=UNFADING)) as emulated, Microscope(emulated.config) as scope:
        stack = scope.acquire(plan, "run").stack()
    assert likeness(stack[0], stack[-1]) > 0.99


def test_no_task_is_left_to_block_the_next_kind_of_scan(ni_scope, emulated):
    for step in (
        lambda: ni_scope.calibrate("dark"),
        lambda: ni_scope.acquire(quick_plan(), "finite"),
        lambda: ni_scope.calibrate("saturation", geometry="line"),
        lambda: ni_scope.acquire(quick_plan(128), "continuous"),
    ):
        step()
        assert {task.kind for task in emulated.cards.tasks} == {"do", "watchdog"}


def test_another_wavelengths_power_table_is_not_used():
    events = []
    for wavelength_nm, laser_mw in [(1035, 96), (920, 150)]:
        rig = ni_rig(optics={"wavelength_nm": wavelength_nm}, simulation={"laser_mw": laser_mw})
        with emulate(rig) as emulated, Microscope(emulated.config, on_event=events.append) as scope:
            assert scope.calibrations.power is None
            scope.acquire(quick_plan(), f"run-{wavelength_nm}")
        assert emulated.bench.dose_mj == pytest.approx(40 * 32**2 * 20e-6, rel=0.03)
    assert any("wavelength_nm has changed" in e.text for e in events if isinstance(e, Notice))


@pytest.mark.parametrize(
    ("driver", "reply"), [("thorlabs", "9.9E37"), ("thorlabs", "INF"), ("newport", None)]
)
def test_an_overload_value_is_never_stored_as_a_reading(driver, reply):
    with emulate(ni_rig(meter={"driver": driver})) as emulated:
        vars(emulated.meter.console).update(full_scale_mw=2, over_range_reply=reply)
        with Microscope(emulated.config) as scope, pytest.raises(DeviceError, match="over range"):
            scope.calibrate("power")
    assert not list(Path("home").rglob("power-*"))


def test_cancel_really_stops_and_the_run_claims_only_what_it_has(ni_scope, emulated):
    dose_mj = []
    after_blocks(
        emulated.bench, 20, lambda: (ni_scope.cancel(), dose_mj.append(emulated.bench.dose_mj))
    )
    with pytest.raises(Cancelled):
        ni_scope.acquire(quick_plan(128, timepoints=50), "run")
    assert emulated.bench.dose_mj - dose_mj[0] < 0.05 * 30  # the block in hand, and no more
    assert emulated.bench.is_dark
    run = open_run("run")
    assert (run.status, run.frames_done) == ("cancelled", 2)
    assert json.loads(Path("run/raw.ome.zarr/0/zarr.json").read_text())["shape"][0] == 1


def test_a_slow_writer_and_display_do_not_stall_the_scan(emulated, monkeypatch):
    append, scanned = RunWriter.append, threading.Event()
    stack_mj = 0.98 * 40 * 128**2 * 20e-6

    def slow(*arguments):
        wait_for(lambda: emulated.bench.dose_mj > stack_mj and emulated.bench.is_dark)
        scanned.set()
        append(*arguments)

    monkeypatch.setattr(RunWriter, "append", slow)
    with Microscope(emulated.config, on_event=lambda _: scanned.wait(60)) as scope:
        assert scope.acquire(quick_plan(128), "run").frames_done == 2


def test_a_stalled_writer_ends_the_run_dark(ni_scope, emulated, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(RunWriter, "append", lambda *_: released.wait(60))
    monkeypatch.setattr("csa_scope.sequencer.recording.saver.STALL_S", 0.1)
    with pytest.raises(StorageError, match="stalled"):
        ni_scope.acquire(quick_plan(timepoints=50), "run")
    released.set()
    assert emulated.bench.is_dark
    assert emulated.bench.dose_mj < 2.1 * 40 * 32**2 * 20e-6
