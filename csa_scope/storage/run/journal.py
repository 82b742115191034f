"""The journal's lines, whose checksums tie a run's run.json, frames and marks together."""

import json
import zlib
from typing import Any

import numpy as np

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.storage.files import INFO
from csa_scope.storage.run.info import FrameEntry, RunInfo

_MOST_DARK = 1e12
"""Far beyond any volts or counts, and far below what overflows a frame."""


def crc32(pixels: Array) -> int:
    """The checksum of a frame's values, or of its marks."""
    return zlib.crc32(np.ascontiguousarray(pixels, bool if pixels.dtype == bool else "<f4").data)


def line_for(info: RunInfo, frame: int, entry: FrameEntry, raw: Array, clipped: Array) -> bytes:
    """A frame's line, with its checksums."""
    values = entry.model_dump(mode="json", exclude_none=True) | {"raw_crc32": crc32(raw)}
    values |= {"clipped_crc32": crc32(clipped)} if entry.clipped_px else {}
    values["line_crc32"] = _line_crc32(info, frame, values)
    return json.dumps(values, separators=(",", ":")).encode() + b"\n"


def parse_line(info: RunInfo, frame: int, line: bytes, where: str) -> FrameEntry:
    """Read a frame's line, and refuse one that is not that frame's of this run."""
    try:
        values = json.loads(line)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{where} is damaged: {error}. Copy the file again.") from None
    entry = FrameEntry.parse(values, where)
    fits = len(entry.dark) == len(info.rig.detectors) and max(map(abs, entry.dark)) < _MOST_DARK
    if values.pop("line_crc32", None) is not None or info.has_checksums:
        fits = fits and entry.line_crc32 == _line_crc32(info, frame, values)
    if not fits:
        raise InputError(
            f"{where} does not fit {INFO}. One of them is damaged, or belongs to another run. "
            "Copy both again."
        )
    return entry


def _line_crc32(info: RunInfo, frame: int, values: dict[str, Any]) -> int:
    text = json.dumps([info.started_at.timestamp(), frame, values], sort_keys=True)
    return zlib.crc32(text.encode())
