"""Calibrations and Live CSA on thick samples, and on beads of which few stand alone."""

import pytest

from csa_scope import CalibrationError, Microscope, Plan, Preview, load_rig
from csa_scope.sequencer.calibrating import routines
from csa_scope.sequencer.scanning.live_csa import _LiveSolver

pytestmark = pytest.mark.slow


def thick_rig(**simulation):
    rig = load_rig("simulated-thick")
    bare = rig.calibration.replace(beads_at_um=None, dye_sheet_at_um=None)
    return rig.replace(simulation=rig.simulation | simulation, calibration=bare)


def test_a_survey_finds_p_sat_in_a_slab_that_has_no_sharpest_plane():
    with Microscope(thick_rig(seed=1, thickness_um=3)) as scope:
        fit = scope.survey().saturation.value
    assert fit.p_sat_mw == pytest.approx(20, rel=0.1)
    assert fit.p_sat_95_mw[0] < 20 < fit.p_sat_95_mw[1]


@pytest.mark.parametrize(("thickness_um", "within"), [(0, 0.03), (3, 0.15)])
def test_a_curve_on_the_sample_allows_for_dye_out_of_focus(thickness_um, within):
    with Microscope(thick_rig(seed=1, thickness_um=thickness_um)) as scope:
        fit = scope.calibrate("saturation").value
    assert fit.p_sat_mw == pytest.approx(20, rel=within)


@pytest.mark.parametrize(("rig", "seed", "p_sat_mw"), [("thick", 953, 20), ("harsh", 968, 21)])
def test_the_interval_of_a_curve_holds_where_depth_or_haze_mislead_it(rig, seed, p_sat_mw):
    """Spots off the focal plane make the first 13 % too high, and haze the second 12 % too low."""
    config = load_rig(f"simulated-{rig}")
    with Microscope(config.replace(simulation=config.simulation | {"seed": seed})) as scope:
        low_mw, high_mw = scope.calibrate("saturation", geometry="structure").value.p_sat_95_mw
    assert low_mw < p_sat_mw < high_mw < 1.6 * low_mw


def test_live_csa_shows_the_section_of_a_thick_sample(monkeypatch):
    solved, keep, events = [], _LiveSolver._solved, []

    def watched(self, number, future):
        solved.append(future.result())
        keep(self, number, future)

    monkeypatch.setattr(_LiveSolver, "_solved", watched)
    plan = Plan(p_sat_mw=20, psf="modelled", scan={"size_px": 96})
    with Microscope(thick_rig(seed=2, thickness_um=3), on_event=events.append) as scope:
        scope.live_csa(plan, seconds=1.5)
    assert len([e for e in events if isinstance(e, Preview) and e.kind == "csa"]) >= 2
    for solution in solved:
        assert solution.unsectioned.is_thick
        assert "alpha" not in [correction.kind for correction in solution.corrections]


def test_a_field_without_a_lone_bead_is_scanned_again_wider(monkeypatch):
    measure, sides = routines.measure_psf, []

    def unlucky(image, *rest):
        sides.append(len(image))
        if len(sides) == 1:
            raise CalibrationError("No usable bead")
        return measure(image, *rest)

    monkeypatch.setattr(routines, "measure_psf", unlucky)
    with Microscope("simulated-harsh") as scope:
        found = scope.calibrate("psf").value
    assert sides == [256, 512]
    assert found.beads >= 10
    assert found.fwhm_x_nm == pytest.approx(510, rel=0.04)
