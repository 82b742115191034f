"""One plane of a thick sample gives its section, and α may vary over the field and with depth."""

import json

import numpy as np
import pytest
import tifffile
from scipy import ndimage, signal, special

from csa_scope import Method, deconvolve
from csa_scope.analysis import relative_error
from csa_scope.reconstruction.result import solve_stack
from support import (
    ALPHAS,
    SHARED,
    fibre_object,
    needs_shared,
    result_of,
    sizes_of,
    two_photon_epsfs,
)


def defocused(waves):
    """The two-photon PSF with so many waves at the pupil's edge, by its own Hankel transform."""
    rho, r = (np.arange(100) + 0.5) / 100, np.hypot(*np.mgrid[-24:25, -24:25])
    waves = rho * np.exp(2j * np.pi * waves * rho**2) / 50
    return np.abs(special.j0(np.multiply.outer(2 * np.pi * 0.8 * 60 / 1035 * r, rho)) @ waves) ** 4


def thick_plane(alphas=ALPHAS):
    """Frames of other fibres at each of nine depths, the section, and the share out of focus."""
    light, section = 0, 0
    for seed, waves in enumerate(np.linspace(-0.8, 0.8, 9)):
        dye, psf = fibre_object(176, seed), defocused(waves)
        swing = np.tanh(np.multiply.outer(alphas, psf))
        light += np.array([signal.fftconvolve(dye, s / (1 + 2 * s), "valid") for s in swing])
        section += psf[24, 24] ** 2 * dye[24:-24, 24:-24]
    focused = section.mean() * two_photon_epsfs(alphas)[-1].sum() / light[-1].mean()
    frames = np.random.default_rng(0).poisson(1500 * light / light[-1].mean())
    return frames, section, 100 * (1 - focused)


def test_one_plane_of_a_thick_sample_gives_its_section_and_keeps_its_alpha():
    frames, section, share = thick_plane()
    result = result_of(frames)
    plain = solve_stack(result.stack, Method(as_given=True))
    assert sizes_of(result) == {"haze": pytest.approx(share, abs=8)}
    assert result.evidence.passed
    assert "pinhole" not in result.corrections[0].text
    assert relative_error(result.image, section) < 0.85 * relative_error(plain.image, section)


@pytest.mark.slow
def test_a_wrong_power_that_the_layers_take_up_still_fails():
    frames = thick_plane(np.multiply(ALPHAS, (1, 1.35, 1.15, 1)))[0]
    assert "surprise" in result_of(frames).evidence.measures.failed


@pytest.mark.slow
def test_a_wrong_alpha_is_still_found_in_a_thick_sample():
    result = result_of(thick_plane(np.multiply(ALPHAS, 0.5))[0])
    assert result.summary()["alphas"][-1] == pytest.approx(0.5 * ALPHAS[-1], rel=0.2)
    assert result.joint.unsectioned.is_thick


@pytest.mark.slow
def test_an_alpha_that_falls_across_the_field_is_evened_out_and_not_called_bleaching():
    whole = ndimage.gaussian_filter(fibre_object(256), 0.5)
    images = [
        np.array([signal.fftconvolve(whole, psf, "valid") for psf in two_photon_epsfs(alphas)])
        for alphas in np.outer(np.linspace(1, 0.4, 5), ALPHAS)
    ]
    shares = np.maximum(1 - np.abs(np.linspace(0, 4, 208) - np.arange(5)[:, None]), 0)
    even, shaded = (
        np.random.default_rng(0).poisson(2000 * light.clip(0) / images[0][-1].mean())
        for light in (images[0], np.einsum("nlyx,nx->lyx", images, shares))
    )
    result, truth = result_of(shaded), whole[24:-24, 24:-24]
    assert sizes_of(result) == pytest.approx({"shading": 2.5, "alpha": 0.68}, rel=0.15)
    ideal = relative_error(deconvolve(even, two_photon_epsfs()).image, truth)
    assert relative_error(result.image, truth) < 1.15 * ideal
    assert result.evidence.passed


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most", "kind"),
    [
        *((f"section-{photons}", 1.1, "haze") for photons in (100, 1000, 3000)),
        ("wrong-p-sat", 1.2, "alpha"),
        ("wrong-psf", 1.2, "psf"),
        ("fading", 1.2, "attenuation"),
    ],
)
def test_the_public_thick_samples_keep_up_with_the_peer(cli, name, most, kind):
    case = SHARED / "volumes" / name
    facts, truth = json.loads((case / "case.json").read_text()), tifffile.imread(case / "truth.tif")
    arguments = ["--out", "o.tif", "--json", *facts["arguments"].split()]
    found = cli("reconstruct", case / "stack.tif", *arguments).json
    inner = np.s_[3:-3] if truth.ndim == 3 else ...
    assert (
        relative_error(tifffile.imread("o.tif")[inner], truth[inner]) < most * facts["peer_error"]
    )
    assert kind in [correction["kind"] for correction in found["corrections"]]
    assert found["evidence"]["passed"]
