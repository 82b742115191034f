"""Keeping a second program away from hardware that is in use."""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock

from csa_scope.errors import DeviceError, RigInUse
from csa_scope.hardware import windows


@contextmanager
def claim(what: str) -> Iterator[None]:
    """Hold a machine-wide lock on `what`. The system releases it if the program dies."""
    name, root = re.sub(r"\W", "_", what.lower()), os.environ.get("CSA_SCOPE_LOCKS")
    with ExitStack() as held:
        try:
            if windows.kernel32() and not root:  # one account may not open another's lock file
                is_free = held.enter_context(windows.named_mutex(f"csa-scope-{name}"))
            else:
                is_free = _lock_file(Path(root or tempfile.gettempdir()), name, held)
        except OSError as error:
            raise DeviceError(
                f"Cannot make sure that the {what} is free: {error}. Set CSA_SCOPE_LOCKS to a "
                "folder that all users of the rig can write to."
            ) from error
        if not is_free:
            raise RigInUse(f"The {what} is in use by another program. Close that one first.")
        yield


def _lock_file(root: Path, name: str, held: ExitStack) -> bool:
    folder = root / "csa-scope-locks"
    lock = filelock.FileLock(folder / f"{name}.lock", blocking=False, thread_local=False)
    folder.mkdir(parents=True, exist_ok=True)
    with suppress(PermissionError):  # another user made it, and has done this already
        folder.chmod(0o777)
    try:
        held.enter_context(lock)
    except filelock.Timeout:
        return False
    with suppress(PermissionError):
        Path(lock.lock_file).chmod(0o666)
    return True
