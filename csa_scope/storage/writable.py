"""Finding out that a file cannot be written, before the sample is lit for it."""

import os
import shutil
import uuid
from pathlib import Path

from csa_scope.errors import StorageError
from csa_scope.storage.files import DISK_FULL, cause_of


def require_writable(path: Path) -> None:
    """Try a new file of this name, with any missing folders, and leave nothing behind.

    Only a trial tells: `os.access` knows neither Windows' permissions, a full disk nor a bad name.
    """
    target = Path(os.path.realpath(path))
    existing = next(filter(os.path.exists, target.parents), target.parent)
    scratch = existing / f".csa-{uuid.uuid4().hex[:8]}"
    trial = scratch / target.relative_to(existing)
    try:
        trial.parent.mkdir(parents=True)
        trial.write_bytes(b"\0")
    except OSError as error:
        remedy = "" if error.errno in DISK_FULL else " Choose another name or folder."
        raise StorageError(f"Cannot write {path}: {cause_of(error)}.{remedy}") from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
