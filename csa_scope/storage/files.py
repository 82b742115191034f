"""Writing files so that a failure never damages what was there."""

import errno
import os
import re
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from csa_scope.errors import InputError, StorageError

INFO, STEPS = "run.json", "steps"
_MARKS_OF_A_WHOLE = (INFO, "zarr.json", ".zgroup", ".zarray")
RETRY_PAUSES_S = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0)
"""Windows refuses a rename while a virus scanner or an indexer has the file open."""
DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
_PARTIAL, _DAY_S = re.compile(r"\.(.+)\.(\d{1,9})\.partial"), 86400
_crowded: set[Path] = set()
"""Folders that have been swept, and hold too many files to list them before each write."""


def is_run(path: Path) -> bool:
    return (path / INFO).is_file() or (path.name == INFO and path.is_file())


def require_free(path: Path, overwrite: bool = False, inputs: Iterable[Path] = ()) -> None:
    """Refuse an output file that exists, unless it may be overwritten.

    None of the `inputs` ever may, nor any file within one that is a run or a Zarr folder.
    """
    if path.exists():
        for source in inputs:
            is_whole = any((source / name).is_file() for name in _MARKS_OF_A_WHOLE)
            places = path.resolve().parents if is_whole else [path]
            if source.exists() and any(place.samefile(source) for place in places):
                what = f"part of the input {source}" if is_whole else "already an input"
                raise InputError(f"{path} is {what}, and is never replaced. Choose another name.")
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or pass ‹overwrite›.")


def require_empty(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(
            f"{folder} already exists. A run is never overwritten: choose a new name, "
            "or ‹resume› an unfinished one."
        )


def cause_of(error: OSError) -> str:
    """Say why a file could not be written, and for a full disk what to do."""
    if error.errno in DISK_FULL:
        return f"the disk is full ({error.strerror}). Free some space, or use another disk"
    return error.strerror or str(error)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure of the disk into a `StorageError` that names `path`."""
    try:
        yield
    except OSError as error:
        raise StorageError(f"Cannot write {path}: {cause_of(error)}.") from error


def rename(source: Path, target: Path) -> Path:
    """Move a file into place, and wait a while for a program that has it open."""
    for pause_s in RETRY_PAUSES_S:
        with suppress(PermissionError):
            return source.replace(target)
        time.sleep(pause_s)
    return source.replace(target)


def put_aside(path: Path) -> Path:
    """Rename a damaged file, so that a whole one can take its place. Returns its new name."""
    aside = path
    while aside.exists():
        aside = aside.with_name(f"{aside.name}.damaged")
    with writing(path):
        return rename(path, aside)


def _is_alive(pid: int) -> bool:
    if sys.platform == "win32":  # it deletes no file that a program is writing
        return False
    try:
        os.kill(pid, 0)
    except OSError as error:
        return not isinstance(error, ProcessLookupError)
    return True


def _sweep(path: Path) -> None:
    """Delete the partial files that killed programs left beside `path`.

    That of another target may belong to another computer, so it must also be a day old.
    """
    if (folder := path.parent.absolute()) in _crowded:
        return
    if len(names := os.listdir(folder)) > 1000:  # noqa: PTH208 - far quicker than paths
        _crowded.add(folder)
    for found in filter(None, map(_PARTIAL.fullmatch, names)):
        with suppress(OSError):  # it is in use, or gone
            is_old = time.time() - (folder / found[0]).stat().st_mtime > _DAY_S
            if (found[1] == path.name or is_old) and not _is_alive(int(found[2])):
                (folder / found[0]).unlink()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary file that becomes `path` only once it is whole."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with suppress(PermissionError):  # a folder may take files without listing them
            _sweep(path)
        try:
            yield partial
            rename(partial, path)
        except OSError as error:
            if error.errno is None:  # numpy says only how much it wrote, so ask the disk why
                with partial.open("ab") as file:
                    file.write(bytes(1 << 16))
            raise
        finally:
            partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")
