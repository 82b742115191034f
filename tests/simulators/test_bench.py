import time
from threading import Event

import numpy as np
import pytest
import tifffile
from scipy import special

import csa_scope
from csa_simulators import samples
from csa_simulators.bench import Bench
from support import quick_plan, rig_with

RATE = 500e3
STILL = {"bleaching_per_s": 0, "drift_nm_per_s": (0, 0), "aom_drift": 0, "pmt_offset_drift_v": 0}


def lit_bench(base="simulated", **simulation):
    bench = Bench(rig_with(base, simulation=STILL | simulation))
    bench.set_shutter(True)
    bench.idle(0.1)
    return bench


def hold(bench, aom_v, count=5000, x_v=0.0):
    """The light, in volts, with the outputs steady."""
    return 0.012 - bench.run(np.tile([[x_v], [0], [aom_v]], count), RATE)[0]


def drive_for(alpha, order=2):
    return 0.9 * 2 / np.pi * np.arcsin(np.sqrt(20 * alpha ** (1 / order) / 96))


@pytest.mark.parametrize("seconds", [1e-30, 1e-13, 1e-6])
def test_the_briefest_wait_only_moves_the_clock(seconds):
    bench = Bench(rig_with())
    bench.idle(seconds)
    assert bench.time_s == pytest.approx(seconds, rel=1e-9, abs=0)


def test_the_aom_follows_sine_squared_and_leaks():
    bench = lit_bench()
    for volts, expected_mw in [(0.45, 48), (0.9, 96), (1.0, 93.1), (0, 96 * 10**-3.7)]:
        hold(bench, volts, 10)
        before = bench.dose_mj
        hold(bench, volts)
        assert (bench.dose_mj - before) / 0.01 == pytest.approx(expected_mw, rel=1e-3)


def test_light_arrives_late_by_the_aom_delay():
    light = hold(lit_bench(sample="sheet", aom_delay_us=20), 0.4, 40)
    assert np.argmax(light > 0.1) == 10


def test_the_shutter_takes_time_to_open():
    bench = Bench(rig_with(simulation=STILL | {"sample": "sheet"}))
    assert hold(bench, 0.4).mean() == pytest.approx(0, abs=1e-3)
    bench.set_shutter(True)
    assert np.argmax(hold(bench, 0.4, 10_000) > 0.1) / RATE == pytest.approx(0.0105, abs=1e-4)


def test_an_ideal_pupil_gives_the_airy_pattern():
    spot = Bench(rig_with(simulation={"pupil_fill": 1e3, "astigmatism_waves": 0})).spot
    v = 2 * np.pi * np.arange(1, spot.radius + 1) * spot.grid_um / spot.unit_um
    assert spot.rate[spot.radius, spot.radius + 1 :] == pytest.approx(
        (2 * special.j1(v) / v) ** 4, abs=1e-3
    )


@pytest.mark.parametrize("moving", [False, True])
def test_a_sheet_saturates_as_the_sum_over_the_focus(moving):
    bench = lit_bench(sample="sheet")
    alphas = np.array([0.1, 1.0, 3.0])
    decay = np.exp(-2 * np.multiply.outer(alphas, bench.spot.rate))
    expected = ((1 - decay) / (3 - decay)).sum(axis=(1, 2))
    x_v = 0.02 * moving * np.sin(np.linspace(0, 2 * np.pi, 20_000))
    light = [
        0.012 - bench.run(np.array([x_v, 0 * x_v, 0 * x_v + drive_for(a)]), RATE).mean()
        for a in alphas
    ]
    assert light == pytest.approx(0.45 * expected / expected[-1], rel=0.01)


def test_a_modulated_moving_beam_matches_a_parked_one():
    drive_v = np.tile(np.linspace(0.1, 0.5, 50), 400)
    light = [
        lit_bench(sample="sheet").run(np.array([x_v, 0 * x_v, drive_v]), RATE).reshape(-1, 50)
        for x_v in (0 * drive_v, np.linspace(0, 0.1, drive_v.size))
    ]
    assert light[1].mean(axis=0) == pytest.approx(light[0].mean(axis=0), abs=0.012)


def test_shot_noise_grows_with_the_signal_and_the_digitiser_clips():
    bench = lit_bench(sample="sheet")
    dim, bright = (hold(bench, drive_for(alpha), 50_000)[10:] for alpha in (0.3, 3))
    assert bright.var() / dim.var() == pytest.approx(bright.mean() / dim.mean(), rel=0.06)
    bench.stray_light_hz = 1e9
    assert hold(bench, 0)[10:] == pytest.approx(2.012)


def test_bleaching_is_local_and_lasting():
    bench = lit_bench(sample="sheet", bleaching_per_s=200)
    light = hold(bench, drive_for(3), 20_000)
    assert light[-500:].mean() < 0.5 * light[:500].mean()
    assert hold(bench, drive_for(3), 1500, x_v=0.2)[-300:].mean() > 0.85 * light[:500].mean()
    assert hold(bench, drive_for(3), 1500)[-300:].mean() < 0.5 * light[:500].mean()


def test_the_sample_drifts():
    bench = Bench(rig_with(simulation={"drift_nm_per_s": (30, 0)}))
    y, x = np.mgrid[:64, :64] * 0.06
    assert bench.truth(x, y, 0.06, 10)[:, 5:] == pytest.approx(
        bench.truth(x, y, 0.06, 0)[:, :-5], rel=1e-3, abs=1e-3
    )


def test_the_meter_settles():
    bench = Bench(rig_with(simulation=STILL))
    bench.held_v[2] = 0.9
    bench.idle(0.05)
    assert bench.meter_mw() * 12.5 == pytest.approx(96 * (1 - np.exp(-1)), rel=0.01)
    bench.idle(1)
    assert bench.meter_mw() * 12.5 == pytest.approx(96, rel=0.01)


def test_a_step_trips_the_galvo():
    bench = lit_bench()
    hold(bench, 0, x_v=0.5)
    assert not bench.galvos_tripped
    hold(bench, 0, x_v=3)
    assert bench.galvos_tripped


def test_defocus_dims_and_the_stage_moves_the_sample(scope):
    def frame(name):
        return scope.acquire(quick_plan(64, powers_mw=[5]), name).stack()[0]

    first = frame("first")
    scope.move_stage(0.06 * 12, 0)
    moved = frame("moved")
    assert np.corrcoef(moved[:, :-12].ravel(), first[:, 12:].ravel())[0, 1] > 0.85
    scope.move_focus(2.0)
    assert frame("blurred").max() < 0.4 * moved.max()


@pytest.mark.parametrize("name", samples.BUILT_IN)
@pytest.mark.slow
def test_every_sample_shows_on_the_one_photon_rig(name):
    with csa_scope.Microscope(rig_with("simulated-cw", simulation={"sample": name})) as scope:
        if name == "yeast":  # its cells lie far apart, and none is in the middle
            scope.move_stage(2.5, -2)
        frame = scope.acquire(quick_plan(96, powers_mw=[0.3]), "run").stack()[0]
    assert 0.05 < frame.max() < 1.5
    assert (frame.std() / frame.mean() < 0.1) == (name == "sheet")


def test_a_users_image_lies_upright_in_the_middle_of_the_field():
    image = np.zeros((40, 60), np.uint16)
    image[9:12, 44:47] = 100
    tifffile.imwrite("sample.tif", image)
    rig = rig_with(simulation=STILL | {"sample": "sample.tif", "sample_pixel_nm": 60}, folder=".")
    with csa_scope.Microscope(rig) as scope:
        frame = scope.acquire(quick_plan((40, 60), powers_mw=[5]), "run").stack()[0]
    assert np.unravel_index(frame.argmax(), frame.shape) == pytest.approx((10, 45), abs=2)


def test_the_seed_decides_everything():
    def frame(name, seed):
        with csa_scope.Microscope(rig_with(simulation={"seed": seed}), calibrations=name) as scope:
            return scope.acquire(quick_plan(), f"run-{name}").frame(1)

    assert np.array_equal(frame("a", 1), frame("b", 1))
    assert not np.array_equal(frame("c", 1), frame("d", 2))


@pytest.mark.parametrize("base", ["simulated", "simulated-thick"])
@pytest.mark.parametrize("span_v", [0, 0.01])
@pytest.mark.slow
def test_a_stop_abandons_the_light_of_a_block_but_not_its_time_dose_or_mirrors(base, span_v):
    x_v = np.linspace(0, span_v, 2000)
    block = np.array([x_v, 0 * x_v, 0 * x_v + drive_for(1)])
    finished, stopped, stop = lit_bench(base), lit_bench(base), Event()
    finished.run(block, RATE, stop)
    stop.set()
    with pytest.raises(csa_scope.Cancelled):
        stopped.run(block, RATE, stop)
    assert (stopped.time_s, stopped.dose_mj) == (finished.time_s, finished.dose_mj)
    assert np.array_equal(stopped.held_v, block[:, -1])
    light = [hold(bench, drive_for(1), 20_000, span_v).mean() for bench in (finished, stopped)]
    assert light[1] == pytest.approx(light[0], rel=0.1, abs=2e-3)


def test_a_stop_while_the_specimen_is_first_made_leaves_the_focus_where_it_was():
    bench, stop = Bench(rig_with(simulation=STILL)), Event()
    bench.move_focus(1.0)
    bench._refocus()
    defocused = bench.spot.rate
    bench.set_shutter(True)
    stop.set()
    with pytest.raises(csa_scope.Cancelled):
        bench.run(np.tile([[0], [0], [drive_for(1)]], 50_000), RATE, stop)
    assert np.array_equal(bench.spot.rate, defocused)


def test_realtime_keeps_pace():
    with csa_scope.Microscope(rig_with(simulation={"realtime": True})) as scope:
        start = time.monotonic()
        scope.calibrate("dark")
        assert time.monotonic() - start >= 0.19  # sleeping can overshoot but never fall short
