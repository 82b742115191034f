"""That the beam may be on is said first, whatever else goes wrong."""

from contextlib import suppress

import pytest

import csa_scope
from csa_drivers.visa.thorlabs import ThorlabsMeter
from csa_scope import BeamMayBeOn, DeviceError, Microscope, open_run
from csa_simulators.emulators.rig import emulate
from support import MICRO_MANAGER, after_blocks, quick_plan, whole_ni_rig

FIRST = "^THE BEAM MAY BE ON"
Z_STACK = quick_plan(sequence={"z_plan": {"relative": [1, 2]}})


def fail(*arguments):
    raise DeviceError("it is gone")


@pytest.fixture
def stuck():
    """A rig whose Micro-Manager shutter, stage and focus are lost once a scan has begun."""
    with emulate(whole_ni_rig(shutter=MICRO_MANAGER)) as emulated:
        scope = Microscope(emulated.config)
        scope.calibrate("power")
        after_blocks(emulated.bench, 1, lambda: emulated.faults.lost.add("micro-manager"))
        yield scope, emulated
        with suppress(BeamMayBeOn):
            scope.close()


def test_it_outranks_the_focus_that_fails_with_it(stuck):
    scope, emulated = stuck
    with pytest.raises(BeamMayBeOn, match=FIRST):
        scope.acquire(Z_STACK, "run")
    assert emulated.bench.shutter_open
    assert emulated.bench.held_v[2] == 0
    assert scope.beam.shutter == "unknown"
    assert open_run("run").info.message.startswith(BeamMayBeOn.WARNING)


def test_it_is_repeated_until_the_shutter_closes(stuck):
    scope, emulated = stuck
    for operation in (lambda: scope.acquire(Z_STACK, "run"), lambda: scope.move_focus(1)):
        with pytest.raises(BeamMayBeOn, match=FIRST):
            operation()
    emulated.faults.arm(None)
    scope.move_focus(1)
    assert emulated.bench.is_dark


def test_it_outranks_a_listener_that_fails(stuck):
    scope, emulated = stuck

    def listener(event):
        if emulated.faults.lost:
            raise ValueError("a fault in the script")

    scope._operations._listener = listener
    with pytest.raises(BeamMayBeOn, match=FIRST):
        scope.acquire(Z_STACK, "run")


def test_it_outranks_a_device_that_fails_as_it_is_released(stuck, monkeypatch):
    scope, emulated = stuck

    def close_and_fail(meter):
        close(meter)
        fail()

    close = ThorlabsMeter.close
    monkeypatch.setattr(ThorlabsMeter, "close", close_and_fail)
    emulated.faults.lost.add("micro-manager")
    with pytest.raises(BeamMayBeOn, match=f"(?s){FIRST}.*it is gone"):
        scope.close()


def test_the_doctor_and_the_command_line_say_it_first(cli, monkeypatch):
    with emulate(whole_ni_rig(shutter=MICRO_MANAGER)) as emulated:
        monkeypatch.setattr("csa_drivers.micro_manager.MicroManagerShutter.set_open", fail)
        emulated.meter.console.range_nm = (200, 800)
        assert csa_scope.doctor(emulated.config)[0].text.startswith(BeamMayBeOn.WARNING)
        monkeypatch.setattr("csa_scope.hardware.registry.read_rig_file", lambda _: emulated.config)
        outcome = cli("calibrate", "dark", "--rig", "simulated")
    assert outcome.err.startswith(f"Error: {BeamMayBeOn.WARNING}")
