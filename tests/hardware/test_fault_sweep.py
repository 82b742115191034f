"""A fault at each call into NI-DAQmx, the meter and Micro-Manager, through a whole experiment.

`pytest -m sweep` tries every call, and prints the count. The ordinary tests try a sample.
"""

import itertools
import os
import shutil
from pathlib import Path

import pytest

from csa_scope import BeamMayBeOn, DeviceError, Microscope, Scan, StorageError, open_run
from csa_scope.hardware import laser
from csa_scope.hardware.rig import parked_light
from csa_scope.scan.pixels import FrameBuilder
from csa_scope.storage import files
from csa_scope.storage.run import writer as run_writer
from csa_simulators.emulators.faults import Faults
from csa_simulators.emulators.ni_driver import Driver
from csa_simulators.emulators.rig import emulate
from support import MICRO_MANAGER, WHEEL, hand_meter, open_ni_rig, quick_plan, whole_ni_rig

STEPS = ["open and close", "power", "dark", "phase", "psf", "linearity", "saturation", "acquire"]
STEPS += ["series", "live"]
PLAN = quick_plan(128, powers_mw=None, alphas=[0.5, 3], timepoints=2)
SERIES = quick_plan(
    16,
    powers_mw=[20],
    sequence={"stage_positions": [(5, 0), (0, 5)], "z_plan": {"relative": [0, 1]}},
)


GAIN = {"outputs": {"PMT": "Dev1/ao3"}}
SIGNALS = {"trigger": "/Dev1/PFI0", "frame_clock": "Dev1/port0/line1"}
STRIDES = {"tracking": 7, "autofocus": 7, "survey": 53, "align": 11, "typed": 31, "null": 53}
STRIDES["steps"] = 7
"""These repeat the same calls many times, so the sweep takes only every so many of them."""
MODES = ["once", "lost", "twice", "two lost"]
"""The second fault comes 1 to 13 calls after the first, so within the clean-up that it causes."""
OPEN = ["align", "typed", "null", "steps"]
"""On a rig with a Pockels cell, a photodiode, a piezo, a laser and a filter wheel."""
CASES = [
    *itertools.product(STEPS, MODES[:2], ["ni"]),
    *itertools.product(["open and close", "live"], MODES[2:], ["ni"]),
    *itertools.product(["open and close", "live"], MODES, ["micro-manager"]),
    *itertools.product(["autofocus", "snap", "tracking", "survey"], MODES[:2], ["ni"]),
    *itertools.product(OPEN, MODES[:2], ["ni"]),
    ("align", "twice", "ni"),
    ("series", "twice", "ni"),
    ("series", "lost", "micro-manager"),
    ("series", "two lost", "micro-manager"),
]


def script(scope):
    yield quick_plan(16, sequence={"z_plan": {"relative": [1]}})
    scope.devices["wheel"].set(State=1)
    x_um, y_um, _ = scope.position_um()
    there = {
        "centre_um": (x_um + 1, y_um),
        "wavelength_nm": 920,
        "devices": {"wheel": {"State": 2}},
    }
    yield quick_plan(16, **there)


def sweep(step, mode, shutter, stride, monkeypatch):
    """Returns how many cases were tried, and how many of them warned of the beam."""
    scanned, add, warnings = [], FrameBuilder.add, 0

    def count_frames(*arguments):
        scanned.extend(frames := add(*arguments))
        return frames

    monkeypatch.setattr(FrameBuilder, "add", count_frames)
    rig = whole_ni_rig(
        daq={"sample_rate_hz": 100e3},
        simulation={"bleaching_per_s": 0, "beads_z_um": 0, "dye_sheet_z_um": 0},
        gain={"driver": "ni", "volts": {"PMT": 0.7}, "settle_s": 0, "options": GAIN},
        limits={"pmt_gain_v": 0.9},
        shutter={} if shutter == "ni" else MICRO_MANAGER,
    )
    if step in OPEN:
        monkeypatch.setattr(laser, "_POLL_S", 0.01)
        parts = open_ni_rig(devices={"wheel": WHEEL})
        taken = ("aom", "meter", "focus", "laser", "devices")
        rig = rig.replace(
            **{key: getattr(parts, key) for key in taken}
            | ({"meter": None} if step == "typed" else {}),
            limits=parts.limits,
            gain=None,
            simulation=rig.simulation | parts.simulation | {"laser_tuning_s": 0.01},
        )
    rig = rig.replace(calibration=rig.calibration.replace(autofocus=False))  # a step of its own
    if step == "snap":
        rig = rig.replace(daq=rig.daq.replace(options=rig.daq.options | SIGNALS))
        monkeypatch.setattr(Driver, "get_chan_attribute_uint32", lambda *_: 1)  # a trigger comes
    with emulate(rig) as emulated:
        bench, faults = emulated.bench, emulated.faults
        scope = Microscope(emulated.config)
        typed = {"meter_in_place": True, "ask": hand_meter(bench)} if step == "typed" else {}
        scope.calibrate("saturation" if step in ("saturation", "acquire") else "power", **typed)
        if step == "steps":
            scope.set_wavelength(920)
            scope.calibrate("power")
            scope.set_wavelength(1035)
        scope.calibrate("dark")

        def perform():
            nonlocal scope
            if step == "acquire":
                scope.acquire(PLAN, "run")
            elif step == "series":
                scope.acquire(SERIES, "run")
            elif step == "tracking":
                scope.acquire(quick_plan(16, tracking={"focus": False}, timepoints=2), "tracked")
            elif step == "snap":
                scope.snap(Scan(size_px=16), average=2)
                scope.acquire(
                    quick_plan(16, powers_mw=[20], gain_v=0.65, trigger="each"), "tracked"
                )
            elif step in ("autofocus", "survey"):
                getattr(scope, step)()
            elif step == "live":
                scope.live(Scan(size_px=32), seconds=0.2)
                scope.park(1, 1, 0.01)
            elif step == "align":
                scope.align([0.1, 0.3], no_sample=True)
                scope.align([0.2], Scan(size_px=16), no_sample=True)
            elif step in ("typed", "null"):
                scope.calibrate("power", **typed)
            elif step == "steps":
                scope.acquire(script(scope), "run")
            elif step == "open and close":
                scope.close()
                scope = Microscope(emulated.config)
            else:
                scope.calibrate(step)

        for count in itertools.count():
            scanned.clear()
            for name in ("run", "tracked"):
                shutil.rmtree(name, ignore_errors=True)
            scope._rig.exposure = parked_light(rig)  # each case has a fresh sample
            gap = 1 + count % 13 if mode.startswith("tw") else 0
            faults.arm(count * stride + stride // 2, mode.endswith("lost"), gap)
            said = ""
            try:
                perform()
            except DeviceError as error:
                said = str(error)
            where, lost = f"call {count}, {faults.fired}: {said}", set(faults.lost)
            warnings += (has_warned := said.startswith(BeamMayBeOn.WARNING))
            assert has_warned or BeamMayBeOn.WARNING not in said, where
            assert has_warned or not bench.shutter_open, where
            if shutter == "ni" and has_warned:
                emulated.cards.advance(1.01)
            if shutter == "ni" or (mode == "once" and "load" not in str(faults.fired)):
                assert not bench.shutter_open, where
            if "ni" not in lost and mode != "twice":
                assert bench.held_v == pytest.approx([0, 0, 0], abs=2e-4), where
            if Path("run").exists():
                run = open_run("run")
                saved = [own.frame(i) for own in run.steps for i in range(own.frames_done)]
                assert len(saved) == len(scanned), where
                assert all((a == b.values).all() for a, b in zip(saved, scanned, strict=True)), (
                    where
                )
                assert run.status in ("failed", "complete"), where
                assert run.status == "failed" or run.frames_done == 4, where
            if not faults.fired:
                break
            faults.arm(None)
            if step == "open and close":
                scope.close()
                scope = Microscope(emulated.config)
            scope.set_wavelength(1035) if step == "steps" else scope.set_gain(rig.gain and 0.7)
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
    return count, warnings


@pytest.mark.parametrize(
    ("step", "mode", "shutter"), [case for case in CASES[::3] if case[0] not in STRIDES]
)
def test_a_sample_of_faults(step, mode, shutter, monkeypatch):
    assert sweep(step, mode, shutter, 67, monkeypatch)[0] > 0


@pytest.mark.sweep
@pytest.mark.parametrize(("step", "mode", "shutter"), CASES)
def test_a_fault_at_every_call(step, mode, shutter, monkeypatch):
    """To save time, a long step's graver faults come at every third call, unless FULL_SWEEP=1."""
    is_whole = mode == "once" or step in ("open and close", "live") or os.getenv("FULL_SWEEP")
    count, warnings = sweep(
        step, mode, shutter, STRIDES.get(step, 1 if is_whole else 3), monkeypatch
    )
    print(f"{step}, {mode}, {shutter} shutter: {count} cases, {warnings} warned of the beam")
    assert count > 10


@pytest.mark.parametrize("for_good", [False, True], ids=["once", "for good"])
@pytest.mark.parametrize("stride", [5, pytest.param(1, marks=pytest.mark.sweep)])
def test_a_refusal_of_each_rename(ni_scope, emulated, for_good, stride, monkeypatch):
    faults, replace, callers = Faults(), os.replace, set()

    def refusing(source, target):
        callers.add("zarr" if ".zarr" in str(target) else "ours")
        if faults.strikes("disk", str(target)):
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    ni_scope.calibrate("power")
    monkeypatch.setattr(os, "replace", refusing)
    for module in (files, run_writer):
        monkeypatch.setattr(module, "RETRY_PAUSES_S", (0, 0))
    for count in itertools.count():
        faults.arm(count * stride, for_good)
        path, said = Path(f"run{count}"), ""
        try:
            ni_scope.acquire(quick_plan(16, timepoints=2), path)
        except StorageError as error:
            said = str(error)
        assert ("Access is denied" in said) == bool(for_good and faults.fired), faults.fired
        assert emulated.bench.is_dark
        if (path / "run.json").exists():
            run = open_run(path)
            assert (run.status == "complete") == (not said)
            assert said or run.frames_done == 4
            assert all(run.frame(i).max() > 0 for i in range(run.frames_done))
        if not faults.fired:
            break
    print(f"renames, {'for good' if for_good else 'once'}: {count} cases")
    assert callers == {"ours", "zarr"}
