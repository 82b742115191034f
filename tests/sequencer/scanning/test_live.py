import math
import time
from unittest import mock

import numpy as np
import pytest

import csa_scope
from csa_scope import Cancelled, InputError, LimitError, Microscope, Preview, Scan
from csa_scope.sequencer.scanning import live_csa
from support import STEADY, after_blocks, bench_of, quick_plan, rig_with, wait_for


@pytest.mark.parametrize("two_way", [False, True])
@pytest.mark.parametrize("order", ["lines", "frames"])
def test_the_picture_is_the_top_level_of_the_stack(order, two_way):
    with Microscope(rig_with(calibration={"beads_at_um": None})) as scope:
        assert scope.picture() is None
        plan = quick_plan(order=order, scan={"size_px": (9, 40), "two_way": two_way})
        run = scope.acquire(plan, "run")
        picture = scope.picture()
        assert picture.light[0] == pytest.approx(run.stack()[1], abs=1e-6)
        assert scope.picture(picture.serial) is None


def test_the_beam_is_reported_as_the_bench_has_it(scope):
    seen, bench = [], bench_of(scope)
    after_blocks(bench, 4, lambda: seen.append(scope.beam))
    scope.acquire(quick_plan(64, order="lines", p_sat_mw=15), "run")
    assert (seen[0].shutter, scope.beam.shutter) == ("open", "closed")
    assert (seen[0].power_mw, seen[0].alpha) == pytest.approx((30, 4), rel=1e-3)
    assert 0.02 < seen[0].detectors[0].level < seen[0].detectors[0].limit
    assert scope.beam.dose_mj == pytest.approx(bench.dose_mj, rel=0.03)


def test_a_live_scan_ends_by_itself_and_averaging_lowers_its_noise():
    with Microscope(rig_with(simulation=STEADY | {"bleaching_per_s": 0})) as scope:
        noise = []
        for average in (1, 16):
            scope.live(Scan(size_px=48, dwell_us=4), seconds=1, average=average)
            assert bench_of(scope).is_dark
            assert scope.picture().frames > 16
            noise.append(np.diff(scope.picture().light[0], 2, axis=0).std())
        assert noise[1] < noise[0] / 3


@pytest.mark.parametrize(
    ("call", "error"),
    [
        (lambda s: s.live(Scan(size_px=4, pixel_nm=50)), LimitError),  # a parked beam, in effect
        (lambda s: s.live(Scan(), 61), LimitError),
        (lambda s: s.live(Scan(), math.nan), LimitError),
        (lambda s: s.live(Scan(), seconds=math.inf), InputError),
        (lambda s: s.park(0, 0, 0.11), LimitError),
        (lambda s: s.park(500, 0, 0.01), LimitError),
        (lambda s: s.park(math.nan, 0, 0.01), InputError),
        (lambda s: s.live_csa(quick_plan(8)), LimitError),
    ],
)
def test_a_bad_request_is_refused_before_anything_moves(scope, call, error):
    with pytest.raises(error):
        call(scope)
    assert bench_of(scope).time_s == 0


@pytest.mark.parametrize("name", ["live", "live_csa"])
def test_a_live_scan_ends_by_the_wall_clock_too(scope, name, monkeypatch):
    """The wall clock leaps six minutes, as on a computer that cannot keep pace."""
    late_s, monotonic = [], time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: monotonic() + sum(late_s))
    monkeypatch.setattr(live_csa, "_LiveSolver", mock.Mock())
    scope.calibrate("power")
    after_blocks(bench := bench_of(scope), 5, lambda: late_s.append(360))
    began_s, plan = bench.time_s, quick_plan(48, p_sat_mw=20, psf="modelled")
    scope.live(plan.scan) if name == "live" else scope.live_csa(plan)
    assert late_s
    assert bench.time_s - began_s < 10
    assert bench.is_dark


def test_a_held_cancel_refuses_operations_until_it_is_released(scope):
    scope.cancel(hold=True)
    with pytest.raises(Cancelled):
        scope.live(Scan())
    assert bench_of(scope).time_s == 0
    scope.release()
    assert scope.park(1, 1, 0.01).light.shape == (1, 200)


def test_live_csa_survives_a_killed_worker_and_shows_the_last_stack(monkeypatch):
    events, submit = [], csa_scope.Worker.submit

    def kill_once(worker, job, *arguments):
        future = submit(worker, job, *arguments)
        if arguments and not killed:
            killed.append(wait_for(lambda: worker._process).kill())
        return future

    killed = []
    monkeypatch.setattr(csa_scope.Worker, "submit", kill_once)
    with Microscope("simulated", on_event=events.append) as scope:
        scope.live_csa(quick_plan(48, p_sat_mw=20, psf="modelled"), seconds=0.5)
    scanned = [e.number for e in events if isinstance(e, Preview) and e.kind == "raw"]
    solved = [e.number for e in events if isinstance(e, Preview) and e.kind == "csa"]
    assert solved[-1] == scanned[-1] > 1


@pytest.mark.parametrize(
    "changes",
    [{}, {"order": "lines", "timepoints": 40, "interval_s": 9}, {"mode": "sax", "powers_mw": [30]}],
)
def test_the_estimate_agrees_with_a_dry_run(changes):
    plan = quick_plan(48, **changes)
    quick, rehearsed = csa_scope.estimate(plan, "simulated"), csa_scope.dry_run(plan, "simulated")
    assert quick.duration_s == pytest.approx(rehearsed.duration_s, rel=0.05)
    assert (quick.dose_mj, quick.data_bytes) == (rehearsed.dose_mj, rehearsed.data_bytes)
