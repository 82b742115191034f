"""Plans with planes, positions, tiles and channels, and runs that resume."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import useq
import zarr

import csa_scope
from csa_scope import Cancelled, InputError, LimitError, Microscope, Plan, StackIndex, open_run
from csa_scope.analysis import relative_error
from csa_scope.sequencer.scanning import stacks
from support import STEADY, after_blocks, bench_of, quick_plan, rig_with

STILL = STEADY | {"bleaching_per_s": 0, "galvo_lag_us": 150}
KNOWN = {"p_sat_mw": 20, "psf": "modelled", "order": "lines"}
SEQUENCE = {
    "time_plan": {"interval": 30, "loops": 2},
    "stage_positions": [{"x": 10, "y": 20, "z": 1, "name": "<a> & b"}, [-40, 0]],
    "grid_plan": {"rows": 1, "columns": 2, "overlap": 25},
    "z_plan": {"range": 1, "step": 1},
}


def watch(bench):
    """A list that gets the stage's x and y, the focus, and the top drive, for each lit scan."""
    seen, run = [], bench.run

    def noting(outputs_v, rate_hz, stop=None):
        place = (*bench._stage_um.round(3).tolist(), bench._focus_um)
        if bench.shutter_open and (not seen or seen[-1] != place):
            seen.append(place)
        return run(outputs_v, rate_hz, stop)

    bench.run = noting
    return seen


def grid(size):
    return np.meshgrid(*[(np.arange(size) - (size - 1) / 2) * 0.06] * 2)


def test_a_sequence_is_scanned_where_and_when_useq_says_and_the_stage_comes_back():
    plan = quick_plan(16, sequence=SEQUENCE)
    with Microscope(rig_with(simulation=STILL)) as scope:
        scope.move_stage(3, 4)
        scope.move_focus(2)
        seen = watch(bench_of(scope))
        run = scope.acquire(plan, "run")
        assert scope.position_um() == (3, 4, 2)
        assert bench_of(scope).is_dark
    fov = {"fov_width": 0.96, "fov_height": 0.96}
    theirs = {
        "stage_positions": [(10, 20, 1), (-40, 0, 2)],
        "grid_plan": SEQUENCE["grid_plan"] | fov,
    }
    events = list(useq.MDASequence(**SEQUENCE | theirs))
    assert np.array(seen) == pytest.approx(np.array([(e.x_pos, e.y_pos, e.z_pos) for e in events]))
    assert run.entry(16).time_s - run.entry(0).time_s == pytest.approx(30, abs=0.1)
    assert csa_scope.describe("run")["sizes"] == {"T": 2, "P": 4, "Z": 2, "C": 2, "Y": 16, "X": 16}
    stored = zarr.open_array("run/raw/p003.ome.zarr/0", mode="r")
    assert np.array_equal(stored[1, 1, 0], run.frame(run.frames_of(1, 3, 0)[1])[0])

    csa_scope.export(run, "raw.ome.tif")
    with tifffile.TiffFile("raw.ome.tif") as tiff:
        assert tiff.series[0].name == "<a> & b row 0 column 0"
        assert np.array_equal(tiff.series[3].asarray(), np.swapaxes(stored, 1, 2))
        assert 'PositionX="9.64"' in tiff.ome_metadata
    cost = csa_scope.dry_run(plan, "simulated")
    assert cost.duration_s == pytest.approx(run.entry(31).time_s + 1.5, abs=1)
    assert cost.frames == run.frames_done == 32


def test_a_useq_object_is_a_sequence_and_is_saved_as_toml():
    given = useq.MDASequence(
        time_plan=[{"interval": 1.5, "loops": 2}, {"interval": 10, "duration": 20}],
        stage_positions=[useq.Position(x=1, y=2, name="a")],
        z_plan=useq.ZTopBottom(top=2, bottom=0, step=1, go_up=False),
        grid_plan=useq.GridRowsColumns(rows=2, columns=2, overlap=5),
    )
    Plan(sequence=given).save("plan.toml")
    plan = csa_scope.load_plan("plan.toml")
    assert plan.times_s == tuple(given.time_plan)
    assert plan.sequence.planes_um() == ([2, 1, 0], False)
    assert csa_scope.estimate(plan, "simulated").stacks == len(list(given))


@pytest.mark.parametrize(
    ("sequence", "phrase"),
    [
        ({"z_plan": {"range": 4, "step": 1, "go_upp": False}}, "unknown key 'go_upp'"),
        ({"z_plan": {"rnge": 4, "step": 1}}, "z_plan takes range and step"),
        ({"z_plan": {"range": 4, "step": 0}}, "step above 0"),
        ({"z_plan": {"range": 1e6, "step": 1e-6}}, "1 to 2,000 planes"),
        ({"z_plan": {"range": float("nan"), "step": 1}}, "finite"),
        ({"z_plan": {"relative": []}}, "z_plan"),
        ({"z_plan": {"range": 500, "step": 10}}, r"limits\.focus_um"),
        ({"time_plan": {"interval": 1, "loops": 10**9}}, "100,000 loops"),
        ({"time_plan": {"interval": 0, "duration": 5}}, "time_plan takes"),
        ({"time_plan": {"interval": -1, "loops": 3}}, "time_plan takes"),
        ({"time_plan": [{"interval": 1, "loops": 2, "lops": 3}]}, "unknown key 'lops'"),
        ({"grid_plan": {"rows": 10**6, "columns": 10**6}}, "the limit is 10,000"),
        ({"grid_plan": {"width": 1e6, "height": 1e6}}, "the limit is 10,000"),
        ({"grid_plan": {"rows": 2, "columns": 2, "overlap": 100}}, "percentage"),
        ({"grid_plan": {"num_points": 3, "max_width": 9, "max_height": 9}}, "grid_plan takes"),
        ({"stage_positions": [{"x": 1, "Y": 2}]}, "did you mean 'y'"),
        ({"stage_positions": [[0, 9000]]}, r"limits\.stage_um"),
        ({"channels": ["DAPI"]}, "unknown key 'sequence.channels'"),
        ({"axis_order": "ptz"}, "axis_order t, p, g, z"),
        (
            {"time_plan": {"interval": 1, "loops": 9999}, "z_plan": {"range": 99, "step": 1}},
            "at most 1,000,000",
        ),
    ],
)
def test_a_bad_sequence_is_refused_before_anything_moves(sequence, phrase):
    with Microscope(rig_with(limits={"stage_um": [(-5e3, 5e3)] * 2})) as scope:
        with pytest.raises(InputError, match=phrase):
            scope.acquire(quick_plan(sequence=sequence), "run")
        assert bench_of(scope).time_s == 0


@pytest.mark.parametrize("check", [csa_scope.estimate, csa_scope.dry_run])
def test_a_rehearsal_knows_which_drives_the_real_rig_lacks(check):
    with pytest.raises(LimitError, match=r"no \[stage\]"):
        check("mosaic", "ni-one-card")
    with pytest.raises(LimitError, match=r"limits\.focus_um"):
        check("z-stack", rig_with(limits={"focus_um": None}))


@pytest.mark.slow
def test_each_channel_is_solved_with_its_own_p_sat():
    tube = {"polarity": "negative", "range_v": 2.0, "bandwidth_hz": 250e3}
    dyes = [{"sample": "fibres", "p_sat_mw": 12}, {"sample": "fibres", "p_sat_mw": 30}]
    rig = rig_with(detectors=[tube | {"name": n} for n in "ABC"], simulation=STILL | {"dyes": dyes})
    channels = [{"detector": "A"}, {"detector": "B"}, {"detector": "C", "p_sat_mw": 30}]
    plan = quick_plan(64, powers_mw=(6, 14, 24, 35), channels=channels, reconstruct=True, **KNOWN)
    with Microscope(rig) as scope:
        run = scope.acquire(plan, "run", reconstruct=False)
        truths = [bench_of(scope).truth(*grid(64), 0.06, 0, dye=dye) for dye in range(3)]
    csa_scope.reconstruct(run, out="all.tif", evidence=False)
    for channel, (p_sat_mw, truth) in enumerate(zip((20, 12, 30), truths, strict=True), start=1):
        result = csa_scope.reconstruct(run, csa_scope.Imaging(channel=channel), evidence=False)
        assert result.summary()["p_sat_mw"] == pytest.approx(p_sat_mw, rel=0.08)
        raw = min(relative_error(frame, truth) for frame in result.stack.frames)
        assert relative_error(result.image, truth) < 0.7 * raw
        assert np.array_equal(tifffile.imread("all.tif")[channel - 1], result.image)
    with pytest.raises(InputError, match="no detector 'D'"):
        csa_scope.estimate(plan.replace(channels=[{"detector": "D"}]), rig)


@pytest.mark.slow
def test_a_thick_sample_with_rising_power_is_solved_better_as_a_volume():
    rig = rig_with(simulation=STILL | {"thickness_um": 2.5, "attenuation_um": 6})
    plan = quick_plan(
        scan={"size_px": 64, "dwell_us": 10},
        powers_mw=(11, 30),
        sequence={"z_plan": {"range": 3, "step": 0.5}},
        depth={"length_um": 6, "deeper": "higher z"},
        volume=True,
        reconstruct=True,
        **KNOWN,
    )
    with Microscope(rig) as scope:
        with pytest.raises(LimitError, match="in its deepest plane"):
            scope.acquire(plan.replace(powers_mw=(11, 40)), "run")
        run, bench = scope.acquire(plan, "run"), bench_of(scope)
        truth = np.array([bench.truth(*grid(64), 0.06, 0, (z, 0.5)) for z in run.info.planes_um])
        assert bench.dose_mj == pytest.approx(csa_scope.estimate(plan, rig).dose_mj, rel=0.03)
    assert run.entry(13).power_mw / run.entry(1).power_mw == pytest.approx(np.exp(0.5))
    csa_scope.reconstruct(run, out="planes.tif", volume=False, evidence=False)
    whole, by_plane = (
        relative_error(i, truth) for i in (run.result(), tifffile.imread("planes.tif"))
    )
    assert whole < 0.85 * by_plane
    assert "solved as one volume" in Path("run/report.html").read_text(encoding="utf-8")
    assert csa_scope.describe("run/csa.ome.tif")["z_step_nm"] == 500

    stack = np.array([run.stack(plane=plane) for plane in range(7)])
    tifffile.imwrite("mine.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    optics = {"na": 0.8, "wavelength_nm": 1035, "pixel_nm": 60, "level_axis": "C"}
    imaging = csa_scope.Imaging(model="two-photon", alphas=(0.3, 2.25), **optics)
    with pytest.raises(InputError, match=r"‹z_step_nm›.*‹refractive_index›"):
        csa_scope.reconstruct("mine.tif", imaging, volume=True)
    imaging = imaging.replace(z_step_nm=500, refractive_index=1, dark_level=0)
    mine = csa_scope.reconstruct("mine.tif", imaging, volume=True, evidence=False)
    assert relative_error(mine.image, run.result()) < 0.1
    tifffile.imwrite("bead.tif", mine.stack.saturation.psf[:, 16:-16, 16:-16] * 900 + 100)
    from_bead = imaging.replace(na=None, wavelength_nm=None, psf="bead.tif")
    again = csa_scope.reconstruct("mine.tif", from_bead, volume=True, evidence=False)
    assert relative_error(again.image, mine.image) < 0.15


def test_a_long_run_follows_the_drift_of_the_dark_level():
    rig = rig_with(simulation={"pmt_offset_drift_v": 0.05, "brightness_hz": 0})
    with Microscope(rig) as scope:
        run = scope.acquire(
            quick_plan(timepoints=2, interval_s=stacks.POWER_CHECK_INTERVAL_S + 9), "run"
        )
    assert run.frame(2).mean() - run.frame(0).mean() > 0.02
    assert abs(run.stack(1).mean()) < 0.002


@pytest.mark.slow
def test_an_interrupted_run_resumes_where_it_stopped(cli):
    rig = rig_with(simulation=STILL)
    plan = quick_plan(48, sequence=SEQUENCE | {"grid_plan": None}, **KNOWN | {"order": "frames"})
    plan = plan.replace(reconstruct=True)

    with Microscope(rig) as scope:
        whole = watch(bench_of(scope))
        reference = scope.acquire(plan, "reference", reconstruct=False)
    with Microscope(rig) as scope:
        after_blocks(bench_of(scope), 26, scope.cancel)
        with pytest.raises(Cancelled):
            scope.acquire(plan, "run", reconstruct=False)
    before = open_run("run")
    frames = [before.frame(n) for n in range(before.frames_done)]
    assert len(frames) == 7  # in the middle of a stack
    with Path("run/frames.jsonl").open("ab") as journal:
        journal.write(b'{"time_s": 1')  # as a killed program leaves it

    for other, phrase in (
        (rig_with(optics={"na": 0.9}), "differs in its optics"),
        (rig_with(limits={"power_mw": 25}, calibration={"ramp_top_mw": 20}), "limit of 25 mW"),
    ):
        with Microscope(other) as scope, pytest.raises(InputError, match=phrase):
            scope.resume("run")
    with Microscope(rig) as scope:
        scope.move_focus(30)
        seen = watch(bench_of(scope))
        run = scope.resume("run")
        assert bench_of(scope).is_dark
    assert seen == whole[3:]
    assert (run.status, run.frames_done) == ("complete", 16)
    assert all(np.array_equal(run.frame(n), frames[n]) for n in range(6))
    assert np.array_equal(tifffile.imread("run/unfinished-1.ome.tif"), frames[6][0])
    assert (np.diff([entry.time_s for entry in run.entries]) > 0).all()
    assert run.info.resumptions[0].after.startswith("cancelled")
    assert relative_error(run.stack(1, 1, 1)[1], reference.stack(1, 1, 1)[1]) < 0.1
    assert all(run.evidence_path(index).exists() for index in csa_scope.list_stacks(run))
    assert run.result_path(StackIndex(1, 0, 1)).name == "t00001_p000_z001.ome.tif"
    assert cli("acquire", "--rig", "simulated", "--out", "run", "--resume").refused("is complete")


def test_resuming_from_the_command_line_and_the_outputs_of_an_unfinished_z_stack(cli, scope):
    plan = quick_plan(32, timepoints=2, sequence={"z_plan": {"range": 2, "step": 1}}, p_sat_mw=20)
    plan.save("plan.toml")
    scope.acquire(plan, "run")
    lines = Path("run/frames.jsonl").read_bytes().splitlines(keepends=True)
    Path("run/frames.jsonl").write_bytes(b"".join(lines[:9]))
    assert cli("export", "run", "--out", "raw.tif").code == 0
    assert cli("reconstruct", "run", "--out", "csa.tif").code == 0
    with tifffile.TiffFile("raw.tif") as raw, tifffile.TiffFile("csa.tif") as csa:
        assert [series.shape for series in raw.series] == [(3, 2, 32, 32), (2, 32, 32), (32, 32)]
        assert [series.shape for series in csa.series] == [(3, 32, 32), (32, 32)]
    command = ["acquire", "plan.toml", "--rig", "simulated", "--out", "run"]
    assert cli(*command).refused("--resume")
    assert cli(*command, "--resume", "--size", 64).refused("another plan")
    assert cli(*command, "--resume", "--json").json["frames_done"] == 12
