"""How the window keeps up: its display, its event loop, STOP, and live CSA.

    python benchmarks/window.py [SAMPLES_PER_SECOND]

It opens a real window, so it needs a display; under Linux `xvfb-run` gives one. The rig is the real
NI driver on emulated cards that keep wall-clock time, and then the simulated rig. The emulator runs
in the window's process and takes 40 % of a core for each MS/s, so the default is 0.5 MS/s.
"""

import gc
import os
import random
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from qtpy.QtCore import QEvent, QEventLoop, QObject, Qt, QTimer
from qtpy.QtGui import QKeyEvent
from qtpy.QtWidgets import QApplication

import csa_scope
from csa_scope.gui.widgets import theme
from csa_scope.gui.window import Window
from csa_simulators.emulators.rig import emulate


def run_until(condition: Callable[[], object]) -> None:
    loop, timer = QEventLoop(), QTimer()
    timer.timeout.connect(lambda: condition() and loop.quit())
    timer.start(5)
    patience = QTimer(singleShot=True)
    patience.timeout.connect(lambda: loop.exit(1))
    patience.start(120_000)
    gave_up = loop.exec()
    timer.stop()
    assert not gave_up, "Nothing happened for two minutes. Did the emulator fall behind?"


def run_for(seconds: float) -> None:
    end = time.monotonic() + seconds
    run_until(lambda: time.monotonic() > end)


class Paints(QObject):
    def __init__(self, widget: QObject) -> None:
        super().__init__(widget)
        self.times: list[float] = []
        widget.installEventFilter(self)

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Paint:
            self.times.append(time.monotonic())
        return False


def settle(window: Window) -> None:
    queue, rig = window.queue, window.rig
    run_until(lambda: not (rig.running or rig.job or queue.running or queue.waiting))
    assert "Error" not in (log := window.messages.log.toPlainText()), log


def live_view(window: Window) -> None:
    controls, scope = window.live.controls, window.rig.scope
    controls.pixels.put(512)
    controls.dwell.put(1e6 / window.rig.config.daq.sample_rate_hz)
    controls.zoom.put(20)
    paints, shown = Paints(window.live.view.canvas.viewport()), []
    show = window.live.show_picture
    window.live.show_picture = lambda picture: (shown.append(picture), show(picture))
    window.focus.click()
    run_until(lambda: shown)
    run_for(1)
    paints.times.clear()
    del shown[:]
    run_for(10)
    frames = range(shown[0].frames, shown[-1].frames + 1)
    missed = len(set(frames) - {picture.frames for picture in shown})
    print(
        f"  512² live view: the scan gives {(len(frames) - 1) / 10:.1f} frames a second, of which "
        f"{missed} were never shown; {len(paints.times) / 10:.0f} repaints a second, at most "
        f"{1e3 * np.diff(paints.times).max():.0f} ms apart"
    )
    window.rig.stop()
    settle(window)
    start = time.monotonic()
    for _ in range(200):
        show(scope.picture())
        QApplication.processEvents()
    print(f"  The display alone: {200 / (time.monotonic() - start):.0f} frames a second")
    del window.live.show_picture


def stalls(window: Window) -> None:
    beats, heart = [], QTimer()
    heart.setTimerType(Qt.TimerType.PreciseTimer)
    heart.timeout.connect(lambda: beats.append(time.monotonic()))
    form = window.acquire.form
    for field, value in (
        (form.width_px, 512),
        (form.height_px, 512),
        (form.dwell, 4),
        (form.repeats, 4),
    ):
        field.put(value)
    run_for(0.5)
    heart.start(2)
    window.grab_run.click()
    run_until(lambda: window.results.entries.all or "Error" in window.messages.log.toPlainText())
    window.show_page(window.results)
    settle(window)
    heart.stop()
    gaps = 1e3 * np.diff(beats)
    print(
        f"  Event loop, over {beats[-1] - beats[0]:.0f} s of recording and solving four stacks of "
        f"512² × 4: longest stall {gaps.max():.0f} ms"
    )


def stopping(window: Window, bench) -> None:
    """From Esc, pressed at a random moment, until the shutter is shut. The AOM must follow."""
    closed, set_shutter = [], bench.set_shutter

    def watch(is_open: bool) -> None:
        set_shutter(is_open)
        if not is_open:
            closed.append(time.monotonic())

    bench.set_shutter, delays, dice = watch, [], random.Random(0)
    for trial in range(40):
        (window.grab_run if trial % 2 else window.focus).click()
        run_for(0.1)
        run_until(lambda: bench.shutter_open)
        closed.clear()
        key = QKeyEvent(QEvent.Type.KeyPress, Qt.Key.Key_Escape, Qt.KeyboardModifier.NoModifier)
        pressed = time.monotonic() + (wait_s := dice.uniform(0, 0.6))
        threading.Timer(wait_s, QApplication.postEvent, (window, key)).start()
        run_until(lambda: closed)
        delays.append(1e3 * (closed[0] - pressed))
        settle(window)
        assert bench.is_dark
    print(
        f"  STOP to shut, 40 times: median {np.median(delays):.0f} ms, longest {max(delays):.0f} ms"
    )


def live_csa(window: Window) -> None:
    form, scanned, shown = window.acquire.form, {}, {}
    for field in (form.width_px, form.height_px):
        field.put(256)
    form.dwell.put(2)
    stack_s = csa_scope.estimate(form.plan(), window.rig.config).stack_s

    def note(event: object) -> None:
        if isinstance(event, csa_scope.Preview) and event.kind == "csa":
            shown[event.number] = time.monotonic()

    hear = window.rig.scope._operations._listener

    def heard(event: object) -> None:
        if isinstance(event, csa_scope.Preview) and event.kind == "raw":
            scanned.setdefault(event.number, time.monotonic())
        hear(event)

    window.rig.scope._operations._listener = heard
    window.rig.happened.connect(note)
    window.live_csa.click()
    run_until(lambda: 20 in scanned or not window.rig.job)
    window.rig.stop()
    settle(window)
    in_time = sum(shown.get(n, np.inf) < scanned[n + 1] for n in range(20))
    lags = [shown[n] - scanned[n] for n in shown]
    print(
        f"  Live CSA, 256² × 4 in {stack_s:.2f} s a stack: {in_time} of 20 results came before the "
        f"next stack was done, {np.median(lags):.2f} s after their own (longest {max(lags):.2f} s)"
    )


def measure(name: str, config, folder: Path, bench=None) -> None:
    print(name)
    window = Window(config)
    window.resize(1366, 740)
    window.show()
    gc.freeze()  # as `csa-scope gui` does
    settle(window)
    window.acquire.folder.setText(str(folder))
    run_until(lambda: window.rig.calibrations)
    window.calibrate.all.click()
    settle(window)
    live_view(window)
    stalls(window)
    stopping(window, bench or window.rig.scope._rig.shared["bench"])
    live_csa(window)
    window.close()


if __name__ == "__main__":
    rate_hz = float(sys.argv[1]) if sys.argv[1:] else 5e5
    app = QApplication([])
    app.setQuitOnLastWindowClosed(False)
    theme.apply(app)
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["CSA_SCOPE_HOME"] = scratch
        simulated = csa_scope.load_rig("simulated")
        simulated = simulated.replace(simulation=simulated.simulation | {"bleaching_per_s": 0})
        real = csa_scope.load_rig("ni-one-card")
        managed = {"driver": "micro-manager", "options": {"config": "rig.cfg"}}
        ni = simulated.replace(
            name="NI",
            daq=real.daq.replace(sample_rate_hz=rate_hz),
            shutter=real.shutter,
            meter=real.meter.replace(settle_s=0.03, ratio=12.5),
            detectors=[real.detectors[0].replace(bandwidth_hz=250e3)],
            stage=managed,
            calibration=simulated.calibration.replace(
                beads_at_um=(250, 0), dye_sheet_at_um=(-250, 0)
            ),
            simulation=simulated.simulation | {"realtime": True},
            focus=None,
        )
        with emulate(ni, realtime=True) as emulated:
            measure(
                f"NI driver at {rate_hz / 1e6:g} MS/s",
                emulated.config,
                Path(scratch),
                emulated.bench,
            )
        measure("Simulated rig", simulated, Path(scratch))
