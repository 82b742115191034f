"""A confocal rig calibrates itself, and its exports keep the pinhole."""

import pytest

import csa_scope
from csa_scope import Imaging, Microscope
from support import STEADY, quick_plan, rig_with, sizes_of

PINHOLE = {"pinhole_airy_units": 0.7, "emission_nm": 540}
SIMULATION = STEADY | {"sample": "fibres", "bleaching_per_s": 0, "galvo_lag_us": 150}


@pytest.mark.slow
@pytest.mark.parametrize("how", ["sheet", "structure", "survey"])
def test_a_confocal_rig_finds_its_p_sat_and_exports_its_pinhole(how):
    scan = {"size_px": 96, "pixel_nm": 30, "dwell_us": 20}
    plan = quick_plan(powers_mw=(0.03, 0.12, 0.3, 0.7), scan=scan, reconstruct=True)
    with Microscope(rig_with("simulated-cw", optics=PINHOLE, simulation=SIMULATION)) as scope:
        if how == "survey":
            scope.survey()
        elif how == "structure":
            scope.calibrate("saturation", geometry="structure")
        run = scope.acquire(plan, "run")
    assert run.info.p_sat_mw == pytest.approx(0.13, rel=0.05)
    csa_scope.export(run, "run.ome.tif")
    imaging = Imaging(model="cw", powers_mw=plan.powers_mw)
    own = csa_scope.reconstruct(run, evidence=False)
    exported = csa_scope.reconstruct("run.ome.tif", imaging, evidence=False)
    assert exported.stack.psfs == pytest.approx(own.stack.psfs, rel=0.02, abs=1e-6)
    assert not sizes_of(own)
