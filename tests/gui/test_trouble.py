"""Whatever happens, the bench ends dark and the window says what went wrong."""

import gc
import os
import shutil
import signal
import subprocess
import sys
import threading

import pytest
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog

import csa_scope
from csa_scope.gui.backend import rig_link
from csa_simulators.emulators.rig import emulate
from gui_support import hurried
from support import ni_rig, posix_only, wait_for


def start_long_run(user, **fields):
    user.plan(repeats=5000, **fields)
    user.click(user.window.grab_run)
    user.until(lambda: user.window.results.entries.all)


@pytest.mark.parametrize("how", ["button", "escape", "escape in a dialog", "cancel"])
def test_stop_in_mid_scan(user, qtbot, how):
    window = user.window
    start_long_run(user)
    if how == "escape in a dialog":
        user.click(window.acquire.save)
        qtbot.keyClick(window.findChild(QFileDialog), Qt.Key.Key_Escape)
    elif how == "escape":
        qtbot.keyClick(window.acquire.name, Qt.Key.Key_Escape)
    else:
        user.click(window.beam.stop if how == "button" else window.progress.cancel)
    user.wait_idle()
    user.assert_dark()
    run = csa_scope.open_run("runs/simulated_00001")
    assert (run.status, user.message) == ("cancelled", "")
    assert 4 <= run.frames_done < run.frames_planned


def test_stop_also_ends_what_was_about_to_start(user):
    window = user.window
    for _ in range(20):
        window.focus.click()
        window.live.stage.buttons[0, 1].click()
        window.beam.stop.click()
    user.wait_idle()
    dose_mj = user.bench.dose_mj
    user.qtbot.wait(150)
    assert user.bench.dose_mj == dose_mj
    assert window.rig.running is None
    user.assert_dark()


def test_an_unplugged_card(start):
    with emulate(ni_rig()) as emulated:
        user = start(emulated.config)
        window, bench = user.window, emulated.bench
        assert "SIMULATED" not in window.badge.text()
        user.click(window.focus)
        user.until(lambda: bench.shutter_open and bench.dose_mj)
        emulated.faults.lost.add("ni")
        user.wait_idle()
        assert "THE BEAM MAY BE ON" in user.message
        assert window.beam.lamp.text() == "BEAM MAY BE ON"
        emulated.cards.advance(1.01)
        assert not bench.shutter_open  # the card's watchdog

        assert not window.close()
        assert "Close the window again" in user.message
        user.click(window.reconnect)
        user.wait_idle()
        assert window.beam.lamp.text() == "NOT CONNECTED"
        assert not window.focus.isEnabled()

        emulated.faults.arm(None)
        user.click(window.reconnect)
        user.wait_idle()
        assert bench.is_dark
        dose_mj = bench.dose_mj
        user.click(window.focus)
        user.until(lambda: bench.dose_mj > dose_mj)
        assert window.close()
        assert bench.is_dark


def test_an_overload_is_shown_until_the_next_scan(user):
    user.click(user.window.focus)
    user.wait_lit()
    user.bench.stray_light_hz = 1e9
    user.wait_idle()
    user.assert_dark()
    assert "is overloaded" in user.message
    assert user.window.beam.warning.text().startswith("OVERLOAD")
    user.bench.stray_light_hz = 0
    user.click(user.window.focus)
    user.until(lambda: user.window.beam.warning.text() == "Detector level")


@pytest.mark.slow
def test_a_killed_worker_restarts_and_the_run_is_whole(user):
    window = user.window
    user.plan(48, repeats=3)
    worker, run_job = window.queue.worker, window.queue.worker._run

    def kill(preview):
        worker._run = run_job
        worker._process.kill()

    worker._run = lambda job, arguments, listen: run_job(job, arguments, kill)
    user.click(window.grab_run)
    user.wait_idle()
    user.wait_solved()
    user.assert_dark()
    assert "It was started again" in user.log
    run = csa_scope.open_run("runs/simulated_00001")
    assert [run.result(t).shape for t in range(3)] == [(48, 48)] * 3
    assert (window.results.view.panes["csa"].image == run.result(2)).all()
    assert (user.listed(0).text(1), user.listed(0).text(2)) == ("✓ 3 passed", "")
    user.pick(0, 0)
    assert (window.results.view.panes["csa"].image == run.result(0)).all()


def test_cancelling_the_jobs_leaves_the_scan_alone(user):
    window = user.window
    start_long_run(user)
    user.tab("Results")
    user.click(window.results.cancel)
    dose_mj = user.bench.dose_mj
    user.until(lambda: user.bench.dose_mj > dose_mj)
    user.click(window.beam.stop)
    user.wait_idle()
    user.qtbot.keyClick(window.results.strength, Qt.Key.Key_End)
    user.click(window.results.cancel)
    user.wait_solved()
    assert user.listed(0).text(2) == "Cancelled"
    assert user.message == ""
    user.assert_dark()


def test_garbage_is_collected_only_on_the_windows_thread(user):
    threads = []
    gc.callbacks.append(lambda phase, info: threads.append(threading.current_thread()))
    try:
        start_long_run(user, size=32)
        user.until(lambda: len(threads) > 4)
    finally:
        gc.callbacks.pop()
    assert set(threads) == {threading.main_thread()}
    user.window.close()
    assert gc.isenabled()


def test_closing_during_a_run(user):
    start_long_run(user)
    user.until(lambda: user.window.queue.worker._process)
    bench, process = user.bench, user.window.queue.worker._process
    assert user.window.close()
    assert bench.is_dark
    assert process.poll() is not None
    run = csa_scope.open_run("runs/simulated_00001")
    assert run.status == "cancelled"
    assert run.stack().shape == (4, 64, 64)


def test_a_frozen_window_ends_its_live_scan(user, monkeypatch):
    user.click(user.window.focus)
    user.wait_lit()
    monkeypatch.setattr(rig_link, "FROZEN_S", 0.6)
    wait_for(lambda: user.bench.is_dark)  # without letting the window run
    user.wait_idle()
    assert "had frozen" in user.message


def test_a_hand_held_meter_must_be_confirmed_each_time(start):
    user = start(hurried(meter={"placement": "sample", "ratio": 1}))
    page, dialog = user.window.calibrate, user.window.calibrate.by_hand
    user.click(user.window.focus)
    user.wait_idle()
    assert "under the objective" in user.message
    user.click(user.window.messages.measure)
    assert not (dialog.start.isEnabled())
    assert not (dialog.reading.isEnabled())
    user.click(dialog.confirm)
    user.click(dialog.start)
    user.until(lambda: page.cards["power"].state.text().startswith("Valid") and dialog.isHidden())
    user.click(page.cards["power"].measure)
    assert (dialog.isVisible(), dialog.start.isEnabled()) == (True, False)
    assert user.bench.dose_mj == 0
    user.assert_dark()


PROGRAM = """
import atexit, sys
from pathlib import Path
from qtpy.QtCore import QTimer
from csa_scope.cli.main import main
from csa_scope.gui.window import Window

show = Window.show
def show_and_grab(window):
    show(window)
    def look():
        worker = window.queue.worker._process
        if window.rig.scope and not window.rig.job:
            bench = window.rig.scope._rig.shared["bench"]
            atexit.register(lambda: print("dark" if bench.is_dark else "lit"))
            window.acquire.folder.setText("runs")
            for field, value in ("width_px", 32), ("height_px", 32), ("repeats", 5000):
                getattr(window.acquire.form, field).put(value)
            window.grab_run.click()
        elif worker and window.results.entries.all and window.beam.lamp.text() == "BEAM ON":
            print(worker.pid, flush=True)
            return
        QTimer.singleShot(20, look)
    look()
Window.show = show_and_grab
main(["gui", "--calibrations", sys.argv[1]])
"""


@posix_only
@pytest.mark.slow
def test_sigterm_during_a_run_darkens_the_beam_and_leaves_no_process(calibrations):
    command = [sys.executable, "-c", PROGRAM, shutil.copytree(calibrations, "own")]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as program:
        try:
            worker = int(program.stdout.readline())
        finally:
            program.terminate()
        assert program.stdout.read().strip() == "dark"
    assert program.returncode == 128 + signal.SIGTERM
    with pytest.raises(ProcessLookupError):
        os.kill(worker, 0)
    assert csa_scope.open_run("runs/simulated_00001").status == "cancelled"


def test_the_command_refuses_a_bad_rig_or_no_display_in_words(cli, monkeypatch):
    assert cli("gui", "--rig", "nowhere.toml").refused("There is no rig file")
    if sys.platform == "linux":
        for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
            monkeypatch.delenv(name, raising=False)
        assert cli("gui").refused("no display")
