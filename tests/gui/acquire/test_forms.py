from pathlib import Path

import pytest
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QAbstractButton, QAbstractSlider, QComboBox, QLineEdit, QScrollArea

import csa_scope
from csa_scope.gui.widgets import words
from csa_scope.gui.widgets.fields import FieldError, NumberField
from gui_support import hurried
from support import ROOT

UNUSUAL = {
    "powers_mw": [1 / 3],
    "mode": "sax",
    "order": "frames",
    "timepoints": 7,
    "interval_s": 0.25,
    "p_sat_mw": 19.87654321,
    "psf": "modelled",
    "reconstruct": False,
    "note": '<b>"two"\nlines',
    "scan": {
        "size_px": [30, 70],
        "zoom": 55.5,
        "dwell_us": 33.333333,
        "offset_um": [-1e-7, 2],
        "rotation_deg": -400,
        "two_way": True,
    },
}
DEVICES = {
    "wheel": {"Label": 'G"F\\P, é = 1'},
    "a.b c": {"on": True, "x.y": 3, "z": 1e-7, "n": "3"},
}
REGION = {"name": " a ", "centre_um": [1 / 3, -2, 5], "size_px": [30, 70], "pixel_nm": 55.5}
REGION |= {"dwell_us": 7, "rotation_deg": 0, "powers_mw": [1, 2], "p_sat_mw": 9, "gain_v": 0}
SERIES = [
    {"name": "<b>", "wavelength_nm": 920, "devices": DEVICES, "centre_um": [1e-7, -2]},
    {"regions": [REGION, {}, {"size_px": 40, "alphas": [1]}], "gain_v": 0.5},
    {
        "regions": [
            {"devices": DEVICES, "wavelength_nm": 920.5, "gain_v": {"green": 0.5, "red": 0.25}}
        ]
    },
    {
        "sequence": {
            "stage_positions": [{"x": 1e-7, "y": -2, "name": "a # b"}, [3, 4, 5]],
            "grid_plan": {"rows": 1, "columns": 2},
            "z_plan": {"top": 3, "bottom": 1, "step": 0.5},
            "time_plan": [{"interval": 1, "loops": 2}, {"interval": 9, "loops": 3}],
        },
        "depth": {"length_um": 70, "deeper": "lower z", "top_um": 12.5},
        "channels": [{"detector": "PMT", "p_sat_mw": 1 / 3}, {"detector": "Far red"}],
    },
    {"sequence": {"stage_positions": [{"z": 1}], "grid_plan": {"width": 9, "height": 9}}},
    {"sequence": {"stage_positions": [{"x": 1, "y": 2, "name": " two\nlines"}]}},
]


def test_plans_load_and_save_unchanged(start):
    user = start()
    page = user.window.acquire
    user.tab("Acquire")
    bundled = map(csa_scope.load_plan, (ROOT / "config/plans").glob("*.toml"))
    unusual = (csa_scope.Plan(**values) for values in (UNUSUAL, *SERIES, {}))
    for number, plan in enumerate([*unusual, *bundled]):
        plan.save(f"{number}.toml")
        user.click(page.load)
        user.answer_dialog(Path(f"{number}.toml").resolve())
        user.click(page.save)
        user.answer_dialog(Path(f"again{number}").resolve())
        assert csa_scope.load_plan(f"again{number}.toml") == plan
    Path("bad.toml").write_text("alfas = [1]")
    user.drop(Path("bad.toml").resolve())
    assert "did you mean 'alphas'" in user.message
    assert page.form.plan() == plan


def test_two_levels_that_could_be_one_are_doubted(user):
    page = user.window.acquire
    user.tab("Acquire")
    user.type(page.form.levels, "1,2")
    user.until(lambda: "is read as two levels" in page.remarks.text())
    assert page.form.plan().alphas == (1, 2)


def test_limits_are_explained_beside_the_field_and_nothing_runs(user):
    page, form = user.window.acquire, user.window.acquire.form
    for field, text, phrase, good in (
        (form.levels, "1, 30", "above the rig's limit of 60 mW", "1, 3"),
        (form.levels, "1, x", "'x' is not a number", "1, 3"),
        (form.dwell, "0.5", "shorter than one sample", "20"),
        (form.width_px, "9000", "at most 8192", "64"),
    ):
        user.tab("Acquire")
        user.type(field, text)
        user.until(lambda: phrase in field.note.text() and field.note.isVisible())  # noqa: B023
        assert page.cost.text() == "This plan cannot run."
        user.click(user.window.grab_run)
        user.wait_idle()
        assert phrase in user.message
        user.type(field, good)
        user.until(lambda: "Duration" in page.cost.text())
    assert user.bench.dose_mj == 0
    assert not Path("runs").exists()

    user.qtbot.keyClick(form.level_unit, Qt.Key.Key_Down)
    p_sat_mw = user.window.rig.p_sat_mw
    assert form.plan().powers_mw == pytest.approx([p_sat_mw, 3**0.5 * p_sat_mw], rel=1e-3)


@pytest.mark.slow
def test_advice_fills_in_the_plan_only_when_it_is_told_to(user):
    page = user.window.acquire
    user.tab("Acquire")
    page.form.setCurrentIndex(page.form.count() - 1)
    user.type(page.advice.fields["dose_mj"], 5)
    user.type(page.advice.fields["field_um"], 4)
    user.click(page.advice.ask)
    user.type(page.form.levels, "0.5, 2")
    user.wait_solved()
    assert page.form.plan().alphas == (0.5, 2)
    user.click(page.advice.use)
    rig = user.window.rig
    cost = csa_scope.estimate(page.form.plan(), rig.config, calibrations=rig.folder)
    assert not any("clock" in warning for warning in cost.warnings)
    assert 4.5 < cost.dose_mj <= 5


def test_settings_are_remembered_for_their_rig_but_never_a_live_beam(start):
    user = start()
    user.type(user.window.live.controls.power, 7)
    user.plan(48, levels="0.5, 2")
    user.window.log.hide()
    user.click(user.window.focus)
    user.wait_lit()
    user.window.close()

    user = start()
    user.qtbot.wait(200)
    assert user.bench.dose_mj == 0
    user.assert_dark()
    assert user.window.log.isHidden()
    assert user.window.live.controls.power.text() == "7"
    assert user.window.acquire.form.plan().alphas == (0.5, 2)
    user.window.open_rig_file(ROOT / "config/rigs/simulated-cw.toml")
    user.wait_idle()
    assert user.window.live.controls.power_mw() == user.window.rig.config.low_power_mw < 1
    user.window.close()

    (csa_scope.home_folder() / "window.ini").write_bytes(b"[layout]\ngeometry=@ByteArray(\xff\x00")
    assert start().window.live.controls.power.text() == "2.5"


def test_it_fits_a_small_screen_and_every_control_has_a_tooltip(start):
    user = start(hurried(name="<i>" + "W" * 90))
    window = user.window
    for name in ("Live", "Calibrate", "Acquire", "Results"):
        user.tab(name)
        user.qtbot.wait(1)
        assert (window.width(), window.height()) == (1366, 700)
        for area in window.findChildren(QScrollArea):
            assert not area.isVisible() or area.widget().width() <= area.viewport().width()
    for kind in (QAbstractButton, QComboBox, QLineEdit, QAbstractSlider):
        for widget in window.centralWidget().findChildren(kind):
            own = not type(widget.parent()).__name__.endswith(("TabBar", "SpinBox"))
            own = own and not widget.objectName().startswith("qt_table")
            if own and type(widget).__name__ not in ("QScrollBar", "QToolButton"):
                assert widget.toolTip(), widget


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.3, 1, 2", (0.3, 1, 2)),
        ("0.3, 1,2", "decimal commas"),
        ("0,3 0,9", "decimal commas"),
        ("0,3; 1,25;", (0.3, 1.25)),
        (" 1  2e1 ", (1, 20)),
        ("1,5 2,5", "decimal commas"),
        ("1,500; 2", "ambiguous"),
        ("nan", "not a number"),
        ("1_0", "not a number"),
        ("1,,2", "is missing"),
        ("−1", "above 0"),
    ],
)
def test_typed_numbers(qapp, text, expected):
    field = NumberField("")
    field.setText(text)
    if isinstance(expected, str):
        with pytest.raises(FieldError, match=expected):
            field.values()
    else:
        assert field.values() == expected


def test_messages_name_controls_and_not_flags():
    said = words.plain("Give ‹psf›, or ‹na› and ‹pixel_nm›. Run `calibrate power` on a--na.tif.")
    assert (
        said == "Give “PSF file”, or “NA” and “Pixel size”. Run the power calibration on a--na.tif."
    )
