import pytest

import csa_scope
from csa_scope.analysis import relative_error
from support import quick_plan


@pytest.mark.parametrize("psf", ["modelled", pytest.param("measured", marks=pytest.mark.slow)])
def test_the_export_of_a_negative_going_pmt_is_solved_as_its_run_is(scope, psf):
    plan = quick_plan(48, powers_mw=(10, 20, 35), p_sat_mw=20, psf=psf, reconstruct=True)
    run = scope.acquire(plan, "run", reconstruct=False)
    assert bool(run.info.calibrations.psf) == (psf == "measured")
    csa_scope.export(run, "raw.ome.tif")
    imaging = csa_scope.Imaging(model="two-photon")
    found = csa_scope.reconstruct("raw.ome.tif", imaging, evidence=False)
    assert relative_error(found.image, csa_scope.reconstruct(run, evidence=False).image) < 1e-3
