"""The attenuation length that a volume reports, which a plan's `[depth]` can use."""

import pytest
import tifffile

import csa_scope
from csa_scope import Imaging, Microscope
from support import STEADY, quick_plan, rig_with, sizes_of

SLAB = {"thickness_um": 11, "attenuation_um": 16, "bleaching_per_s": 0, "galvo_lag_us": 150}
PARTLY = {"length_um": 50, "deeper": "higher z"}
IMAGES = Imaging(model="two-photon", powers_mw=(14, 44), refractive_index=1, level_axis="C")


def solved(source, imaging=None):
    return csa_scope.reconstruct(source, imaging, volume=True, evidence=False)


@pytest.mark.slow
@pytest.mark.parametrize(("depth", "go_up"), [(None, True), (PARTLY, False)])
def test_a_volume_reports_its_attenuation_length(depth, go_up):
    plan = quick_plan(
        scan={"size_px": 64, "pixel_nm": 130, "dwell_us": 20},
        powers_mw=IMAGES.powers_mw,
        sequence={"z_plan": {"range": 9.6, "step": 1.2, "go_up": go_up}},
        depth=depth,
        p_sat_mw=20,
        psf="modelled",
    )
    with Microscope(rig_with("simulated-thick", simulation=STEADY | SLAB)) as scope:
        run = scope.acquire(plan, "run")
    found = [solved(run)]
    if depth:
        csa_scope.export(run, "run.ome.tif")
        found.append(solved("run.ome.tif", IMAGES))
    else:
        planes = [run.stack(0, 0, plane) for plane in range(9)]
        tifffile.imwrite("downwards.tif", planes[::-1], metadata={"axes": "ZCYX"})
        optics = {"na": 0.8, "wavelength_nm": 1035, "pixel_nm": 130, "z_step_nm": 1200}
        found.append(solved("downwards.tif", IMAGES.replace(p_sat_mw=20, **optics)))
    rise_per_um = (1 if go_up else -1) / 50 if depth else 0
    assert [r.stack.saturation.compensated_per_um for r in found] == pytest.approx(
        [rise_per_um] * 2
    )
    assert [sizes_of(r)["attenuation"] for r in found] == pytest.approx([16, 16], rel=0.2)
