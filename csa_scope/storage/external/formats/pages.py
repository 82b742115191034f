"""Planes from the pages of TIFF files, with nothing filled in."""

import logging
import math
import re
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.storage.external.formats.base import (
    ImageFile,
    Scale,
    damage_named,
    missing_files,
    require_size,
)


@contextmanager
def damage_reported(path: Path) -> Iterator[None]:
    """tifffile only logs missing data, and fills it with zeros."""
    problems: list[str] = []
    thread = threading.get_ident()

    def keep(record: logging.LogRecord) -> bool:
        if record.thread != thread:
            return True
        text = record.getMessage()
        if record.levelno >= logging.ERROR or re.search("missing|failed to read|corrupt", text):
            problems.append(re.sub(r"^<.*?> ", "", text).replace("Missing data are zeroed", ""))
        return False  # the rest is about tags that do not matter here

    logger = logging.getLogger("tifffile")
    logger.addFilter(keep)
    try:
        with damage_named(path):
            yield
    finally:
        logger.removeFilter(keep)
    # ImageJ and ScanImage pad or break tags in ways that leave the pixels whole.
    if problems := [text for text in problems if not re.search("invalid value offset", text)]:
        raise InputError(f"{path} is cut short, or files of its set are missing: {problems[0]}")


def page_planes(page: Any) -> Array:
    """Planes × y × x. A page of a set may lie in a file that is closed."""
    handle = page.parent.filehandle
    was_closed = handle.closed
    handle.open()
    try:
        require_whole(page)
        return as_planes(page.asarray(), page.keyframe.shaped)
    finally:
        if was_closed:
            handle.close()


def as_planes(values: Array, shaped: Sequence[int]) -> Array:
    *_, height, width, colours = shaped
    planes = np.moveaxis(values.reshape(-1, height, width, colours), -1, 1)
    return planes.reshape(-1, height, width)


def require_whole(page: Any) -> None:
    handle = page.parent.filehandle
    ends = [at + count for at, count in zip(page.dataoffsets, page.databytecounts, strict=False)]
    # Zeiss gives the counts before compression, and a tile may be left out when it is empty.
    last = max(page.dataoffsets if page.parent.is_lsm else ends, default=0)
    if not 0 < last <= handle.size:
        raise InputError(f"{handle.path} is cut short: some of its pixels are missing.")


def from_files(
    path: Path,
    sizes: Mapping[str, int],
    pages: Sequence[tuple[Path, int]],
    scale: Scale,
    notes: Sequence[str] = (),
) -> ImageFile:
    """A set with a file, and a page of it, for each plane."""
    files = dict.fromkeys(file for file, _ in pages)
    if absent := [file.name for file in files if not file.is_file()]:
        raise missing_files(path, absent)

    def read(number: int) -> Array:
        file, index = pages[number]
        with (
            damage_reported(file),
            tifffile.TiffFile(file, is_ome=False, is_scanimage=False) as tiff,
        ):
            page = tiff.pages[index]
            assert page.dtype is not None
            require_size(file, page.shape, page.dtype)
            planes = page_planes(page)
        if len(planes) > 1:
            raise InputError(f"{file} is a colour image, unlike the planes of a set.")
        return np.asarray(planes[0])

    first = read(0)
    assert len(pages) == math.prod(sizes.values())
    shape, whole = (*sizes.values(), *first.shape), frozenset(file.resolve() for file in files)
    return ImageFile(path, "".join(sizes) + "YX", shape, first.dtype, read, scale, whole, (*notes,))
