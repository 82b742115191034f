"""Ctrl-C and termination, deferred until the beam is dark and the run is closed."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from csa_scope.errors import Cancelled

_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
    if hasattr(signal, name)
]


@contextmanager
def signals_stop(stop: threading.Event, is_idle: Callable[[], bool] = bool) -> Iterator[None]:
    """Make a signal set `stop`, and take its usual effect once the block has been left.

    A second signal interrupts at once, in case a driver hangs. So does the first while the rig
    `is_idle`. Python handles signals on the main thread only, so on any other this does nothing.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []

    def handle(number: int, frame: object) -> None:
        received.append(number)
        if len(received) > 1 or is_idle():
            raise KeyboardInterrupt
        # This thread may be holding the event's lock, so another one has to set it.
        threading.Thread(target=stop.set, daemon=True).start()

    previous = {n: signal.getsignal(n) for n in _SIGNALS}
    previous = {n: old for n, old in previous.items() if old not in (signal.SIG_IGN, None)}
    for number in previous:
        signal.signal(number, handle)
    cancelled = None
    try:
        yield
    except Cancelled as error:
        cancelled = error
    finally:
        for number, old in previous.items():
            signal.signal(number, old)
    if received:
        if not callable(handler := previous[received[0]]):
            raise SystemExit(128 + received[0])
        handler(received[0], None)
    if cancelled:
        raise cancelled
