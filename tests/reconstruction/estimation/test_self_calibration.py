"""A stack's levels correct its own PSF and saturation; one frame needs neither."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage, signal

import csa_scope
from csa_scope import Method, Microscope, Plan
from csa_scope.analysis import relative_error
from csa_scope.optics.pupil import Pupil, airy_scale
from csa_scope.reconstruction.estimation.focus import fit
from csa_scope.reconstruction.estimation.focus.model import Focus
from csa_scope.reconstruction.result import solve_stack
from support import (
    ALPHAS,
    IMAGING,
    LEVELS,
    OPTICS,
    STEADY,
    airy_squared,
    fibre_object,
    line_target,
    result_of,
    rig_with,
    saturated_stack,
    sizes_of,
    two_photon_epsfs,
)


def pupil_psf(waves, radius=24):
    """By an FFT, and not by the product's own sums. `waves` is a function of y and x."""
    y, x = np.meshgrid(*[np.fft.fftfreq(512) / (0.8 * 60 / 1035)] * 2, indexing="ij")
    pupil = np.clip((1 - np.hypot(y, x)) * 24 + 0.5, 0, 1)
    field = np.fft.fftshift(np.fft.fft2(pupil * np.exp(2j * np.pi * waves(y, x)))) / pupil.sum()
    near = slice(256 - radius, 257 + radius)
    return np.abs(field[near, near]) ** 4


def epsfs_of(psf, alphas=ALPHAS):
    swing = np.tanh(np.multiply.outer(alphas, psf))
    return swing / (1 + 2 * swing)


def stretched():
    matrix = np.array([[0.82, 0.06], [0.06, 0.92]])
    return ndimage.affine_transform(airy_squared(), matrix, 24 - matrix @ (24, 24)).clip(0)


RATES = 5 * ((np.arange(10) + 0.5) / 10) ** 4
TRUTHS = {
    "wide": (epsfs_of(stretched()), {"psf": 1.27}),
    "half the α": (two_photon_epsfs(np.multiply(ALPHAS, 0.5)), {"alpha": 0.5}),
    "twice the α": (two_photon_epsfs(np.multiply(ALPHAS, 2)), {"alpha": 2}),
    "astigmatic": (
        epsfs_of(
            pupil_psf(lambda y, x: 0.15 * (x * x - y * y) + 0.1 * x * (3 * (x * x + y * y) - 2))
        ),
        {},
    ),
    "dipoles": (sum(two_photon_epsfs(np.multiply(ALPHAS, rate)) for rate in RATES), {}),
    "unsaturated": (two_photon_epsfs(np.multiply(ALPHAS, 1e-3)), {}),
}


def test_the_pupil_without_aberration_gives_the_airy_pattern():
    scale = airy_scale(airy_squared(), 2)
    assert scale == pytest.approx(2 * np.pi * 0.8 * 60 / 1035, rel=1e-3)
    pupil, shape = Pupil(np.arange(-24, 25) * scale, 2), np.zeros(12)
    assert pupil.psf(shape) == pytest.approx(airy_squared(), abs=2e-3)
    shape[4] = 0.08
    expected = pupil_psf(lambda y, x: 0.08 * 6**0.5 * (x * x - y * y))
    assert pupil.psf(shape) == pytest.approx(expected, abs=3e-3)


@pytest.mark.parametrize("name", TRUTHS)
@pytest.mark.slow
def test_the_result_is_nearly_that_of_the_true_psfs(name):
    psfs, sizes = TRUTHS[name]
    frames, _, truth = saturated_stack(160, 2000, psfs=psfs)
    result = result_of(frames)
    ideal = relative_error(csa_scope.deconvolve(frames, psfs).image, truth)
    plain = solve_stack(result.stack, Method(as_given=True))
    shifts = [(y, x) for y in np.arange(-0.6, 0.7, 0.2) for x in np.arange(-0.6, 0.7, 0.2)]
    shifts = shifts if name == "astigmatic" else [(0, 0)]  # a lopsided PSF has no one centre
    error, plain_error = (
        min(relative_error(ndimage.shift(r.image, s), truth) for s in shifts)
        for r in (result, plain)
    )
    assert error < min(1.2 * ideal, 0.92 * plain_error)
    assert result.evidence.passed
    assert result.corrections
    assert {kind: sizes_of(result)[kind] for kind in sizes} == pytest.approx(sizes, rel=0.1)
    assert result.is_csa == ("unsaturated" not in sizes_of(result)) == (name != "unsaturated")
    assert np.array_equal(result.stack.frames, frames)


def test_powers_that_do_not_saturate_need_no_p_sat():
    frames = saturated_stack(psfs=TRUTHS["unsaturated"][0])[0]
    result = result_of(frames, alphas=None, powers_mw=np.sqrt(ALPHAS))
    assert "not CSA super-resolution" in result.warnings[0]
    assert result.evidence.passed


@pytest.mark.parametrize("waves", [0.13, 0.2])
def test_defocus_fails_and_is_named(waves):
    psf = pupil_psf(lambda y, x: waves * 12**0.5 * (x * x + y * y))
    evidence = result_of(saturated_stack(160, psfs=epsfs_of(psf))[0]).evidence
    assert not evidence.passed
    assert "out of focus" in evidence.problems[0]


@pytest.mark.slow
def test_the_command_says_what_it_did_and_can_be_told_not_to(cli):
    frames = saturated_stack(128, psfs=TRUTHS["wide"][0])[0]
    tifffile.imwrite("stack.tif", frames, photometric="minisblack")
    command = ["reconstruct", "stack.tif", "--out", "o.tif", "--overwrite"]
    found = cli(*command, *OPTICS, *LEVELS, "--json", "--report", "r.html").json
    correction = found["corrections"][0]
    assert (correction["kind"], found["evidence"]["passed"]) == ("psf", True)
    assert "measure the PSF" in correction["remedy"]
    page = Path("r.html").read_text(encoding="utf-8")
    assert "The given and the fitted PSF" in page
    assert "times as wide as given" in page
    assert "are simulated" not in page
    assert correction["text"] in cli(*command, *OPTICS, *LEVELS).out

    plain = cli(*command, *OPTICS, *LEVELS, "--json", "--as-given").json
    assert (plain["corrections"], plain["alphas"], plain["focus"]) == ([], list(ALPHAS), None)
    assert plain["evidence"]["passed"] is False
    assert "times as wide as given" in plain["evidence"]["problems"][0]

    tifffile.imwrite("psfs.tif", two_photon_epsfs().astype("f4"), photometric="minisblack")
    kept = cli(*command, "--psfs", "psfs.tif", "--json").json
    assert (kept["focus"], kept["evidence"]["passed"]) == (None, False)


@pytest.mark.slow
def test_an_unlikely_focus_that_still_fits_is_not_fitted_again(monkeypatch):
    gains = np.array([0.7, 1.2, 0.85, 1])[:, None, None]
    earlier, later = (
        result_of(gains * saturated_stack(128, psfs=TRUTHS["wide"][0], seed=n)[0]) for n in (0, 1)
    )
    monkeypatch.delattr(fit, "_fitted")
    assert earlier.solution.focus
    assert solve_stack(later.stack, start=earlier.solution).solution.focus == earlier.solution.focus


@pytest.mark.slow
def test_the_next_stack_starts_from_the_last_ones_focus(monkeypatch):
    first, second = (saturated_stack(128, psfs=TRUTHS["wide"][0], seed=n)[0] for n in (0, 1))
    earlier, later = result_of(first), result_of(second)
    assert later.solution.focus != earlier.solution.focus
    assert (
        solve_stack(result_of(saturated_stack(128)[0]).stack, start=earlier.solution).corrections
        == ()
    )
    with monkeypatch.context() as patch:
        patch.delattr(fit, "_fitted")  # nothing is fitted afresh
        kept = solve_stack(later.stack, start=earlier.solution).solution.focus
    assert kept == earlier.solution.focus
    tifffile.imwrite(
        "series.tif", np.array([first, second]), metadata={"axes": "TZYX"}, imagej=True
    )
    csa_scope.reconstruct(
        "series.tif", IMAGING.replace(level_axis="Z"), out="both.tif", evidence=False
    )
    carried = solve_stack(
        type(later.stack)(**vars(later.stack) | {"earlier_focus": earlier.solution.focus.values})
    )
    assert np.array_equal(tifffile.imread("both.tif")[1], carried.image)


@pytest.mark.slow
def test_a_time_lapse_keeps_one_focus():
    plan = Plan(alphas=ALPHAS, p_sat_mw=28, psf="modelled", timepoints=2, scan={"size_px": 96})
    with Microscope(rig_with(simulation=STEADY | {"bleaching_per_s": 0})) as scope:
        run = scope.acquire(plan, "run")
    first, second = (
        json.loads(run.evidence_path(i).read_bytes()) for i in csa_scope.list_stacks(run)
    )
    assert first["p_sat_mw"] == pytest.approx(20, rel=0.12)
    assert first["focus"] == second["focus"] != None  # noqa: E711


def dense_frame(photons=300):
    random = np.random.default_rng(3)
    whole = np.exp(5 * ndimage.gaussian_filter(random.normal(size=(176, 176)), 2.5))
    psf = airy_squared()
    light = signal.fftconvolve(whole, psf / psf.sum(), "valid")
    frame = random.poisson(photons * light / light.mean()).astype(np.float32)
    tifffile.imwrite("frame.tif", frame)
    return frame, whole[24:-24, 24:-24]


@pytest.mark.parametrize("described", [["--photons", 2], ["--model", "two-photon"]])
def test_one_ordinary_frame_needs_only_its_optics(cli, described):
    frame, truth = dense_frame()
    arguments = ["reconstruct", "frame.tif", "--out", "o.tif", *OPTICS[2:]]
    assert cli(*arguments).refused("--photons (1 or 2)")
    found = cli(*arguments, *described, "--json", "--report", "r.html").json
    assert (found["evidence"]["passed"], found["saturated"], found["alphas"]) == (True, False, None)
    assert (found["warnings"], found["corrections"]) == ([], [])
    assert relative_error(tifffile.imread("o.tif"), truth) < 0.6 * relative_error(frame, truth)
    assert found["resolution_nm"] > 1035 / (4 * 0.8)
    assert "One image was recorded" in Path("r.html").read_text(encoding="utf-8")


def test_a_psf_that_is_too_wide_draws_no_mesh_in_one_frame():
    frame, truth = dense_frame(1000)
    psf = airy_squared(pixel_nm=60 / 1.35)[None]
    found, plain = (
        csa_scope.deconvolve(frame[None], psf, as_given=given) for given in (False, True)
    )
    assert list(sizes_of(found)) == ["oversharpening"]
    errors = [relative_error(image, truth) for image in (found.image, frame, plain.image)]
    assert errors == sorted(errors)


def test_ordinary_planes_are_each_deconvolved_alone(cli):
    frames = saturated_stack(64)[0][:3]
    tifffile.imwrite("planes.tif", frames, metadata={"axes": "ZYX"}, imagej=True)
    arguments = ["reconstruct", "planes.tif", "--out", "o.tif", *OPTICS[2:]]
    assert cli(*arguments).refused("--alphas", "give --photons in place of a model")
    assert cli(*arguments, "--photons", 2).code == 0
    assert tifffile.imread("o.tif").mean(axis=(1, 2)) == pytest.approx(
        frames.mean((1, 2)), rel=0.04
    )


@pytest.mark.slow
def test_a_one_photon_focus_with_coma_and_trefoil_is_not_taken_for_defocus():
    def waves(y, x):
        coma, trefoil = y * (3 * (x * x + y * y) - 2), y * (3 * x * x - y * y)
        return -(8**0.5) * (0.06 * coma + 0.055 * trefoil)

    rates = np.multiply.outer(alphas := (0.2, 1, 3, 8), np.sqrt(pupil_psf(waves, 64)))
    rates /= rates[1].max()
    whole = ndimage.gaussian_filter(1.0 * (np.random.default_rng(1).random((384, 384)) < 0.003), 1)
    light = np.array([signal.fftconvolve(whole, r / (1 + r), "valid") for r in rates]).clip(0)
    frames = np.random.default_rng(0).poisson(900 * light / light[-1].mean())
    result = result_of(frames, model="cw", alphas=alphas)
    assert list(sizes_of(result)) == ["psf"]
    assert result.evidence.passed


def diffuse_light(psfs):
    """The frames of faint fibres in a glow, and their truth."""
    glow = ndimage.gaussian_filter(np.random.default_rng(4).normal(size=(208, 208)), 20)
    fibres = fibre_object(208)
    whole = fibres + 8 * fibres.mean() * np.exp(0.6 * glow / glow.std())
    light = np.array([signal.fftconvolve(whole, psf, "valid") for psf in psfs])
    return 3000 * light / light[-1].mean(), whole[24:-24, 24:-24]


def test_haze_is_told_from_a_diffuse_sample():
    random, (light, truth) = np.random.default_rng(0), diffuse_light(two_photon_epsfs())
    haze = ndimage.gaussian_filter(random.normal(size=truth.shape), 16)
    haze = np.multiply.outer(np.divide(ALPHAS, ALPHAS[-1]), np.exp(0.5 * haze / haze.std()))
    clear, hazy = (
        result_of(random.poisson(light + share * 3000 * haze / haze[-1].mean()))
        for share in (0, 1.5)
    )
    assert sizes_of(hazy) == {"haze": pytest.approx(60, abs=3)}
    assert relative_error(hazy.image, truth) < 1.3 * relative_error(clear.image, truth)


@pytest.mark.parametrize(("waves", "saturation"), [(0, 1e-3), (0.19, 1), (0.23, 1)])
@pytest.mark.slow
def test_defocus_is_told_from_a_diffuse_unsaturated_sample(waves, saturation):
    psf = pupil_psf(lambda y, x: waves * 12**0.5 * (x * x + y * y))
    light = diffuse_light(epsfs_of(psf, np.multiply(ALPHAS, saturation)))[0]
    assert result_of(np.random.default_rng(0).poisson(light)).evidence.passed == (waves == 0)


def test_a_fit_that_ends_unsaturated_keeps_the_given_psf():
    given = result_of(saturated_stack(64)[0]).stack.saturation
    aberrated = Focus((0.2, 0.2, 0, 0, *[0.05] * 8, np.log(0.12 / ALPHAS[-1]), 0, 0))
    assert [correction.kind for correction in aberrated.corrections(given)] == ["unsaturated"]
    assert np.array_equal(aberrated.applied(given).psf, given.psf / given.psf.max())


def test_lines_along_the_scan_under_a_wrong_psf_are_not_taken_for_flicker():
    target = line_target(208, 1).T
    light = np.array([signal.fftconvolve(target, psf, "valid") for psf in two_photon_epsfs()])
    result = result_of(np.random.default_rng(0).poisson(100 * light), na=1.0)
    assert sizes_of(result).keys() == {"psf"}
    assert relative_error(result.image, target[24:-24, 24:-24]) < 0.22
