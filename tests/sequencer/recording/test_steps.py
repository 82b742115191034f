"""Runs of steps: regions, a script's generator, and places on the sample."""

import shutil
import signal
import threading
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import csa_scope
from csa_scope import (
    Cancelled,
    DeviceError,
    FieldOfView,
    InputError,
    Judged,
    LimitError,
    Microscope,
    Scan,
    StepBegun,
    open_run,
)
from csa_scope.scan.field import StageAxes
from support import STEADY, after_blocks, bench_of, posix_only, quick_plan, rig_with, wait_for

STILL = STEADY | {"bleaching_per_s": 0}
SMALL = quick_plan(16)
REGIONS = [
    {"name": "near", "centre_um": (3, -2), "size_px": (16, 24), "pixel_nm": 100},
    {"name": "far", "centre_um": (400, 5, 1), "powers_mw": [5, 10, 20]},
    {"devices": {"wheel": {"Filter": "red"}}, "wavelength_nm": 920},
]
GREEN = {"wavelength_nm": 1035, "devices": {"wheel": {"Filter": "green"}}}
THREE = SMALL.replace(regions=REGIONS, timepoints=2, interval_s=100, **GREEN)


def test_regions_take_turns_each_with_its_own_place_and_settings():
    events, lit = [], []
    plan = THREE
    plan.save("plan.toml")
    assert csa_scope.load_plan("plan.toml") == plan
    rig = rig_with("simulated-open", simulation=STILL)
    with Microscope(rig, on_event=events.append) as scope:
        bench, wheel = bench_of(scope), scope.devices["wheel"].driver
        set_shutter = bench.set_shutter

        def note(is_open):
            state = (
                *bench._stage_um,
                bench.defocus_um,
                bench.laser.target_nm,
                wheel.state()["Filter"],
            )
            lit.extend([state] * is_open)
            set_shutter(is_open)

        bench.set_shutter = note
        run = scope.acquire("plan.toml", "run")
        assert scope.position_um() == (0, 0, 0)
    assert lit == [(0, 0, 0, 1035, "green"), (400, 5, 1, 1035, "green"), (0, 0, 0, 920, "red")] * 2
    assert (run.status, run.frames_done, run.frames_planned) == ("complete", 14, 14)
    assert [e.name for e in events if isinstance(e, StepBegun)] == ["near", "far", "region 2"]
    assert [step.stack(1).shape for step in run.steps] == [(2, 16, 24), (3, 16, 16), (2, 16, 16)]
    assert [step.field().centre_um for step in run.steps] == [(3, -2), (400, 5), (0, 0)]
    assert run.steps[0].entry(2).time_s == pytest.approx(100, abs=1)
    for cost in (csa_scope.estimate(plan, rig), csa_scope.dry_run(plan, rig)):
        assert cost.dose_mj == pytest.approx(bench.dose_mj, rel=0.15)  # the cell leaks too
        assert 100 < cost.duration_s < 115


def test_regions_resume_where_they_stopped():
    with Microscope("simulated-open") as scope:
        after_blocks(bench_of(scope), 9, scope.cancel)
        with pytest.raises(Cancelled):
            scope.acquire(THREE, "run")
        before = open_run("run")
        assert (before.status, len(before.steps), before.frames_planned) == ("cancelled", 2, 14)
        kept = before.steps[0].frame(0)
        scope.move_stage(50, 50)
        run = scope.resume("run")
    assert (run.status, run.frames_done) == ("complete", 14)
    assert (run.steps[0].frame(0) == kept).all()
    assert [step.field(0, 1).centre_um for step in run.steps] == [(3, -2), (400, 5), (0, 0)]
    with pytest.raises(InputError, match=r"run of steps.*000"):
        csa_scope.stitch("run")
    shutil.rmtree("run/steps/001")
    with pytest.raises(InputError, match=r"001.run\.json is missing"):
        open_run("run")


def test_regions_that_the_mirrors_reach_are_not_resumed_elsewhere(scope):
    after_blocks(bench_of(scope), 2, scope.cancel)
    with pytest.raises(Cancelled):
        scope.acquire(SMALL.replace(regions=[REGIONS[0], {}]), "run")
    scope.move_stage(5, 0)
    with pytest.raises(InputError, match=r"no longer at 0\.0, 0\.0 µm"):
        scope.resume("run")
    scope.move_stage(0, 0)
    assert scope.resume("run").status == "complete"


def test_reconstruct_writes_each_step_with_its_own_pixels(scope, cli):
    known = {"p_sat_mw": 20, "psf": "modelled", "reconstruct": True}
    wide = quick_plan(
        name="wide", scan={"size_px": (32, 40), "pixel_nm": 90}, timepoints=2, **known
    )
    scope.acquire([SMALL, wide, quick_plan(name="fine", **known)], "run", reconstruct=False)
    assert cli("reconstruct", "run", "--out", "all.ome.tif", "--json").json["stacks"] == 3
    with tifffile.TiffFile("all.ome.tif") as file:
        assert [(s.name, s.shape) for s in file.series] == [
            ("wide", (2, 32, 40)),
            ("fine", (32, 32)),
        ]
        alone = csa_scope.reconstruct("run/steps/002", evidence=False).image
        assert file.series[1].asarray() == pytest.approx(alone)
    assert [csa_scope.describe("all.ome.tif", series=n)["pixel_nm"] for n in (1, 2)] == [90, 60]
    assert cli("reconstruct", "run", "--out", "run/run.json", "--overwrite").refused(
        "never replaced"
    )


def test_the_regions_of_one_field_share_its_dose():
    one_mj = csa_scope.estimate(SMALL, "simulated").dose_mj
    rig, plan = rig_with(limits={"field_dose_mj": 2.5 * one_mj}), SMALL.replace(regions=[{}] * 3)
    with pytest.raises(LimitError, match="field_dose_mj"):
        csa_scope.estimate(plan, rig)
    with Microscope(rig) as scope:
        with pytest.raises(LimitError, match="field_dose_mj"):
            scope.acquire(plan, "regions")
        assert bench_of(scope).dose_mj == 0

        def steps():
            while True:
                yield SMALL
                scope.position_um()  # an operation of its own, which must not clear the dose

        with pytest.raises(LimitError, match="field_dose_mj"):
            scope.acquire(steps(), "steps")
    assert len(open_run("steps").steps) == 2


def test_steps_on_one_spot_share_the_parked_beams_budget(scope):
    spot = quick_plan(scan={"size_px": 2, "pixel_nm": 50, "dwell_us": 7000})  # 0.056 of 0.1 s
    run = scope.acquire([spot] * 3, "run")
    assert np.diff([s.info.clock_start_s + s.entry(0).time_s for s in run.steps]).min() >= 10


def test_a_generator_runs_in_the_dark_and_has_the_rig_to_itself(scope):
    seen = []

    def intrude():
        with pytest.raises(DeviceError, match="busy") as refused:
            scope.move_stage(1, 1)
        seen.append(refused.type)

    def steps():
        first = yield SMALL
        seen.append((first.status, first.frames_done, bench_of(scope).is_dark))
        scope.move_stage(30, 0)
        seen.append(scope.position_um())
        (other := threading.Thread(target=intrude)).start()
        other.join()
        yield SMALL.replace(centre_um=scope.snap(Scan(size_px=9)).field.place_um(4, 4))

    run = scope.acquire(steps(), "run")
    assert seen == [("complete", 2, True), (30, 0, 0), DeviceError]
    assert run.steps[1].field().centre_um == (30, 0)


@pytest.mark.slow
def test_a_generator_can_wait_for_a_verdict():
    events, seen = [], []

    def steps():
        run = yield quick_plan(
            64, powers_mw=[10, 20, 35], p_sat_mw=20, psf="modelled", reconstruct=True
        )
        scope.wait_for_results()
        seen.extend([run.passed(), run.result().shape])

    with Microscope("simulated", on_event=events.append) as scope:
        run = scope.acquire(steps(), "run")
    (judged,) = (event for event in events if isinstance(event, Judged))
    assert seen == [judged.passed, (64, 64)]
    assert (judged.run, {judged.index: judged.passed}) == (
        run.steps[0].path.resolve(),
        run.steps[0].verdicts(),
    )


@pytest.mark.parametrize(
    ("then", "error", "status"),
    [
        (lambda scope: 1 / 0, ZeroDivisionError, "failed"),
        (lambda scope: "plan.toml", InputError, "failed"),
        (lambda scope: quick_plan(powers_mw=[61]), LimitError, "failed"),
        (lambda scope: scope.cancel() or SMALL, Cancelled, "cancelled"),
        (lambda scope: scope.cancel() or scope.snap(Scan()), Cancelled, "cancelled"),
        (lambda scope: scope.close() or SMALL, Cancelled, "cancelled"),
        pytest.param(
            lambda scope: signal.raise_signal(signal.SIGINT) or threading.Event().wait(60),
            KeyboardInterrupt,
            "cancelled",
            marks=posix_only,
        ),
    ],
)
def test_a_generator_that_fails_leaves_the_beam_dark_and_the_frames_saved(
    scope, then, error, status, request
):
    tidied, before = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(
        lambda: signal.signal(signal.SIGINT, before)
    )  # a background job ignores it

    def steps():
        try:
            yield SMALL
            tidied.append(bench_of(scope).dose_mj)
            yield then(scope)
        finally:
            tidied.append(bench_of(scope).dose_mj)

    with pytest.raises(error):
        scope.acquire(steps(), "run")
    run = open_run("run")
    assert (run.status, [step.status for step in run.steps]) == (status, ["complete"])
    assert run.steps[0].stack().max() > 0
    assert bench_of(scope).is_dark
    assert tidied[0] == tidied[1]


def test_while_a_generator_hangs_the_frames_are_saved_and_the_rig_can_be_closed(scope):
    hangs, released, errors = threading.Event(), threading.Event(), []

    def steps():
        yield SMALL
        hangs.set()
        released.wait(60)
        yield SMALL

    def acquire():
        with pytest.raises(Cancelled) as raised:
            scope.acquire(steps(), "run")
        errors.append(raised.type)

    (thread := threading.Thread(target=acquire)).start()
    wait_for(hangs.is_set)
    run = open_run("run")
    assert (run.status, run.frames_done, bench_of(scope).is_dark) == ("running", 2, True)
    scope.close()
    released.set()
    thread.join()
    assert (errors, open_run("run").frames_done) == ([Cancelled], 2)
    with Microscope("simulated") as again, pytest.raises(InputError, match="A script chose"):
        again.resume("run")


@pytest.mark.parametrize("steps", [[], [quick_plan(powers_mw=[61])]])
def test_a_run_that_never_began_leaves_no_folder(scope, steps):
    with pytest.raises(InputError):
        scope.acquire(steps, "run")
    assert not Path("run").exists()


@pytest.mark.parametrize("axes", ["x, y", "-y, x"])
def test_a_bead_is_found_again_from_a_rotated_image_and_a_moved_stage(axes):
    rig = rig_with(
        simulation=STILL | {"sample": "beads"}, stage={"axes": axes}, galvos={"field_um": 30}
    )
    with Microscope(rig) as scope:
        if axes != "x, y":
            move = bench_of(scope).move_stage
            bench_of(scope).move_stage = lambda x_um, y_um: move(-y_um, x_um)
        scope.move_stage(7, -4)
        scan = Scan(size_px=(50, 70), pixel_nm=150, offset_um=(2, 1), rotation_deg=35)
        image = scope.snap(scan)
        assert scope.picture().field == image.field
        run = scope.acquire(quick_plan(scan=scan, powers_mw=[2.5]), "overview")
        assert run.field().centre_um == image.field.centre_um
        place_um = image.field.place_um(*np.unravel_index(image.light[0].argmax(), scan.size_px))
        for number, stage_um in enumerate([(3, 2), (60, 60)]):  # by the mirrors, and by the stage
            scope.move_stage(*stage_um)
            zoom = quick_plan(scan={"size_px": 21, "pixel_nm": 100}, centre_um=place_um)
            run = scope.acquire(zoom.replace(powers_mw=[2.5]), f"zoom{number}")
            assert (run.info.positions[0].x_um is not None) == number
            middle = ndimage.gaussian_filter(run.stack()[0], 1.5)[5:16, 5:16]
            assert np.unravel_index(middle.argmax(), (11, 11)) == pytest.approx((5, 5), abs=2)
            assert middle.max() > 0.3 * image.light.max()


@given(st.floats(-400, 400), st.sampled_from(get_args(StageAxes)), st.floats(-50, 90))
def test_pixels_and_places_convert_both_ways(rotation_deg, axes, row):
    field = FieldOfView((30, 41), 120, (1000, -20), rotation_deg, axes)
    assert field.pixel(*field.place_um(row, 3)) == pytest.approx((row, 3), abs=1e-6)
    assert field.place_um(14.5, 20) == (1000, -20)


@pytest.mark.parametrize(
    ("changes", "phrase"),
    [
        ({"regions": [{"name": "a", "alphas": [1], "powers_mw": [1]}]}, "region 'a'.*not both"),
        ({"regions": [{"center_um": (0, 0)}]}, "did you mean 'centre_um'"),
        ({"regions": REGIONS}, "devices.wheel.Filter in the plan or in every region"),
        ({"regions": [{}] * 201}, "at most 200"),
        ({"centre_um": (1, 1), "sequence": {"stage_positions": [(0, 0)]}}, "not both"),
    ],
)
def test_a_bad_region_is_named(changes, phrase):
    with pytest.raises(InputError, match=phrase):
        quick_plan(**changes)
