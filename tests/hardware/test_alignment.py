"""Holding the beam on with no sample: alignment, typed readings, and a Pockels cell's null."""

import io
import threading
import time

import numpy as np
import pytest

from csa_scope import (
    CalibrationError,
    Cancelled,
    DeviceError,
    InputError,
    LimitError,
    Microscope,
    Notice,
    Scan,
)
from csa_scope.scan.motion import Piece
from support import STEADY, bench_of, hand_meter, quick_plan, record_outputs, rig_with, wait_for

NO_DYE = STEADY | {"brightness_hz": 0}


def empty(base="simulated", **tables):
    return Microscope(rig_with(base, simulation=NO_DYE | tables.pop("simulation", {}), **tables))


@pytest.mark.parametrize("scan", [None, Scan(size_px=16), Scan(size_px=4, pixel_nm=50)])
def test_each_drive_is_held_until_the_next_comes(scan):
    with empty(limits={"field_dose_mj": 0.01}) as scope:
        bench, seen = bench_of(scope), []

        def drives():
            for drive_v in (0.1, 0.3):
                yield drive_v
                began_s = bench.time_s
                wait_for(lambda: bench.time_s > began_s + 0.3)  # noqa: B023 - past limits.parked_s
                seen.append((bench.shutter_open, bench.held_v[2], scope.beam))

        scope.align(drives(), scan, no_sample=True)
        assert [(is_open, v, beam.drive_v) for is_open, v, beam in seen] == [
            (True, 0.1, 0.1),
            (True, 0.3, 0.3),
        ]
        assert seen[1][2].measured_mw > 5 * seen[0][2].measured_mw > 0
        assert bench.is_dark
        assert (scope.picture() is None) == (scan is None)
        with pytest.raises(LimitError, match="field_dose_mj"):  # the sample's limits are back
            scope.snap(Scan(size_px=32), 50)


@pytest.mark.parametrize(
    ("arguments", "error", "phrase"),
    [
        ({"drive_v": 0.1, "no_sample": False}, InputError, "no_sample"),
        ({"drive_v": 1.01}, LimitError, "limits.aom_v"),
        ({"drive_v": -0.01}, LimitError, "outside 0 to"),
        ({"drive_v": float("nan")}, LimitError, "outside"),
        ({"drive_v": "0.1"}, InputError, "number of volts"),
        ({"drive_v": 0.9}, LimitError, "limits.power_mw"),
        ({"drive_v": 0.1, "seconds": 301}, LimitError, "limits.align_s"),
    ],
)
def test_a_bad_request_never_opens_the_shutter(arguments, error, phrase):
    with empty() as scope:
        with pytest.raises(error, match=phrase):
            scope.align(**{"no_sample": True} | arguments)
        assert bench_of(scope).dose_mj == 0


def test_with_no_pick_off_the_table_holds_the_power_limit():
    with empty(meter=None) as scope:
        scope.calibrate("power", meter_in_place=True, ask=hand_meter(bench_of(scope)))
        with pytest.raises(LimitError, match=r"table promises .*limits\.power_mw"):
            scope.align(0.9, no_sample=True)


def test_power_that_rises_while_the_beam_is_held_ends_it():
    with empty() as scope:
        bench, released = bench_of(scope), threading.Event()

        def drives():
            yield 0.3
            bench._modulator._laser_mw *= 5
            released.wait(30)

        with pytest.raises(LimitError, match=r"limits\.power_mw"):
            scope.align(drives(), no_sample=True)
        released.set()
        assert bench.is_dark


def test_an_overloaded_detector_ends_it():
    with empty(simulation={"brightness_hz": 1e12}) as scope:
        with pytest.raises(DeviceError, match="overloaded"):
            scope.align(0.4, no_sample=True)
        assert bench_of(scope).is_dark


@pytest.mark.parametrize("scan", [None, Scan(size_px=16)])
def test_a_person_who_walks_away_does_not_keep_the_beam_on(scan):
    events, back = [], threading.Event()

    def drives():
        yield 0.1
        back.wait(30)

    rig = rig_with(simulation=NO_DYE, limits={"align_s": 0.1}, meter=None)
    with Microscope(rig, on_event=events.append) as scope:
        scope.align(drives(), scan, no_sample=True)
        assert Notice("The beam was turned off after 0.1 s.") in events
        assert bench_of(scope).dose_mj > 0
        with pytest.raises(LimitError, match=r"limits\.align_s"):
            scope.calibrate("power", meter_in_place=True, ask=lambda _: back.wait(30))
        back.set()
        assert bench_of(scope).is_dark


def test_stopping_and_errors_end_it_in_the_dark():
    def drives(then):
        yield 0.1
        then()
        time.sleep(0.05)

    with empty() as scope:
        for then, error in ((scope.cancel, Cancelled), (lambda: 1 / 0, ZeroDivisionError)):
            with pytest.raises(error):
                scope.align(drives(then), no_sample=True)
            assert bench_of(scope).is_dark


@pytest.mark.parametrize("base", ["simulated", "simulated-open"])
def test_typed_readings_give_a_table_that_delivers(base):
    with empty(base, meter=None) as scope:
        read, asked = hand_meter(bench := bench_of(scope)), []
        with pytest.raises(CalibrationError, match="type its readings with ‹ask›"):
            scope.live(Scan())
        with pytest.raises(InputError, match="meter_in_place"):
            scope.calibrate("power", ask=read)
        with pytest.raises(InputError, match="reading at 0 V cannot be used: 'much'"):
            scope.calibrate("power", meter_in_place=True, ask=lambda _: "much")

        def ask(drive_v):
            asked.append(drive_v)
            return f"{1e3 * read(drive_v):.3g} uW"

        scope.calibrate("power", meter_in_place=True, ask=ask)
        assert len(asked) <= 18
        for power_mw in (2, 40):
            before_mj = bench.dose_mj
            scope.park(power_mw, 0, 0.1, power_mw)
            assert (bench.dose_mj - before_mj) / 0.1 == pytest.approx(power_mw, rel=0.03)


@pytest.mark.parametrize("null_v", [-0.21, 0.0, 0.33])
def test_a_pockels_cell_rests_at_its_measured_null_while_the_shutter_is_open(null_v):
    with empty("simulated-open", simulation={"aom_null_v": null_v}) as scope:
        table = scope.calibrate("power").value
        assert table.volts[0] == pytest.approx(null_v, abs=0.01)
        assert table.powers_mw[0] > 0.1  # its leak is not zeroed away
        bench, opened_at_v = bench_of(scope), []
        set_shutter = bench.set_shutter
        bench.set_shutter = lambda on: (on and opened_at_v.append(bench.held_v[2]), set_shutter(on))
        scope.calibrate("dark")
        played = record_outputs(bench)
        scope.snap(Scan(size_px=16), 5)
        assert opened_at_v == [table.volts[0]]
        assert np.hstack(played)[2].min() == table.volts[0]
        assert bench.is_dark
        below = Piece(np.zeros((2, 100)), np.full(100, table.volts[0] - 0.05))
        with pytest.raises(LimitError, match="below the Pockels cell's null"):
            scope._rig.guard.play([below], 500e3, print)
        assert scope.acquire(quick_plan(), "run").status == "complete"


def test_a_null_below_the_lowest_drive_is_reported():
    with empty("simulated-open", simulation={"aom_null_v": -0.4}) as scope:
        assert "darkest at the lowest drive" in scope.calibrate("power").warnings[0]


def test_the_commands_ask_and_end_in_the_dark(cli, monkeypatch):
    command = ["align", "--rig", "simulated", "--drive-v", 0.02, "--json"]
    monkeypatch.setattr("sys.stdin", io.StringIO("much\n0,05\n\n"))
    assert cli(*command).refused("--no-sample")
    outcome = cli(*command, "--no-sample")
    assert [held["drive_v"] for held in outcome.json["held"]] == [0.02, 0.05]
    assert "'much' is not a number" in outcome.err
    assert cli("tune", 920, "--rig", "simulated").refused("no [laser]")
    assert cli("tune", 920, "--rig", "simulated-open", "--json").json == {"wavelength_nm": 920}
    assert cli("calibrate", "power", "--rig", "simulated", "--ask").refused("no pick-off")
