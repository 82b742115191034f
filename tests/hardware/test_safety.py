import signal
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

import csa_scope
from csa_scope import Cancelled, DeviceError, LimitError, Microscope, Scan, open_run
from csa_scope.hardware.rig import parked_light
from csa_scope.scan.pixels import FrameBuilder
from csa_scope.sequencer.planning import rasters
from csa_scope.sequencer.scanning import measure
from csa_simulators.emulators.rig import emulate
from support import MICRO_MANAGER, after_blocks, ni_rig, posix_only, quick_plan, record_outputs

scans = st.builds(
    Scan,
    size_px=st.tuples(st.integers(1, 60), st.integers(1, 300)),
    pixel_nm=st.floats(5, 1000),
    dwell_us=st.floats(2, 20),
    offset_um=st.tuples(st.floats(-180, 180), st.floats(-180, 180)),
    rotation_deg=st.floats(-180, 180),
    two_way=st.booleans(),
)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=60)
@given(scan=scans, abort_after=st.integers(1, 8))
def test_every_output_sample_is_within_the_limits_through_joins_abort_and_park(
    ni_scope, emulated, scan, abort_after
):
    rig, bench = ni_scope._rig, emulated.bench
    try:
        raster = rasters.make_raster(rig, scan, None)
    except LimitError:
        assume(False)
    rig.exposure = parked_light(rig.config)  # each example is a fresh sample
    rig.stop.clear()
    rig.guard.power.forget(60)
    rig.guard.power.confirm(0.5)  # now, so that only the scan and its way home are recorded
    played, is_parking = [], []

    def wires_only(outputs_v, rate_hz, stop=None):
        played.append((outputs_v.copy(), rate_hz, not is_parking))
        bench.held_v = outputs_v[:, -1].copy()
        bench.time_s += outputs_v.shape[1] / rate_hz
        if len(played) == abort_after:
            rig.stop.set()
        return np.zeros((1, outputs_v.shape[1]), np.float32)

    def park():
        is_parking.append(True)
        type(rig.galvos).park(rig.galvos)

    bench.run, rig.galvos.park = wires_only, park
    with suppress(Cancelled):
        measure.scan_frames(rig, raster, [0.2, 0.5, 0.3] * 3, lambda *_: None, lambda _: None)
    scanning = np.hstack([np.zeros((3, 2))] + [volts for volts, _, is_scan in played if is_scan])
    stretches = [(scanning, raster.rate_hz)]
    if parking := [volts for volts, _, is_scan in played if not is_scan]:
        stretches.append((np.pad(np.hstack(parking), ((0, 0), (2, 2)), "edge"), played[-1][1]))
        assert not stretches[1][0][2].any()
        # The way home starts where the scan froze, to within one step of the card's converter.
        assert stretches[1][0][:2, 0] == pytest.approx(scanning[:2, -1], abs=3.2e-4)
    for volts, rate_hz in stretches:
        assert 0 <= volts[2].min() <= volts[2].max() <= 1
        assert np.abs(volts[:2]).max() <= 5
        assert np.abs(np.diff(volts[:2])).max() * rate_hz <= 3000
        assert np.abs(np.diff(volts[:2], 2)).max() * rate_hz**2 <= 2e7
    # A freeze is a step in speed, which the servo spreads over its lag.
    assert np.abs(np.diff(scanning[:2, -2:])).max() * raster.rate_hz / 150e-6 <= 2e7
    assert bench.held_v.tolist() == [0, 0, 0]


def test_a_hung_program_is_stopped_by_the_card(ni_scope, emulated, monkeypatch):
    add, seen = FrameBuilder.add, []

    def hang(*arguments):
        if not seen:
            emulated.cards.advance(1.05)
            seen.append((emulated.bench.shutter_open, emulated.bench.dose_mj))
            emulated.cards.advance(5)
            seen.append((emulated.bench.shutter_open, emulated.bench.dose_mj))
        return add(*arguments)

    monkeypatch.setattr(FrameBuilder, "add", hang)
    with pytest.raises(DeviceError, match=r"watchdog closed|ran out of output"):
        ni_scope.acquire(quick_plan(256), "run")
    assert seen[0] == seen[1] == (False, seen[0][1])
    assert emulated.bench.is_dark
    assert ni_scope.acquire(quick_plan(), "again").stack().max() > 0.05


def test_a_long_line_keeps_the_watchdog_fed():
    rig = ni_rig(daq={"sample_rate_hz": 20e3})
    plan = quick_plan(scan={"size_px": (1, 1500), "dwell_us": 1000}, powers_mw=[5])
    with emulate(rig) as emulated, Microscope(emulated.config) as scope:
        assert scope.acquire(plan, "run").stack()[0, 0, -300:].max() > 0.01


def test_after_a_crash_the_watchdog_closes_and_the_next_program_recovers(emulated):
    bench, cards = emulated.bench, emulated.cards
    with Microscope(emulated.config) as scope:
        scope._rig.guard._shutter.set_open(True)
        x_v = np.linspace(0, 4, 5000)
        bench.run(np.array([x_v, -x_v, 0 * x_v + 0.4]), 500e3)
        cards.program_dies()
        emulated.faults.lost.add("ni")  # nothing that this program does arrives any more
        cards.advance(1.01)
        assert not bench.shutter_open
        assert bench.held_v.tolist() == [4, -4, 0.4]
        with pytest.raises(DeviceError):
            scope.close()
    emulated.faults.arm(None)
    played = record_outputs(bench)
    with Microscope(emulated.config) as scope:
        assert bench.held_v.tolist() == [0, 0, 0]
        assert np.abs(np.diff(np.hstack([[[4], [-4], [0]], *played]))).max() * 500e3 < 1000
        assert scope.acquire(quick_plan(), "run").stack().max() > 0.05
    assert not bench.galvos_tripped


@posix_only
@pytest.mark.parametrize(
    ("name", "raised"), [("SIGINT", KeyboardInterrupt), ("SIGTERM", SystemExit)]
)
def test_a_signal_takes_effect_only_once_the_beam_is_dark(ni_scope, emulated, name, raised):
    number = getattr(signal, name)
    default = signal.default_int_handler if name == "SIGINT" else signal.SIG_DFL
    previous = signal.signal(number, default)
    try:
        after_blocks(emulated.bench, 3, lambda: signal.raise_signal(number))
        with pytest.raises(raised):
            ni_scope.acquire(quick_plan(128, timepoints=500), "run")
        assert signal.getsignal(number) == default
    finally:
        signal.signal(number, previous)
    assert emulated.bench.is_dark
    assert emulated.bench.held_v.tolist() == [0, 0, 0]
    assert open_run("run").status == "cancelled"


def test_a_second_program_cannot_take_the_rig(ni_scope, emulated):
    code = "import csa_scope; csa_scope.Microscope('ni-one-card')"  # another file, the same card
    said = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "NI card dev1 is in use by another program" in said
    calls = emulated.faults.calls
    with pytest.raises(DeviceError, match="in use by another program"):
        Microscope(emulated.config)
    assert emulated.faults.calls == calls
    ni_scope.close()
    Microscope(emulated.config).close()


def test_doctor_lists_every_problem_and_lets_no_light_through():
    with emulate(ni_rig(shutter=MICRO_MANAGER, stage=MICRO_MANAGER)) as emulated:
        emulated.meter.console.range_nm = (200, 800)
        emulated.bench.stray_light_hz = 1e9
        stage = emulated.config.stage.replace(options={"config": "absent.cfg"})
        findings = csa_scope.doctor(emulated.config.replace(stage=stage))
    by_level = {f.subject: f.level for f in findings}
    assert [s for s in by_level if by_level[s] == "problem"] == ["meter", "stage", "dark recording"]
    assert by_level["shutter"] == "warning"
    assert emulated.bench.dose_mj < 1e-3


def test_doctor_on_the_command_line(cli):
    assert cli("doctor", "--rig", "simulated", "--json").json["ok"]
    outcome = cli("doctor", "--rig", "absent.toml")
    assert outcome.code == 1
    assert "no rig file" in outcome.out


def test_a_real_laser_never_gets_a_simulated_shutter(emulated):
    rig = emulated.config.replace(shutter={"driver": "simulated"})
    with pytest.raises(csa_scope.InputError, match="simulated shutter"):
        Microscope(rig)
