"""Each limit from both sides: what just fits is played, and what just passes it is refused."""

from contextlib import closing

import numpy as np
import pytest

from csa_scope import CalibrationError, DeviceError, InputError, LimitError, Scan
from csa_scope.calibration.power import PowerTable
from csa_scope.calibration.records import Calibrations
from csa_scope.hardware.rig import Rig, parked_light
from csa_scope.scan.motion import Piece
from csa_scope.sequencer.planning import rasters
from csa_scope.sequencer.scanning import measure
from support import bench_of, quick_plan, record_outputs, rig_with

TABLE = PowerTable(volts=(0, 0.2, 0.5, 1), powers_mw=(0.5, 4, 25, 100))


@pytest.fixture
def rig():
    with closing(Rig(rig_with())) as opened:
        yield opened


def refusal(call, *arguments, kind=LimitError):
    with pytest.raises(kind) as raised:
        call(*arguments)
    return str(raised.value)


def test_the_aom(rig):
    assert rig.aom.volts_for([0.5, 4, 25], TABLE) == pytest.approx([0, 0.2, 0.5], abs=1e-4)
    assert TABLE.powers_at(rig.aom.volts_for([60], TABLE)) == pytest.approx(60)
    assert "limits.power_mw" in refusal(rig.aom.volts_for, [60.001], TABLE)
    for power_mw in (0, np.nan):
        assert "positive" in refusal(rig.aom.volts_for, [power_mw], TABLE)
    assert "measured to deliver" in refusal(rig.aom.volts_for, [0.49], TABLE)
    assert TABLE.volts_for(np.array([100.0])) == 1
    assert "measured to deliver" in refusal(TABLE.volts_for, np.array([100.01]))
    assert "limits.aom_v" in refusal(rig.aom.volts_for, [50], TABLE.replace(volts=(0, 1, 2, 3)))
    rig.aom.check(np.array([0, 1.0]))
    assert "1.001 V" in refusal(rig.aom.check, np.array([0, 1.001]))
    assert "-0.001 V" in refusal(rig.aom.check, np.array([-0.001, 0.5]))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("volts", "key"),
    [
        ([5, 5, 5], "galvo_v)"),
        ([0, 0.25, 0.5], "galvo_v_per_s)"),
        ([0, 0, 5 / 36], "galvo_v_per_s2"),
    ],
)
def test_the_galvos(rig, sign, volts, key):
    block = sign * np.array([[0, 0, 0], volts], float)
    rig.galvos.check(block * (1 - 1e-9 * (key == "galvo_v_per_s2")), 12e3)
    assert key in refusal(rig.galvos.check, block * 1.001, 12e3)


def test_a_scan_that_the_clock_or_the_mirrors_cannot_make(rig):
    def raster(**scan):
        return rig.galvos.raster(Scan(**{"size_px": 8, "pixel_nm": 60} | scan), 150, 4)

    assert (raster(dwell_us=2).samples_per_pixel, raster(dwell_us=5).samples_per_pixel) == (1, 2)
    assert "shorter than one sample (2 µs" in refusal(lambda: raster(dwell_us=1.99))
    assert raster(pixel_nm=470, dwell_us=4).pixel_um == 0.47
    assert "at least 4.08 µs" in refusal(lambda: raster(pixel_nm=480, dwell_us=4))
    assert "Shorten the dwell" in refusal(lambda: raster(size_px=8192, dwell_us=1e4))
    assert "galvo_v)" in refusal(lambda: raster(offset_um=(0, 200)))
    assert raster(pixel_nm=None, zoom=100, size_px=(4, 30)).pixel_um == pytest.approx(0.1)
    assert (raster().lead, raster().run_up, raster().lag_s) == (2, 300, 150e-6)


def test_parking_takes_a_quarter_of_the_limits(rig):
    bench, sweep = rig.shared["bench"], np.linspace(0, 4.5, 5000)
    bench.run(np.array([sweep, 0 * sweep, 0 * sweep]), 500e3)
    played = record_outputs(bench)
    rig.galvos.park()
    x_v = np.hstack(played)[0]
    assert 650 < np.abs(np.diff(x_v)).max() * 500e3 <= 750
    assert np.abs(np.diff(x_v, 2)).max() * 500e3**2 <= 5e6


def test_the_detector(rig):
    (pmt,) = rig.detectors
    pmt.check(np.full(5000, 1.75, np.float32), 500e3)
    pmt.check(np.r_[np.full(4000, 2.0), np.zeros(1000)], 500e3)
    pmt.check(np.full(4999, 1.81), 500e3)
    said = refusal(pmt.check, np.full(2, 1.81), 500e3, kind=DeviceError)
    assert "1.81 V for 10 ms, above the limit of 1.8 V (limits.pmt_v)" in said
    pmt.check(np.full(4999, 1.81), 500e3)  # it starts afresh
    assert pmt.clipped(np.array([1.997, -1.999])).tolist() == [False, True]
    assert pmt.settling_us == pytest.approx(3.183, abs=1e-3)


def test_an_overload_ends_the_scan_within_a_tenth_of_a_second(rig):
    bench = rig.shared["bench"]
    bench.stray_light_hz, played = 1e10, record_outputs(bench)
    piece = Piece(np.zeros((2, 10_000)), np.zeros(10_000))
    assert "overloaded" in refusal(rig.guard.play, [piece], 10e3, print, kind=DeviceError)
    assert sum(block.shape[1] for block in played) == 1000
    assert rig.monitor.beam().detectors[0].overloaded


def test_the_shutter_is_given_its_time_and_its_watchdog_is_fed(rig, monkeypatch):
    bench, fed = rig.shared["bench"], []
    monkeypatch.setattr(rig.guard._shutter, "keep_alive", lambda: fed.append(bench.time_s))
    with rig.guard.steady(0, open_shutter=True):
        assert rig.monitor.beam().shutter == "open"
        rig.guard.wait(0.4)
    assert fed == pytest.approx([0.015, 0.115, 0.215, 0.315, 0.415])
    assert rig.monitor.beam().shutter == "closed"


@pytest.mark.parametrize(
    ("shown_mw", "asked_mw", "error"),
    [
        (12.05, 10, None),
        (7.95, 10, None),
        (12.07, 10, CalibrationError),
        (7.93, 10, CalibrationError),
        (0.001, 0.01, None),
        (0, 0.01, CalibrationError),
        (60, 58, None),
        (60.01, 58, LimitError),
    ],
)
def test_the_measured_power(rig, monkeypatch, shown_mw, asked_mw, error):
    monkeypatch.setattr(rig.meter, "read_mw", lambda: shown_mw / 12.5)
    table = PowerTable(volts=(0, 0.1), powers_mw=(0, asked_mw))
    record = {"taken_at": "2026-01-01T00:00Z", "conditions": {}, "value": table}
    rig.monitor.calibrations = Calibrations(power=record)
    if error:
        refusal(rig.guard.power.checked_mw, 0.1, kind=error)
    else:
        assert rig.guard.power.checked_mw(0.1) == pytest.approx(shown_mw)
    assert rig.shared["bench"].dose_mj == 0


@pytest.mark.parametrize(
    ("shown_mw", "settled_mw"), [([9, 10, 10.07, 10.13], 10.13), ([0, 0.01], 0.01)]
)
def test_a_reading_counts_once_two_agree(rig, monkeypatch, shown_mw, settled_mw):
    readings = iter(shown_mw)
    monkeypatch.setattr(rig.meter, "read_mw", lambda: next(readings) / 12.5)
    assert rig.guard.power.read_mw(0.1) == pytest.approx(settled_mw)
    assert rig.daq.now_s() == pytest.approx(0.2 + 0.1 * len(shown_mw))


def test_a_zero_is_taken_in_the_dark_and_a_dark_level_with_the_shutter_closed(scope):
    bench_of(scope).stray_light_hz = 1e7
    assert scope.calibrate("dark").value.offsets[0] == pytest.approx(-0.012 - 0.05, abs=0.03)
    assert (bench_of(scope).dose_mj, bench_of(scope).time_s) == (0, pytest.approx(0.2))


def test_a_slow_scan_is_a_parked_beam(rig):
    def spot_s(**scan):
        return rasters.time_on_spot(rig, rasters.make_raster(rig, Scan(**scan), None))

    assert spot_s(size_px=4, pixel_nm=20, dwell_us=100) == (pytest.approx(1.6e-3), True)
    assert spot_s(size_px=64, pixel_nm=1000, dwell_us=100) == (pytest.approx(1e-4), False)
    assert [spot_s(size_px=(1, n), pixel_nm=1000)[1] for n in (2, 3)] == [True, False]
    rasters.require_brief(rig, 0.1)
    assert "parked_s" in refusal(rasters.require_brief, rig, 0.1001)
    wide = Scan(size_px=64, pixel_nm=60, dwell_us=1000)  # 63 ms on each spot
    rasters.make_raster(rig, wide, None, 4)
    assert "parked_s" in refusal(rasters.make_raster, rig, wide, None, 1, 2)


def test_the_stage_and_the_focus():
    limits = rig_with(limits={"stage_um": [[-3000, 2500], [-5, 6]]}).limits
    limits.require_stage(-3000, 6)
    limits.require_focus(100)
    assert "stage's x" in refusal(limits.require_stage, 2500.1, 0)
    assert "stage's y" in refusal(limits.require_stage, 0, -5.1)
    assert "limits.focus_um" in refusal(limits.require_focus, -100.1)
    assert "lowest" in refusal(lambda: limits.replace(focus_um=(1, 1)), kind=InputError)


@pytest.mark.parametrize(
    ("volts", "powers_mw", "kept"),
    [
        (range(7), [1, -0.1, 1, 4, 9, 16, 12], [1, 2, 3, 4, 5]),
        (range(6, -1, -1), [25, 16, 9, 4, 4, 1, 0], [0, 1, 2, 4, 5, 6]),
        (range(5), [1, 2, 3, 4, 5.1], [0, 1, 2, 3, 4]),
        (range(5), [1, 2, 3, 4, 5], None),
        (range(4), [0, 1, 4, 9], None),
        (range(8), [0, 1, 1, 2, 2, 3, 3, 4], None),
    ],
)
def test_a_power_table_keeps_only_a_clear_rise(volts, powers_mw, kept):
    if kept is None:
        refusal(PowerTable.from_sweep, list(volts), powers_mw, kind=CalibrationError)
    else:
        table = PowerTable.from_sweep(list(volts), powers_mw)
        assert list(table.volts) == kept
        assert table.powers_mw[0] == max(min(powers_mw), 0)


def test_a_frames_time_is_that_of_its_middle(scope):
    run = scope.acquire(quick_plan(64, powers_mw=[10]), "run")
    assert run.entry(0).time_s == pytest.approx(0.015 + run.entry(0).duration_s / 2, abs=2e-3)


def test_a_small_field_counts_all_its_frames_and_a_large_one_never_waits(rig):
    spot = Scan(size_px=4, pixel_nm=20, dwell_us=1000)  # 16 ms a frame
    assert "parked_s" in refusal(rasters.make_raster, rig, spot, None, 7)
    for scan, waits in ((Scan(size_px=32, pixel_nm=60, dwell_us=400), False), (spot, True)):
        raster, before_s = rasters.make_raster(rig, scan, None), rig.daq.now_s()
        rig.exposure = parked_light(rig.config)
        for _ in range(2):
            measure.scan_frames(rig, raster, [0.1, 0.1], lambda *_: None, lambda _: None, 2)
        assert (rig.daq.now_s() - before_s > 9) == waits


@pytest.mark.parametrize("count", [1500, 3500])
def test_a_long_piece_comes_back_whole(rig, count):
    sizes, piece = [], Piece(np.zeros((2, count)), np.zeros(count))
    rig.guard.play([piece], 10e3, lambda _, samples: sizes.append(samples.shape[1]))
    assert sizes == [count]


def test_parking_from_close_by_is_gentle_too():
    with closing(Rig(rig_with(galvos={"park_um": (2, 2)}))) as rig:
        bench = rig.shared["bench"]
        bench.run(np.array([[0.06], [0.05], [0]]), 500e3)
        played = record_outputs(bench)
        rig.galvos.park()
        assert bench.held_v == pytest.approx([0.05, 0.05, 0])
        assert np.abs(np.diff(np.hstack(played)[0], 2)).max() * 500e3**2 <= 5e6


def test_a_counter_has_its_own_limit_and_unit():
    counter = rig_with(detectors=[{"driver": "counter"}], limits={"pmt_mhz": 0.5})
    with closing(Rig(counter)) as rig:
        rig.detectors[0].check(np.full(5000, 0.5), 500e3)
        said = refusal(rig.detectors[0].check, np.full(5000, 0.6), 500e3, kind=DeviceError)
    assert "0.5 MHz (limits.pmt_mhz)" in said
    assert counter.detectors[0].light(30, 2, dwell_us=4) == 22
    assert rig_with().detectors[0].light(-30, 2, dwell_us=4) == 32
