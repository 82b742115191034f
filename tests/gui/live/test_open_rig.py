"""Aligning, typing a power table, tuning, and setting a device by hand."""

import threading

import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QMenu

from csa_scope.gui.backend import rig_link
from gui_support import hurried
from support import STEADY, wait_for


def light(user, dialog):
    assert not dialog.start.isEnabled()
    user.click(dialog.confirm)
    user.click(dialog.start)
    user.until(lambda: dialog.state.text().startswith("On at"))


def assert_released(user):
    user.wait_idle()
    user.assert_dark()
    user.until(lambda: all(thread.name != "csa-ask" for thread in threading.enumerate()))


def test_the_drive_changes_while_aligning_and_every_way_out_darkens_the_beam(start, monkeypatch):
    user = start(hurried("simulated-open", meter={"settle_s": 0.01}))
    page, dialog = user.window.live, user.window.live.alignment
    user.click(page.align)
    light(user, dialog)
    assert "Stops by itself in" in dialog.left.text()
    user.type(dialog.drive, 0.5)
    user.click(dialog.more)
    user.until(lambda: "On at 0.54 V. The meter reads" in dialog.state.text())
    user.type(dialog.drive, 7)
    assert "must be from -0.3 to 2 V" in dialog.form.foot.text()
    user.until(lambda: user.bench.shutter_open and user.bench.held_v[2] == pytest.approx(0.54))
    user.click(dialog.stop)
    assert_released(user)

    user.type(dialog.drive, 0.3)
    user.qtbot.keyClick(dialog.mirrors, Qt.Key.Key_Down)
    light(user, dialog)
    user.until(lambda: page.view.image is not None)
    assert user.window.progress.text.text() == "Aligning…"
    dialog.close()
    assert_released(user)
    assert user.message == ""

    user.click(page.align)
    light(user, dialog)
    monkeypatch.setattr(rig_link, "FROZEN_S", 0.6)
    wait_for(lambda: user.bench.is_dark)  # without letting the window run
    assert_released(user)
    assert "had frozen" in user.message


def test_aligning_ends_at_the_rigs_time_limit(start):
    user = start(hurried(limits={"align_s": 0.3}, meter=None))
    user.click(user.window.live.align)
    light(user, user.window.live.alignment)
    assert_released(user)
    assert "turned off after 0.3 s" in user.message


@pytest.mark.slow
def test_a_rig_without_a_meter_gets_its_table_from_typed_readings(start):
    user = start(hurried(meter=None, simulation=STEADY))
    window, dialog = user.window, user.window.calibrate.by_hand
    user.click(window.focus)
    user.wait_idle()
    user.click(window.messages.measure)
    light(user, dialog)
    user.click(window.beam.stop)
    assert_released(user)

    light(user, dialog)
    user.type(dialog.reading, "o.1")
    assert "not a number" in dialog.form.foot.text()
    while dialog.isVisible():
        drive_v = user.bench.held_v[2]
        power_mw = 50 * np.sin(1.4 * drive_v) ** 2
        if drive_v == pytest.approx(0.5):
            user.type(dialog.reading, 10 * power_mw)
            assert "press Enter again" in dialog.form.foot.text()
        user.type(dialog.reading, f"{1e3 * power_mw:.0f} uW")
        user.until(lambda: "What does" in dialog.state.text() or dialog.isHidden() or user.message)
        assert user.message == ""
    table = window.rig.scope.calibrations.power.value
    assert table.powers_at(np.array(0.5)) == pytest.approx(20.75, abs=0.3)
    user.click(window.focus)
    user.until(lambda: window.beam.power.text().startswith("2.5 mW"))


def test_the_laser_and_a_wheel_are_set_by_hand_and_in_the_plan(start):
    user = start(hurried("simulated-open"))
    window, devices, form = user.window, user.window.live.devices, user.window.acquire.form
    user.type(devices.wavelength, 92)
    user.wait_idle()
    assert (bool(user.message), devices.wavelength.text()) == (True, "1035")
    user.type(devices.wavelength, 920)
    user.wait_idle()
    assert (window.rig.scope._rig.laser.state().wavelength_nm, devices.wavelength.text()) == (
        920,
        "920",
    )
    user.qtbot.keyClick(wheel := devices.fields["wheel", "Filter"], Qt.Key.Key_Down)
    user.wait_idle()
    assert window.rig.scope.devices["wheel"].state()["Filter"] == wheel.currentText() == "green"

    menu = form.choose.menu().findChild(QMenu)
    menu.popup(window.pos())
    user.qtbot.mouseClick(
        menu, Qt.MouseButton.LeftButton, pos=menu.actionGeometry(menu.actions()[2]).center()
    )
    assert form.plan().devices == {"wheel": {"Filter": "red"}}
    user.plan(32, wavelength=1035, p_sat=20)
    form.reconstruct.setChecked(False)
    user.click(window.grab_run)
    user.wait_idle()
    assert (user.message, devices.wavelength.text(), wheel.currentText()) == ("", "1035", "red")
