"""A fault at each call into NI-DAQmx, the meter and Micro-Manager, through a whole experiment.

`pytest -m sweep` tries every call, and prints the count. The ordinary tests try a sample.
"""

import itertools
import shutil
from contextlib import suppress
from pathlib import Path

import pytest

from csa_scope import DeviceError, Microscope, Scan, open_run
from csa_scope.scan.pixels import FrameBuilder
from csa_simulators.emulators.rig import emulate
from support import quick_plan, whole_ni_rig

STEPS = ["open and close", "power", "dark", "phase", "psf", "linearity", "saturation", "acquire"]
STEPS += ["series", "live"]
PLAN = quick_plan(128, powers_mw=None, alphas=[0.5, 3], timepoints=2)
SERIES = quick_plan(
    16,
    powers_mw=[20],
    sequence={"stage_positions": [(5, 0), (0, 5)], "z_plan": {"relative": [0, 1]}},
)


def sweep(step, for_good, stride, monkeypatch):
    """Returns how many faults were injected."""
    scanned, add = [], FrameBuilder.add

    def count_frames(*arguments):
        scanned.extend(frames := add(*arguments))
        return frames

    monkeypatch.setattr(FrameBuilder, "add", count_frames)
    rig = whole_ni_rig(daq={"sample_rate_hz": 100e3}, simulation={"bleaching_per_s": 0})
    with emulate(rig) as emulated:
        bench, faults = emulated.bench, emulated.faults
        scope = Microscope(emulated.config)
        scope.calibrate("saturation" if step in ("saturation", "acquire") else "power")
        scope.calibrate("dark")

        def perform():
            nonlocal scope
            if step == "acquire":
                scope.acquire(PLAN, "run")
            elif step == "series":
                scope.acquire(SERIES, "run")
            elif step == "live":
                scope.live(Scan(size_px=32), seconds=0.2)
                scope.park(1, 1, 0.01)
            elif step == "open and close":
                scope.close()
                scope = Microscope(emulated.config)
            else:
                scope.calibrate(step)

        for count in itertools.count():
            scanned.clear()
            shutil.rmtree("run", ignore_errors=True)
            faults.arm(count * stride + stride // 2, for_good)
            with suppress(DeviceError):
                perform()
            where, lost = f"call {count}, {faults.fired}", set(faults.lost)
            if "ni" in lost:
                emulated.cards.advance(1.01)
                assert not bench.shutter_open, where
            else:
                assert bench.is_dark, where
                assert bench.held_v == pytest.approx([0, 0, 0], abs=2e-4), where
            if Path("run").exists():
                run = open_run("run")
                assert run.frames_done == len(scanned), where
                assert all((run.frame(i) == f.values).all() for i, f in enumerate(scanned)), where
                assert run.status in ("failed", "complete"), where
                assert run.status == "failed" or run.frames_done == 4, where
            if not faults.fired:
                break
            faults.arm(None)
            if step == "open and close":
                scope.close()
                scope = Microscope(emulated.config)
            scope.move_stage(0, 0)
            scope.move_focus(0)
            again = scope.acquire(quick_plan(16, powers_mw=[20]), "again")
            assert again.stack().max() > 0.01, where
            assert bench.is_dark, where
            assert not bench.galvos_tripped, where
            shutil.rmtree("again")
            for stale in sorted(Path("home").rglob("dark-*"))[:-1]:
                stale.unlink()
        faults.arm(None)
        scope.close()
    return count


@pytest.mark.parametrize(("step", "for_good"), list(zip(STEPS, itertools.cycle([False, True]))))
def test_a_sample_of_faults(step, for_good, monkeypatch):
    assert sweep(step, for_good, 67, monkeypatch) > 0


@pytest.mark.sweep
@pytest.mark.parametrize("for_good", [False, True], ids=["once", "lost"])
@pytest.mark.parametrize("step", STEPS)
def test_a_fault_at_every_call(step, for_good, monkeypatch):
    count = sweep(step, for_good, 1, monkeypatch)
    print(f"{step}, {'lost' if for_good else 'once'}: {count} faults, each ended dark")
    assert count > 20
