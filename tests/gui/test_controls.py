"""What a ScanImage user reaches for."""

import inspect
from pathlib import Path

import pytest
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest

import csa_scope
from csa_scope.cli.calibration_commands import calibrate
from csa_scope.gui.calibrate.options import FileOptions
from csa_scope.gui.new_rig import NewRigDialog
from gui_support import hurried
from support import quick_plan, rig_with

CONTROL = Qt.KeyboardModifier.ControlModifier


def test_autofocus_gain_slider_and_snap(start, calibrations):
    gain = {"driver": "simulated", "volts": {"PMT": 0.7}}
    rig = hurried(simulation={"defocus_um": 1.5}, gain=gain, limits={"pmt_gain_v": 0.9})
    user = start(rig, calibrations)
    window, page = user.window, user.window.live
    user.click(page.stage.autofocus)
    user.until(lambda: "In focus" in page.stage.foot.text())
    assert page.stage.places[2].value() == pytest.approx(-1.5, abs=0.1)
    user.type(page.contrast.gain, 2)
    assert "limits.pmt_gain_v" in page.contrast.foot.text()
    user.type(page.contrast.gain, "0,65")
    user.until(lambda: window.rig.config.gain.volts == {"PMT": 0.65})
    user.qtbot.keyClick(page.controls.slider, Qt.Key.Key_End)
    assert page.controls.power.value() == 60
    window.activateWindow()
    user.until(window.isActiveWindow)
    for key in (Qt.Key.Key_Up, Qt.Key.Key_Down):
        QTest.keyClick(window.windowHandle(), key, CONTROL)
    assert page.controls.power.value() == 54.5
    page.controls.pixels.put(64)
    QTest.keyClick(window.windowHandle(), Qt.Key.Key_S, CONTROL)
    user.until(lambda: "Saved the snapshot" in user.log)
    assert csa_scope.describe("runs/simulated_00001.ome.tif")["sizes"] == {"Y": 64, "X": 64}
    user.assert_dark()


def test_the_live_tab_fills_in_the_plan(user):
    window, stage = user.window, user.window.live.stage
    form = window.acquire.form
    for z_um, end in ((2, "top"), (-1, "bottom")):
        user.type(stage.places[2], z_um)
        user.wait_idle()
        user.click(stage.ends[end])
        user.wait_idle()
    for x_um in (100, -50):
        user.type(stage.places[0], x_um)
        user.wait_idle()
        user.click(stage.add_here)
        user.wait_idle()
    user.type(window.live.controls.zoom, 20)
    user.click(window.live.controls.for_grab)
    plan = form.plan()
    assert plan.sequence.z_plan == {"top": 2, "bottom": -1, "step": 0.5}
    assert plan.scan.size_px[1] * plan.scan.pixel_nm == pytest.approx(15_000, abs=60)
    assert form.series.map.spots.getData()[0].tolist() == [100, -50]
    form.series.map.chosen.emit(100, 0)
    user.until(lambda: stage.places[0].text() == "100")


def test_the_form_keeps_every_key_of_a_plan(user):
    form = user.window.acquire.form
    values = {"average": 3, "trigger": "each", "trigger_timeout_s": 9}
    for gain_v, tracking in (
        (0.6, {"max_z_um": 3}),
        ({"PMT": 0.5}, {"focus": False}),
        (None, None),
    ):
        form.put(plan := quick_plan(gain_v=gain_v, tracking=tracking, **values), follow=False)
        assert form.plan() == plan


def test_every_option_of_the_calibrate_command_has_a_control(user):
    options, others = user.window.calibrate.options, {"kind", "rig", "calibrations", "as_json"}
    in_dialogs = {key for kind in ("psf", "saturation") for key in FileOptions(kind).fields}
    by_hand = user.window.calibrate.by_hand
    renamed = {"geometry": options.geometry_of_dye, "meter_in_place": by_hand.confirm}
    renamed["ask"] = by_hand.reading
    for name in inspect.signature(calibrate).parameters.keys() - others - in_dialogs:
        control = renamed.get(name) or getattr(options, name)
        assert control.isVisibleTo(control.parentWidget())
    assert user.window.acquire.advice.fields.keys() == csa_scope.Budget.model_fields.keys()


@pytest.mark.slow
def test_a_z_stack_opens_on_its_sharpest_plane_and_can_be_looked_at_in_other_ways(user):
    planes = {"z_plan": {"relative": [-1.6, -0.8, 0, 0.8]}}
    with csa_scope.Microscope(rig_with(simulation={"bleaching_per_s": 0})) as scope:
        scope.acquire(quick_plan(48, p_sat_mw=20, sequence=planes), "run")
    page = user.window.results

    def choose(choice, value):
        choice.put(value)
        choice.activated.emit(choice.currentIndex())
        user.wait_solved()

    user.drop(Path("run").resolve())
    user.wait_solved()
    assert (page.list.currentItem().text(0), page.place.text()) == ("z 2", "z = 0 µm")
    raw, csa = page.view.panes["raw"], page.view.panes["csa"]
    choose(page.level, 1)
    assert (raw.image == csa_scope.open_run("run").stack(plane=2)[1]).all()
    white, width = csa.item.getLevels()[1], csa.width()
    page.contrast.setValue((0.1, 0.5))
    assert csa.item.getLevels() == pytest.approx([0.1 * white, 0.5 * white])
    choose(page.only, "csa")
    user.until(lambda: csa.width() > 3 * width)
    user.save("all", "all.ome.tif")
    assert csa_scope.describe("all.ome.tif")["sizes"] == {"Z": 4, "Y": 48, "X": 48}
    user.click(page.settings)
    user.type(page.form.fields["p_sat_mw"], 21)
    user.click(page.form.volume)
    user.click(page.form.go)
    user.wait_solved()
    assert page.view.comparison.summary["p_sat_mw"] == 21
    assert page.place.text() == "z = 0 µm"
    user.save("figure", "volume.svg")
    assert "plane 2 of a volume" in Path("volume.svg").read_text(encoding="utf-8")
    choose(page.projection, 1)
    assert not page.outputs["figure"].isEnabled()
    assert csa.image.shape == (53, 48)


def test_the_window_writes_a_rig_file(user, emulated):
    user.window.menus.commands["New rig file…"].trigger()
    dialog = user.window.findChild(NewRigDialog)
    user.click(dialog.save)
    user.answer_dialog(Path("new.toml").resolve())
    assert "needs an answer" in dialog.form.foot.text()
    for key, text in zip(dialog.fields, (920, 0.8, None, 1, 50), strict=False):
        if text:
            user.type(dialog.fields[key], text)
    dialog.fields["shutter.options.open_level"].put("high")
    user.click(dialog.save)
    user.answer_dialog(Path("new.toml").resolve())
    user.wait_idle()
    assert user.window.rig.scope.config.name == "new"
    user.window.close_for_good()
