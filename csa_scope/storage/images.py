"""Reading users' images."""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from csa_scope.arrays import Array
from csa_scope.errors import CsaError, InputError

MAX_IMAGE_BYTES = 8 << 30

_NM_PER_UNIT = {"nm": 1, "um": 1e3, "µm": 1e3, "μm": 1e3, "\\u00b5m": 1e3, "micron": 1e3}
_NM_PER_UNIT |= {"microns": 1e3, "mm": 1e6, "cm": 1e7, "m": 1e9, "å": 0.1}
_LARGEST_PIXEL_NM = 40e3
"""Larger values in TIFF resolution tags are print sizes, such as 72 or 600 dpi."""


@dataclass(frozen=True)
class Image:
    pixels: Array
    axes: str
    pixel_nm: float | None
    pixel_y_nm: float | None = None

    @property
    def sizes(self) -> dict[str, int]:
        names = [f"{a}{i}" if self.axes.count(a) > 1 else a for i, a in enumerate(self.axes)]
        return dict(zip(names, self.pixels.shape, strict=True))


def read_image(path: Path) -> Image:
    """A TIFF or .npy file, with its values as stored."""
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    try:
        return _read_npy(path) if path.suffix.lower() == ".npy" else _read_tiff(path)
    except CsaError:
        raise
    except Exception as error:  # codecs and parsers raise all kinds on a damaged file
        raise InputError(f"{path} is damaged, or is not a TIFF or .npy image: {error}") from error


def read_levels(paths: Sequence[Path]) -> Image:
    """Levels × y × x, from one stack or from one file for each level."""
    images = [(path, read_image(path)) for path in _natural_order(paths)]
    planes = [_as_planes(path, image) for path, image in images]
    first_path, first = images[0]
    for (path, image), found in zip(images, planes, strict=True):
        if len(paths) > 1 and len(found) > 1:
            raise InputError(f"{path} has {len(found)} planes. Give one stack, or single planes.")
        if found.shape != planes[0].shape or image.pixel_nm != first.pixel_nm:
            raise InputError(f"{path} and {first_path} differ in size or in pixel size.")
    return Image(np.concatenate(planes), "QYX", first.pixel_nm, first.pixel_y_nm)


def _natural_order(paths: Sequence[Path]) -> Sequence[Path]:
    """A shell puts level10 before level2. Any order that a shell would not give is the user's."""
    parts = {path: re.split(r"(\d+)", str(path)) for path in paths}
    if list(paths) != sorted(paths, key=str) or len({tuple(p[::2]) for p in parts.values()}) > 1:
        return paths
    decimal = r"\d+(?:\.\d+)?"
    return sorted(paths, key=lambda path: [float(n) for n in re.findall(decimal, str(path))])


def _as_planes(path: Path, image: Image) -> Array:
    others = {axis: size for axis, size in image.sizes.items() if axis not in "YX" and size > 1}
    if len(others) > 1 or not {"Y", "X"} <= set(image.axes):
        raise InputError(
            f"{path} has the sizes {image.sizes}, so it is unclear which axis holds the levels. "
            "Save the levels as a stack of their own."
        )
    planes = np.moveaxis(image.pixels, [image.axes.index(axis) for axis in "YX"], [-2, -1])
    return planes.reshape(-1, *planes.shape[-2:])


def _require_size(path: Path, shape: Sequence[int], dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "uifb":
        raise InputError(f"{path} holds {dtype} values, not real numbers.")
    if not 0 < (size := math.prod(shape) * dtype.itemsize) <= MAX_IMAGE_BYTES:
        raise InputError(
            f"{path} claims {size / 2**30:.1f} GiB of pixels. An image must have some, and at "
            f"most {MAX_IMAGE_BYTES >> 30} GiB."
        )


def _read_npy(path: Path) -> Image:
    mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    _require_size(path, mapped.shape, mapped.dtype)
    if mapped.ndim < 2:
        raise InputError(f"{path} has the shape {mapped.shape}, which is not an image.")
    return Image(np.array(mapped), "Q" * (mapped.ndim - 2) + "YX", None)


def _read_tiff(path: Path) -> Image:
    with _damage_reported(path), tifffile.TiffFile(path) as tiff:
        series = tiff.series[0]
        _require_size(path, series.shape, series.dtype)
        # Planes appended one at a time each become a series of their own.
        if series.ndim == 2 and len(tiff.series) > 1 and not tiff.is_ome:
            alike = [other for other in tiff.series if other.shape == series.shape]
            _require_size(path, (len(alike), *series.shape), series.dtype)
            pixels, axes = np.array([other.asarray() for other in alike]), "QYX"
        else:
            pixels, axes = series.asarray(), series.axes
        return Image(pixels, axes, *_pixel_size_nm(tiff))


@contextmanager
def _damage_reported(path: Path) -> Iterator[None]:
    """tifffile only logs missing data, and fills it with zeros."""
    problems: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        text = record.getMessage()
        if record.levelno >= logging.ERROR or re.search("missing|failed to read|corrupt", text):
            problems.append(text)
            return False
        return True

    logger = logging.getLogger("tifffile")
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)
    if problems:
        raise InputError(f"{path} is cut short, or files of its set are missing: {problems[0]}")


def _pixel_size_nm(tiff: tifffile.TiffFile) -> tuple[float | None, float | None]:
    """In x and in y."""
    sizes: list[float] = []
    if tiff.ome_metadata:
        pixels = ElementTree.fromstring(tiff.ome_metadata).find(".//{*}Pixels")
        given = {} if pixels is None else pixels.attrib
        for key in ("PhysicalSizeX", "PhysicalSizeY"):
            unit = given.get(f"{key}Unit", "µm").lower()
            sizes.append(float(given.get(key, 0)) * _NM_PER_UNIT.get(unit, 0))
    elif tiff.lsm_metadata:
        sizes = [tiff.lsm_metadata[f"VoxelSize{axis}"] * 1e9 for axis in "XY"]
    if not any(sizes):
        page = tiff.pages.first
        unit = str((tiff.imagej_metadata or {}).get("unit", "")).lower()
        nm_per_unit = _NM_PER_UNIT.get(unit) or {2: 2.54e7, 3: 1e7}.get(page.resolutionunit, 0)
        sizes = [nm_per_unit / per_unit if per_unit else 0 for per_unit in page.resolution]
    x_nm, y_nm = (round(size, 6) if 0 < size < _LARGEST_PIXEL_NM else None for size in sizes)
    return x_nm, y_nm
