import numpy as np
import pytest

import csa_scope
from csa_scope import Budget, CalibrationError, InputError, Microscope
from csa_scope.calibration.phase import line_offset_px
from support import STEADY, bench_of, quick_plan, record_outputs, rig_with

PLAN = csa_scope.load_plan("demo").replace(scan={"size_px": 128, "two_way": True})


def test_each_line_is_scanned_at_every_level_in_a_balanced_order(scope):
    scope.calibrate("power")
    played = record_outputs(bench_of(scope))
    scope.acquire(quick_plan((4, 16), powers_mw=[5, 10, 20], order="lines"), "run")
    _, y_v, aom_v = np.hstack(played)
    starts = np.flatnonzero((aom_v[1:] > 0) & (aom_v[:-1] == 0)) + 1
    assert np.unique(aom_v[starts], return_inverse=True)[1].tolist() == [0, 1, 2, 2, 1, 0] * 2
    assert np.unique(y_v[starts], return_inverse=True)[1].tolist() == sorted([0, 1, 2, 3] * 3)


@pytest.mark.parametrize("levels", [2, 3])
@pytest.mark.slow
def test_both_orders_give_the_same_frames_of_a_steady_sample(levels):
    plan = quick_plan(powers_mw=[10, 20, 30][:levels], scan={"size_px": 64, "two_way": True})
    with Microscope(rig_with(simulation=STEADY | {"bleaching_per_s": 0})) as scope:
        lines, frames = (
            scope.acquire(plan.replace(order=o), o).stack() for o in ("lines", "frames")
        )
    assert lines.mean(axis=(1, 2)) == pytest.approx(frames.mean(axis=(1, 2)), rel=0.01)
    assert np.corrcoef(lines.ravel(), frames.ravel())[0, 1] > 0.99


@pytest.mark.slow
def test_bleaching_and_drift_cost_little():
    # 30 % of the dye and 5 pixels over the stack.
    disturbed = {"bleaching_per_s": 117, "drift_nm_per_s": (133, 100)}
    calm, rough, again = (
        csa_scope.run_demo(name, rig=rig_with(simulation=simulation), plan=PLAN, seed=seed)
        for name, simulation, seed in [
            ("calm", STEADY | {"bleaching_per_s": 0}, 0),
            ("rough", STEADY | disturbed, 0),
            ("again", STEADY | disturbed, 1),
        ]
    )
    # It is estimated from shifts of a tenth of a pixel. One estimate scatters by 0.04.
    bleached = (rough.summary["bleached"] + again.summary["bleached"]) / 2
    assert bleached == pytest.approx(0.3, abs=0.09 / 2**0.5)
    assert calm.summary["bleached"] < 0.05
    assert rough.error < 1.15 * calm.error


@pytest.mark.parametrize("order", ["lines", "frames"])
@pytest.mark.slow
def test_the_line_phase_follows_a_drifting_lag(scope, order):
    scope.calibrate("phase")
    for pole in bench_of(scope)._mirrors[0]._poles:
        pole.delay_s += 6e-6
    plan = quick_plan(scan={"size_px": 96, "two_way": True}, timepoints=3, order=order)
    run = scope.acquire(plan, "run")
    first, last = (abs(line_offset_px(run.stack(t)[1])) for t in (0, 2))
    assert (first > 1, last < 0.15) == (True, True)
    assert run.entries[-1].lag_us - run.entries[0].lag_us == pytest.approx(12, abs=2)


@pytest.mark.slow
def test_advice_needs_p_sat_keeps_its_budget_and_writes_a_plan_that_runs(cli):
    with pytest.raises(CalibrationError, match="calibrate saturation"):
        csa_scope.advise("simulated")
    flags = ["--rig", "simulated", "--p-sat-mw", 20, "--field-um", 6, "--brightness-mhz", 90]
    advice = cli("advise", *flags, "--dose-mj", 15, "--out", "plan.toml", "--json").json
    assert 14 < advice["dose_mj"] <= 15
    assert advice["resolution_nm"] <= advice["ramp_resolution_nm"]
    assert cli("acquire", "plan.toml", "--rig", "simulated", "--out", "run").code == 0
    measured_nm = csa_scope.reconstruct("run").resolution_nm
    assert advice["resolution_nm"] == pytest.approx(measured_nm, rel=0.2)


@pytest.mark.slow
def test_advice_within_a_time_and_a_tolerated_saturation():
    budget = Budget(time_s=4, field_um=6, p_sat_mw=20, max_alpha=2, levels=3)
    advice = csa_scope.advise("simulated", budget)
    assert 3 < advice.cost.duration_s <= 4
    assert (len(advice.plan.alphas), max(advice.plan.alphas) <= 2) == (3, True)
    assert "was assumed" in advice.warnings[0]
    with pytest.raises(InputError, match="too small"):
        csa_scope.advise("simulated", budget.replace(time_s=0.01))
