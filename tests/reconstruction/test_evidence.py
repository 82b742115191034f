import json
from pathlib import Path

import numpy as np
import pytest
import tifffile

import csa_scope
from csa_scope import Imaging
from support import (
    ALPHAS,
    IMAGING,
    SHARED,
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


@pytest.mark.parametrize("seed", range(3))
def test_a_field_of_few_psf_widths_is_not_blamed_on_the_psf(seed):
    evidence = result_of(saturated_stack(64, 3000, seed=seed)[0]).evidence
    assert (evidence.problems, evidence.model.width_factor) == ((), None)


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
    ("changes", "phrase"),
    [
        ({"na": 0.8 / 1.25}, "agree best with a PSF 0."),
        ({"na": 0.8 * 1.25}, "agree best with a PSF 1.2"),
        ({"alphas": np.multiply(ALPHAS, 2)}, "0.50 times the α"),
        ({"alphas": np.multiply(ALPHAS, 0.5)}, "The saturation is wrong"),
        ({"alphas": None, "powers_mw": 20 * np.sqrt(ALPHAS), "p_sat_mw": 28}, "against 28 mW"),
    ],
)
def test_a_wrong_model_is_noticed(frames, changes, phrase):
    result = result_of(frames, **changes)
    assert phrase in " ".join(result.warnings)
    assert "does not explain" in result.evidence.verdict


def test_a_compressing_detector_is_noticed(frames):
    result = result_of(frames / (1 + 0.25 * frames / frames.max()), "r.html")
    assert "does not explain" in Path("r.html").read_text(encoding="utf-8")
    assert "compressing detector" in " ".join(result.warnings)


def test_a_sample_that_changed_shows_in_the_residuals(frames):
    changed = frames.copy()
    changed[1, 40:100, 40:100] = frames[1, 40:100, 40:100].T
    evidence = result_of(changed).evidence
    assert evidence.misfits.argmax() == 1
    assert any("Frame 2 differs" in problem for problem in evidence.problems)
    assert evidence.residuals[45:95, 45:95].std() > 4 * evidence.residuals[110:].std()


@pytest.mark.parametrize("claimed", [ALPHAS, np.multiply(ALPHAS, 1e-3)])
def test_a_stack_without_saturation_is_not_called_csa(claimed):
    linear = saturated_stack(128, psfs=two_photon_epsfs(np.multiply(ALPHAS, 1e-3)))[0]
    result = result_of(linear, "r.html", alphas=claimed)
    assert not result.summary()["saturated"]
    assert "not CSA super-resolution" in " ".join(result.warnings)


def test_the_image_is_written_before_the_evidence(frames, monkeypatch):
    seen = []
    monkeypatch.setattr(
        "csa_scope.reconstruction.result.gather_evidence",
        lambda *_: seen.append(Path("o.tif").exists()),
    )
    tifffile.imwrite("stack.tif", frames, photometric="minisblack")
    csa_scope.reconstruct("stack.tif", IMAGING, out="o.tif")
    assert seen == [True]


def test_a_run_keeps_its_evidence(demo):
    kept = json.loads(demo.run.evidence_path().read_text())
    assert (kept["warnings"], kept["evidence"]["verdict"]) == ([], "The model explains the data.")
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
