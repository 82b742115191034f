import json

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from csa_scope.optics.psf import Psf
from csa_scope.reconstruction.quality.metrics import relative_error
from support import SHARED, needs_shared

pytestmark = needs_shared


@pytest.mark.parametrize("case", sorted(SHARED.glob("cases/*/")), ids=lambda path: path.name)
def test_cases_beat_their_reference_error_and_the_simpler_methods(cli, case):
    facts = json.loads((case / "case.json").read_text())
    arguments = facts["arguments"].split()
    found = cli("reconstruct", case / "stack.tif", "--out", "o.tif", "--json", *arguments).json
    error = relative_error(tifffile.imread("o.tif"), tifffile.imread(case / "truth.tif"))
    assert error < facts["reference_error"]
    assert found["warnings"] == []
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


def test_the_measured_airyscan_set_with_modelled_psfs(cli):
    path = SHARED / "data/multi_psf/airyscan_32_detectors.tif"
    psf = Psf.ideal(1.4, 488, 1).sample(42.61, 20) * Psf.ideal(1.4, 522, 1).sample(42.61, 20)
    tifffile.imwrite("psfs.tif", np.tile(psf, (32, 1, 1)).astype(np.float32))
    found = cli("reconstruct", path, "--psfs", "psfs.tif", "--out", "o.tif", "--json").json
    image, summed = tifffile.imread("o.tif"), tifffile.imread(path).sum(axis=0)
    assert found["pixel_nm"] == pytest.approx(42.61, abs=0.01)
    assert 2 < np.abs(found["shifts_px"]).max() < 8
    assert np.corrcoef(image.ravel(), summed.ravel())[0, 1] > 0.6
    smooth = [ndimage.gaussian_filter(i / i.mean(), 1) for i in (image, summed)]  # not noise
    steepest = [np.percentile(np.hypot(*np.gradient(i)), 99) for i in smooth]
    assert steepest[0] > 1.15 * steepest[1]
