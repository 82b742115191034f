"""Where stacks are solved: in this process, in several on this machine, or on a Dask cluster."""

import os
import queue
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from typing import Any, TypeVar

from csa_scope.arrays import Array
from csa_scope.errors import CsaError, InputError, WorkerDied, WorkerError
from csa_scope.jobs.worker import Worker
from csa_scope.reconstruction.inputs.stack import Stack
from csa_scope.reconstruction.methods.method import Method
from csa_scope.reconstruction.result import solve_stack

Key = TypeVar("Key")
_MOST_WORKERS = 8
"""By default. Each holds a stack and the solver's memory."""
_CONNECT_S, _FIRST_WORKER_S = 10, 60


@dataclass(frozen=True)
class Solved:
    image: Array
    summary: dict[str, Any]


Waiter = Callable[[], Solved]


@dataclass(frozen=True)
class Pool:
    start: Callable[[Stack, Method, bool], Waiter]
    ahead: int
    """How many stacks may be loaded and not yet written, which keeps the memory flat."""

    def solve(
        self, work: Iterable[tuple[Key, Stack | CsaError]], method: Method, evidence: bool
    ) -> Iterator[tuple[Key, Solved | CsaError]]:
        """Yield each outcome in order. An error passes through, and stops nothing else."""
        pending: deque[tuple[Key, Waiter | CsaError]] = deque()
        for key, stack in work:
            waiter = stack if isinstance(stack, CsaError) else self.start(stack, method, evidence)
            pending.append((key, waiter))
            if len(pending) >= self.ahead:
                yield _settled(*pending.popleft())
        while pending:
            yield _settled(*pending.popleft())


class ClusterLost(WorkerError):
    """Unlike a bad stack, this ends the whole job."""


def solve_one(stack: Stack, method: Method, evidence: bool, send: object = None) -> Solved:
    result = solve_stack(stack, method)
    result = result.with_evidence() if evidence and not result.evidence else result
    return Solved(result.image, result.summary())


def default_workers() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_WORKERS)


def check_pool(workers: int | None, scheduler: str | None) -> None:
    if workers is not None and scheduler is not None:
        raise InputError("Give ‹workers› or ‹scheduler›, not both.")
    if workers is not None and not 1 <= workers <= 256:
        raise InputError(f"‹workers› must be from 1 to 256, not {workers}.")


def open_pool(workers: int, scheduler: str | None) -> AbstractContextManager[Pool]:
    """Open a pool of processes, or a Dask cluster. With neither, this process does the work."""
    if scheduler is not None:
        return _cluster(scheduler)
    if workers:
        return _processes(workers)
    return nullcontext(Pool(lambda *job: partial(solve_one, *job), 1))


def _settled(key: Key, waiter: Waiter | CsaError) -> tuple[Key, Solved | CsaError]:
    try:
        return key, waiter if isinstance(waiter, CsaError) else waiter()
    except ClusterLost:
        raise
    except CsaError as error:
        return key, error


@contextmanager
def _processes(count: int) -> Iterator[Pool]:
    workers, idle = [Worker() for _ in range(count)], queue.SimpleQueue[Worker]()
    for worker in workers:
        idle.put(worker)

    def run(*job: Any) -> Solved:
        worker = idle.get()
        try:
            return worker.submit(solve_one, *job).result()
        except WorkerDied:
            return worker.submit(solve_one, *job).result()
        finally:
            idle.put(worker)

    with ThreadPoolExecutor(count, "csa-pool") as threads:
        try:
            yield Pool(lambda *job: threads.submit(run, *job).result, 2 * count)
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
            for worker in workers:
                worker.close()


@contextmanager
def _cluster(address: str) -> Iterator[Pool]:
    try:
        import dask
        import distributed
    except ImportError:
        raise InputError('‹scheduler› needs Dask. Install it with: pip install ".[dask]"') from None
    # Stacks travel with their tasks, so no files need be shared, and a lost one is sent again.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "64GB"}):
        try:
            client: Any = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)  # type: ignore[no-untyped-call]
        except (OSError, ValueError) as error:
            raise InputError(f"There is no Dask scheduler at '{address}': {error}") from None
        with client:
            _require_workers(client, address)

            def start(*job: Any) -> Waiter:
                try:
                    future = client.submit(solve_one, *job, pure=False)
                except Exception as error:  # it raises plain exceptions once it is closed
                    raise ClusterLost(f"The Dask scheduler at {address} was lost.") from error
                return partial(_collect, future, address)

            yield Pool(start, 2 * max(sum(client.nthreads().values()), 2))


def _require_workers(client: Any, address: str) -> None:
    try:
        client.wait_for_workers(1, timeout=_FIRST_WORKER_S)
    except TimeoutError:
        raise WorkerError(f"The Dask cluster at {address} has no workers.") from None
    found = client.run(version, "csa-scope", on_error="return").values()
    # A worker that died meanwhile answers with an OSError, and is not there to matter.
    if any(v != version("csa-scope") and not isinstance(v, OSError) for v in found):
        raise WorkerError(f"Every Dask worker needs csa-scope {version('csa-scope')} installed.")


def _collect(future: Any, address: str) -> Solved:
    import distributed

    try:
        solved: Solved = future.result()
    except CsaError:
        raise
    except distributed.KilledWorker as error:
        raise WorkerDied(
            "Several Dask workers died on this stack. It may need more memory."
        ) from error
    except Exception as error:
        if future.status != "error":
            raise ClusterLost(f"The Dask scheduler at {address} was lost.") from error
        raise WorkerError(f"The reconstruction failed: {type(error).__name__}: {error}") from error
    finally:
        future.release()
    return solved
