"""Micro-Manager's "separate image files": a folder with a TIFF for each plane, and metadata.txt."""

import itertools
import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from csa_scope.errors import InputError
from csa_scope.storage.external.formats.base import (
    MAX_XML_BYTES,
    ImageFile,
    Scale,
    length_nm,
    require_size,
)
from csa_scope.storage.external.formats.pages import from_files
from csa_scope.storage.external.formats.recorded import Channel, Recorded

_NAMES = (
    re.compile(r"img_channel(?P<c>\d+)_position(?P<p>\d+)_time(?P<t>\d+)_z(?P<z>\d+)\.tif"),
    re.compile(r"img_(?P<t>\d{9})_(?P<c>.*)_(?P<z>\d{3,})\.tif"),
)
"""Of versions 2 and 1.4."""


def open_separate_files(path: Path) -> ImageFile | None:
    """Open one position's folder, or any file in it. None for anything else."""
    if not (path.is_dir() or path.name == "metadata.txt" or _match(path.name)):
        return None
    folder = path if path.is_dir() else path.parent
    planes = [match for file in sorted(folder.glob("img_*.tif")) if (match := _match(file.name))]
    if not planes or not (folder / "metadata.txt").is_file():
        return None
    summary, frame = _metadata(folder / "metadata.txt")
    channels = sorted({match["c"] for match in planes})
    names = summary.get("ChNames", []) if "p" in planes[0].groupdict() else channels
    if "p" in planes[0].groupdict():
        channels = sorted(
            {*channels, *(f"{n:03}" for n in range(min(summary.get("Channels", 1), 999)))}
        )
    elif set(channels) <= set(summary.get("ChNames", [])):
        channels = names = summary["ChNames"]
    times, depth = (1 + max(int(match[axis]) for match in planes) for axis in "tz")
    notes = []
    if times < (planned := int(summary.get("Frames", 1))):
        notes.append(f"{folder} has {times} of its {planned} time points. The rest are missing.")
    sizes = {"T": times, "Z": max(depth, int(summary.get("Slices", 1))), "C": len(channels)}
    require_size(path, (*sizes.values(), 1, 1), np.dtype(np.uint8))
    found = {(int(match["t"]), int(match["z"]), match["c"]): match[0] for match in planes}
    pages = [
        (folder / found.get(key, "the one of time {}, z {}, channel {}".format(*key)), 0)
        for key in itertools.product(range(times), range(sizes["Z"]), channels)
    ]
    pixel_nm = length_nm(frame.get("PixelSizeUm", summary.get("PixelSize_um")), "um")
    scale = Scale(pixel_nm, pixel_nm, length_nm(abs(summary.get("z-step_um", 0)), "um"))
    recorded = Recorded(tuple(Channel(str(name)) for name in names))
    return replace(from_files(path, sizes, pages, scale, notes), recorded=recorded)


def _match(name: str) -> re.Match[str] | None:
    return next(filter(None, (pattern.fullmatch(name) for pattern in _NAMES)), None)


def _metadata(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The summary, and the first frame's. The file lacks its last brace after an abort."""
    with path.open("rb") as file:
        text = file.read(MAX_XML_BYTES >> 5).decode("utf-8", "replace")
    sections = []
    for key in ("Summary", r"(?:FrameKey|Metadata)-[^\"]*"):
        start = re.search(rf'"{key}"\s*:\s*', text)
        sections.append(json.JSONDecoder().raw_decode(text, start.end())[0] if start else {})
    if not sections[0]:
        raise InputError(f"{path} is damaged: it has no summary.")
    return sections[0], sections[1]
