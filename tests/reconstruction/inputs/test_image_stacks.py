"""What a reconstruction takes from its files: PSFs, pixel shapes, optics and powers."""

import numpy as np
import pytest
import tifffile

from csa_scope import Imaging, psf_from_beads, reconstruct
from csa_scope.analysis import relative_error
from support import (
    ALPHAS,
    IMAGING,
    SHARED,
    airy_squared,
    needs_shared,
    saturated_stack,
    two_photon_epsfs,
)

AWKWARD = SHARED / "awkward/images"


def save(name, array, **metadata):
    metadata = {"axes": "CYX"[-np.ndim(array) :], **metadata}
    tifffile.imwrite(name, np.float32(array), photometric="minisblack", ome=True, metadata=metadata)


@pytest.mark.parametrize(
    ("spoil", "phrase"),
    [
        (lambda psfs: np.fft.ifftshift(psfs, (1, 2)), "corner"),
        (lambda psfs: np.roll(psfs, (5, -7), (1, 2)), "-7 pixels in x and 5 in y"),
        (lambda psfs: psfs + 0.05, "background"),
    ],
)
def test_spoilt_psfs_are_mended_and_the_cause_is_named(spoil, phrase):
    frames, psfs, truth = saturated_stack()
    save("stack.tif", frames)
    save("psfs.tif", spoil(psfs))
    result = reconstruct("stack.tif", Imaging(psfs="psfs.tif"), evidence=False)
    assert phrase in result.warnings[0]
    assert relative_error(result.image, truth) < 0.2


def test_shifts_between_psfs_are_kept():
    shifts = (-3, -1, 1, 3)
    psfs = np.array([np.roll(p, n, 1) for p, n in zip(two_photon_epsfs(), shifts, strict=True)])
    save("stack.tif", saturated_stack(psfs=psfs)[0])
    save("psfs.tif", psfs)
    result = reconstruct("stack.tif", Imaging(psfs="psfs.tif"), evidence=False)
    assert result.warnings == ()
    assert np.abs(result.solution.shifts_px).max() < 0.3


def test_pixels_that_are_not_square_in_the_stack_or_in_its_psf():
    frames, _, truth = saturated_stack()
    tall = {"PhysicalSizeX": 0.06, "PhysicalSizeY": 0.12}
    save("stack.tif", frames)
    save("tall.tif", frames[:, ::2], **tall)
    save("psf.tif", airy_squared()[::2], **tall)
    given = Imaging(model="two-photon", alphas=ALPHAS, psf="psf.tif", pixel_nm=60)
    assert relative_error(reconstruct("stack.tif", given, evidence=False).image, truth) < 0.2
    result = reconstruct("tall.tif", IMAGING.replace(pixel_nm=None), out="o.tif", report="r.html")
    assert relative_error(result.image, truth[::2]) < 0.25
    assert "not square" in result.warnings[0]
    with tifffile.TiffFile("o.tif") as tiff:
        assert 'PhysicalSizeY="0.12"' in tiff.ome_metadata


def test_optics_and_powers_come_from_the_file_unless_they_are_given():
    frames, _, truth = saturated_stack()
    powers_mw = (20 * np.sqrt(ALPHAS)).tolist()
    own = f'{{"na": 0.8, "wavelength_nm": 1035, "measured_mw": {powers_mw}}}'
    save("stack.tif", frames, PhysicalSizeX=0.06, Description=own)
    result = reconstruct("stack.tif", Imaging(model="two-photon"), evidence=False)
    assert "Taken from the file: ‹na› 0.8; ‹wavelength_nm› 1035; ‹powers_mw›" in result.warnings[0]
    assert result.summary()["p_sat_mw"] == pytest.approx(20, rel=0.05)
    assert relative_error(result.image, truth) < 0.2
    result = reconstruct("stack.tif", IMAGING.replace(na=0.85), evidence=False)
    assert "‹na› 0.85 overrides the file's 0.8" in result.warnings[0]
    assert result.stack.recording.na == 0.85


@needs_shared
@pytest.mark.parametrize(
    "name", ["psfs_corner", "psfs_offcentre", "psfs_background", "psf_nonsquare"]
)
def test_the_awkward_psfs_give_the_clean_ones_result(name):
    path, imaging = AWKWARD / f"{name}.tif", IMAGING.replace(na=None, wavelength_nm=None)
    imaging = Imaging(psfs=path) if "psfs" in name else imaging.replace(psf=path)
    image = reconstruct(AWKWARD / "base.tif", imaging, evidence=False).image
    assert relative_error(image, reconstruct(AWKWARD / "base.tif", IMAGING).image) < 0.02


@needs_shared
def test_one_beads_rings_are_no_beads():
    found = psf_from_beads(AWKWARD / "psf_zstack.tif", pixel_nm=100)
    assert (found.beads, found.fwhm_x_nm) == (1, pytest.approx(1000, rel=0.1))
