"""Calibrations and Live CSA on thick samples, and on beads of which few stand alone."""

import pytest

from csa_scope import CalibrationError, Microscope, Plan, Preview, load_rig
from csa_scope.sequencer.calibrating import routines
from csa_scope.sequencer.scanning.live_csa import _LiveSolver

pytestmark = pytest.mark.slow
TOO_HIGH = pytest.mark.xfail(reason="P_sat comes out 16 % too high", strict=True)


def thick_rig(**simulation):
    rig = load_rig("simulated-thick")
    bare = rig.calibration.replace(beads_at_um=None, dye_sheet_at_um=None)
    return rig.replace(simulation=rig.simulation | simulation, calibration=bare)


def test_a_survey_finds_p_sat_in_a_slab_that_has_no_sharpest_plane():
    with Microscope(thick_rig(seed=1, thickness_um=3)) as scope:
        fit = scope.survey().saturation.value
    assert fit.p_sat_mw == pytest.approx(20, rel=0.1)
    assert fit.p_sat_95_mw[0] < 20 < fit.p_sat_95_mw[1]


@pytest.mark.parametrize(
    ("thickness_um", "within"), [(0, 0.03), pytest.param(3, 0.15, marks=TOO_HIGH)]
)
def test_a_curve_on_the_sample_allows_for_dye_out_of_focus(thickness_um, within):
    with Microscope(thick_rig(seed=1, thickness_um=thickness_um)) as scope:
        fit = scope.calibrate("saturation").value
    assert fit.p_sat_mw == pytest.approx(20, rel=within)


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
