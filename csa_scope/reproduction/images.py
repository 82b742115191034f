"""The paper's figures that reconstruct images, and the comparison that it leaves out."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from csa_scope.arrays import Array
from csa_scope.demo import run_demo
from csa_scope.jobs.single import reconstruct
from csa_scope.optics.psf import Psf
from csa_scope.optics.spifi import spifi_psfs
from csa_scope.reconstruction.estimation.noise import noise_level
from csa_scope.reconstruction.methods import paper
from csa_scope.reconstruction.methods.deconvolve import deconvolve
from csa_scope.reconstruction.methods.dsax import dsax_weights
from csa_scope.reconstruction.methods.method import Method
from csa_scope.reconstruction.quality import metrics
from csa_scope.reproduction import scenes, theory
from csa_scope.reproduction.section import Comparison, Section, add_legends, gallery, listed, plots
from csa_scope.sequencer.planning.plan import load_plan
from csa_scope.storage.external.images import read_image

_PIXEL_NM = 20.0
_ALPHAS = np.linspace(0.01, 4, 15)
_PHOTONS, _READ = 25_000, 0.01
_OURS, _THEIRS = "csa-scope's solver", "the paper's FISTA"
_UNTUNED = Method(name="paper")
_FISTA_NOTE = (
    f"The paper's FISTA runs untuned, for {_UNTUNED.iterations} iterations at λ = {_UNTUNED.lam:g}."
)


_solved = partial(deconvolve, as_given=True)
"""These stacks have exact PSFs and no faults."""


def _epsfs(alphas: Array) -> Array:
    return theory.CW.epsfs(Psf.ideal(1.4, 500, 1).sample(_PIXEL_NM, scenes.MARGIN), alphas)


def _clean_stack(scene: Array, alphas: Array, photons: float) -> Array:
    """`photons` is the mean of a frame at α = 4."""
    brightness = photons / scenes.imaged(scene, _epsfs(np.array([4.0]))).mean()
    return np.asarray(brightness * scenes.imaged(scene, _epsfs(alphas)))


def _compressed(frames: Array, psfs: Array) -> tuple[Array, Array]:
    """Fewer frames and PSFs that pose the same problem to FISTA: channel compression by SVD."""
    basis, sizes, _ = np.linalg.svd(psfs.reshape(len(psfs), -1), full_matrices=False)
    kept = basis[:, sizes > 1e-4 * sizes[0]].T
    frames, psfs = (np.tensordot(kept, stack, 1).astype(np.float32) for stack in (frames, psfs))
    return frames, psfs


def _untuned_fista(frames: Array, psfs: Array) -> Array:
    return paper.fista(*_compressed(frames, psfs), _UNTUNED.lam, _UNTUNED.iterations)


def _best_fista(frames: Array, psfs: Array, truth: Array) -> float:
    errors: list[float] = []

    def score(iteration: int, image: Array) -> None:
        errors.append(metrics.relative_error(image, truth))

    paper.fista(*_compressed(frames, psfs), 0, 400, progress=score)
    return min(errors)


def normalisations() -> Section:
    random = np.random.default_rng(1)
    scene, psfs, mtfs = scenes.fibres(random), _epsfs(_ALPHAS), theory.normalisation_mtfs()
    frames = scenes.with_noise(_clean_stack(scene, _ALPHAS, _PHOTONS), _READ, random)
    figure, (axes,) = plots("15 levels up to α = 4", x="Frequency / (2NA/λ)", y="MTF")
    errors, truth = [], scenes.inside(scene)
    for name, (curve, _) in mtfs.items():
        axes.plot(*curve, label=name)
        factors = paper.level_weights(psfs, name)
        errors.append(_best_fista(frames * factors, psfs * factors, truth))
    axes.set(xlim=(0, 4))
    own = [stack / stack.max(axis=(1, 2), keepdims=True) for stack in (frames, psfs)]
    cutoffs = [cutoff for _, cutoff in mtfs.values()]
    rows = [
        Comparison.of_claim(
            "Cutoffs when normalised by saturation, energy and peak",
            "peak is marginally best",
            listed(cutoffs),
            max(cutoffs) == cutoffs[2] < 1.1 * cutoffs[0],
        ),
        Comparison.new("Error on noisy fibres by saturation, energy and peak", listed(errors, 3)),
        Comparison.new(
            "Error with each image and each ePSF scaled to its own peak",
            f"{_best_fista(own[0], own[1], truth):.3f}",
        ),
        Comparison.new(
            "Error of csa-scope's default",
            f"{metrics.relative_error(_solved(frames, psfs).image, truth):.3f}",
        ),
    ]
    text = (
        "Each normalisation multiplies an image and its ePSF by one factor. The paper's experiment "
        "scales each to its own peak instead, which mismatches them on an extended object. Errors "
        "are relative L2 against the truth, with FISTA stopped at its best within 400 iterations."
    )
    return Section("The three normalisations", text, [add_legends(figure)], rows)


def against_sax() -> Section:
    random = np.random.default_rng(2)
    scene = scenes.pores(random)
    truth, clean = scenes.inside(scene), _clean_stack(scene, _ALPHAS, _PHOTONS)
    noisy = scenes.with_noise(clean, _READ, random)
    # SAX gets as many exposures as the stack, spread over one cycle, and so the same dose.
    phases = 2 * np.pi * (np.arange(15) + 0.5) / 15
    cycle = _clean_stack(scene, 2 * (1 + np.cos(phases)), _PHOTONS)
    noisy_cycle = scenes.with_noise(cycle, _READ, random)
    combinations = {f"SAX {q}": -((-1) ** q) * np.cos(q * phases) for q in (1, 2, 3)}
    pairs = {
        name: (np.tensordot(weights, cycle, 1), np.tensordot(weights, noisy_cycle, 1))
        for name, weights in combinations.items()
    }
    weights = dsax_weights(_ALPHAS, np.array([noise_level(frame) for frame in noisy]), 3)
    pairs["dSAX 3"] = np.tensordot(weights, clean, 1), np.tensordot(weights, noisy, 1)
    pairs["CSA"] = (
        _solved(clean, _epsfs(_ALPHAS)).image,
        _solved(noisy, _epsfs(_ALPHAS)).image,
    )

    shown = {"Truth": truth, **{f"{n}, no noise": pairs[n][0] for n in ("SAX 3", "dSAX 3", "CSA")}}
    shown |= {"Raw, α = 4": noisy[-1], **{n: pairs[n][1] for n in ("SAX 3", "dSAX 3", "CSA")}}
    figure, (spectra, transfer) = plots(
        "Radial spectra (dashed: with noise)", "Transfer", x="Frequency / (2NA/λ)", y="Amplitude"
    )
    scale = 500 / 2.8 / _PIXEL_NM
    frequencies, amplitude = metrics.radial_spectrum(truth)
    band = frequencies * scale < 2.4  # beyond it the truth itself is nearly empty
    spectra.semilogy(frequencies * scale, amplitude, "k", label="Truth")
    for number, (name, pair) in enumerate(pairs.items()):
        for image, style, label in zip(pair, ("-", "--"), (name, None), strict=True):
            look: dict[str, Any] = {"color": f"C{number}", "ls": style, "label": label, "lw": 1}
            spectra.semilogy(frequencies * scale, metrics.radial_spectrum(image)[1], **look)
            share = metrics.transfer_function(image, truth)[1]
            transfer.plot(frequencies[band] * scale, share[band], **look)
    spectra.set(xlim=(0, 3.2), ylim=(1e-5, 1))
    transfer.set(xlim=(0, 3.2), ylim=(-0.1, 1.2), ylabel="Share of the truth")

    printed = {"SAX 1": 38.17, "SAX 2": 21.3, "SAX 3": 8.7, "dSAX 3": 18.1, "CSA": 23.3}
    own = {name: metrics.snr_db(pair[1], pair[0]) for name, pair in pairs.items()}
    true = {name: metrics.snr_db(pair[1], truth) for name, pair in pairs.items()}
    errors = {name: 1e3 * metrics.mse(pair[1], truth) for name, pair in pairs.items()}
    by_solver = {
        _OURS: errors.pop("CSA"),
        _THEIRS: 1e3 * metrics.mse(_untuned_fista(noisy, _epsfs(_ALPHAS)), truth),
    }

    def ranked(values: dict[str, float]) -> str:
        return ", ".join(f"{n} {values[n]:.1f}" for n in sorted(values, key=lambda n: -values[n]))

    def same_order(values: dict[str, float]) -> bool:
        return sorted(values, key=values.__getitem__) == sorted(printed, key=printed.__getitem__)

    twins = metrics.relative_error(pairs["dSAX 3"][0], pairs["SAX 3"][0])
    rows = [
        Comparison.of_claim(
            "Order of SNR against the truth, dB", ranked(printed), ranked(true), same_order(true)
        ),
        Comparison.of_claim(
            "Order of SNR against the noise-free image, dB",
            ranked(printed),
            ranked(own),
            same_order(own),
        ),
        *(
            Comparison.of_claim(
                f"MSE with noise, × 10⁻³, with CSA by {solver}",
                "lowest for CSA",
                ranked(errors | {"CSA": error}),
                error < min(errors.values()),
            )
            for solver, error in by_solver.items()
        ),
        Comparison.of_claim(
            "Noise-free dSAX 3 against SAX 3",
            "nearly identical",
            f"they differ by {twins:.1%}",
            twins < 0.1,
        ),
        Comparison.of_claim(
            "SNR of dSAX 3 and SAX 3 at equal dose, dB",
            "much higher for dSAX",
            listed([own["dSAX 3"], own["SAX 3"]], 1),
            own["dSAX 3"] > own["SAX 3"] + 3,
        ),
    ]
    text = (
        "Nuclear pores at 500 nm and NA 1.4, 15 levels up to α = 4, a mean of 25,000 photons at "
        "the top level, and Gaussian noise of 1 % of each frame's maximum. The paper's object is "
        "not public, so only orderings can be compared. It says its SNRs are against the truth, "
        "but a blurred first harmonic cannot reach 38 dB that way; we give both readings. "
        + _FISTA_NOTE
    )
    figures = [gallery(shown, _PIXEL_NM), add_legends(figure)]
    return Section("CSA against SAX and dSAX", text, figures, rows)


def experiment() -> Section:
    plan = load_plan("demo")
    with tempfile.TemporaryDirectory() as scratch:
        run = run_demo(
            Path(scratch) / "run", plan=plan.replace(scan=plan.scan.replace(size_px=160))
        ).run
        truth = read_image(run.path / "truth.ome.tif").pixels
        result = reconstruct(run, evidence=False)
        images = {
            "Raw, α = 0.29": run.stack()[0],
            "Deconvolved": result.image_by(Method(name="deconv")),
            "dSAX 3": result.image_by(Method(name="dsax")),
            f"CSA by {_THEIRS}": result.image_by(Method(name="paper")),
            f"CSA by {_OURS}": run.result(),
        }
    errors = {name: metrics.relative_error(image, truth) for name, image in images.items()}
    rows = [
        Comparison.of_claim(
            f"Errors of {csa} and of “{other}”",
            "CSA gives the better image",
            listed([errors[csa], errors[other]], 3),
            errors[csa] < errors[other],
        )
        for other in list(errors)[:3]
        for csa in (f"CSA by {_OURS}", f"CSA by {_THEIRS}")
    ]
    text = (
        "The paper's data are not public, so this is its experiment on the simulated rig: "
        "two-photon excitation of fibres at 1035 nm and α = 0.29, 0.88, 1.81 and 2.98, with "
        "bleaching and drift, and with the PSF and the saturation curve calibrated on that rig. "
        "The paper judges its images by eye. The rows give relative L2 errors against the truth, "
        "which count noise and artefacts as well as blur, so they do not measure resolution. "
        f"“Deconvolved” is one weak frame, deconvolved by {_OURS}. {_FISTA_NOTE}"
    )
    figure = gallery({"Truth": truth, **images}, run.info.pixel_nm, 3)
    return Section("The four-level two-photon experiment", text, [figure], rows)


def spifi() -> Section:
    random = np.random.default_rng(3)
    scene, psfs = scenes.fibres(random), spifi_psfs(0.8, 1035, 60, scenes.MARGIN)
    truth, clean = scenes.inside(scene), scenes.imaged(scene, psfs)
    frames = clean + random.normal(0, 0.002 * clean[0].max(), clean.shape)
    joint = _solved(frames, psfs, register=False, dark_level=0).image
    first = _solved(frames[:1], psfs[:1], dark_level=0).image
    orders = {f"Order {order}": frame for order, frame in enumerate(frames, start=1)}
    images = (*frames, first, joint, _untuned_fista(frames, psfs))
    *raw, alone, ours, theirs = (1e3 * metrics.mse(image, truth) for image in images)
    rows = [
        Comparison.of_claim(
            f"MSE × 10⁻³ of orders 1 to 6, and of SDI by {solver}",
            "lowest for SDI",
            f"{listed(raw, 1)}; {error:.2f}",
            error < min(raw),
        )
        for solver, error in ((_OURS, ours), (_THEIRS, theirs))
    ]
    rows.append(Comparison.new("MSE × 10⁻³ of order 1 deconvolved alone", f"{alone:.2f}"))
    text = (
        "Three-photon MP-SPIFI at 1035 nm and NA 0.8, with the line focus along x. One detector "
        "collects all orders, so they share its shot noise; it is simulated as white noise of "
        "0.2 % of the first order's maximum in each. " + _FISTA_NOTE
    )
    figure = gallery({**orders, "Joint deconvolution (SDI)": joint, "Truth": truth}, 60)
    return Section("General SDI: MP-SPIFI", text, [figure], rows)


def equal_dose() -> Section:
    levels = (10, 100, 1000, 10_000)
    figure, panels = plots("Fibres", "Pores", x="Photons per pixel at the ramp's top", y="Error")
    rows = []
    for axes, draw in zip(panels, (scenes.fibres, scenes.pores), strict=True):
        random = np.random.default_rng(4)
        scene = draw(random)
        plans = {
            "15-level ramp": _ALPHAS,
            "α = 4 alone": np.array([4.0]),
            "α = 0.3 alone": np.array([0.3]),
        }
        for name, alphas in plans.items():
            # Dose is power times time, so a single level gets a longer dwell.
            clean = _clean_stack(scene, alphas, _ALPHAS.sum() / alphas.sum())
            stacks = (scenes.with_noise(photons * clean, 0, random) for photons in levels)
            images = (_solved(frames, _epsfs(alphas), dark_level=0).image for frames in stacks)
            errors = [metrics.relative_error(image, scenes.inside(scene)) for image in images]
            axes.semilogx(levels, errors, "o-", label=name)
            rows.append(
                Comparison.new(f"Error on {axes.get_title().lower()}, {name}", listed(errors, 3))
            )
    text = (
        "The paper compares CSA with deconvolving one weak frame, which has had a small part of "
        "the light. Here each plan delivers the same energy to the sample, with shot noise only, "
        "and all use the same solver. The weak level needs seven times as long as the ramp, and "
        "the top level half as long. Low levels also check the saturation model, which is taken "
        "as known here."
    )
    return Section("At equal light dose", text, [add_legends(figure)], rows)
