"""Writing files so that a failure never damages what was there."""

import os
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from csa_scope.errors import InputError, StorageError

INFO = "run.json"
_MARKS_OF_A_WHOLE = (INFO, "zarr.json", ".zgroup", ".zarray")
RETRY_PAUSES_S = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0)
"""Windows refuses a rename while a virus scanner or an indexer has the file open."""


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


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure of the disk into a `StorageError` that names `path`."""
    try:
        yield
    except OSError as error:
        raise StorageError(f"Cannot write {path}: {error.strerror or error}.") from error


def _rename(source: Path, target: Path) -> Path:
    for pause_s in RETRY_PAUSES_S:
        with suppress(PermissionError):
            return source.replace(target)
        time.sleep(pause_s)
    return source.replace(target)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary file that becomes `path` only once it is whole."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            _rename(partial, path)
        finally:
            partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")
