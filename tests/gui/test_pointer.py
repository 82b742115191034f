"""Faults that only real mouse events show. They go through the window system, as a user's do."""

import pytest
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QAbstractButton, QAbstractSlider, QApplication, QComboBox, QLineEdit

import csa_scope
from gui_support import LEFT, hurried


def at_window(user, widget):
    return widget.mapTo(user.window, widget.rect().center())


def press(user, place):
    """A click on the screen. An open list or menu grabs the mouse, and so gets it."""
    target = QApplication.activePopupWidget() or user.window
    local = target.mapFromGlobal(user.window.mapToGlobal(place))
    QTest.mouseClick(target.windowHandle(), LEFT, Qt.KeyboardModifier.NoModifier, local)


@pytest.mark.parametrize("popup", ["list", "File", "Scan"])
@pytest.mark.parametrize("way", ["click", "key"])
def test_one_click_on_stop_or_its_key_darkens_the_beam_under_any_popup(user, popup, way):
    window, menus = user.window, user.window.menus
    user.click(window.focus)
    user.wait_lit()
    if popup == "list":
        press(user, at_window(user, window.live.controls.pixels))
    else:
        (action,) = (a for a in menus.actions() if popup in a.text())
        press(user, menus.mapTo(window, menus.actionGeometry(action).center()))
    user.until(QApplication.activePopupWidget)
    opened, stop = QApplication.activePopupWidget(), window.beam.stop
    assert not opened.geometry().intersects(stop.rect().translated(stop.mapToGlobal(QPoint())))
    if way == "click":
        press(user, at_window(user, stop))
    else:
        QTest.keyClick(opened.windowHandle(), Qt.Key.Key_Escape)
    assert window.rig.job is None
    user.wait_idle()
    user.assert_dark()
    while opened := QApplication.activePopupWidget():
        opened.close()


@pytest.mark.parametrize("tab", ["Live", "Calibrate", "Acquire", "Results"])
def test_no_control_moves_when_a_message_or_a_note_appears(user, tab):
    window = user.window

    def places():
        user.qtbot.wait(30)
        kinds = (QAbstractButton, QAbstractSlider, QComboBox, QLineEdit)
        widgets = (w for kind in kinds for w in window.findChildren(kind) if w.isVisible())
        return {w: (w.mapTo(window, QPoint()), w.size()) for w in widgets}

    user.tab(tab)
    before = places()

    def assert_still():
        assert [w.toolTip() for w, place in places().items() if before.get(w, place) != place] == []

    window.messages.fail(csa_scope.DeviceError("A very long message. " * 40))
    window.rig.lost = True
    window.rig.changed.emit()
    assert_still()
    for text in ("55", "9999", "abc"):
        for field in (
            window.live.controls.power,
            window.acquire.form.levels,
            window.live.stage.step,
        ):
            field.setText(text)
        window.live.controls.changed.emit()
        window.live.stage.buttons[0, 1].click()
        user.qtbot.wait(200)
        assert_still()
    for kind in ("saturation", "psf", "dark"):
        window.calibrate.select(kind)
        assert_still()


def test_three_clicks_on_one_place_are_three_steps_of_one_axis(start):
    user = start(hurried(limits={"stage_um": [[-2500, 2002], [-50, 50]]}))
    stage = user.window.live.stage
    user.type(stage.step, 2000)
    place = at_window(user, stage.buttons[0, 1])
    for _ in range(3):
        press(user, place)
        user.wait_idle()
    assert "limits.stage_um" in user.message
    assert user.window.rig.scope.position_um()[:2] == (2000, 0)


def test_the_read_out_holds_still_under_a_resting_pointer(user):
    page = user.window.live
    user.click(user.window.focus)
    user.until(lambda: page.view.shown and page.view.value_at(0, 0) is not None)
    QTest.mouseMove(user.window.windowHandle(), at_window(user, page.view.canvas))
    user.until(page.read_out.pointed.text)
    seen, sizes = [], set()
    for _ in range(25):
        user.qtbot.wait(20)
        seen.append(page.read_out.pointed.text())
        sizes.add(page.view.canvas.size().toTuple())
    assert all(seen)
    assert len({text.rsplit("µm", 1)[0] for text in seen}) == len(sizes) == 1
    user.until(lambda: "Focus figure" in page.read_out.focus.text())


@pytest.mark.slow
def test_a_stopped_series_counts_down_says_so_and_resumes_without_changing_the_form(
    start, calibrations
):
    user = start(hurried(simulation={"realtime": True}, meter={"settle_s": 0.01}), calibrations)
    window, form = user.window, user.window.acquire.form
    user.plan(32, repeats=3, interval=60)
    press(user, at_window(user, window.grab_run))
    user.until(lambda: "Next time point in" in window.progress.text.text())
    first = window.progress.text.text()
    user.until(lambda: window.progress.text.text() != first)
    press(user, at_window(user, window.beam.stop))
    user.wait_idle()
    user.wait_solved()
    assert user.listed(0).text(2) == "Stopped"
    user.type(form.width_px, 40)
    press(user, at_window(user, window.acquire.resume))
    user.answer_dialog(window.results.entries.all[0].request.paths[0])
    user.until(lambda: "with its own plan" in window.acquire.cost.text())
    press(user, at_window(user, window.beam.stop))
    user.wait_idle()
    assert (form.follow.isChecked(), form.width_px.text()) == (True, "40")


def test_decimal_commas_in_the_levels_are_named(user):
    user.plan(levels="0,3 0,9")
    press(user, at_window(user, user.window.grab_run))
    assert "decimal commas" in user.message
