import threading
from pathlib import Path

import numpy as np
import pytest

import csa_scope
from csa_scope import (
    Cancelled,
    DeviceError,
    FrameSaved,
    InputError,
    LimitError,
    Microscope,
    Notice,
    Preview,
    Progress,
    ResultSaved,
    WorkerError,
    open_run,
)
from support import after_blocks, bench_of, quick_plan, rig_with, wait_for

SOLVED = {"reconstruct": True, "p_sat_mw": 20, "psf": "modelled"}


def test_each_level_gets_its_power_and_the_meter_confirms_it(scope):
    bench = bench_of(scope)
    scope.calibrate("power")
    assert bench.dose_mj == 0
    run = scope.acquire(quick_plan(64, powers_mw=[5, 40, 20]), "run")
    assert run.status == "complete"
    assert run.info.requested_mw == (5, 40, 20)
    assert run.info.measured_mw == pytest.approx((5, 40, 20), rel=0.015)
    assert run.info.measured_mw != run.info.requested_mw
    assert bench.dose_mj == pytest.approx(sum(run.info.measured_mw) * 64**2 * 20e-6, rel=0.015)
    assert bench.is_dark


@pytest.mark.slow
def test_stacks_are_reconstructed_while_later_ones_are_scanned():
    events = []
    with Microscope("simulated", on_event=events.append) as scope:
        # The last stack is held back until the first result exists: only overlap lets it go on.
        after_blocks(bench_of(scope), 12, lambda: wait_for(Path("run/csa/t00000.ome.tif").exists))
        run = scope.acquire(quick_plan(timepoints=3, **SOLVED), "run")
    saved = [e for e in events if isinstance(e, FrameSaved)]
    assert saved == [FrameSaved(t, 0, 0, level) for t in range(3) for level in range(2)]
    assert [e.index.timepoint for e in events if isinstance(e, ResultSaved)] == [0, 1, 2]
    assert {e.kind for e in events if isinstance(e, Preview)} == {"power", "raw", "csa"}
    assert [e for e in events if isinstance(e, Progress) and e.task == "Scanning"][-1].done == 6
    assert run.result(2).shape == (32, 32)
    assert Path("run/report.html").exists()


def test_the_interval_is_kept_in_the_dark(scope):
    run = scope.acquire(quick_plan(timepoints=3, interval_s=100), "run")
    assert np.diff([e.time_s for e in run.entries[::2]]) == pytest.approx([100, 100], abs=2)
    assert run.entries[4].power_mw != run.entries[0].power_mw  # measured again
    assert bench_of(scope).dose_mj < 3


def test_cancel_stops_at_once_and_the_rig_runs_again(scope):
    after_blocks(bench_of(scope), 6, scope.cancel)
    with pytest.raises(Cancelled):
        scope.acquire(quick_plan(64, timepoints=100), "run")
    run = open_run("run")
    assert (run.status, run.frames_done, run.frames_planned) == ("cancelled", 1, 200)
    assert bench_of(scope).is_dark
    assert scope.acquire(quick_plan(), "again").status == "complete"


def test_an_overload_ends_the_run_dark(scope):
    after_blocks(bench_of(scope), 4, lambda: setattr(bench_of(scope), "stray_light_hz", 1e9))
    with pytest.raises(DeviceError, match="overloaded"):
        scope.acquire(quick_plan(64), "run")
    assert open_run("run").status == "failed"
    assert bench_of(scope).is_dark


def test_clipped_pixels_are_recorded_and_warned_of():
    events = []
    with Microscope(rig_with(simulation={"brightness_hz": 6e8}), on_event=events.append) as scope:
        run = scope.acquire(quick_plan(128, powers_mw=[3, 40]), "run")
    assert not run.clipped(0).any()
    assert run.clipped(1).sum() == run.entries[1].clipped_px > 0
    assert run.frame(1)[run.clipped(1)].max() < -1.5
    assert any("clipped" in e.text for e in events if isinstance(e, Notice))


def test_a_stuck_listener_does_not_hold_up_the_scan():
    def stuck(event):
        wait_for(lambda: Path("run/run.json").exists() and open_run("run").status == "complete")

    with Microscope("simulated", on_event=stuck) as scope:
        assert scope.acquire(quick_plan(timepoints=3), "run").frames_done == 6


def test_a_listeners_error_stops_the_run_and_is_raised():
    def broken(event):
        if isinstance(event, FrameSaved):
            raise KeyError("mine")

    with Microscope("simulated", on_event=broken) as scope:
        with pytest.raises(KeyError, match="mine"):
            scope.acquire(quick_plan(timepoints=5000), "run")
        assert bench_of(scope).is_dark


def test_a_failed_reconstruction_costs_no_frame(scope):
    after_blocks(bench_of(scope), 1, lambda: Path("run/csa").write_text("in the way"))
    with pytest.raises(WorkerError, match="All frames are saved"):
        scope.acquire(quick_plan(timepoints=2, **SOLVED), "run")
    assert open_run("run").status == "complete"


def test_closing_from_another_thread_stops_the_run(scope):
    closer = threading.Thread(target=scope.close)
    after_blocks(bench_of(scope), 3, closer.start)
    with pytest.raises(Cancelled):
        scope.acquire(quick_plan(timepoints=5000), "run")
    closer.join()
    assert bench_of(scope).is_dark
    with pytest.raises(DeviceError, match="closed"):
        scope.calibrate("dark")


@pytest.mark.parametrize(
    ("changes", "phrase"),
    [
        ({"powers_mw": [10, 61]}, r"limits\.power_mw"),
        ({"powers_mw": None, "alphas": [10], "p_sat_mw": 20}, "α = 10 with P_sat = 20"),
        ({"scan": {"offset_um": (500, 0)}}, r"limits\.galvo_v"),
        ({"scan": {"size_px": 16, "dwell_us": 5000}}, r"limits\.parked_s"),
        ({"scan": {"size_px": 2}, "timepoints": 5000}, r"limits\.parked_s"),
    ],
)
def test_a_plan_past_a_limit_is_refused_before_anything_moves(scope, changes, phrase):
    with pytest.raises(LimitError, match=phrase):
        scope.acquire(quick_plan(**changes), "run")
    assert bench_of(scope).time_s == 0
    assert not Path("run").exists()


def test_an_existing_run_is_left_alone(scope):
    scope.acquire(quick_plan(), "run")
    with pytest.raises(InputError, match="already exists"):
        scope.acquire(quick_plan(timepoints=2), "run")
    assert open_run("run").frames_done == 2


@pytest.mark.parametrize("size", [(1, 1), (1, 40), (40, 1)])
def test_a_scan_one_pixel_wide_is_recorded_without_a_result(scope, size):
    run = scope.acquire(quick_plan(size, **SOLVED), "run")
    assert run.stack().shape == (2, *size)
    assert "too small to reconstruct" in run.info.warnings[0]


@pytest.mark.parametrize("interval_s", [0, 70])
def test_a_dry_run_predicts_the_real_one(scope, interval_s):
    plan = quick_plan(48, timepoints=4, interval_s=interval_s)
    cost = csa_scope.dry_run(plan, "simulated")
    assert not list(Path().iterdir())
    assert cost.calibrations_needed == ("power",)
    scope.calibrate("power")
    bench = bench_of(scope)
    start_s = bench.time_s
    scope.acquire(plan, "run")
    assert cost.duration_s == pytest.approx(bench.time_s - start_s, abs=0.5)
    assert cost.dose_mj == pytest.approx(bench.dose_mj, rel=0.03)
    chunks = [p for p in Path("run/raw.ome.zarr/0/c").rglob("*") if p.is_file()]
    assert cost.data_bytes == sum(p.stat().st_size for p in chunks)


def test_a_dry_run_needs_none_of_a_real_rigs_drivers():
    real = {"driver": "not-installed", "options": {"port": "COM1"}}
    rig = rig_with(
        daq=real,
        meter=real,
        shutter=real,
        focus=None,
        stage=None,
        calibration={"beads_at_um": None, "dye_sheet_at_um": None},
        simulation={},
    )
    cost = csa_scope.dry_run(csa_scope.Plan(scan={"size_px": 32}), rig)
    assert cost.frames == 4
    assert "saturation" in cost.calibrations_needed
    assert "simulated dye" in cost.warnings[-1]
