import json
import shutil

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import csa_scope
from csa_scope.analysis import frc_resolution_px
from csa_scope.reconstruction.quality.metrics import relative_error
from csa_simulators.bench import Bench
from support import SHARED, needs_shared, rig_with

SMALL = csa_scope.load_plan("demo").replace(scan={"size_px": 128, "two_way": True})
CUT_OFF_NM = 1035 / (4 * 0.8)  # of unsaturated two-photon optics


def added_contrast(image, truth):
    """The RMS contrast of image / truth, where the truth is lit and even over 7 × 7 pixels."""
    spread = ndimage.morphological_gradient(truth, 7)
    even = (truth > 0.5 * truth.mean()) & (spread < 0.2 * truth)
    assert even.sum() > 1000
    ratio = image[even] / truth[even]
    return ratio.std() / ratio.mean()


def test_the_demo_is_far_sharper_than_any_raw_frame(demo):
    result, truth = (tifffile.imread(demo.run.path / f"{n}.ome.tif") for n in ("csa", "truth"))
    assert result.shape == truth.shape == (256, 256)
    assert result.dtype == np.float32
    assert demo.error == relative_error(result, truth)
    assert demo.error < 0.25
    assert demo.raw_error > 0.55
    assert demo.error < demo.control_error < 0.5 * demo.raw_error


@pytest.mark.slow
def test_a_harsh_rig_costs_little_and_says_why(demo):
    harsh = csa_scope.run_demo("run", rig="simulated-harsh")
    kinds = {correction["kind"] for correction in harsh.summary["corrections"]}
    assert kinds >= {"bidirectional", "jitter", "spikes", "filter_x", "haze", "hum"}
    assert harsh.summary["evidence"]["passed"]
    assert harsh.error < 1.3 * demo.error


def test_the_demo_calibrates_what_the_bench_hides(demo):
    info = demo.run.info
    assert info.p_sat_mw == pytest.approx(20, rel=0.05)
    assert info.calibrations.phase.value.lag_us == pytest.approx(165.6, abs=1)
    assert info.calibrations.dark.value.offsets[0] == pytest.approx(0.012, abs=3e-4)
    spot = Bench(info.rig).spot
    true_fwhm_nm = 2e3 * spot.grid_um * np.sqrt(np.count_nonzero(spot.rate >= 0.5) / np.pi)
    assert info.calibrations.psf.value.psf.fwhm_nm == pytest.approx(true_fwhm_nm, rel=0.02)


def test_the_result_does_not_depend_on_the_simulation_table(demo, tmp_path):
    copy = shutil.copytree(demo.run.path, tmp_path / "copy")
    values = json.loads((copy / "run.json").read_text())
    values["rig"]["simulation"] = {}
    (copy / "run.json").write_text(json.dumps(values))
    assert relative_error(csa_scope.reconstruct(copy).image, demo.run.result()) < 1e-3


@pytest.mark.slow
def test_another_dye_on_the_one_photon_rig_is_measured_not_assumed():
    rig = rig_with("simulated-cw", simulation={"p_sat_mw": 0.2, "sample": "fibres"})
    plan = SMALL.replace(scan=SMALL.scan.replace(rotation_deg=30, offset_um=(1, -2)))
    done = csa_scope.run_demo("run", rig=rig, plan=plan)
    assert done.run.info.p_sat_mw == pytest.approx(0.2, rel=0.1)
    assert done.error < 0.5 * done.raw_error


@pytest.mark.slow
@pytest.mark.parametrize(("sample", "lit"), [("cell", 0.7), ("neuron", 0.3)])
def test_the_demo_scans_the_sample_that_was_chosen(sample, lit):
    done = csa_scope.run_demo("run", sample=sample)
    truth = tifffile.imread(done.run.path / "truth.ome.tif")
    assert np.mean(truth > 0.5 * truth.mean()) == pytest.approx(lit, abs=0.1)
    assert np.corrcoef(truth.ravel(), done.run.stack()[-1].ravel())[0, 1] > 0.8
    assert done.error < done.raw_error
    assert done.summary["evidence"]["passed"]
    assert added_contrast(done.run.result(), truth) <= 0.05


@pytest.mark.slow
def test_hard_saturation_resolves_beyond_the_cut_off(cli):
    done = cli("demo", "--rig", "simulated-robust-dye", "--plan", "beyond-cut-off", "--out", "run")
    assert done.code == 0
    run = csa_scope.open_run("run")
    summary = json.loads(run.evidence_path().read_bytes())
    assert summary["evidence"]["passed"]
    assert summary["resolution_nm"] < 0.92 * CUT_OFF_NM
    assert not any(entry.clipped_px for entry in run.entries)
    truth = tifffile.imread(run.path / "truth.ome.tif")
    true_nm = frc_resolution_px(run.result(), truth, 0.5) * run.info.pixel_nm
    assert true_nm < summary["resolution_nm"]
    assert relative_error(run.result(), truth) < 0.1


def test_the_control_for_hard_saturation_differs_only_in_its_powers():
    hard, control = map(csa_scope.load_plan, ("beyond-cut-off", "unsaturated"))
    assert control.levels == hard.levels
    assert control.replace(alphas=hard.alphas) == hard


@needs_shared
@pytest.mark.slow
def test_a_real_sted_image_as_the_sample():
    done = csa_scope.run_demo("run", plan=SMALL, sample=SHARED / "data/objects/sted_tubulin.tif")
    assert done.error < 0.8 * done.raw_error
