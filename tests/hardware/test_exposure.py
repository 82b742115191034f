"""The light on one spot is limited, however it is cut up."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from csa_scope import LimitError, Microscope, Scan, estimate
from csa_scope.hardware.exposure import Exposure
from support import bench_of, quick_plan, rig_with

RIG = rig_with(limits={"parked_s": 0.1})
SPOT = {"size_px": 4, "pixel_nm": 20, "dwell_us": 100}  # 3.2 ms for a stack of two levels


@pytest.mark.parametrize(
    "cut",
    [
        {"timepoints": 200},
        {"timepoints": 200, "interval_s": 1e-6},
        {"timepoints": 200, "interval_s": 0.2},
        {"sequence": {"stage_positions": [(5, 5)] * 200}},
        {"sequence": {"stage_positions": [(5, 5), (50, 5)] * 100}},
        {"sequence": {"z_plan": {"range": 2, "step": 0.01}}},
    ],
)
def test_a_plan_cannot_get_round_the_limit(cut):
    with pytest.raises(LimitError, match="parked_s"):
        estimate(quick_plan(scan=SPOT, **cut), RIG)


@pytest.mark.parametrize(
    "cut",
    [
        {"timepoints": 31},
        {"timepoints": 200, "interval_s": 0.5},
        {"sequence": {"stage_positions": [(3 * n, 0) for n in range(200)]}},
    ],
)
def test_light_that_is_spread_out_is_allowed(cut):
    assert estimate(quick_plan(scan=SPOT, **cut), RIG).stacks >= 31


def test_the_limit_is_where_the_rig_file_puts_it():
    with pytest.raises(LimitError, match=r"0\.102 s within 10 s"):
        estimate(quick_plan(scan=SPOT, timepoints=32), RIG)


def test_separate_calls_wait_in_the_dark():
    with Microscope(RIG) as scope:
        bench = bench_of(scope)

        def seconds(operation, *arguments, **options):
            before_s = bench.time_s
            operation(*arguments, **options)
            return bench.time_s - before_s

        scope.park(0, 0, 0.06)
        assert seconds(scope.park, 5, 5, 0.06) < 1
        assert 9 < seconds(scope.park, 0.1, 0, 0.06) < 10.5
        assert 9 < seconds(scope.live, Scan(**SPOT), seconds=0.2) < 11
        scope.move_stage(20, 0)
        assert seconds(scope.park, 0, 0, 0.1) < 1


@given(st.lists(st.tuples(st.floats(-0.2, 0.2), st.floats(1e-3, 1), st.floats(0, 60)), max_size=30))
def test_one_who_waits_as_told_never_passes_the_limit(visits):
    exposure, clock_s, ends = Exposure(1, 0.5), 0.0, []
    for x_um, lit_s, pause_s in visits:
        clock_s = max(clock_s + pause_s, exposure.free_at_s((x_um, 0), lit_s)) + lit_s
        ends.append((clock_s, lit_s))
        total_s = sum(s for end_s, s in ends if end_s > clock_s - 100)
        assert exposure.add((x_um, 0), lit_s, clock_s) == pytest.approx(total_s)
        assert total_s <= 1.00001


@pytest.mark.parametrize("away_um", [(0.02, 0), (0, 0.02), (-0.5, -0.5), (0.02, 0.02)])
def test_a_small_move_does_not_make_a_new_spot(away_um):
    exposure = Exposure(1, 0.5)
    exposure.add((0.24, 0.24), 0.5, 1)
    assert exposure.add((0.24 + away_um[0], 0.24 + away_um[1]), 0.25, 2) == 0.75
    assert exposure.add((0.24, 1.4), 0.25, 3) == exposure.add((1.4, 0.24), 0.25, 4) == 0.25
