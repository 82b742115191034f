import numpy as np
import pytest
import tifffile
from scipy import ndimage

import csa_scope
from csa_scope import InputError, LimitError, Method, Microscope, Plan, analysis
from csa_scope.reconstruction.methods.dsax import dsax_weights
from support import (
    ALPHAS,
    IMAGING,
    LEVELS,
    OPTICS,
    STEADY,
    bench_of,
    fibre_object,
    record_outputs,
    rig_with,
    saturated_stack,
    two_photon_epsfs,
)


@pytest.fixture
def truth():
    frames, _, truth = saturated_stack(128, shifts=[(3, -2), (2, -1.3), (1, -0.7), (0, 0)])
    tifffile.imwrite("stack.tif", frames, photometric="minisblack")
    return truth


def solved(**options):
    return csa_scope.reconstruct("stack.tif", IMAGING, method=Method(**options))


def test_csa_beats_the_other_methods_on_the_same_stack(truth):
    names = ("csa", "paper", "deconv", "pinv", "dsax")
    images = [solved(name=name, **{"lam": 0.03} if name == "pinv" else {}).image for name in names]
    csa, *others = (analysis.relative_error(image, truth) for image in images)
    assert csa < 0.9 * min(others)
    assert max(others[:3]) < 0.4
    top = tifffile.imread("stack.tif")[-1]
    for name, image in zip(names, images, strict=True):
        assert image.dtype == np.float32
        assert image.mean() == pytest.approx(top.mean(), rel=0.05), name
        likeness = [np.vdot(np.roll(image, s, (0, 1)), truth) for s in ((0, 0), (1, -1), (-1, 1))]
        assert np.argmax(likeness) == 0, f"{name} is not aligned with the top frame"


def test_deconv_takes_the_lowest_usable_frame_or_the_chosen_one(truth):
    assert solved(name="deconv").method.frame == 1
    assert solved(name="deconv", frame=4).summary()["options"]["frame"] == 4
    with pytest.raises(InputError, match="no frame 5"):
        solved(name="deconv", frame=5)
    tifffile.imwrite("stack.tif", saturated_stack(photons=15)[0], photometric="minisblack")
    assert solved(name="deconv").method.frame > 1


def test_dsax_cancels_the_lower_orders_exactly():
    assert dsax_weights(np.array([1.0, 2]), np.ones(2), 2) == pytest.approx([4, -2])
    alphas = np.array(ALPHAS)
    weights = dsax_weights(alphas, np.sqrt(alphas), 3)
    assert [weights @ alphas, weights @ alphas**2] == pytest.approx([0, 0], abs=1e-9)
    epsfs = two_photon_epsfs()
    widths = [
        np.count_nonzero(psf > psf.max() / 2) for psf in (epsfs[0], np.tensordot(weights, epsfs, 1))
    ]
    assert widths[1] < widths[0]
    with pytest.raises(InputError, match="at least 3 different"):
        dsax_weights(np.array([1.0, 1, 2]), np.ones(3), 3)


def test_the_papers_options_each_do_their_job(cli, truth):
    def image(*flags):
        arguments = [*OPTICS, *LEVELS, "--method", "paper", "--iterations", 40, *flags]
        assert (
            cli("reconstruct", "stack.tif", "--out", "o.tif", "--overwrite", *arguments).code == 0
        )
        return tifffile.imread("o.tif")

    plain = image()
    assert np.count_nonzero(image("--prox", "l1", "--l1", 0.05)) < 0.9 * np.count_nonzero(plain)
    assert image("--lambda", 1).mean() == pytest.approx(plain.mean() / 2, rel=0.05)
    for name in ("energy", "peak"):
        assert 1e-3 < analysis.relative_error(image("--normalisation", name), plain) < 0.1


@pytest.mark.parametrize(
    ("flags", "phrase"),
    [
        (["--lambda", 0.1], "--lambda would have no effect on --method csa"),
        (["--method", "dsax", "--order", 1], "order 2 or 3"),
        (["--method", "paper", "--l1", 0.1], "needs --prox l1"),
        (["--method", "sax"], 'mode = "sax"'),
    ],
)
def test_options_that_do_not_apply_are_refused(cli, truth, flags, phrase):
    assert cli("reconstruct", "stack.tif", "--out", "o.tif", *OPTICS, *LEVELS, *flags).refused(
        phrase
    )


def test_the_pseudoinverse_has_the_mtf_that_it_claims():
    psfs = two_photon_epsfs()
    point = np.pad(psfs, ((0, 0), (73, 74), (73, 74)))
    spectrum = np.abs(np.fft.rfft(analysis.pseudoinverse(point, psfs, 0.01).sum(axis=0)))
    assert spectrum == pytest.approx(analysis.pseudoinverse_mtf(psfs, 0.01)[1], abs=5e-3)


def test_the_measures_of_a_known_blur_and_known_noise():
    random = np.random.default_rng(0)
    truth = 5 + random.normal(size=(256, 256))
    frequencies, transfer = analysis.transfer_function(ndimage.gaussian_filter(truth, 1), truth)
    assert transfer[2:] == pytest.approx(np.exp(-2 * (np.pi * frequencies[2:]) ** 2), abs=0.02)
    assert analysis.radial_spectrum(truth)[1][10:].mean() == pytest.approx(
        0.886 / 5 / 256, rel=0.03
    )
    noisy = 3 * (truth + random.normal(0, 0.05, truth.shape))
    assert analysis.mse(noisy, truth) == pytest.approx(0.05**2, rel=0.03)
    assert analysis.snr_db(noisy, truth) == pytest.approx(10 * np.log10(26 / 0.05**2), abs=0.1)
    # Signal and noise are 1 : 6 in power, which is a correlation of 1/7, at a period of 5 pixels.
    sigma = 5 / (2 * np.pi) * np.sqrt(np.log(6 * 100**2))
    common = 100 * ndimage.gaussian_filter(truth, sigma, truncate=8)
    twins = common + random.normal(size=(2, 256, 256))
    assert analysis.frc_resolution_px(*twins) == pytest.approx(5, rel=0.06)  # about two rings


@pytest.mark.parametrize(("size", "least"), [(32, 0.8), (48, 0.86), (128, 0.97)])
def test_a_steep_fall_of_the_ring_correlation_is_not_smeared_to_finer_detail(size, least):
    random = np.random.default_rng(0)
    cycles = np.hypot(*np.meshgrid(*[np.fft.fftfreq(size)] * 2))
    true_px = 1 / (0.12 * np.sqrt(np.log(6 * 30**2) / 2))
    found = []
    for white, *noises in random.normal(size=(40, 3, size, size)):
        common = np.fft.ifft2(np.fft.fft2(white) * 30 * np.exp(-((cycles / 0.12) ** 2))).real
        found.append(analysis.frc_resolution_px(*(common + noises)))
    assert least < np.mean(found) / true_px < 1.02


@pytest.mark.slow
def test_general_sdi_of_six_spifi_orders_beats_the_first_alone():
    psfs = analysis.spifi_psfs(0.8, 1035, 60, 32)
    whole = fibre_object(160)
    clean = np.array([ndimage.convolve(whole, psf)[32:-32, 32:-32] for psf in psfs])
    frames = clean + np.random.default_rng(0).normal(0, 0.002, clean.shape)
    joint, first = (
        analysis.relative_error(
            csa_scope.deconvolve(frames[:n], psfs[:n]).image, whole[32:-32, 32:-32]
        )
        for n in (6, 1)
    )
    assert joint < 0.6 * first


def test_a_sax_scan_is_sinusoidal_in_power_and_gives_the_closed_form_harmonics():
    simulation = STEADY | {"sample": "sheet", "bleaching_per_s": 0}
    plan = Plan(mode="sax", alphas=[4], p_sat_mw=0.13, reconstruct=False)
    plan = plan.replace(scan={"size_px": 48, "dwell_us": 64, "two_way": False})
    with Microscope(rig_with("simulated-cw", simulation=simulation)) as scope:
        scope.calibrate("power")
        bench = bench_of(scope)
        played = record_outputs(bench)
        run = scope.acquire(plan, "run")
    drive_v = np.hstack(played)[2]
    power_mw = 1.6 * np.sin(np.pi / 2 * drive_v[drive_v > 0][3:][: 32 * 40] / 0.9) ** 2
    swing = np.abs(np.fft.rfft(power_mw))[::40] / power_mw.size
    assert swing[:4] == pytest.approx([0.26, 0.13, 0, 0], abs=1e-3)
    assert bench.dose_mj == pytest.approx(csa_scope.dry_run(plan, scope.config).dose_mj, rel=0.02)
    expected = np.array([analysis.sax_coefficient(4 * bench.spot.rate, q).sum() for q in range(4)])
    found = run.stack().mean(axis=(1, 2))
    passed = 1 / np.hypot(1, np.arange(4) / 64e-6 / 250e3)  # by the detector's bandwidth
    assert found / found[0] == pytest.approx(passed * expected / expected[0], rel=0.05)


@pytest.mark.slow
def test_a_sax_run_is_reconstructed_and_its_harmonics_are_sharper():
    plan = csa_scope.load_plan("sax")
    plan = plan.replace(scan=plan.scan.replace(size_px=96, two_way=True, dwell_us=60))
    rig = rig_with("simulated-cw", simulation={"sample": "fibres", "bleaching_per_s": 0})
    done = csa_scope.run_demo("run", rig=rig, plan=plan)
    truth = tifffile.imread("run/truth.ome.tif")
    harmonics = [
        csa_scope.reconstruct(done.run, method=Method(name="sax", order=q)) for q in (1, 2)
    ]
    first, second = (
        analysis.relative_error(ndimage.gaussian_filter(result.image, 1), truth)
        for result in harmonics
    )
    assert done.error < second < first


def test_sax_needs_one_level_and_time_for_a_cycle(scope):
    with pytest.raises(InputError, match="exactly one level"):
        Plan(mode="sax", alphas=[1, 2])
    with pytest.raises(LimitError, match=r"at least 17\.5"):
        scope.acquire(Plan(mode="sax", powers_mw=[20], scan={"dwell_us": 10}), "run")
