"""How fast samples become stored frames, and whether a long stream holds up.

    python benchmarks/streaming.py throughput
    python benchmarks/streaming.py endurance [MINUTES]

The bench's optics are replaced by a recording, since they are slower than the code under test.
Needs the `bench` extra.
"""

import os
import sys
import tempfile
import threading
import time
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import psutil

import csa_scope
from csa_scope.jobs import in_run
from csa_scope.jobs.worker import Worker
from csa_scope.sequencer.planning.rasters import make_raster
from csa_simulators.bench import Bench
from csa_simulators.emulators.rig import emulate

RATE_HZ = 2e6
SCAN = csa_scope.Scan(size_px=(512, 512), dwell_us=4)
POWERS_MW = (10, 20, 28, 35)


class Replay:
    """Stands in for `Bench.run`. The signal follows the X output, so a lost sample would show."""

    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        self._noise = np.random.default_rng(0).normal(0, 0.002, 1 << 22).astype(np.float32)
        self.samples = 0

    def __call__(self, outputs_v: np.ndarray, rate_hz: float, stop: object = None) -> np.ndarray:
        count = outputs_v.shape[1]
        self._bench.held_v = outputs_v[:, -1].copy()
        self._bench.time_s += count / rate_hz
        start = self.samples % (self._noise.size - count)
        self.samples += count
        signal = (outputs_v[2] * (outputs_v[0] + 0.5)).astype(np.float32)
        return (self._noise[start : start + count] - signal)[None]


def throughput(folder: Path) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    rig = csa_scope.load_rig("simulated")
    rig = rig.replace(daq=rig.daq.replace(sample_rate_hz=RATE_HZ))
    plan = csa_scope.Plan(powers_mw=POWERS_MW, scan=SCAN, timepoints=20, reconstruct=False)
    with csa_scope.Microscope(rig, calibrations=folder / "calibrations") as scope:
        scope.calibrate("power")
        bench = scope._rig.shared["bench"]
        bench.run = replay = Replay(bench)
        start = time.perf_counter()
        run = scope.acquire(plan, folder / "run")
        seconds = time.perf_counter() - start
    print(
        f"{replay.samples / 1e6:.0f} M samples became {run.frames_done} stored frames in "
        f"{seconds:.2f} s on one core: {replay.samples / seconds / 1e6:.1f} MS/s, waveforms and "
        "limit checks included"
    )


def endurance(folder: Path, minutes: float) -> None:
    """The real NI driver on cards that run on the wall clock, and fail if they are kept waiting."""
    rig = csa_scope.load_rig("ni-one-card")
    wiring = rig.daq.options | {"aom": "Dev2/ao0"}  # one 6363 reaches 2 MS/s on two outputs only
    rig = rig.replace(daq=rig.daq.replace(sample_rate_hz=RATE_HZ, options=wiring))
    plan = csa_scope.Plan(powers_mw=POWERS_MW, scan=SCAN, p_sat_mw=20, psf="modelled")
    memory, done = [], threading.Event()

    def watch() -> None:
        me = psutil.Process()
        while not done.wait(2):
            with suppress(psutil.Error):  # a worker has just ended
                workers = [(c.memory_info().rss, c.cpu_times().user) for c in me.children()]
                memory.append((me.memory_info().rss, *np.sum([(0, 0), *workers], axis=0)))

    load = Worker()  # the run's own worker is idle for most of each stack

    def keep_busy() -> None:
        while not done.is_set():
            if (folder / "run/csa/t00000.ome.tif").exists():
                load.submit(
                    in_run.solve_into_run, folder / "run", csa_scope.StackIndex()
                ).exception()
            else:
                done.wait(1)

    with (
        closing(load),
        emulate(rig, realtime=True) as emulated,
        csa_scope.Microscope(emulated.config, calibrations=folder / "calibrations") as scope,
    ):
        scope.calibrate("power")
        emulated.bench.run = replay = Replay(emulated.bench)
        timepoints = int(np.ceil(minutes * 60 / 4 / make_raster(scope._rig, SCAN, None).frame_s))
        threading.Thread(target=watch, daemon=True).start()
        threading.Thread(target=keep_busy, daemon=True).start()
        run = scope.acquire(plan.replace(timepoints=timepoints), folder / "run")
        done.set()
    # One lost sample would move a frame by an eighth of a pixel, and change its mean by that step.
    first = [run.frame(level).mean(dtype=float) for level in range(4)]
    moved = max(abs(run.frame(i).mean(dtype=float) - first[i % 4]) for i in range(run.frames_done))
    step = np.abs(np.diff(run.frame(0).mean(axis=(0, 1), dtype=float)).mean()) / 8
    early, late = (np.max(part, axis=0) for part in np.array_split(memory[len(memory) // 10 :], 2))
    print(
        f"{replay.samples / RATE_HZ / 60:.1f} min of samples at 2 MS/s: {run.frames_done} of "
        f"{run.frames_planned} frames, status {run.status}; frames moved by at most "
        f"{moved / step:.2f} samples\n"
        f"peak memory in each half: {early[0] / 2**20:.0f} and {late[0] / 2**20:.0f} MiB; "
        f"workers {early[1] / 2**20:.0f} and {late[1] / 2**20:.0f} MiB\n"
        f"{len(list((run.path / 'csa').iterdir()))} results; workers used {late[2]:.0f} s of CPU"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["CSA_SCOPE_LOCKS"] = scratch
        if sys.argv[1:] == ["throughput"]:
            throughput(Path(scratch))
        elif sys.argv[1:2] == ["endurance"]:
            endurance(Path(scratch), float(sys.argv[2]) if sys.argv[2:] else 10)
        else:
            sys.exit(__doc__)
