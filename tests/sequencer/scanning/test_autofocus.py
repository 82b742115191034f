import numpy as np
import pytest

from csa_scope import (
    CalibrationError,
    Cancelled,
    LimitError,
    Microscope,
    Notice,
    estimate,
    open_run,
)
from csa_scope.analysis import relative_error
from support import after_blocks, bench_of, quick_plan, rig_with

DRIFT = {"drift_nm_per_s": (1.6, -1.2), "focus_drift_nm_per_s": 3, "bleaching_per_s": 0}


@pytest.mark.parametrize(
    ("base", "sample", "away_um"),
    [("simulated", "fibres", 4.9), ("simulated", "beads", -5), ("simulated-cw", "sheet", 0.4)],
)
@pytest.mark.slow
def test_it_lands_within_a_tenth_of_the_focus_for_little_light(base, sample, away_um):
    with Microscope(rig_with(base, simulation={"sample": sample, "defocus_um": away_um})) as scope:
        if sample == "sheet":  # whose one-photon signal is the same in every plane
            fit = scope.calibrate("saturation", geometry="sheet").value
            assert fit.p_sat_mw == pytest.approx(0.13, rel=0.07)
            return
        found = scope.autofocus()
        assert abs(bench_of(scope).defocus_um) < scope.config.optics.axial_fwhm_um / 10
        assert scope.position_um()[2] == found.z_um == found.moved_um
        assert bench_of(scope).dose_mj < 3  # a default stack takes 119


@pytest.mark.parametrize("simulation", [{"defocus_um": 20}, {"brightness_hz": 0}])
def test_without_a_focus_it_says_so_and_goes_back(simulation):
    with Microscope(rig_with(simulation=simulation, limits={"focus_um": (-1, 50)})) as scope:
        scope.move_focus(1)
        with pytest.raises(CalibrationError, match=r"No focus was found from -1.0 to 3.8 µm"):
            scope.autofocus(range_um=2)
        assert scope.position_um()[2] == 1


def test_a_stop_brings_the_focus_back(scope):
    after_blocks(bench_of(scope), 9, scope.cancel)
    with pytest.raises(Cancelled):
        scope.autofocus()
    assert scope.position_um()[2] == 0


def test_it_needs_limits_and_has_a_command(cli):
    with Microscope(rig_with(limits={"focus_um": None})) as scope, pytest.raises(LimitError):
        scope.autofocus()
    assert abs(cli("autofocus", "--rig", "simulated", "--json").json["z_um"]) < 0.1
    assert cli("autofocus", "--rig", "simulated", "--range-um", "nan").refused("--range-um")


def series(plan, name="run", **simulation):
    events = []
    with Microscope(rig_with(simulation=DRIFT | simulation), on_event=events.append) as scope:
        run = scope.acquire(plan, name)
        return run, bench_of(scope), " ".join(e.text for e in events if isinstance(e, Notice))


@pytest.mark.slow
def test_a_series_follows_the_drift_and_records_it():
    plan = quick_plan(48, powers_mw=[25], timepoints=3, interval_s=400, tracking={})
    run, bench, said = series(plan)
    assert said == ""
    assert run.entries[-1].drift_um == pytest.approx((1.28, -0.96, 2.43), abs=0.06)
    assert relative_error(run.stack(2)[0], run.stack(0)[0]) < 0.15
    cost = estimate(plan, "simulated")
    assert cost.dose_mj == pytest.approx(bench.dose_mj, rel=0.15)
    assert cost.dose_mj > 1.3 * estimate(plan.replace(tracking=None), "simulated").dose_mj


@pytest.mark.slow
def test_tracking_stays_within_its_limits_and_says_so():
    tracking = {"max_z_um": 1, "max_xy_um": 0.3}
    plan = quick_plan(16, timepoints=2, interval_s=300, tracking=tracking)
    run, _, said = series(plan, focus_drift_nm_per_s=5)
    assert "not found within tracking.max_z_um" in said
    assert any("tracking.max_z_um" in warning for warning in run.info.warnings)
    run, _, said = series(plan, "sideways", focus_drift_nm_per_s=0)
    assert "past tracking.max_xy_um" in said
    assert np.abs(run.entries[-1].drift_um).max() < 0.1
    with pytest.raises(LimitError, match="galvo_v"):
        estimate(plan.replace(tracking={"max_xy_um": 250}), "simulated")


@pytest.mark.slow
def test_a_z_stack_keeps_its_distance_from_the_sharpest_plane_also_when_resumed():
    planes = {"z_plan": {"relative": [0, 0.5]}}
    plan = quick_plan(16, timepoints=3, interval_s=300, tracking={"centre": False}, sequence=planes)
    with Microscope(rig_with(simulation=DRIFT | {"defocus_um": 0.4})) as scope:
        scope._operations._listener = lambda e: (
            getattr(e, "timepoint", 0) == 1 == e.plane and scope.cancel()
        )
        with pytest.raises(Cancelled):
            scope.acquire(plan.replace(timepoints=99), "run")
        scope._operations._listener = lambda e: getattr(e, "timepoint", 0) == 3 and scope.cancel()
        with pytest.raises(Cancelled):
            scope.resume("run")
    followed_um = [entry.drift_um[2] for entry in open_run("run").entries[::4]]
    assert followed_um[:2] == pytest.approx([0, 0.9], abs=0.06)
    assert min(followed_um[1:]) > 0.8
