"""Writing a run so that every finished frame survives a crash."""

import os
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import zarr

from csa_scope.arrays import Array
from csa_scope.storage.files import require_empty, writing
from csa_scope.storage.run import CLIPPED, INFO, JOURNAL, LOCK, RAW, FrameEntry, RunInfo, Status
from csa_scope.storage.versioned import write_versioned

_RESERVE = ".reserve"


class RunWriter:
    """Frames first, then their journal line: the journal never claims what is not there."""

    def __init__(self, path: Path, info: RunInfo) -> None:
        require_empty(path)
        self.path = path
        self._info = info
        self._frames = 0
        self._lock = filelock.FileLock(path / LOCK, timeout=5, thread_local=False)
        with writing(path):
            path.mkdir(parents=True, exist_ok=True)
            (path / JOURNAL).touch(exist_ok=False)  # of two racing programs, only one gets on
            self._lock.acquire()
            try:
                self._create_arrays()
                write_versioned(path / INFO, info)
                # Freed at the end, so that even on a full disk run.json can say what happened.
                (path / _RESERVE).write_bytes(os.urandom((path / INFO).stat().st_size + 16384))
            except BaseException:
                self._lock.release()
                raise

    def _create_arrays(self) -> None:
        info = self._info
        channels = info.levels * len(info.rig.detectors)
        layout: dict[str, Any] = {
            "chunks": (1, 1, 1, *info.shape),
            "dimension_names": list("tczyx"),
        }
        group = zarr.create_group(self.path / RAW, attributes={"ome": _ome_metadata(info)})
        self._raw = group.create_array(
            "0",
            shape=(0, channels, 1, *info.shape),
            dtype="float32",
            fill_value=np.nan,
            compressors=None,  # noise does not compress, and the data size stays predictable
            **layout,
        )
        self._clipped = zarr.create_array(
            self.path / CLIPPED,
            shape=(info.timepoints_planned, channels, 1, *info.shape),
            dtype="bool",
            **layout,
        )

    def append(self, volts: Array, clipped: Array, entry: FrameEntry) -> None:
        slot = self._info.slot(self._frames)
        with writing(self.path):
            if slot[0] == self._raw.shape[0]:
                self._raw.resize((slot[0] + 1, *self._raw.shape[1:]))
            self._raw[slot] = volts
            if entry.clipped_px:
                self._clipped[slot] = clipped
            with (self.path / JOURNAL).open("ab") as journal:
                journal.write(entry.model_dump_json().encode() + b"\n")
        self._frames += 1

    def finish(self, status: Status, message: str = "", warnings: tuple[str, ...] = ()) -> None:
        ended = self._info.replace(
            status=status, message=message, warnings=warnings, ended_at=datetime.now(UTC)
        )
        with writing(self.path):
            try:
                (self.path / _RESERVE).unlink(missing_ok=True)
                write_versioned(self.path / INFO, ended)
            finally:
                self._lock.release()
        try:
            (self.path / LOCK).unlink(missing_ok=True)
        except PermissionError:  # on Windows, while a reader is probing it; it is harmless
            return


def _ome_metadata(info: RunInfo) -> dict[str, Any]:
    pixel_um = info.pixel_nm / 1e3
    scale = {"type": "scale", "scale": [1.0, 1.0, 1.0, pixel_um, pixel_um]}
    axes = [
        {"name": "t", "type": "time"},
        {"name": "c", "type": "channel"},
        *({"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"),
    ]
    datasets = [{"path": "0", "coordinateTransformations": [scale]}]
    return {"version": "0.5", "multiscales": [{"name": "raw", "axes": axes, "datasets": datasets}]}
