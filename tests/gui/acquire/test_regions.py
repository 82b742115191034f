"""Regions, from the mouse to a run of steps."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

import csa_scope
from gui_support import LEFT, hurried
from support import STEADY, quick_plan, rig_with


def edit(user, row, heading, text):
    table = user.window.acquire.form.regions
    headings = [table.horizontalHeaderItem(n).text() for n in range(table.columnCount())]
    cell = table.model().index(row, next(n for n, h in enumerate(headings) if heading in h))
    for click in (user.qtbot.mouseClick, user.qtbot.mouseDClick):
        click(table.viewport(), LEFT, pos=table.visualRect(cell).center())
    user.type(table.indexWidget(cell), text)
    user.until(lambda: cell.data() == text)


def middle_of_outline(view):
    return np.nanmean(np.array(view.borders.getData())[:, :4], axis=1)


def test_a_drawn_region_stays_on_the_sample_when_the_stage_moves_and_the_scan_turns(start):
    user = start(hurried(simulation=STEADY, stage={"axes": "-y, x"}))
    page, form = user.window.live, user.window.acquire.form
    page.controls.pixels.put(64)
    user.type(page.controls.zoom, 10)
    user.type(page.stage.places[0], 100)
    user.click(user.window.focus)
    user.until(lambda: page.view.field)
    user.type(form.levels, "x")  # it is outlined all the same
    user.click(page.tools["add"])
    user.drag(page.view, (2, 1), (8, 4))
    user.until(lambda: page.view.borders.getData()[0].size)
    user.type(form.levels, "1, 2")
    (region,) = form.plan().regions
    assert region.centre_um == pytest.approx((102.5, -5), abs=0.1)
    assert np.multiply(region.size_px, region.pixel_nm / 1e3) == pytest.approx((3, 6), abs=0.15)
    user.click(page.stage.buttons[0, 1])  # by 5 µm, which is downwards in the image
    user.until(lambda: page.view.field.centre_um[0] == 105 and page.view.borders.getData()[0].size)
    assert middle_of_outline(page.view) == pytest.approx((5, -2.5), abs=0.1)
    user.type(page.controls.rotation, 90)
    user.until(lambda: page.view.field.rotation_deg == 90)
    assert middle_of_outline(page.view) == pytest.approx((-2.5, -5), abs=0.1)
    assert form.plan().regions == (region,)

    user.click(user.window.beam.stop)
    user.tab("Acquire")
    user.until(lambda: form.scale.note.text().startswith("15.4 × 15.4 µm"))  # not the region's
    edit(user, 0, "Pixel", "6o")
    user.until(lambda: "Region 1, Pixel (nm): '6o'" in user.window.acquire.remarks.text())
    user.click(user.window.acquire.regions.remove)
    user.until(lambda: not page.view.borders.getData()[0].size)
    assert (form.plan().regions, form.regions.isVisible()) == ((), False)


@pytest.mark.slow
def test_the_running_dose_adds_the_steps_up(user):
    page = user.window.acquire
    page.form.put(quick_plan(64, regions=[{}, {}]), follow=False)
    user.click(user.window.grab_run)
    user.wait_idle()
    assert float(page.running_dose.text().split()[-2]) == pytest.approx(
        user.bench.dose_mj, rel=0.05
    )


@pytest.mark.slow
def test_regions_on_an_overview_are_recorded_stopped_resumed_shown_and_exported(
    start, calibrations
):
    pytest.importorskip("multiview_stitcher")
    tiles = {"grid_plan": {"rows": 1, "columns": 2, "overlap": 40}, "stage_positions": [[400, 9]]}
    with csa_scope.Microscope(rig_with()) as scope:
        scan = {"size_px": 64, "pixel_nm": 200, "dwell_us": 4}
        csa_scope.stitch(scope.acquire(quick_plan(scan=scan, sequence=tiles), "map"), raw_only=True)
    user = start(calibrations=calibrations)
    window, bar, page = user.window, user.window.acquire.regions, user.window.results
    user.plan(dwell=4, levels="0.5, 3")
    user.click(bar.open)
    user.answer_dialog(Path("map").resolve())
    user.until(lambda: bar.overview.field)
    for corners in (((-6, -3), (-3, 0)), ((2, 0), (5, 3))):
        user.qtbot.wait(50)  # the table takes its room
        user.drag(bar.overview, *corners)
    for heading, text in (("Name", "<b>soma"), ("Size", "48 × 40"), ("Levels", "0.3, 1, 2")):
        edit(user, 1, heading, text)
    run = user.bench.move_stage
    user.bench.move_stage = lambda x, y: (x > 400 and window.rig.scope.cancel(), run(x, y))
    user.click(window.grab_run)
    user.wait_idle()
    user.wait_solved()
    assert user.listed(0).text(2) == "Stopped"
    user.bench.move_stage = run
    user.click(window.acquire.resume)
    user.answer_dialog(path := Path("runs/simulated_00001").resolve())
    user.until(page.isVisible)
    user.wait_solved()
    user.assert_dark()
    first, second = csa_scope.open_run(path).steps
    assert first.field().centre_um == pytest.approx((395.5, 7.5), abs=0.3)
    assert (second.stack().shape, page.current.name) == ((3, 40, 48), "<b>soma")
    assert np.array_equal(page.view.panes["csa"].image, second.result())
    window.close()

    user = start()
    page = user.window.results
    user.drop(path)
    user.wait_solved()
    assert np.array_equal(page.view.panes["csa"].image, first.result())
    verdicts = [{True: "✓ Passed", False: "✗ FAILED"}[step.passed()] for step in (first, second)]
    assert [user.listed(0, n).text(1) for n in range(2)] == verdicts
    failed = verdicts.count("✗ FAILED")
    assert user.listed(0).text(1) == (f"✗ {failed} of 2 failed" if failed else "✓ 2 passed")
    user.pick(0, 1)
    assert page.outputs["all"].text() == "Export step…"
    assert np.array_equal(page.view.panes["csa"].image, second.result())
    user.save("raw", "raw")
    with tifffile.TiffFile("raw.ome.tif") as file:
        assert [series.name for series in file.series] == ["Region 1", "<b>soma"]
