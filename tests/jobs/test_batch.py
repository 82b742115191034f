import json
import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile

import csa_scope
from csa_scope import InputError, WorkerError
from support import (
    IMAGING,
    LEVELS,
    OPTICS,
    posix_only,
    quick_plan,
    saturated_stack,
    wait_for,
)


@pytest.fixture
def series():
    """Eight time points in one file."""
    frames = np.array([saturated_stack(48, seed=seed)[0] for seed in range(8)])
    tifffile.imwrite("series.tif", frames, imagej=True, metadata={"axes": "TZYX"})
    return frames


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in Path(folder).rglob("*.*")}


def test_a_batch_goes_past_bad_inputs_and_skips_what_is_finished(cli):
    for number, name in enumerate(("a/stack.tif", "b/stack.tif", "nan.tif")):
        Path(name).parent.mkdir(exist_ok=True)
        frames = saturated_stack(64, seed=number)[0]
        frames[0, 0, 0] = np.nan if name == "nan.tif" else 0
        tifffile.imwrite(name, frames, photometric="minisblack")
    Path("cut.tif").write_bytes(Path("a/stack.tif").read_bytes()[:900])
    inputs = ["cut.tif", "a/stack.tif", "nan.tif", "b/stack.tif", "absent.tif"]
    first = cli("batch", *inputs, "--out", "out", *OPTICS, *LEVELS, "--json")
    found = json.loads(first.out)
    assert first.code == 1
    assert [Path(path).name for path in found["done"]] == [
        "a_stack_csa.ome.tif",
        "b_stack_csa.ome.tif",
    ]
    assert sorted(found["failed"]) == ["absent.tif", "cut.tif", "nan.tif"]
    assert "NaN" in first.err
    alone = csa_scope.reconstruct("b/stack.tif", IMAGING)
    assert np.allclose(tifffile.imread("out/b_stack_csa.ome.tif"), alone.image, rtol=1e-3, atol=0.1)
    record = json.loads(Path("out/b_stack_csa.json").read_text())
    assert record["resolution_nm"] == pytest.approx(alone.resolution_nm, rel=1e-3)

    before, good = stamps("out"), ["a/stack.tif", "b/stack.tif"]
    assert len(csa_scope.batch(good, IMAGING, out="out").skipped) == 2
    changed = csa_scope.batch(good, IMAGING.replace(na=0.75), out="out")
    assert all("other data or settings" in why for why in changed.failed.values())
    assert (len(changed.failed), stamps("out")) == (2, before)


def test_a_batch_gives_a_run_the_results_that_it_lacks(scope):
    plan = quick_plan(timepoints=3, p_sat_mw=20, psf="modelled", reconstruct=True)
    run = scope.acquire(plan, "run", reconstruct=False)
    with pytest.raises(InputError, match="csa-scope batch"):
        run.result()
    csa_scope.keep_result(run, csa_scope.reconstruct(run, timepoint=1), report=True)
    outcome = csa_scope.batch(["run"], workers=1)
    assert ([p.name for p in outcome.skipped], len(outcome.done)) == (["t00001.ome.tif"], 2)
    assert run.result(2).shape == (32, 32)
    with pytest.raises(InputError, match="Give ‹out›"):
        csa_scope.batch(["run"], method=csa_scope.Method(strength=2))


@pytest.mark.slow
def test_a_series_in_parallel_is_the_same_and_a_bad_stack_is_nan(series):
    imaging = IMAGING.replace(level_axis="Z")
    csa_scope.reconstruct("series.tif", imaging, out="one.tif", workers=1)
    series[5] = 0
    tifffile.imwrite("series.tif", series, imagej=True, metadata={"axes": "TZYX"})
    with pytest.raises(WorkerError, match=r"1 of 8 stacks failed.*t00005"):
        csa_scope.reconstruct("series.tif", imaging, out="two.tif", workers=2)
    one, two = tifffile.imread("one.tif"), tifffile.imread("two.tif")
    assert np.isnan(two[5]).all()
    assert np.allclose(np.delete(one, 5, 0), np.delete(two, 5, 0), rtol=1e-3, atol=0.1)


@posix_only
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.slow
def test_a_dask_batch_gives_the_local_results_when_a_worker_is_killed(series):
    from distributed import Client, LocalCluster

    imaging, killed = IMAGING.replace(level_axis="Z"), []
    csa_scope.reconstruct("series.tif", imaging, out="local.tif", workers=1)
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster:
        with Client(cluster) as client:
            pids = client.run(os.getpid)

        def kill_a_busy_worker(done, total):
            if done >= 0.3 and not killed:
                killed.append(
                    wait_for(
                        lambda: [
                            a for a, w in list(cluster.scheduler.workers.items()) if w.processing
                        ]
                    )[0]
                )
                os.kill(pids[killed[0]], signal.SIGKILL)

        address = cluster.scheduler_address
        outcome = csa_scope.batch(
            ["series.tif"], imaging, out="out", scheduler=address, progress=kill_a_busy_worker
        )
        assert killed[0] not in cluster.scheduler.workers
        csa_scope.reconstruct("series.tif", imaging, out="dask.tif", scheduler=address)
    assert (len(outcome.done), outcome.failed) == (8, {})
    for found in ([tifffile.imread(path) for path in outcome.done], tifffile.imread("dask.tif")):
        assert np.allclose(found, tifffile.imread("local.tif"), rtol=1e-3, atol=0.1)


def test_a_missing_scheduler_or_a_missing_dask_is_named(series, cli, monkeypatch):
    command = ["batch", "series.tif", "--out", "out", *OPTICS, *LEVELS, "--level-axis", "Z"]
    assert cli(*command, "--scheduler", "x", "--workers", 2).refused("not both")
    assert cli(*command, "--scheduler", "nonsense://").refused("no Dask scheduler")
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert cli(*command, "--scheduler", "nonsense://").refused("[dask]")
