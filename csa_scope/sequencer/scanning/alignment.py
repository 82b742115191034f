"""Holding the beam on, with no sample in place, while a person works."""

import sys
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from numbers import Real
from typing import TypeVar

from csa_scope.errors import InputError, TimeIsUp
from csa_scope.hardware.rig import Rig
from csa_scope.scan.raster import Raster
from csa_scope.sequencer.events import Listener, Notice
from csa_scope.sequencer.scanning.live import path_to
from csa_scope.sequencer.scanning.measure import scan_frames

Answer = TypeVar("Answer")


class _Answered(Exception):
    """Ends a hold by way of the guard, which darkens the beam."""


def hold_while(
    rig: Rig,
    drive_v: float,
    ask: Callable[[], Answer] | None,
    seconds: float,
    since_s: float | None = None,
    raster: Raster | None = None,
) -> Answer:
    """Hold the beam on, parked or scanning, until `ask` returns or `TimeIsUp` is raised.

    `ask` runs in a thread of its own once the beam is on, so it cannot keep the beam on.
    """
    answer: Future[Answer] = Future()

    def run(ask: Callable[[], Answer]) -> None:
        try:
            answer.set_result(ask())
        except BaseException as error:  # noqa: BLE001 - raised by the future
            answer.set_exception(error)

    def watch(*progress: object) -> None:
        if answer.done():
            raise _Answered
        if ask and not (answer.running() or answer.done()):
            answer.set_running_or_notify_cancel()
            threading.Thread(target=run, args=[ask], name="csa-ask", daemon=True).start()

    since_s = time.monotonic() if since_s is None else since_s
    with suppress(_Answered), rig.guard.aligning(drive_v, since_s, seconds):
        if raster:
            scan_frames(rig, raster, [drive_v], watch, watch, sys.maxsize)
        else:
            rig.guard.hold(*path_to(rig, (0.0, 0.0)), watch)
    return answer.result(0)


def align(
    rig: Rig,
    drives_v: float | Iterable[float],
    raster: Raster | None,
    seconds: float,
    emit: Listener,
) -> None:
    """Hold each drive until the next one comes, or a single one until the time is up."""
    rest = iter(drives_v) if isinstance(drives_v, Iterable) else None
    following = None if rest is None else lambda: next(rest, None)
    drive_v, since_s = following() if following else drives_v, time.monotonic()
    try:
        while drive_v is not None:
            if isinstance(drive_v, bool) or not isinstance(drive_v, Real):
                raise InputError(f"A drive is a number of volts, not {drive_v!r}.")
            drive_v = hold_while(rig, float(drive_v), following, seconds, since_s, raster)
    except TimeIsUp:
        emit(Notice(f"The beam was turned off after {seconds:g} s."))
