"""When the meter is read before the shutter opens, and how a field's dose adds up."""

import numpy as np
import pytest

from csa_scope import (
    CalibrationError,
    Cancelled,
    LimitError,
    Microscope,
    Scan,
    dry_run,
    estimate,
    open_run,
)
from csa_scope.scan.motion import Piece
from support import STEADY, after_blocks, bench_of, quick_plan, record_outputs, rig_with

FIELD = Scan(size_px=32)
STACK_MJ = 0.825
"""Of `quick_plan()`: 10 and 30 mW, for 32² pixels of 20 µs and the lead of each line."""


def wait_before_light_s(scope, power_mw):
    bench, opened = bench_of(scope), []
    before_s = bench.time_s
    bench.set_shutter = lambda is_open: (
        is_open and opened.append(bench.time_s),
        type(bench).set_shutter(bench, is_open),
    )
    scope.live(FIELD, power_mw, seconds=0.01)
    return opened[0] - before_s


def test_live_view_waits_for_one_reading_and_then_for_none_while_that_covers_it(scope):
    scope.calibrate("power")
    scope.calibrate("dark")
    waits_s = [wait_before_light_s(scope, mw) for mw in (10, 10, 5, 11)]
    assert waits_s == pytest.approx([0.4, 0, 0, 0.4], abs=1e-3)
    bench_of(scope).idle(59)
    assert wait_before_light_s(scope, 11) == 0
    bench_of(scope).idle(2)
    bench_of(scope)._modulator._laser_mw *= 2
    with pytest.raises(CalibrationError, match="promises 5 mW"):
        scope.live(FIELD, 5)


def test_a_reading_covers_no_other_table_and_nothing_after_a_bad_one(scope):
    scope.snap(FIELD, 10)
    table = scope.calibrations.power.value
    scope.adopt(table.replace(powers_mw=[3 * mw for mw in table.powers_mw]))
    with pytest.raises(CalibrationError, match="promises"):
        scope.snap(FIELD, 10)
    scope.adopt(table)
    scope.snap(FIELD, 10)
    bench_of(scope)._modulator._laser_mw *= 2
    for power_mw in (20, 10):
        with pytest.raises(CalibrationError, match="promises"):
            scope.snap(FIELD, power_mw)


def test_a_meter_whose_zero_has_drifted_is_zeroed_and_not_blamed_on_the_laser(scope):
    scope.calibrate("power")
    scope._rig.meter._zero_mw -= 2 / 12.5
    assert scope.snap(FIELD, 2.5).light.max() > 0


def test_a_program_cannot_pass_the_drive_that_was_confirmed(scope):
    piece = Piece(np.zeros((2, 100)), np.full(100, 0.5))
    for declared in ({}, {"top_v": 0.4}):
        with pytest.raises(LimitError, match="confirmed"):
            scope._rig.guard.play([piece], 500e3, print, **declared)
    assert bench_of(scope).dose_mj < 1e-3


@pytest.mark.parametrize(("every_s", "late_s"), [(170, 0), (500, 0.4)])
def test_only_a_very_late_trigger_waits_for_a_reading_and_its_frames_say_so(every_s, late_s):
    with Microscope(rig_with(simulation={"trigger_every_s": every_s})) as scope:
        run = scope.acquire(quick_plan(8, powers_mw=[10], trigger="first"), "run")
    start_s = run.info.clock_start_s + run.entries[0].time_s - run.entries[0].duration_s / 2
    assert start_s - every_s == pytest.approx(0.015 + late_s, abs=0.005)


@pytest.mark.parametrize("operation", ["survey", "linearity"])
def test_a_laser_that_has_risen_a_little_does_not_pass_the_ramps_top(operation):
    simulation = STEADY | {"p_sat_mw": 900, "brightness_hz": 5e9, "reference_hz": 5e9}
    with Microscope(rig_with(simulation=simulation)) as scope:
        table = scope.calibrate("power").value
        bench_of(scope)._modulator._laser_mw *= 1.15  # too little for the table to be doubted
        played = record_outputs(bench_of(scope))
        if operation == "survey":
            with pytest.raises(CalibrationError, match="up to 45 mW"):
                scope.survey(autofocus=False)
        else:
            scope.calibrate("linearity", autofocus=False)
    top_mw = 1.15 * table.powers_at(max(block[2].max() for block in played))
    assert top_mw == pytest.approx(45, rel=0.01)


def test_resuming_a_tracked_run_keeps_to_a_focus_limit_that_was_tightened_since():
    plan = quick_plan(16, timepoints=9, interval_s=5, tracking={"centre": False})
    simulation = STEADY | {"defocus_um": -2}
    with Microscope(rig_with(simulation=simulation)) as scope:
        scope._operations._listener = lambda event: (
            getattr(event, "level", 0) == 1 and scope.cancel()
        )
        with pytest.raises(Cancelled):
            scope.acquire(plan, "run")
    assert open_run("run").entries[0].drift_um[2] == pytest.approx(2, abs=0.1)
    with Microscope(rig_with(simulation=simulation, limits={"focus_um": (-1, 1)})) as scope:
        visited = []
        bench_of(scope).move_focus = visited.append
        with pytest.raises(LimitError, match="focus_um"):
            scope.resume("run")
    assert max(visited, default=0) <= 1


@pytest.mark.parametrize(
    "cut",
    [
        {"timepoints": 3},
        {"average": 3},
        {"sequence": {"z_plan": {"relative": [0, 1, 2]}}},
        {"sequence": {"stage_positions": [(5, 5), (50, 5), (5.2, 5), (5, 5)]}},
    ],
)
def test_a_plan_past_the_dose_limit_is_refused_up_front(cut):
    rig, plan = rig_with(limits={"field_dose_mj": 2.9 * STACK_MJ}), quick_plan(**cut)
    for check in (estimate, dry_run):
        with pytest.raises(LimitError, match=r"2\.4\d mJ.*field_dose_mj"):
            check(plan, rig)
    with Microscope(rig) as scope:
        with pytest.raises(LimitError, match="field_dose_mj"):
            scope.acquire(plan, "run")
        assert bench_of(scope).time_s == 0


def test_each_field_and_each_operation_has_its_own_dose():
    plan = quick_plan(timepoints=2, sequence={"stage_positions": [(0, 0), (5, 0)]})
    limit_mj = 1.0001 * estimate(plan, "simulated").dose_mj / 2
    with Microscope(rig_with(limits={"field_dose_mj": limit_mj})) as scope:
        assert [scope.acquire(plan, name).status for name in "ab"] == ["complete"] * 2
        assert bench_of(scope).dose_mj == pytest.approx(4 * limit_mj, rel=0.03)


def test_live_view_runs_until_the_dose_is_reached_and_a_snap_is_refused_whole():
    with Microscope(rig_with(limits={"field_dose_mj": 2}, simulation=STEADY)) as scope:
        with pytest.raises(LimitError, match="field_dose_mj"):
            scope.snap(FIELD, 10, average=10)
        assert bench_of(scope).dose_mj == 0
        with pytest.raises(LimitError, match="field_dose_mj"):
            scope.live(FIELD, 10)
        assert 1.7 < bench_of(scope).dose_mj <= 2


def test_the_rest_of_a_run_is_refused_up_front_under_a_new_dose_limit(scope):
    after_blocks(bench_of(scope), 8, scope.cancel)
    with pytest.raises(Cancelled):
        scope.acquire(quick_plan(timepoints=5), "run")
    with Microscope(rig_with(limits={"field_dose_mj": 2 * STACK_MJ})) as limited:
        with pytest.raises(LimitError, match="field_dose_mj"):
            limited.resume("run")
        assert bench_of(limited).dose_mj == 0
