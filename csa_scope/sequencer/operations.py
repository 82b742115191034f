"""One operation at a time: each starts dark, can be stopped, and is logged."""

import logging
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext

from csa_scope.errors import Cancelled, DeviceError
from csa_scope.hardware import windows
from csa_scope.hardware.rig import Rig
from csa_scope.sequencer.events import Dispatcher, Listener
from csa_scope.sequencer.signals import signals_stop

_log = logging.getLogger(__name__)


class Operations:
    """Gives the rig to one operation at a time. That one can lend it to a script."""

    def __init__(self, rig: Rig, listener: Listener | None) -> None:
        self._rig, self._listener = rig, listener
        self._busy = threading.Lock()
        self._closed = self.held = False
        self._loan: tuple[int, Listener] | None = None
        """The thread that has borrowed the rig, and the lender's listener."""

    @contextmanager
    def begin(self, what: str) -> Iterator[Listener]:
        """Hold the rig. Within a loan, the lender's dose and any request to stop carry on."""
        rig = self._rig
        if self._closed:
            raise DeviceError("This microscope has been closed.")
        is_free = self._busy.acquire(blocking=False)
        if is_free and (loan := self._loan) and loan[0] != threading.get_ident():
            self._busy.release()
            is_free = False
        if not is_free:
            raise DeviceError("The microscope is busy with another operation.")
        if not loan:
            rig.stop.clear()
            rig.doses.clear()
        with (
            logged(what),
            rig.guard.beam_first(),
            nullcontext() if loan else windows.staying_awake(),
            nullcontext(loan[1]) if loan else closing(Dispatcher(self._listener, rig.stop)) as emit,
            signals_stop(rig.stop, lambda: bool(self._loan) and not self._busy.locked()),
        ):
            try:
                rig.begin_operation()
                if self.held or (loan and rig.stop.is_set()):
                    raise Cancelled("Cancelled.")
                yield emit
            finally:
                rig.monitor.p_sat_mw, rig.monitor.attenuation, rig.monitor.top_mw = None, 1.0, 0.0
                self._busy.release()

    @contextmanager
    def lent(self, emit: Listener) -> Iterator[None]:
        """Let this thread's script run operations of its own. The rig is dark and can be closed."""
        if not self._closed:
            self._rig.guard.ensure_dark()
        before, self._loan = self._loan, (threading.get_ident(), emit)
        self._busy.release()
        try:
            yield
        finally:
            self._busy.acquire()
            self._loan = before
        if self._closed or self._rig.stop.is_set():
            raise Cancelled("Cancelled.")
        self._rig.begin_operation()

    def close(self) -> None:
        """Stop any operation, and release the rig."""
        self._closed = True
        self._rig.stop.set()
        while not self._busy.acquire(timeout=0.02):
            self._rig.stop.set()
        try:
            self._rig.close()
        finally:
            self._busy.release()


@contextmanager
def logged(what: str) -> Iterator[None]:
    _log.info("%s", what)
    try:
        yield
    except Cancelled:
        _log.info("Stopped")
        raise
    except BaseException as error:
        _log.error("%s: %s", type(error).__name__, error)
        raise
