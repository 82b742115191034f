import json

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from csa_scope import Imaging, reconstruct
from csa_scope.optics.psf import Psf
from csa_scope.reconstruction.quality.metrics import relative_error
from support import IMAGING, SHARED, needs_shared, sizes_of

pytestmark = needs_shared


@pytest.mark.parametrize("case", sorted(SHARED.glob("cases/*/")), ids=lambda path: path.name)
@pytest.mark.slow
def test_cases_beat_their_reference_error_and_the_simpler_methods(cli, case):
    facts = json.loads((case / "case.json").read_text())
    arguments = facts["arguments"].split()
    found = cli("reconstruct", case / "stack.tif", "--out", "o.tif", "--json", *arguments).json
    error = relative_error(tifffile.imread("o.tif"), tifffile.imread(case / "truth.tif"))
    assert error < facts["reference_error"]
    assert (found["warnings"], found["corrections"]) == ([], [])
    for method in ("deconv", "dsax"):
        cli(
            "reconstruct",
            case / "stack.tif",
            "--out",
            f"{method}.tif",
            "--method",
            method,
            *arguments,
        )
        other = relative_error(
            tifffile.imread(f"{method}.tif"), tifffile.imread(case / "truth.tif")
        )
        assert error < 0.9 * other


def test_the_cases_together_stay_well_below_their_reference():
    ratios = []
    for case in sorted(SHARED.glob("cases/*/")):
        facts, result = solved(case)
        error = relative_error(result.image, tifffile.imread(case / "truth.tif"))
        ratios.append(error / facts["reference_error"])
    assert np.exp(np.log(ratios).mean()) <= 0.85  # a prior for fibres alone reaches 0.78


def solved(case):
    facts = json.loads((case / "case.json").read_text())
    words, volume = facts["arguments"].removeprefix("--volume").split(), "volumes" in case.parts
    flags = {k[2:].replace("-", "_"): v for k, v in zip(words[::2], words[1::2], strict=True)}
    flags |= {"alphas": flags["alphas"].split(",")} if "alphas" in flags else {}
    flags |= {"photons": int(flags["photons"])} if "photons" in flags else {}
    return facts, reconstruct(case / "stack.tif", Imaging(**flags), volume=volume, evidence=False)


@pytest.mark.slow
def test_cell_like_samples_beat_the_peer():
    ratios = []
    for case in sorted(SHARED.glob("samples/*/")):
        facts, result = solved(case)
        error = relative_error(result.image, tifffile.imread(case / "truth.tif"))
        ratios.append(error / facts["peer_error"])
        assert ratios[-1] <= (1.1 if "-1px-" in case.name else 1.2), case.name
    assert np.exp(np.log(ratios).mean()) <= 0.92


@pytest.mark.slow
def test_volumes_keep_up_with_the_peer():
    ratios = []
    for case in (*SHARED.glob("volumes/single-*/"), *SHARED.glob("volumes/levels-*/")):
        facts, result = solved(case)
        error = relative_error(result.image[3:-3], tifffile.imread(case / "truth.tif")[3:-3])
        ratios.append(error / facts["peer_error"])
    assert np.exp(np.log(ratios).mean()) <= 1.05


def test_real_dna_comes_no_further_from_its_neighbouring_planes():
    path = SHARED / "data/cells/dna_confocal.tif"
    planes = tifffile.imread(path).astype(float)
    image = reconstruct(path, Imaging(photons=1, na=1.2, wavelength_nm=405), plane=2).image
    between = (planes[1] + planes[3]) / 2
    assert relative_error(image, between) <= relative_error(planes[2], between)


@pytest.mark.slow
def test_a_real_nucleus_gets_no_mesh_from_a_dim_frame():
    imaging = Imaging(photons=1, na=1.4, wavelength_nm=520, pixel_nm=96)
    dim, bright = (
        reconstruct(SHARED / f"data/cells/mitochondria_{name}.tif", imaging, evidence=False)
        for name in ("dim", "bright")
    )
    nucleus = dim.image[310:375, 270:370]
    assert (nucleus - ndimage.gaussian_filter(nucleus, 3)).std() < 0.08 * nucleus.mean()
    assert relative_error(dim.image, bright.image) < 0.3
    assert dim.image.mean() == pytest.approx(dim.stack.frames.mean(), rel=0.02)


def test_a_bad_day_is_corrected():
    facts, result = solved(SHARED / "disturbed/bad-day")
    truth = tifffile.imread(SHARED / "disturbed/bad-day/truth.tif")
    shifts = np.arange(-1.5, 1.6, 0.5)
    error = min(
        relative_error(ndimage.shift(result.image, (y, x), order=1), truth)
        for y in shifts
        for x in shifts
    )
    assert error < 1.3 * facts["ideal_error"]
    assert sizes_of(result).keys() >= {"spikes", "jitter", "flicker", "filter_x", "haze", "psf"}


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("bidi_3px", "bidirectional"),
        ("hot_pixel_all", "spikes"),
        ("zero_border_all", "border"),
        ("zero_border_registered", "border"),
    ],
)
def test_the_awkward_scans_give_the_clean_ones_result(name, kind):
    result = reconstruct(SHARED / f"awkward/images/{name}.tif", IMAGING)
    assert (list(sizes_of(result)), result.warnings) == ([kind], ())
    clean = reconstruct(SHARED / "awkward/images/base.tif", IMAGING, evidence=False)
    truth = tifffile.imread(SHARED / "awkward/images/truth.tif")
    assert relative_error(result.image, truth) < 1.05 * relative_error(clean.image, truth) < 0.22


def test_a_real_two_photon_frame_keeps_its_structure_and_gains_none(cli):
    path, optics = SHARED / "data/formats/thorimage_zstack", ["--na", 0.8, "--wavelength-nm", 930]
    arguments = ["--out", "o.tif", "--channel", 1, "--plane", 1, "--photons", 2, *optics]
    found = cli("reconstruct", path, *arguments, "--json").json
    raw = reconstruct(path, Imaging(photons=2, na=0.8, wavelength_nm=930, channel=1), plane=1)
    assert (found["evidence"]["passed"], found["corrections"]) == (True, [])
    smooth = (
        ndimage.gaussian_filter(i, 1.5) for i in (tifffile.imread("o.tif"), raw.stack.frames[0])
    )
    assert relative_error(*smooth) < 0.06


@pytest.mark.slow
def test_the_measured_airyscan_set_with_modelled_psfs(cli):
    path = SHARED / "data/multi_psf/airyscan_32_detectors.tif"
    psf = Psf.ideal(1.4, 488, 1).sample(42.61, 20) * Psf.ideal(1.4, 522, 1).sample(42.61, 20)
    tifffile.imwrite("psfs.tif", np.tile(psf, (32, 1, 1)).astype(np.float32))
    found = cli("reconstruct", path, "--psfs", "psfs.tif", "--out", "o.tif", "--json").json
    image, summed = tifffile.imread("o.tif"), tifffile.imread(path).sum(axis=0)
    assert found["pixel_nm"] == pytest.approx(42.61, abs=0.01)
    assert found["corrections"] == []  # its straight fibre is not hum
    assert 2 < np.abs(found["shifts_px"]).max() < 8
    assert np.corrcoef(image.ravel(), summed.ravel())[0, 1] > 0.6
    smooth = [ndimage.gaussian_filter(i / i.mean(), 1) for i in (image, summed)]  # not noise
    steepest = [np.percentile(np.hypot(*np.gradient(i)), 99) for i in smooth]
    assert steepest[0] > 1.15 * steepest[1]


def test_the_awkward_single_frames_get_the_right_verdict():
    imaging = Imaging(photons=2, na=0.8, wavelength_nm=920, pixel_nm=120)
    clean, wrapped, negative = (
        reconstruct(SHARED / f"awkward/images/{name}.tif", imaging)
        for name in ("clean_fails", "wrapped_int16", "negative_dark")
    )
    assert (clean.warnings, clean.corrections) == ((), ())
    assert wrapped.evidence.passed
    assert negative.evidence.passed
    assert negative.solution.noise.offset == pytest.approx(-150, abs=8)


def test_a_starved_stack_fails_for_want_of_light():
    evidence = reconstruct(SHARED / "awkward/images/starved.tif", IMAGING).evidence
    assert evidence.measures.failed == ["shot_noise"]
    assert "too little light" in evidence.problems[0]


def test_the_grey_levels_of_a_dim_real_background_are_no_spikes():
    imaging = Imaging(photons=1, na=1.4, wavelength_nm=561)
    result = reconstruct(SHARED / "data/cells/mitotic_plate.tif", imaging, plane=3, evidence=False)
    assert "spikes" not in sizes_of(result)
