"""Keeping slow work off the window's thread, and bringing its outcome back."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from qtpy.QtCore import QObject, Qt, Signal

Value = TypeVar("Value")
Failed = Callable[[BaseException], object]


class Courier(QObject):
    """Runs calls from any thread on the window's, in the order in which they were posted."""

    _posted = Signal(object)

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self.closed = False
        self._posted.connect(self._deliver, Qt.ConnectionType.QueuedConnection)

    def post(self, call: Callable[[], object]) -> None:
        if not self.closed:
            self._posted.emit(call)

    def when_done(
        self, future: Future[Value], done: Callable[[Value], object], failed: Failed
    ) -> None:
        def settle() -> None:
            if future.cancelled():
                return
            if error := future.exception():
                failed(error)
            else:
                done(future.result())

        future.add_done_callback(lambda _: self.post(settle))

    def _deliver(self, call: Callable[[], object]) -> None:
        if not self.closed:
            call()


class Questions(QObject):
    """Quick look-ups that need no device. Of those with one key, only the newest is answered."""

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self._courier = Courier(self)
        self._pool = ThreadPoolExecutor(1, "csa-questions")
        self._newest: dict[str, Future[Any]] = {}

    def ask(
        self, key: str, work: Callable[[], Value], done: Callable[[Value], object], failed: Failed
    ) -> None:
        if self._courier.closed:
            return
        self.withdraw(key)
        future = self._newest[key] = self._pool.submit(work)
        self._courier.when_done(
            future,
            lambda value: self._newest.get(key) is future and done(value),
            lambda error: self._newest.get(key) is future and failed(error),
        )

    def withdraw(self, key: str) -> None:
        if older := self._newest.pop(key, None):
            older.cancel()

    def close(self) -> None:
        self._courier.closed = True
        self._pool.shutdown(cancel_futures=True)
