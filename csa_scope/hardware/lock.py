"""Keeping a second program away from hardware that is in use."""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from csa_scope.errors import DeviceError, RigInUse


@contextmanager
def claim(what: str) -> Iterator[None]:
    """Hold a machine-wide lock on `what`. The system releases it if the program dies."""
    root = os.environ.get("CSA_SCOPE_LOCKS") or os.environ.get("PROGRAMDATA")
    folder = Path(root or tempfile.gettempdir()) / "csa-scope-locks"
    lock = filelock.FileLock(
        folder / (re.sub(r"\W", "_", what.lower()) + ".lock"), blocking=False, thread_local=False
    )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with suppress(PermissionError):  # another user made it, and has done this already
            folder.chmod(0o777)
        lock.acquire()
    except filelock.Timeout:
        raise RigInUse(f"The {what} is in use by another program. Close that one first.") from None
    except OSError as error:
        raise DeviceError(
            f"Cannot make sure that the {what} is free: {error}. Set CSA_SCOPE_LOCKS to a folder "
            "that all users of the rig can write to."
        ) from error
    try:
        with suppress(PermissionError):
            Path(lock.lock_file).chmod(0o666)
        yield
    finally:
        lock.release()
