import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage, signal

import csa_scope
from csa_scope import Imaging, Method
from csa_scope.analysis import relative_error
from csa_scope.reconstruction.quality.evidence import gather_evidence
from csa_scope.reconstruction.quality.verdict import softening
from csa_scope.reconstruction.result import solve_stack
from support import (
    ALPHAS,
    IMAGING,
    LEVELS,
    OPTICS,
    SHARED,
    fibre_object,
    line_target,
    needs_shared,
    result_of,
    saturated_stack,
    two_photon_epsfs,
)


@pytest.fixture(scope="module")
def frames():
    return saturated_stack(160)[0]


@pytest.mark.parametrize(("photons", "seed"), [(10, 1), (300, 2), (3000, 3), (50_000, 4)])
def test_a_sound_stack_raises_nothing(photons, seed):
    result = result_of(saturated_stack(128, photons, seed=seed)[0])
    assert result.warnings == ()
    assert result.evidence.verdict == "The model explains the data."
    assert result.is_csa


@pytest.mark.parametrize(("size", "seed"), [(40, 0), (64, 1), (64, 2)])
def test_a_small_field_gets_a_verdict_and_is_not_blamed_on_the_psf(size, seed):
    result = result_of(saturated_stack(size, 3000, seed=seed)[0], "r.html" * (size < 64))
    assert (result.summary()["evidence"]["passed"], result.corrections) == (True, ())
    assert bool(result.evidence.correlations) == (size >= 64)


def test_a_field_too_small_to_correct_a_wrong_alpha_fails():
    frames = saturated_stack(40, 3000, psfs=two_photon_epsfs(np.multiply(ALPHAS, 0.4)))[0]
    assert "too small, or its pixels too coarse" in result_of(frames).evidence.problems[0]


@pytest.mark.slow
def test_resolution_improves_on_the_raw_frame_and_with_light(frames):
    bright, dim = result_of(frames), result_of(saturated_stack(160, 10)[0], "r.html")
    assert 300 < bright.resolution_nm < 0.9 * bright.summary()["evidence"]["frc_nm"]["raw"]
    assert dim.resolution_nm > 1.15 * bright.resolution_nm
    assert bright.evidence.chi_squared == pytest.approx(np.ones(4), abs=0.1)
    assert f"{dim.resolution_nm:.0f} nm for the result" in Path("r.html").read_text(
        encoding="utf-8"
    )


def test_noise_alone_has_no_resolution():
    noise = np.random.default_rng(0).poisson(100 * np.arange(1, 5), (128, 128, 4))
    assert result_of(np.moveaxis(noise, -1, 0), "r.html").resolution_nm is None


@pytest.mark.parametrize(
    ("changes", "key", "factor"),
    [
        ({"na": 0.8 / 1.25}, "psf_width_factor", 0.8),
        ({"na": 0.8 * 1.25}, "psf_width_factor", 1.25),
        ({"alphas": np.multiply(ALPHAS, 2)}, "alpha_factor", 0.5),
        ({"alphas": None, "powers_mw": 20 * np.sqrt(ALPHAS), "p_sat_mw": 28}, "alpha_factor", 1.96),
    ],
)
@pytest.mark.slow
def test_a_wrong_model_fails_unless_it_is_corrected(frames, changes, key, factor):
    mended = result_of(frames, **changes)
    plain = solve_stack(mended.stack, Method(as_given=True)).with_evidence()
    assert (mended.evidence.passed, plain.evidence.passed) == (True, False)
    assert "does not explain" in plain.evidence.verdict
    assert plain.summary()["evidence"][key] == pytest.approx(factor, rel=0.07)


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"name": "paper", "iterations": 5}, "stopped too early"),
        ({"name": "pinv", "lam": 1e-4}, "too much or too little"),
        ({"strength": 300}, "too much or too little"),
        ({"name": "dsax"}, "does not deconvolve"),
        ({"name": "deconv", "frame": 1}, "One frame holds less"),
        ({"strength": 1.5}, None),
    ],
)
def test_the_verdict_is_about_the_image_that_was_written(options, phrase):
    frames, _, truth = saturated_stack(96, 300)
    best = result_of(frames)
    other = solve_stack(best.stack, Method(**options)).with_evidence()
    ratio = relative_error(other.image, truth) / relative_error(best.image, truth)
    assert other.evidence.passed == (phrase is None) == (ratio < 1.5)
    assert other.evidence.verdict.startswith("The model explains the data")
    assert (phrase or "") in " ".join(other.evidence.problems)


@pytest.mark.parametrize("spoil", ["echo", "turned flicker"])
def test_a_fault_of_the_scan_that_nothing_corrects_fails(frames, spoil):
    gains = np.random.default_rng(0).normal(1, 0.04, (4, 1, 160))
    spoilt = frames + 0.25 * np.roll(frames, 6, -1) if spoil == "echo" else frames * gains
    assert not result_of(spoilt).evidence.passed


@pytest.mark.parametrize("factor", [1, 2.5])
def test_a_line_target_passes_once_it_is_near_its_ideal(factor):
    psfs, target = two_photon_epsfs(np.multiply(ALPHAS, factor)), line_target(256, 1)
    light = np.array([signal.fftconvolve(target, psf, "valid") for psf in psfs])
    result = result_of(frames := np.random.default_rng(0).poisson(300 * light))
    images = result.image, csa_scope.deconvolve(frames, psfs, as_given=True).image
    error, ideal = (relative_error(image, target[24:-24, 24:-24]) for image in images)
    assert (result.evidence.passed, error < 1.2 * ideal) == (True, True)
    assert bool(result.corrections) == (factor > 1)


def test_a_resolution_that_the_pixels_limit_is_printed_as_a_bound(cli):
    coarse = saturated_stack(256, 30_000)[0][:, ::3, ::3]
    assert result_of(coarse, "r.html", pixel_nm=180).summary()["resolution_is_bound"]
    assert "720 nm or finer" in Path("r.html").read_text(encoding="utf-8")
    arguments = [*OPTICS[:-1], 180, *LEVELS]
    assert "720 or finer" in cli("reconstruct", "stack.tif", "--out", "o.tif", *arguments).out


def test_the_support_is_low_where_there_is_too_little_light():
    whole = fibre_object(208) * np.geomspace(10, 1e-6, 208).clip(1e-4, 0.3)  # to 1 photon
    light = np.array([signal.fftconvolve(whole, psf, "valid") for psf in two_photon_epsfs()])
    support = result_of(np.random.default_rng(0).poisson(300 * light.clip(0) + 3)).evidence.support
    truth = fibre_object(208)[24:-24, 24:-24]
    on_fibres = truth > 0.4 * truth.max()
    assert support[:, :50][on_fibres[:, :50]].mean() > 0.9
    assert support[:, 110:][on_fibres[:, 110:]].mean() < 0.8


def test_a_compressing_detector_is_noticed(frames):
    result = result_of(frames / (1 + 0.25 * frames / frames.max()), "r.html")
    assert "does not explain" in Path("r.html").read_text(encoding="utf-8")
    assert "compressing detector" in " ".join(result.warnings)


@pytest.mark.parametrize(("px_per_frame", "passes"), [(0.5, True), (3, False)])
def test_a_steady_drift_fails_once_its_shear_spoils_the_image(px_per_frame, passes):
    light = saturated_stack(96, 1e9)[0] / 1e6
    level, y, x = np.indices(light.shape)
    light = ndimage.map_coordinates(
        light, [level, y, x + px_per_frame * (level - 3.5 + y / 96)], mode="mirror"
    )
    evidence = result_of(np.random.default_rng(0).poisson(light.clip(0))).evidence
    assert evidence.passed == passes
    assert ("drifted by 3.0 px" in " ".join(evidence.problems)) != passes


@pytest.mark.slow
def test_light_that_was_cut_off_at_zero_is_measured_and_fails(frames):
    evidence = result_of((frames - 0.15 * frames[-1].mean()).clip(0)).evidence
    assert evidence.model.cut == pytest.approx(0.15 / 0.85, rel=0.2)
    assert "Raise the detector's offset" in " ".join(evidence.problems)


@pytest.mark.slow
def test_a_blur_that_grows_towards_the_corners_fails():
    light = saturated_stack(192, 1e9)[0] / 1e6
    share = np.minimum(np.hypot(*np.indices((192, 192)) - 96) / 115, 1) ** 2
    light += share * (ndimage.gaussian_filter(light, (0, 3.5, 3.5)) - light)
    evidence = result_of(np.random.default_rng(0).poisson(light.clip(0))).evidence
    assert evidence.measures.failed == ["softening"]
    assert "towards its corners" in evidence.problems[0]


@needs_shared
def test_a_lone_nucleus_is_no_field_curvature():
    plane = tifffile.imread(SHARED / "data/cells/dna_confocal.tif")[2].astype(np.float32)
    assert softening(ndimage.gaussian_filter(plane, 1), 8) == 0


def test_a_sample_that_changed_shows_in_the_residuals(frames):
    changed = frames.copy()
    changed[1, 40:100, 40:100] = frames[1, 40:100, 40:100].T
    evidence = result_of(changed).evidence
    assert evidence.misfits.argmax() == 1
    assert evidence.support[45:95, 45:95].mean() < 0.5 < evidence.support[110:].mean()
    assert any("Frame 2 differs" in problem for problem in evidence.problems)
    assert evidence.residuals[45:95, 45:95].std() > 4 * evidence.residuals[110:].std()


@pytest.mark.parametrize("claimed", [ALPHAS, np.multiply(ALPHAS, 1e-3)])
@pytest.mark.slow
def test_a_stack_without_saturation_is_not_called_csa(claimed):
    linear = saturated_stack(128, psfs=two_photon_epsfs(np.multiply(ALPHAS, 1e-3)))[0]
    result = result_of(linear, "r.html", alphas=claimed)
    assert not result.summary()["saturated"]
    assert "not CSA super-resolution" in " ".join(result.warnings)


def test_the_image_is_written_before_the_evidence(frames, monkeypatch):
    seen = []
    monkeypatch.setattr(
        "csa_scope.reconstruction.result.gather_evidence",
        lambda *given: seen.append(Path("o.tif").exists()) or gather_evidence(*given),
    )
    tifffile.imwrite("stack.tif", frames, photometric="minisblack")
    csa_scope.reconstruct("stack.tif", IMAGING, out="o.tif")
    assert seen == [True]


def test_a_run_keeps_its_evidence(demo):
    kept = json.loads(demo.run.evidence_path().read_text())
    assert (kept["warnings"], kept["evidence"]["verdict"]) == ([], "The model explains the data.")
    assert (kept["corrections"], kept["evidence"]["passed"]) == ([], True)
    assert kept["evidence"]["frc_nm"]["raw"] > 1035 / (4 * 0.8)  # the optics pass nothing finer
    assert demo.run.evidence_path().stat().st_mtime > demo.run.result_path().stat().st_mtime


@needs_shared
@pytest.mark.parametrize("case", sorted(SHARED.glob("cases/*/")), ids=lambda path: path.name)
def test_the_public_cases_calibrate_themselves(case):
    words = json.loads((case / "case.json").read_text())["arguments"].split()
    flags = {k[2:].replace("-", "_"): v for k, v in zip(words[::2], words[1::2], strict=True)}
    alphas = np.array(flags.pop("alphas").split(","), float)
    powers = 7 * alphas ** (1 if flags["model"] == "cw" else 0.5)
    result = csa_scope.reconstruct(
        case / "stack.tif", Imaging(powers_mw=powers, **flags), evidence=False
    )
    assert result.summary()["p_sat_mw"] == pytest.approx(7, rel=0.02)
