"""Even stays even, solid stays solid, dots stay dots, and coarse frames come back no worse."""

import numpy as np
import pytest
from scipy import ndimage, signal

from csa_scope import deconvolve
from csa_scope.analysis import relative_error
from support import airy_squared, two_photon_epsfs

Y, X = np.indices((176, 176)) - 88.0
INSIDE = np.s_[24:-24, 24:-24]


def scanned(whole, photons, seed=0):
    """The result for four levels of an object, and the object on the result's scale."""
    whole, psfs = ndimage.gaussian_filter(whole, 1.2), two_photon_epsfs()
    light = np.array([signal.fftconvolve(whole, psf, "valid") for psf in psfs]).clip(0)
    scale = photons / light.max()
    frames = np.random.default_rng(seed).poisson(scale * light)
    return deconvolve(frames, psfs).image, scale * whole[INSIDE]


def dots(places):
    image = np.zeros(Y.shape)
    image[tuple(np.transpose(places) + 88)] = 1
    return image


@pytest.mark.parametrize("photons", [200, 3000])
def test_an_even_nucleus_beside_bright_foci_stays_even(photons):
    foci = [(-30, -20), (-22, 25), (-38, 8)]
    image, truth = scanned((np.hypot(Y, X) < 52) + 150 * dots(foci), photons)
    even = ((np.hypot(Y, X) < 42) & (Y > -8))[INSIDE]
    assert (image / truth.clip(1e-9))[even].std() < 0.04
    assert image[even].mean() == pytest.approx(truth[even].mean(), rel=0.02)


@pytest.mark.parametrize("radius", [6, 9, 14])
def test_solid_bodies_do_not_come_out_hollow(radius):
    distance = np.hypot((Y + 20) % 40 - 20, (X + 20) % 40 - 20)
    image, truth = scanned(1.0 * (distance < radius), 1000)
    middles = image[distance[INSIDE] < 1.5] / truth[distance[INSIDE] < 1.5]
    assert 0.85 < middles.min() <= middles.max() < 1.15


def test_crowded_dots_do_not_join_into_filaments():
    lattice = np.mgrid[-70:71:10, -70:71:10].reshape(2, -1).T  # 1.25 PSF widths apart
    places = lattice + np.random.default_rng(0).integers(-1, 2, lattice.shape)
    image, truth = scanned(dots(places), 1000)
    found, true = (ndimage.label(a[8:-8, 8:-8] > 0.3 * truth.max())[1] for a in (image, truth))
    assert found == pytest.approx(true, rel=0.05)


def coarse(width_px, photons, crowding):
    """A noiseless frame of dots on a cell, and its PSF, from a grid of 8 pixels to the width."""
    random, every = np.random.default_rng(0), round(8 / width_px)
    side = 64 * every
    body = ndimage.gaussian_filter(random.normal(size=(side, side)), 6 * every) > 0
    whole = body + 300 * (random.uniform(size=(side, side)) < crowding)
    light = signal.fftconvolve(whole, airy_squared(), "same")[::every, ::every].clip(0)
    psf = airy_squared(48)[::every, ::every]
    return photons * light / light.mean(), psf / psf.sum()


@pytest.mark.parametrize("width_px", [0.5, 1])
@pytest.mark.parametrize(
    ("photons", "crowding", "most"), [(1, 1e-4, 0.8), (300, 1e-4, 1.0), (1000, 1e-2, 1.02)]
)
def test_a_coarse_frame_comes_back_no_worse_and_says_so(width_px, photons, crowding, most):
    light, psf = coarse(width_px, photons, crowding)
    frame = np.random.default_rng(1).poisson(light)
    found = deconvolve(frame[None], psf[None])
    assert relative_error(found.image, light) < most * relative_error(frame, light)
    assert found.image.mean() == pytest.approx(frame.mean(), rel=1e-3)
    assert ["Nothing can be deconvolved" in text for text in found.warnings] == [True]
    assert found.corrections == ()


def test_the_sample_is_not_taken_for_noise_in_coarse_pixels():
    light, psf = coarse(1, 300, 3e-4)
    frame = 7 * np.random.default_rng(1).poisson(light)
    assert deconvolve(frame[None], psf[None]).noise.gain == pytest.approx(7, rel=0.3)


def test_under_a_photon_a_pixel_keeps_the_light():
    image, truth = scanned(1.0 * (np.hypot(Y, X) < 30) + 100 * dots([(45, 45)]), 1)
    assert image.sum() == pytest.approx(truth.sum(), rel=0.05)
    assert relative_error(image, truth) < 0.5
