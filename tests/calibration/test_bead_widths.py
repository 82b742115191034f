import numpy as np
import pytest
import tifffile

import csa_scope


def write_beads(planes=17, step_nm=250, spread=0.0, **metadata):
    """Nine beads, 400 nm wide and 1200 nm long, each scaled by its own factor."""
    random = np.random.default_rng(1)
    factors = 1 + spread * np.linspace(-1, 1, 9) / np.linspace(-1, 1, 9).std(ddof=1)
    z, y, x = np.ogrid[:planes, :120, :120]
    light = np.zeros((planes, 120, 120))
    for factor, place in zip(factors, np.ndindex(3, 3), strict=True):
        dz, dy, dx = random.uniform(-0.5, 0.5, 3) + np.r_[planes // 2, 25 + 35 * np.array(place)]
        across = ((y - dy) ** 2 + (x - dx) ** 2) * (100 / 400 / factor) ** 2
        light += 20_000 * 16**-across * np.sinc(0.886 * (z - dz) * step_nm / 1200 / factor) ** 2
    frames = random.poisson(light + 100).astype(np.uint16)
    metadata |= {"axes": "ZYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1}
    tifffile.imwrite("beads.ome.tif", frames, photometric="minisblack", metadata=metadata)


@pytest.mark.parametrize("spread", [0, 0.05])
def test_a_z_stack_gives_the_axial_width_and_the_spread_between_beads(cli, spread):
    write_beads(spread=spread, PhysicalSizeZ=0.25)
    found = cli("psf", "beads.ome.tif", "--photons", 2, "--json").json
    assert found["fwhm_z_nm"] == pytest.approx(1200, rel=0.03)
    for axis, width_nm in (("x", 400), ("y", 400), ("z", 1200)):
        assert found[f"fwhm_{axis}_sd_nm"] / width_nm == pytest.approx(spread, abs=0.012)


@pytest.mark.parametrize(("planes", "step_nm"), [(3, 250), (7, 1000)])
def test_a_stack_that_is_too_short_or_too_coarse_gives_no_axial_width(cli, planes, step_nm):
    write_beads(planes, step_nm)
    said = cli("psf", "beads.ome.tif", "--photons", 2, "--z-step-nm", step_nm).out
    assert "not measured. It needs one z-stack" in said


def test_a_z_step_needs_a_z_stack():
    tifffile.imwrite("plane.tif", np.ones((32, 32), np.uint16))
    with pytest.raises(csa_scope.InputError, match="a single z-stack"):
        csa_scope.psf_from_beads("plane.tif", pixel_nm=100, z_step_nm=250)
