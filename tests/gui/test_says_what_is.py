"""What the window shows and writes is what the rig and the data are."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog, QMessageBox

import csa_scope
from csa_scope.gui.calibrate.options import FileOptions
from gui_support import hurried
from support import ROOT, bench_of, quick_plan, rig_with


def test_no_number_in_the_header_is_cut(start, monkeypatch):
    user = start()
    bar, beam = user.window.beam, user.window.rig.scope.beam
    detector = replace(beam.detectors[0], name="A very long name " * 4, level=123.45, limit=200)
    for power_mw, alpha in ((8.58e-4, 1.84e-9), (8.88e-5, 8.88e-4), (2000, 4e12), (8.88e-4, None)):
        now = replace(beam, power_mw=power_mw, alpha=alpha, dose_mj=8e8, detectors=(detector,))
        monkeypatch.setattr(csa_scope.Microscope, "beam", now)
        user.until(lambda: bar.power.text().startswith(f"{power_mw:g} mW"))  # noqa: B023
        for label in (bar.power, bar.dose):
            assert label.sizeHint().width() <= label.width()
        assert bar.level.text().endswith("123.45 of 200 V")
        assert bar.level.fontMetrics().horizontalAdvance(bar.level.text()) < bar.level.width()


def test_live_csa_shows_its_top_level_and_counts_down_by_the_wall_clock(user):
    window, seen = user.window, []
    scope, run = window.rig.scope, user.bench.set_shutter
    user.bench.set_shutter = lambda is_open: (is_open and seen.append(scope.beam), run(is_open))
    user.plan(64, levels="0.3, 2")
    user.click(window.live_csa)
    user.until(lambda: "Live CSA, stops by itself in 4 min 59 s" in window.progress.text.text())
    user.until(lambda: window.beam.power.text().endswith("α = 2"))
    assert [beam.alpha for beam in seen] == pytest.approx([2] * len(seen))


def test_the_top_level_is_shown_through_tracking_too():
    with csa_scope.Microscope(rig_with()) as scope:
        seen, bench = [], bench_of(scope)
        run = bench.set_shutter
        bench.set_shutter = lambda is_open: (is_open and seen.append(scope.beam), run(is_open))
        scope.acquire(quick_plan(tracking={"focus": False}), "run")
        assert [beam.power_mw for beam in seen] == [30, 30]
        scope.snap(csa_scope.Scan(size_px=16))
        assert seen[-1].power_mw < 3


@pytest.mark.slow
def test_export_writes_the_method_on_show_under_a_true_ending(user):
    with csa_scope.Microscope(rig_with()) as scope:
        scope.acquire(quick_plan(48, p_sat_mw=20), "run", reconstruct=False)
        overview = scope.acquire(quick_plan(16, powers_mw=[2]), "overview", reconstruct=False)
    page = user.window.results
    user.drop(overview.path.resolve())
    user.wait_solved()
    assert np.array_equal(page.view.panes["raw"].image, overview.stack()[0])
    assert "no result and no verdict" in page.view.findings.toPlainText()
    assert not page.outputs["image"].isEnabled()
    user.drop(Path("run").resolve())
    user.wait_solved()
    user.qtbot.keyClick(page.only, Qt.Key.Key_Down)
    assert not page.outputs["image"].isEnabled()  # the raw frames have their own button
    for key in ("control", "dsax"):
        user.qtbot.keyClick(page.only, Qt.Key.Key_Down)
        user.click(page.outputs["image"])
        user.answer_dialog(Path(f"{key}.png").resolve())
        (box,) = (box for box in page.findChildren(QMessageBox) if box.isVisible())
        assert "cannot be saved as .png" in box.text()
        user.click(box.button(QMessageBox.StandardButton.Yes))
        user.wait_solved()
        assert np.array_equal(tifffile.imread(f"{key}.png.ome.tif"), page.view.panes[key].image)
    assert not list(Path().glob("*.png"))


@pytest.mark.slow
def test_a_position_is_shown_only_once_it_is_reached_and_in_focus_only_there(start, calibrations):
    user = start(hurried(simulation={"defocus_um": 1.5}), calibrations)
    stage, focus = user.window.live.stage, user.window.live.stage.places[2]
    user.window.activateWindow()
    user.until(user.window.isActiveWindow)
    user.click(focus)
    user.qtbot.keyClicks(focus, "7")
    assert "italic" in focus.styleSheet()
    user.qtbot.keyClick(focus, Qt.Key.Key_Tab)
    assert (focus.text(), focus.styleSheet()) == ("0", "")
    user.type(focus, 5000)
    user.wait_idle()
    assert ("To protect" in user.message, focus.text()) == (True, "0")
    for leave in (stage.buttons[2, 1].click, user.window.reconnect.click):
        user.click(stage.autofocus)
        user.until(lambda: "In focus" in stage.foot.text())
        leave()
        user.wait_idle()
        assert stage.foot.text() == ""


def test_connect_reads_the_rig_file_again_and_keeps_the_settings(start):
    text = (ROOT / "config/rigs/simulated.toml").read_text(encoding="utf-8")
    (path := Path("mine.toml")).write_text(text, encoding="utf-8")
    user = start(path)
    window, connect = user.window, user.window.menus.commands["Reconnect the rig"].trigger
    assert not window.acquire.form.plan().scan.two_way  # as in Live, and in scripts
    user.type(window.live.devices.wavelength, 920)  # tuned by hand
    user.wait_idle()
    user.plan(40)
    path.write_text("[limits", encoding="utf-8")
    connect()
    assert "not valid TOML" in user.message
    path.write_text(text.replace("power_mw = 60", "power_mw = 58"), encoding="utf-8")
    connect()
    user.wait_idle()
    assert window.rig.scope.config.limits.power_mw == 58
    assert window.rig.scope.config.optics.wavelength_nm == 920
    assert window.acquire.form.plan().scan.size_px == (40, 40)


def test_the_file_dialog_asks_what_a_table_does_not_say(start):
    user = start(hurried(meter=None))
    page, volts = user.window.calibrate, np.linspace(0, 1, 11)
    np.savetxt("table.csv", np.c_[volts, 0.05 * np.sin(1.4 * volts) ** 2], delimiter=",")
    user.tab("Calibrate")
    user.click(page.options.file)
    unit = page.findChild(QFileDialog).findChild(FileOptions).fields["power_unit"]
    user.until(unit.isVisible)
    user.qtbot.keyClicks(unit, "W")
    user.answer_dialog(Path("table.csv").resolve())
    user.until(lambda: page.cards["power"].state.text().startswith("Valid"))
    table = user.window.rig.scope.calibrations.power.value
    assert table.powers_mw[-1] == pytest.approx(48.6, abs=0.1)
