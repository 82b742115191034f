"""From a cold rig to a CSA image, and back to it another day."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QMessageBox

import csa_scope
from gui_support import hurried
from support import ALPHAS, saturated_stack


@pytest.mark.slow
def test_calibrate_acquire_result_and_reopen(start, qtbot):
    user = start()
    window = user.window
    assert window.badge.text() == "SIMULATED RIG, no laser"
    assert "press Focus" in window.guide.text()
    user.assert_dark()

    user.tab("Calibrate")
    page = window.calibrate
    assert {card.state.text() for card in page.cards.values()} == {"Not measured"}
    user.click(page.all)
    user.until(lambda: all(card.state.text().startswith("Valid") for card in page.cards.values()))
    user.wait_idle()
    user.assert_dark()
    assert window.rig.p_sat_mw == pytest.approx(user.bench.p_sat_mw, rel=0.05)
    user.until(lambda: page.plots.level_lines)
    levels_mw = window.rig.p_sat_mw * np.sqrt(ALPHAS)
    assert [line.value() for line in page.plots.level_lines] == pytest.approx(levels_mw)
    user.click(page.cards["psf"])
    assert page.plots.scan.image.shape == (256, 256)
    assert page.plots.psf.image.max() == pytest.approx(1, abs=0.01)

    user.plan(96)
    cost = csa_scope.dry_run(window.acquire.form.plan(), window.rig.config)
    user.until(lambda: f"Dose {cost.dose_mj:.3g} mJ" in window.acquire.cost.text())
    before_mj = user.bench.dose_mj
    user.click(window.grab_run)
    user.until(window.results.isVisible)
    user.assert_dark()
    assert user.bench.dose_mj - before_mj == pytest.approx(cost.dose_mj, rel=0.03)
    user.wait_solved()
    run, view = csa_scope.open_run("runs/simulated_00001"), window.results.view
    assert run.status == "complete"
    assert np.array_equal(view.panes["csa"].image, run.result())
    assert view.widths_px["CSA"] < 0.5 * view.widths_px["Raw"]
    stored = json.loads(run.evidence_path().read_text())
    text, control_nm = view.findings.toPlainText(), stored["evidence"]["frc_nm"]["control"]
    assert f"Resolution to quote: {stored['resolution_nm']:.0f} nm" in text
    assert f"control {control_nm:.0f} nm" in text
    assert "CSA too narrow to measure" in text
    assert np.array_equal(
        view.panes["control"].image, tifffile.imread(run.path / "control.ome.tif")
    )
    assert user.listed(0).text(1) == "✓ Passed"
    assert "In simulated_00001, 1 of 1 results passed." in user.log
    assert (run.path / "report.html").is_file()
    view.show_comparison(view.comparison)
    assert not view.spectrum.updatesEnabled()
    user.until(lambda: view.profile.updatesEnabled() and view.spectrum.updatesEnabled())
    bench = user.bench
    window.close()
    assert bench.is_dark

    user = start()
    page = user.window.results
    user.tab("Results")
    user.click(page.open_run)
    user.answer_dialog(run.path.resolve())
    user.wait_solved()
    assert np.array_equal(page.view.panes["csa"].image, run.result())
    pane = page.view.panes["csa"]
    user.drag(pane, pane.from_pixels(*page.view.line_and_zoom()["line"][0]), (0.6, -0.3))
    assert page.view.line_and_zoom()["zoom"] is None
    page.view.panes["raw"].view.scaleBy((0.5, 0.5))
    ranges = [pane.view.viewRange() for pane in page.view.panes.values()]
    assert np.allclose(ranges, ranges[0], atol=0.03)
    assert np.ptp(ranges[0][0]) < 4

    qtbot.keyClick(page.strength, Qt.Key.Key_End)
    user.wait_solved()
    smooth = page.view.panes["csa"].image
    assert np.abs(np.diff(smooth, 2)).mean() < 0.8 * np.abs(np.diff(run.result(), 2)).mean()
    names = {"image": "smooth", "raw": "raw.ome.tif", "report": "page.html", "figure": "fig.svg"}
    for what, name in names.items():
        user.save(what, name)
    table, where = np.genfromtxt("fig.csv", delimiter=",", names=True), page.view.line_and_zoom()
    assert (table["y_px"][0], table["x_px"][0]) == pytest.approx((42.5, 57.5), abs=1)
    profile = csa_scope.analysis.line_profile(smooth, *where["line"], 5)[1]
    assert table["result"] == pytest.approx(profile, rel=1e-5, nan_ok=True)
    on_show = csa_scope.word_resolution(page.view.comparison.summary)
    assert on_show in Path("fig.svg").read_text(encoding="utf-8")
    assert np.diff(where["zoom"], axis=0)[0, 1] == pytest.approx(np.ptp(ranges[0][0]) / 0.06, abs=2)
    assert user.message == ""
    assert np.array_equal(tifffile.imread("smooth.ome.tif"), smooth)
    assert tifffile.imread("raw.ome.tif").shape == (4, 96, 96)
    assert "simulated_00001" in Path("page.html").read_text(encoding="utf-8")
    assert not np.array_equal(run.result(), smooth)

    user.save("figure", "fig.png")  # its table is there already
    box = page.findChild(QMessageBox)
    assert box.text() == "fig.csv already exists. Replace it?"
    user.click(box.button(QMessageBox.StandardButton.No))
    user.until(lambda: not page.findChild(QMessageBox))
    page.view.line.translate((-9, 0))
    user.save("figure", "outside.pdf")
    user.save("report", "outside.html")
    assert user.log.count("The line leaves the image. Drag both its ends into it.") == 2
    assert not list(Path().glob("outside*"))

    Path("page.html").write_text("mine")
    user.click(page.outputs["report"])
    user.answer_dialog(Path("page.html").resolve())
    user.click(page.findChild(QMessageBox).button(QMessageBox.StandardButton.No))
    user.wait_solved()
    assert Path("page.html").read_text() == "mine"
    assert user.bench.dose_mj == 0
    user.assert_dark()


def test_dropped_images_are_asked_about_and_their_faults_named(start):
    user = start()
    page, frames = user.window.results, saturated_stack()[0]
    name = Path("mine & yours.tif").resolve()
    tifffile.imwrite(name, frames, photometric="minisblack")
    user.drop(name)
    user.until(lambda: "4 frames of 96 × 96 pixels, and no pixel size" in page.form.about.text())
    user.type(page.form.levels, ", ".join(map(str, ALPHAS)))
    user.type(page.form.fields["na"], "0,8")
    user.type(page.form.fields["wavelength_nm"], 1035)
    user.click(page.form.go)
    user.until(lambda: "“Pixel size”, since the file has no" in page.form.problem.text())
    assert user.listed(0).text(2) == "Error"
    user.type(page.form.fields["pixel_nm"], 60)
    user.click(page.form.go)
    user.wait_solved()
    optics = {"model": "two-photon", "na": 0.8, "wavelength_nm": 1035, "pixel_nm": 60}
    expected = csa_scope.reconstruct(name, csa_scope.Imaging(alphas=ALPHAS, **optics))
    assert np.allclose(page.view.panes["csa"].image, expected.image, rtol=1e-3, atol=0.1)
    assert all(pane.image.shape == (96, 96) for pane in page.view.panes.values())

    Path("cut.tif").write_bytes(name.read_bytes()[:5000])
    user.drop(Path("cut.tif").resolve())
    user.until(lambda: "cut.tif is" in user.message)
    assert "Traceback" not in user.log
    user.assert_dark()


def test_live_csa_shows_each_stack_with_the_running_dose(user):
    page = user.window.acquire
    user.plan(64)
    user.click(user.window.live_csa)
    user.until(lambda: page.csa.image is not None and "stack 1 " not in page.csa.title.text())
    assert not page.form.isEnabled()
    user.click(user.window.live_csa)
    user.wait_idle()
    user.assert_dark()
    assert page.csa.image.shape == (64, 64)
    assert page.csa.step == pytest.approx(0.06)
    shown_mj = float(page.running_dose.text().split()[-2])
    assert shown_mj == pytest.approx(user.bench.dose_mj, abs=1.5)  # STOP drops up to 50 ms unread
    assert not Path("runs").exists()


@pytest.mark.slow
def test_a_volume_at_two_positions_is_stopped_resumed_and_looked_through(user):
    window, series = user.window, user.window.acquire.form.series
    user.plan(32, dwell=4, levels="0.5, 3")
    window.acquire.form.setCurrentIndex(1)
    user.click(series.add_here)
    user.until(lambda: series.positions.toPlainText() == "0, 0, 0")
    series.positions.appendPlainText("12.5, 3  # second")
    user.type(series.z_range, 500)
    user.until(lambda: "limits.focus_um" in series.foot.text())
    user.type(series.z_range, 1)
    user.click(series.volume)
    user.until(lambda: "6 stacks" in window.acquire.cost.text())
    move = user.bench.move_stage
    user.bench.move_stage = lambda x, y: (x == 12.5 and window.rig.scope.cancel(), move(x, y))
    user.click(window.grab_run)
    user.wait_idle()
    assert csa_scope.open_run("runs/simulated_00001").stacks_done == 3
    user.bench.move_stage = move
    user.click(window.acquire.resume)
    user.answer_dialog(Path("runs/simulated_00001").resolve())
    user.until(window.results.isVisible)
    user.wait_solved()
    user.assert_dark()
    run, page = csa_scope.open_run("runs/simulated_00001"), window.results
    shown = page.steppers["position"].text(), page.place.text()
    assert (run.status, *shown) == ("complete", "Position 1   (0 to 1)", "z = 0 µm")
    user.step("plane", "Up")
    assert np.array_equal(page.view.panes["csa"].image, run.result(position=1)[2])


def test_a_hyperstack_needs_its_axis_and_channel_chosen(start):
    user = start()
    page, frames = user.window.results, saturated_stack(48)[0]
    hyperstack = np.array([[frames * 0, frames], [frames * 0, frames[:, ::-1]]]).swapaxes(1, 2)
    described = {"axes": "TZCYX", "unit": "nm"}
    tifffile.imwrite("a.tif", hyperstack, imagej=True, resolution=(1 / 60,) * 2, metadata=described)
    user.drop(Path("a.tif").resolve())
    user.until(lambda: page.form.channel.count() == 3)
    user.type(page.form.levels, ", ".join(map(str, ALPHAS)))
    user.type(page.form.fields["na"], 0.8)
    user.type(page.form.fields["wavelength_nm"], 1035)
    user.click(page.form.go)
    user.until(lambda: "“Level axis” (T or Z or C)" in page.form.problem.text())
    page.form.axis.put("Z")
    page.form.channel.put(2)
    user.click(page.form.go)
    user.wait_solved()
    first = page.view.panes["raw"].image
    user.step("timepoint", "Up")
    assert np.array_equal(page.view.panes["raw"].image, first[::-1])


def test_a_hidden_plot_is_drawn_when_it_comes_into_view(user):
    page = user.window.calibrate
    user.tab("Calibrate")
    user.click(page.cards["saturation"])
    user.tab("Acquire")
    page.mark_levels((1.0, 2.0))
    assert len(page.plots.level_lines) != 2
    user.tab("Calibrate")
    assert [line.value() for line in page.plots.level_lines] == [1, 2]


@pytest.mark.slow
def test_corrections_are_shown_with_the_fitted_psf_and_can_be_turned_off(start):
    user = start()
    page, frames = user.window.results, saturated_stack()[0]
    frames[:, 1::2] = np.roll(frames[:, 1::2], 3, axis=-1)
    tifffile.imwrite(name := Path("zigzag.tif").resolve(), frames, photometric="minisblack")
    user.drop(name)
    user.until(lambda: "4 frames" in page.form.about.text())
    user.type(page.form.levels, ", ".join(map(str, ALPHAS)))
    for field, text in {"na": 1.0, "wavelength_nm": 1035, "pixel_nm": 60}.items():  # NA is 0.8
        user.type(page.form.fields[field], text)
    user.click(page.form.go)
    user.wait_solved()
    findings = page.view.findings
    assert "3.0 px" in findings.toPlainText()
    assert "The PSF as given, and as fitted" in findings.toPlainText()
    assert user.listed(0).text(1) == "✓ Passed"

    user.click(page.as_given)
    user.wait_solved()
    assert "Corrected" not in findings.toPlainText()
    assert user.listed(0).text(1) == "✗ FAILED"
    assert "No resolution to quote" in findings.toPlainText()
    assert "nm wide" not in findings.toPlainText()


@pytest.mark.slow
def test_a_mosaic_of_two_channels_is_stitched_and_shows_its_failed_tile(start):
    pytest.importorskip("multiview_stitcher")
    tube = hurried().detectors[0]
    dyes = {"dyes": [{"sample": "pores", "p_sat_mw": 20}]}
    user = start(hurried(detectors=[tube, tube.replace(name="Red")], simulation=dyes))
    form, page, bench = user.window.acquire.form, user.window.results, user.bench
    channels = [{"detector": name, "p_sat_mw": 20} for name in (tube.name, "Red")]
    form.put(form.plan().replace(channels=channels, psf="modelled"), follow=False)
    user.plan(64, levels="0.5, 1.5, 3")
    user.type(form.series.columns, 2)
    user.type(form.series.overlap, 40)
    shine = bench._shine

    def distorted(*arguments):
        """On the second tile, the first detector's light does not follow any saturation law."""
        light = shine(*arguments)
        light[0] *= 1 + 0.6 * np.sin(light[0] / 4e6) * (bench._stage_um[0] > 0.5)
        return light

    bench._shine = distorted
    user.click(user.window.grab_run)
    user.until(page.isVisible)
    user.wait_solved()
    assert user.message == "In simulated_00001, 1 of 4 results FAILED.", user.log
    lines = [user.listed(0), *(user.listed(0, n) for n in range(5))]
    assert {line.text(0): line.text(1) for line in lines} == {
        "simulated_00001": "✗ 1 of 4 failed",
        "Mosaic": "",
        "pos 0, ch 1": "✓ Passed",
        "pos 0, ch 2": "✓ Passed",
        "pos 1, ch 1": "✗ FAILED",
        "pos 1, ch 2": "✓ Passed",
    }
    run, pane = csa_scope.open_run("runs/simulated_00001"), page.view.panes["csa"]
    mosaic = tifffile.imread(run.path / "mosaic_csa.ome.tif")
    assert 90 < mosaic.shape[-1] < 120
    assert np.array_equal(pane.image, mosaic[0], equal_nan=True)
    assert page.view.failed_tiles[-1][1].toPlainText() == "✗ pos 1"
    user.step("channel", "Up")
    assert np.array_equal(pane.image, mosaic[1], equal_nan=True)
    assert not page.view.failed_tiles

    user.pick(0, 4)
    user.click(page.merge)
    user.wait_solved()
    assert np.array_equal(pane.image, run.result(position=1, channel=2))
    assert np.array_equal(pane.layers[1].image, run.result(position=1, channel=1))
    assert "Channel 1 failed its verdict." in page.view.findings.toPlainText()
    user.step("position", "Down")
    assert page.list.currentItem().text(0) == "pos 0, ch 2"
    assert np.array_equal(pane.layers[1].image, run.result(position=0, channel=1))
