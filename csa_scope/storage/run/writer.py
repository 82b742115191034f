"""Writing a run so that every finished frame survives a crash."""

import asyncio
import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import zarr
from zarr.core.buffer import Buffer
from zarr.storage import LocalStore

from csa_scope.arrays import Array
from csa_scope.errors import InputError, StorageError
from csa_scope.storage.files import INFO, RETRY_PAUSES_S, require_empty, writing
from csa_scope.storage.run.info import FrameEntry, RunInfo, Status
from csa_scope.storage.run.journal import line_for
from csa_scope.storage.run.leftovers import delete_moved, move_aside
from csa_scope.storage.run.reader import CLIPPED, JOURNAL, LOCK, Run, raw_path
from csa_scope.storage.run.versioned import write_versioned

_RESERVE = ".reserve"


class _Store(LocalStore):
    """Zarr writes each file by renaming it, which is retried as our own renames are."""

    async def set(self, key: str, value: Buffer) -> None:
        await _retried(partial(super().set, key, value))

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        await _retried(partial(super().set_if_not_exists, key, value))


async def _retried(write: Callable[[], Awaitable[None]]) -> None:
    for pause_s in RETRY_PAUSES_S:
        with suppress(PermissionError):
            return await write()
        await asyncio.sleep(pause_s)
    return await write()


class RunWriter:
    """Frames first, then their journal line: the journal never claims what is not there.

    With `earlier`, it goes on after that run's last whole stack.
    """

    def __init__(self, path: Path, info: RunInfo, earlier: Run | None = None) -> None:
        if earlier is None:
            require_empty(path)
        self.path = path
        self.info = info if earlier else info.replace(has_checksums=True)
        self.frames = earlier.stacks_done * info.levels if earlier else 0
        self.warnings: list[str] = []
        self._raw: dict[int, Any] = {}
        self._last_line = (0, b"")
        """Where the journal's last line starts, and that line."""
        self._lock = filelock.FileLock(path / LOCK, timeout=5, thread_local=False)
        with writing(path):
            if earlier is None:
                path.mkdir(parents=True, exist_ok=True)
                (path / JOURNAL).touch(exist_ok=False)  # of two racing programs, only one gets on
            else:
                self._require_in_place()
            self._lock.acquire()
            try:
                if earlier:
                    self._take_over(earlier)
                self._clipped = self._clipped_array()
                self._raw_array(0)
                write_versioned(path / INFO, self.info)
                # Freed at the end, so that even on a full disk run.json can say what happened.
                (path / _RESERVE).write_bytes(os.urandom((path / INFO).stat().st_size + 16384))
            except BaseException:
                self._lock.release()
                raise

    def _take_over(self, earlier: Run) -> None:
        """Cut the run back to its last whole stack, once all that follows is safe elsewhere."""
        lines = (self.path / JOURNAL).read_bytes().split(b"\n")[:-1]
        if len(lines) != earlier.frames_done:
            raise InputError(f"{self.path} has been continued by another program meanwhile.")
        self.warnings = move_aside(earlier)
        size = sum(len(line) + 1 for line in lines[: self.frames])
        os.truncate(self.path / JOURNAL, size)
        delete_moved(earlier)
        last = lines[self.frames - 1] + b"\n" if self.frames else b""
        self._last_line = (size - len(last), last)

    def _require_in_place(self, *arrays: Any) -> None:
        """Refuse to go on in a folder that is no longer this run's. Zarr would make it anew."""
        start, line = self._last_line
        with suppress(FileNotFoundError), (self.path / JOURNAL).open("rb") as journal:
            journal.seek(start)
            described = (array.store.root / array.path / "zarr.json" for array in arrays)
            if journal.read(len(line)) == line and all(map(Path.is_file, described)):
                return
        raise StorageError(
            f"{self.path}, or a part of it, was moved or deleted while it was being recorded. "
            f"{self.frames} frames had been saved in it. Put it back whole, and ‹resume› it."
        )

    def _clipped_array(self) -> Any:
        info = self.info
        if self.frames:
            return zarr.open_array(_Store(self.path / CLIPPED), mode="r+")
        return zarr.create_array(
            _Store(self.path / CLIPPED),
            shape=(len(info.positions), info.timepoints_planned, *info.volume_shape),
            chunks=(1, 1, 1, 1, *info.shape),
            dimension_names=list("ptczyx"),
            dtype="bool",
            overwrite=True,
        )

    def _raw_array(self, position: int) -> Any:
        if position not in self._raw:
            info, path = self.info, raw_path(self.path, self.info, position)
            if self.frames > position * len(info.planes_um) * info.levels:  # it has frames
                self._raw[position] = zarr.open_array(_Store(path / "0"), mode="r+")
            else:
                attributes = {"ome": _ome_metadata(info, position)}
                group = zarr.create_group(_Store(path), attributes=attributes, overwrite=True)
                self._raw[position] = group.create_array(
                    "0",
                    shape=(0, *info.volume_shape),
                    chunks=(1, 1, 1, *info.shape),
                    dimension_names=list("tczyx"),
                    dtype="float32",
                    fill_value=np.nan,
                    compressors=None,  # noise does not compress, and the size stays predictable
                )
        return self._raw[position]

    def append(self, volts: Array, clipped: Array, entry: FrameEntry) -> None:
        position, slot = self.info.slot(self.frames)
        line = line_for(self.info, self.frames, entry, volts, clipped)
        with writing(self.path):
            self._require_in_place(self._clipped, self._raw.get(position, self._clipped))
            raw = self._raw_array(position)
            if slot[0] == raw.shape[0]:
                raw.resize((slot[0] + 1, *raw.shape[1:]))
            raw[slot] = volts
            if entry.clipped_px or self.info.resumptions:  # an earlier try may have left marks
                self._clipped[position, *slot] = clipped
            self._require_in_place()
            with (self.path / JOURNAL).open("r+b") as journal:
                start = journal.seek(self._last_line[0] + len(self._last_line[1]))
                journal.write(line)
        self._last_line = (start, line)
        self.frames += 1

    def finish(self, status: Status, message: str = "", warnings: tuple[str, ...] = ()) -> None:
        ended = self.info.replace(
            status=status,
            message=message,
            warnings=warnings,
            ended_at=datetime.now(UTC),
            frames_at_end=self.frames,
        )
        with writing(self.path):
            try:
                self._require_in_place()
                (self.path / _RESERVE).unlink(missing_ok=True)
                write_versioned(self.path / INFO, ended)
            finally:
                self._lock.release()
        try:
            (self.path / LOCK).unlink(missing_ok=True)
        except PermissionError:  # on Windows, while a reader is probing it; it is harmless
            return


def _ome_metadata(info: RunInfo, position: int) -> dict[str, Any]:
    pixel_um, place = info.pixel_nm / 1e3, info.positions[position]
    z_axis = {"name": "z", "type": "space"} | ({"unit": "micrometer"} if info.z_step_nm else {})
    axes = [
        {"name": "t", "type": "time"},
        {"name": "c", "type": "channel"},
        z_axis,
        *({"name": name, "type": "space", "unit": "micrometer"} for name in "yx"),
    ]
    step_um = (info.z_step_nm or 1e3) / 1e3
    transforms = [{"type": "scale", "scale": [1.0, 1.0, step_um, pixel_um, pixel_um]}]
    if place.x_um is not None and place.y_um is not None:
        shift = [0.0, 0.0, 0.0, place.y_um, place.x_um]
        transforms.append({"type": "translation", "translation": shift})
    datasets = [{"path": "0", "coordinateTransformations": transforms}]
    described = {"name": place.name or "raw", "axes": axes, "datasets": datasets}
    return {"version": "0.5", "multiscales": [described]}
