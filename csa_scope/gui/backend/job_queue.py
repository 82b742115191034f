"""The window's jobs for the worker process, one after another."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import Any

from qtpy.QtCore import QObject, QTimer, Signal

import csa_scope
from csa_scope.gui.backend import tasks
from csa_scope.gui.backend.background import Courier, Failed
from csa_scope.gui.widgets.messages import Messages


@dataclass(eq=False)
class Job:
    label: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    done: Callable[[Any], object]
    failed: Failed
    """Also told of a cancel."""
    heard: Callable[[Any], object] = lambda value: None
    owner: object = None
    tries: int = 0


class JobQueue(QObject):
    changed = Signal()

    def __init__(self, parent: QObject, messages: Messages) -> None:
        super().__init__(parent)
        self._messages = messages
        self._courier = Courier(self)
        self.worker = csa_scope.Worker()
        warm_up = QTimer(self)  # once the window is up, so that the first result comes quickly
        warm_up.setSingleShot(True)
        warm_up.timeout.connect(lambda: self.worker.submit(tasks.warm_up))
        warm_up.start(3000)
        self.running: Job | None = None
        self.waiting: deque[Job] = deque()
        self._future: Future[Any] = Future()
        self._cancelling = False

    def add(self, job: Job, first: bool = False) -> None:
        if first:
            self.waiting.appendleft(job)
        else:
            self.waiting.append(job)
        self._advance()

    def of(self, owner: object) -> list[Job]:
        return [job for job in (self.running, *self.waiting) if job and job.owner is owner]

    def withdraw(self, job: Job | None) -> None:
        """Drop a job that has not begun, and that nobody needs any more."""
        if job in self.waiting:
            self.waiting.remove(job)  # type: ignore[arg-type]

    def cancel(self, owner: object) -> None:
        for job in reversed(self.of(owner)):
            if job is self.running:
                self._cancelling = True
                if self._future.cancel():  # the worker had not taken it up yet
                    self._failed(job, csa_scope.Cancelled("Cancelled."))
                else:
                    self.worker.interrupt()
            else:
                self.waiting.remove(job)
                job.failed(csa_scope.Cancelled("Cancelled."))
        self.changed.emit()

    def close(self) -> None:
        self._courier.closed = True
        self.worker.close()

    def _advance(self) -> None:
        if self.waiting and not self.running and not self._courier.closed:
            self.running = job = self.waiting.popleft()
            job.tries += 1
            future = self._future = self.worker.submit(
                job.function,
                *job.arguments,
                listen=lambda value: self._courier.post(partial(job.heard, value)),
            )
            self._courier.when_done(future, partial(self._done, job), partial(self._failed, job))
        self.changed.emit()

    def _done(self, job: Job, value: Any) -> None:
        if self._cancelling:  # it ended just as it was cancelled
            self._failed(job, csa_scope.Cancelled("Cancelled."))
            return
        self.running = None
        job.done(value)
        self._advance()

    def _failed(self, job: Job, error: BaseException) -> None:
        cancelled, self.running, self._cancelling = self._cancelling, None, False
        if isinstance(error, csa_scope.WorkerDied) and job.tries < 2 and not cancelled:
            self._messages.warn(f"{error} It was started again, and repeats its job.")
            self.waiting.appendleft(job)
        else:
            job.failed(error)
        self._advance()
