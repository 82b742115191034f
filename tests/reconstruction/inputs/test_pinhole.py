"""A confocal pinhole: its physics, and images and runs that were taken through one."""

import numpy as np
import pytest
import tifffile
from scipy import signal, special

import csa_scope
from csa_scope import CalibrationError, Imaging, InputError, Microscope
from csa_scope.analysis import relative_error
from csa_scope.calibration.geometry import Focus
from csa_scope.optics.pinhole import Pinhole
from csa_scope.optics.psf import Psf
from csa_scope.report.methods_text import methods_paragraph
from csa_scope.sequencer.planning.validity import conditions
from csa_simulators.focus import FocalSpot
from csa_simulators.parameters import Simulation
from support import STEADY, bench_of, fibre_object, quick_plan, rig_with, sizes_of

PINHOLE = {"pinhole_airy_units": 0.7, "emission_nm": 540}
OPTICS = {"na": 1.2, "wavelength_nm": 488, "pixel_nm": 35}
POWERS_MW, P_SAT_MW = (0.05, 0.2, 0.5, 1.2), 0.2
LEVELS = Imaging(model="cw", powers_mw=POWERS_MW, **OPTICS)


def airy(wavelength_nm, radius, pixel_nm):
    r_nm = pixel_nm * np.hypot(*np.mgrid[-radius : radius + 1, -radius : radius + 1])
    v = 2 * np.pi * 1.2 * r_nm / wavelength_nm + 1e-9
    return (2 * special.j1(v) / v) ** 2


def psfs():
    """The excitation's and the detection's, the latter summed directly on a finer grid."""
    opening = 7 * np.hypot(*np.mgrid[-30:31, -30:31]) <= 0.7 * 0.61 * 540 / 1.2
    passed = signal.fftconvolve(airy(540, 190, 7), opening, "valid")[::5, ::5]
    return airy(488, 32, 35), passed / passed.max()


def write_stack(powers_mw=POWERS_MW, size=96):
    h, passed = psfs()
    whole, rates = fibre_object(size + 64), np.multiply.outer(powers_mw, h) / P_SAT_MW
    frames = np.array([signal.fftconvolve(whole, a / (1 + a) * passed, "valid") for a in rates])
    frames = np.random.default_rng(0).poisson(frames.clip(0) * 1000 / frames[-1].mean())
    tifffile.imwrite("stack.tif", frames.astype("f4").squeeze(), photometric="minisblack")
    tifffile.imwrite("bead.tif", (h * passed).astype("f4"))
    return whole[32:-32, 32:-32]


def test_the_detection_psf_is_the_airy_pattern_summed_over_the_opening():
    h, passed = psfs()
    pinhole = Pinhole(0.7, 540, 1.2, 488).on(35)
    assert pinhole.over(h, 1) == pytest.approx(passed, abs=0.005)
    assert pinhole.on(35, 2).over(h[::2], 1) == pytest.approx(passed[::2], abs=0.005)
    core = passed > 0.06
    assert pinhole.removed_from(h * passed, 1)[core] == pytest.approx(h[core], abs=0.005)
    with pytest.raises(CalibrationError, match=r"wider than a pinhole of 0\.7 Airy units"):
        pinhole.removed_from(airy(1000, 32, 35), 1)


@pytest.mark.parametrize(("model", "units"), [("cw", 0.2), ("cw", 1), ("two-photon", 3)])
def test_it_agrees_with_the_bench_in_and_out_of_focus(model, units):
    optics = {"model": model, "na": 0.3, "wavelength_nm": 500 if model == "cw" else 950}
    optics = rig_with(optics=PINHOLE | optics | {"pinhole_airy_units": units}).optics
    spot = FocalSpot(optics, Simulation(astigmatism_waves=0))
    steps, pinhole = (
        np.arange(-spot.radius, spot.radius + 1),
        Pinhole.of(optics, 1e3 * spot.grid_um),
    )
    for depths in (0, 0.5, 1, 2):
        spot.defocus(depths * spot.depth_um)
        ours = pinhole.detection(steps[:, None], steps, depths / np.sqrt(12))
        assert np.abs(ours - spot.passed).max() < 0.01


def test_a_pinhole_is_removed_from_a_volume():
    rig = rig_with("simulated-cw", optics=PINHOLE | {"na": 0.6})
    spot, planes = FocalSpot(rig.optics, Simulation(astigmatism_waves=0, pupil_fill=99)), []
    for depths in np.linspace(-1.5, 1.5, 13):
        spot.defocus(depths * spot.depth_um)
        planes.append([spot.rate[::4, ::4], spot.passed[::4, ::4]])
    h, passed = np.swapaxes(planes, 0, 1)
    found = Pinhole.of(rig.optics, 4e3 * spot.grid_um).removed_from(h * passed, 1)
    assert np.abs(found - h)[passed > 0.06].max() < 0.02


@pytest.mark.parametrize("geometry", ["line", "sheet", "volume"])
def test_a_pinhole_favours_the_dye_in_the_middle_of_the_focus(geometry):
    ideal, (h, passed) = Psf.ideal(1.2, 488, 1), psfs()
    focus = Focus.of(geometry, ideal, Pinhole(0.7, 540, 1.2, 488))
    if geometry == "volume":
        assert not focus.unbounded
        assert focus.typical_rate > 3 * Focus.of(geometry, ideal).typical_rate
    else:
        h, passed = (h[32], passed[32]) if geometry == "line" else (h, passed)
        expected = (h**2 * passed).sum() / (h * passed).sum()
        assert focus.typical_rate == pytest.approx(expected, rel=0.01)


def test_half_a_pinhole_is_refused(cli):
    with pytest.raises(InputError, match="both pinhole_airy_units and emission_nm"):
        rig_with(optics={"emission_nm": 520})
    write_stack(size=72)
    given = ["reconstruct", "stack.tif", "--out", "out.tif", "--pinhole-airy-units", 1]
    cli(*given).refused("--emission-nm")
    given += ["--emission-nm", 520, "--psf", "bead.tif", "--model", "cw", "--alphas", "1,2,3,4"]
    cli(*given).refused("--na and --wavelength-nm, for the pinhole")


def test_a_pinhole_is_a_condition_of_the_psf_and_of_p_sat_only():
    plain, confocal = rig_with(), rig_with(optics=PINHOLE)
    for kind in ("psf", "saturation"):
        assert conditions(confocal, kind)["optics"] == conditions(plain, kind)["optics"] | PINHOLE
        assert not PINHOLE.keys() & conditions(plain, kind)["optics"].keys()
    assert conditions(confocal, "power") == conditions(plain, "power")


@pytest.mark.slow
@pytest.mark.parametrize("psf", [None, "bead.tif"])
def test_confocal_images_are_solved_better_with_their_pinhole(psf):
    truth = write_stack()
    result = csa_scope.reconstruct("stack.tif", LEVELS.replace(psf=psf, **PINHOLE))
    blind = csa_scope.reconstruct("stack.tif", LEVELS.replace(p_sat_mw=P_SAT_MW), evidence=False)
    assert relative_error(result.image, truth) < 0.8 * relative_error(blind.image, truth)
    assert not sizes_of(result)
    assert result.evidence.passed
    assert result.summary()["p_sat_mw"] == pytest.approx(P_SAT_MW, rel=0.05)
    assert PINHOLE.items() <= result.summary()["recording"].items()
    assert "a confocal pinhole of 0.7 AU, emission at 540 nm" in methods_paragraph(result)


@pytest.mark.slow
def test_an_ordinary_confocal_frame_is_solved_better_with_its_pinhole():
    truth, plain = write_stack([0.001]), Imaging(photons=1, **OPTICS)
    settings = plain, plain.replace(**PINHOLE), plain.replace(psf="bead.tif", **PINHOLE)
    results = (csa_scope.reconstruct("stack.tif", each, evidence=False) for each in settings)
    blind, modelled, measured = (relative_error(result.image, truth) for result in results)
    assert modelled < 0.8 * blind
    assert measured == pytest.approx(modelled, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("beads", [False, True])
def test_a_confocal_run_is_solved_better_with_its_pinhole(beads):
    simulation = STEADY | {"sample": "fibres", "bleaching_per_s": 0, "galvo_lag_us": 150}
    rig = rig_with("simulated-cw", optics=PINHOLE, simulation=simulation)
    scan = {"size_px": 128, "pixel_nm": 30, "dwell_us": 20}
    plan = quick_plan(powers_mw=(0.03, 0.12, 0.3, 0.7), scan=scan)
    with Microscope(rig) as scope:
        if beads:
            plan = plan.replace(p_sat_mw=0.13, reconstruct=True)
        run, steps = scope.acquire(plan, "run"), (np.arange(128) - 63.5) * 0.03
        truth = bench_of(scope).truth(*np.meshgrid(steps, steps), 0.03, 0)
    result = csa_scope.reconstruct(run)
    assert ("beads" in result.summary()["psf"]) == beads
    tifffile.imwrite("stack.tif", result.stack.frames, photometric="minisblack")
    unaware = LEVELS.replace(powers_mw=plan.powers_mw, na=1.4, wavelength_nm=500, pixel_nm=30)
    blind = csa_scope.reconstruct("stack.tif", unaware.replace(p_sat_mw=0.13), evidence=False)
    # Without beads the bench's imperfect focus is not known, and the gain is small.
    share = 0.8 if beads else 1
    assert relative_error(result.image, truth) < share * relative_error(blind.image, truth)
    assert "psf" in sizes_of(blind)
    assert not sizes_of(result)
    assert result.evidence.passed
    assert result.summary()["p_sat_mw"] == pytest.approx(0.13, rel=0.05)
