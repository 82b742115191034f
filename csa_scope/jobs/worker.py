"""A separate process for reconstructions, so that they can neither slow nor crash a scan.

It is a plain subprocess that exchanges pickles over its pipes. Unlike `multiprocessing`, that
does not import the user's script again, so scripts need no `__main__` guard, and the process
ends by itself when its owner is killed.
"""

import logging
import os
import pickle
import queue
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

from csa_scope.errors import Cancelled, CsaError, WorkerDied, WorkerError

Value = TypeVar("Value")


class Worker:
    """Runs jobs one after another. If the process dies, only the job in hand is lost."""

    def __init__(self) -> None:
        self._jobs = ThreadPoolExecutor(1, "csa-worker")
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._closed = self._interrupted = False

    def submit(
        self, job: Callable[..., Value], *args: Any, listen: Callable[..., None] | None = None
    ) -> Future[Value]:
        """Queue a job for the other process.

        Args:
            job: A function that can be imported there. It is called as `job(*args, send)`.
            args: Its arguments, which are pickled.
            listen: Gets what the job passes to `send`.
        """
        return self._jobs.submit(self._run, job, args, listen)

    def interrupt(self) -> None:
        """End the job in hand, which raises `Cancelled`. The next job gets a new process."""
        with self._lock:
            if self._process:
                self._interrupted = True
                self._process.kill()

    def close(self) -> None:
        """Drop the waiting jobs, end the one in hand, and leave no process behind."""
        with self._lock:
            self._closed = True
            if self._process:
                self._process.kill()
        self._jobs.shutdown(cancel_futures=True)
        self._reap()

    def _start(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._closed:
                raise Cancelled("Cancelled.")
            if self._process is None or self._interrupted or self._process.poll() is not None:
                self._interrupted = False
                self._reap()
                # One thread, at low priority: the other cores belong to the scan.
                environment = {"OPENBLAS_NUM_THREADS": "1", **os.environ}
                environment["PYTHONPATH"] = os.pathsep.join(sys.path)
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=environment,
                    start_new_session=True,  # Ctrl-C is for the owner to handle
                    creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)
                    | getattr(subprocess, "BELOW_NORMAL_PRIORITY_CLASS", 0),
                )
            return self._process

    def _reap(self) -> None:
        process, self._process = self._process, None
        if process:
            process.kill()
            # This closes the pipes and waits. A dead pipe raises EPIPE, or on Windows EINVAL.
            with suppress(OSError), process:
                pass

    def _run(
        self, job: Callable[..., Value], args: tuple[Any, ...], listen: Callable[..., None] | None
    ) -> Value:
        process = self._start()
        assert process.stdin is not None
        assert process.stdout is not None
        try:
            process.stdin.write(pickle.dumps((job, args)))
            process.stdin.flush()
            while (message := pickle.load(process.stdout))[0] == "sent":
                if listen:
                    listen(*message[1])
        except BaseException as error:
            process.kill()  # it may be in the middle of a message
            code = process.wait()
            if self._closed or self._interrupted:
                raise Cancelled("Cancelled.") from None
            if isinstance(error, EOFError | OSError | pickle.UnpicklingError):
                raise WorkerDied(f"The reconstruction process died (exit code {code}).") from None
            raise
        if message[0] == "raised":
            raise message[1]
        value: Value = message[1]
        return value


def _serve() -> None:
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a stray print must not corrupt the replies
    requests = os.fdopen(os.dup(0), "rb")
    # On Windows, loading a library can hang while a thread waits on the standard input.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    logging.captureWarnings(True)  # libraries' own warnings are not for the user's terminal
    logging.lastResort = logging.NullHandler()
    if hasattr(os, "nice"):
        os.nice(10)
    jobs: queue.SimpleQueue[tuple[Callable[..., Any], tuple[Any, ...]]] = queue.SimpleQueue()

    def reply(*message: Any) -> None:
        try:
            replies.write(pickle.dumps(message))
            replies.flush()
        except OSError:  # the owner is gone
            os._exit(0)

    def receive() -> None:
        try:
            while True:
                jobs.put(pickle.load(requests))
        except EOFError:  # the owner is gone
            os._exit(0)
        except BaseException:  # noqa: BLE001 - the owner sees the exit code
            traceback.print_exc()
            os._exit(1)

    threading.Thread(target=receive, daemon=True).start()
    while True:
        job, args = jobs.get()
        try:
            reply("returned", job(*args, lambda *values: reply("sent", values)))
        except CsaError as error:
            reply("raised", error)
        except Exception as error:  # noqa: BLE001 - raised again in the owner
            failure = WorkerError(f"The reconstruction failed: {type(error).__name__}: {error}")
            failure.add_note(traceback.format_exc())
            reply("raised", failure)


if __name__ == "__main__":
    _serve()
