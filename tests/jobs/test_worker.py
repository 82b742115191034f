import errno
import os
import time
from contextlib import closing
from importlib import import_module
from pathlib import Path
from unittest import mock

import pytest

from csa_scope import Cancelled, InputError, WorkerDied, WorkerError
from csa_scope.jobs.worker import Worker
from support import wait_for


@pytest.fixture
def worker(tmp_path, monkeypatch):
    (tmp_path / "worker_jobs.py").write_text(
        "import os, time, csa_scope\n"
        "def pid(send): print('chatter'); send(1, 'a'); return os.getpid()\n"
        "def die(send): os._exit(7)\n"
        "def refuse(send): raise csa_scope.InputError('no good')\n"
        "def crash(send): return 1 / 0\n"
        "def hang(send): send(); time.sleep(600)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    made = Worker()
    made.jobs = __import__("worker_jobs")
    yield made
    made.close()


def test_jobs_run_in_another_process_and_report_back(worker):
    heard = []
    pid = worker.submit(worker.jobs.pid, listen=lambda *sent: heard.append(sent)).result()
    assert pid != os.getpid()
    assert heard == [(1, "a")]


def test_errors_arrive_and_a_dead_worker_restarts(worker):
    first = worker.submit(worker.jobs.pid).result()
    with pytest.raises(InputError, match="no good"):
        worker.submit(worker.jobs.refuse).result()
    with pytest.raises(WorkerError, match="ZeroDivisionError"):
        worker.submit(worker.jobs.crash).result()
    with pytest.raises(WorkerError, match="exit code 7"):
        worker.submit(worker.jobs.die).result()
    assert worker.submit(worker.jobs.pid).result() != first


def test_a_dead_pipe_may_raise_einval_as_on_windows(worker):
    first = worker.submit(worker.jobs.pid).result()
    dead = OSError(errno.EINVAL, "Invalid argument")
    with worker._process.stdin:
        worker._process.stdin = mock.Mock(**{"flush.side_effect": dead, "close.side_effect": dead})
        with pytest.raises(WorkerDied):
            worker.submit(worker.jobs.pid).result()
        assert worker.submit(worker.jobs.pid).result() != first


def test_closing_ends_the_job_in_hand(worker):
    started = []
    running = worker.submit(worker.jobs.hang, listen=lambda: started.append(time.time()))
    waiting = worker.submit(worker.jobs.pid)
    wait_for(lambda: started)
    worker.close()
    assert isinstance(running.exception(), Cancelled)
    assert waiting.cancelled() or isinstance(waiting.exception(), Cancelled)


def test_the_workers_standard_input_is_not_its_pipe():
    """On Windows, a thread that waits on the standard input can hang the import of a library."""
    Path("job.py").write_text("import os\ndef read(send):\n    return os.read(0, 1)\n")
    with pytest.MonkeyPatch.context() as patch, closing(Worker()) as worker:
        patch.syspath_prepend(Path.cwd())
        assert worker.submit(import_module("job").read).result(60) == b""
