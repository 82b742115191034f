import errno
import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

import csa_scope
from csa_scope import InputError, StorageError, open_run
from csa_scope.storage.run.writer import RunWriter
from support import bench_of, posix_only, quick_plan, rig_with, start_cli, wait_for


def frames_in(path):
    return open_run(path).frames_done if (Path(path) / "run.json").exists() else 0


def test_raw_volts_are_stored_as_ome_zarr_unscaled(scope):
    run = scope.acquire(quick_plan((16, 24), timepoints=3), "run")
    group = zarr.open_group("run/raw.ome.zarr", mode="r")
    (image,) = group.attrs["ome"]["multiscales"]
    assert image["datasets"][0]["coordinateTransformations"][0]["scale"][-2:] == [0.06, 0.06]
    assert group["0"].shape == (3, 2, 1, 16, 24)
    assert np.array_equal(group["0"][2, 1], run.frame(5))
    assert run.frame(5).mean() < 0.012  # a negative-going PMT, with its offset
    assert run.stack(2)[1] == pytest.approx(0.012 - run.frame(5)[0], abs=3e-4)


def test_export_keeps_values_pixel_size_and_users_text():
    name = 'green <&"> µ'
    detectors = [{"polarity": "negative", "range_v": 2, "bandwidth_hz": 250e3}] * 2
    detectors[1] = detectors[1] | {"name": name, "polarity": "positive"}
    with csa_scope.Microscope(rig_with(detectors=detectors)) as scope:
        run = scope.acquire(quick_plan(16, timepoints=2), "run")
    csa_scope.export(run, "raw.ome.tif")
    with tifffile.TiffFile("raw.ome.tif") as tiff:
        expected = np.array([run.frame(index) for index in range(4)]).reshape(2, 4, 16, 16)
        assert np.array_equal(tiff.asarray(), expected)
        pixels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
    assert pixels["PhysicalSizeX"] == 0.06
    assert pixels["Channel"][1]["Name"].endswith(name)


def test_a_torn_journal_line_and_an_unfinished_stack(scope):
    scope.acquire(quick_plan(16, timepoints=2), "run")
    journal = Path("run/frames.jsonl")
    journal.write_bytes(journal.read_bytes()[:-9])
    run = open_run("run")
    assert (run.status, run.frames_done) == ("interrupted", 3)
    csa_scope.export(run, "raw.ome.tif")
    with tifffile.TiffFile("raw.ome.tif") as tiff:
        assert np.array_equal(tiff.series[1].asarray(), run.frame(2)[0])
    with pytest.raises(InputError, match="no complete stack at time point 1"):
        run.stack(1)


def test_a_lost_chunk_is_not_read_as_data(scope):
    scope.acquire(quick_plan(16), "run")
    shutil.rmtree("run/raw.ome.zarr/0/c/0/1")
    with pytest.raises(InputError, match="Frame 1 is missing"):
        open_run("run").stack()


def test_a_newer_format_is_refused(scope):
    scope.acquire(quick_plan(8), "run")
    path = Path("run/run.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(InputError, match="Upgrade csa-scope"):
        open_run("run")


@posix_only
@pytest.mark.parametrize(
    ("number", "status"),
    [("SIGKILL", "interrupted"), ("SIGTERM", "cancelled"), ("SIGINT", "cancelled")],
)
@pytest.mark.slow
def test_a_killed_acquisition_keeps_its_frames(cli, number, status):
    Path("plan.toml").write_text('powers_mw = [10, 20, 30]\np_sat_mw = 20\npsf = "modelled"')
    arguments = ["plan.toml", "--rig", "simulated", "--out", "run", "--size", 48]

    def heed_ctrl_c():  # a shell starts background jobs, such as these tests, with it ignored
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with start_cli("acquire", *arguments, "--timepoints", 500, preexec_fn=heed_ctrl_c) as process:
        try:
            wait_for(lambda: frames_in("run") >= 7)
            growing = cli("info", "run", "--json").json
        finally:
            process.send_signal(getattr(signal, number))
        # This returns only once the worker, which shares standard error, has gone too.
        _, errors = process.communicate(timeout=60)
    assert "Traceback" not in errors
    assert process.returncode != 0
    assert (growing["status"], growing["frames_planned"]) == ("running", 1500)
    after = cli("info", "run", "--json").json
    assert after["status"] == status
    assert growing["frames_done"] <= after["frames_done"] < 1500
    assert cli("export", "run", "--out", "raw.ome.tif").code == 0
    with tifffile.TiffFile("raw.ome.tif") as tiff:
        planes = np.array([page.asarray() for page in tiff.pages])
    assert len(planes) == after["frames_done"]
    assert (planes.std(axis=(1, 2)) > 0).all()


def test_a_full_disk_stops_the_run_dark_with_earlier_frames_whole(scope, monkeypatch):
    real_open = Path.open

    def filling(path, mode="r", *args, **kwargs):
        if "w" in mode and path.parts[-5:-3] == ("2", "1"):  # the sixth frame's chunk
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real_open(path, mode, *args, **kwargs)

    monkeypatch.setattr(Path, "open", filling)
    with pytest.raises(StorageError, match="No space left"):
        scope.acquire(quick_plan(timepoints=500), "run")
    run = open_run("run")
    assert bench_of(scope).is_dark
    assert (run.status, run.frames_done) == ("failed", 5)
    assert "No space left" in run.info.message
    assert all(run.frame(index).std() > 0 for index in range(5))


@posix_only  # Windows renames no folder that is being recorded into
@pytest.mark.parametrize("saved", [3, 8])
def test_a_run_that_is_renamed_meanwhile_fails_and_keeps_its_frames(scope, monkeypatch, saved):
    append = RunWriter.append

    def renaming(writer, *frame):
        append(writer, *frame)
        if writer.frames == saved and writer.path.name == "run":
            Path("run").rename("moved")

    monkeypatch.setattr(RunWriter, "append", renaming)
    with pytest.raises(StorageError, match="moved or deleted"):
        scope.acquire(quick_plan(16, timepoints=4), "run")
    assert bench_of(scope).is_dark
    assert not Path("run").exists()
    assert csa_scope.describe("moved")["frames_done"] == saved
    assert scope.resume("moved").status == "complete"
