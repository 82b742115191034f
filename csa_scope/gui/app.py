"""Running the window as a program."""

import gc
import signal
import sys
import traceback
from pathlib import Path
from types import TracebackType

from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication

from csa_scope.gui.widgets import theme
from csa_scope.gui.window import Window


def run(rig: str, calibrations: Path | None) -> int:
    """Returns the exit code, once the beam is dark and every process has ended."""
    app = QApplication(["csa-scope"])
    theme.apply(app)
    window = Window(rig, calibrations)
    received: list[int] = []

    def end(number: int, frame: object) -> None:
        received.append(number)
        # A handler interrupts whatever the window was doing, so the closing waits its turn.
        QTimer.singleShot(0, window.close_for_good)

    def report(
        kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        window.rig.stop()
        traceback.print_exception(kind, error, trace)
        window.messages.fail(error)

    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:
            signal.signal(getattr(signal, name), end)
    sys.excepthook = report
    app.commitDataRequest.connect(lambda _: window.close_for_good())  # logging off, shutting down
    window.show()
    gc.freeze()  # a full collection through all the libraries' objects would stall the window
    try:
        app.exec()
    finally:
        window.close_for_good()
    if window.closing_error:
        sys.stderr.write(f"Error: {window.closing_error}\n")
        return 1
    return 128 + received[0] if received else 0
