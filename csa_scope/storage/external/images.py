"""Opening users' images, whichever program wrote them."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.storage.external.formats import vendor
from csa_scope.storage.external.formats.base import (
    ImageFile,
    Scale,
    damage_named,
    from_array,
    require_loadable,
    require_size,
)
from csa_scope.storage.external.formats.micro_manager import open_separate_files
from csa_scope.storage.external.formats.ome_zarr import is_zarr, open_zarr
from csa_scope.storage.external.formats.prairie import open_prairie
from csa_scope.storage.external.formats.thorimage import open_thorimage
from csa_scope.storage.external.formats.tiff import open_tiff
from csa_scope.storage.external.overflow import unwrapped, wrap_notes


@dataclass(frozen=True)
class Image:
    pixels: Array
    sizes: dict[str, int]
    scale: Scale
    notes: tuple[str, ...]
    channels: tuple[str, ...]
    """Each one's name, or "" if it has none."""


def open_image(path: Path, cleanup: ExitStack, alone: bool = False) -> ImageFile:
    """A file with the rest of its set, or a folder. With `alone`, only the file's own planes."""
    if not path.exists():
        raise InputError(f"There is no file {path}.")
    with damage_named(path):
        if path.name in ("zarr.json", ".zattrs", ".zgroup", ".zarray"):
            path = path.parent
        if is_zarr(path):
            return open_zarr(path, cleanup)
        if path.is_file() and (image := vendor.open_vendors(path, cleanup)):
            return image
        if path.suffix.lower() == ".npy":
            return _open_npy(path)
        for reader in () if alone else (open_prairie, open_thorimage, open_separate_files):
            if image := reader(path):
                return image
        return _open_folder(path, cleanup) if path.is_dir() else open_tiff(path, cleanup, alone)


def read_image(path: Path, series: int | None = None) -> Image:
    """The whole of it, or of one of its `series`. Its values are as stored, unless they wrapped."""
    with ExitStack() as cleanup:
        image = open_image(path, cleanup).chosen(series)
        image.require_picture()
        require_loadable(path, image.shape, image.dtype.itemsize)
        pixels = np.empty((image.planes, *image.shape[-2:]), image.dtype.newbyteorder("="))
        wrapped = 0
        for number in range(image.planes):
            plane, count = unwrapped(image.plane(number))
            pixels = pixels.astype(plane.dtype, copy=False) if count else pixels
            pixels[number], wrapped = plane, wrapped + count
    pixels, names = pixels.reshape(*image.sizes.values()), tuple(c.name for c in image.channels)
    return Image(
        pixels, image.sizes, image.scale, (*image.notes, *wrap_notes(path, wrapped)), names
    )


def natural_order(paths: Sequence[Path]) -> Sequence[Path]:
    """A shell puts level10 before level2. Any order that a shell would not give is the user's."""
    parts = {path: re.split(r"(\d+(?:\.\d+)?)", str(path)) for path in paths}
    # Shells differ: some sort by character codes, and some pass over punctuation.
    orders = (sorted(paths, key=str), sorted(paths, key=lambda p: re.sub(r"[\W_]", "", str(p))))
    if list(paths) not in orders or len({tuple(p[::2]) for p in parts.values()}) > 1:
        return paths
    return sorted(paths, key=lambda path: [float(number) for number in parts[path][1::2]])


def _open_npy(path: Path) -> ImageFile:
    with path.open("rb") as file:
        formats = np.lib.format
        is_first = formats.read_magic(file) == (1, 0)
        read_header = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
        shape, _, dtype = read_header(file)
    require_size(path, shape, dtype)
    mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    return from_array(path, mapped, "Q" * (mapped.ndim - 2) + "YX", Scale())


def _open_folder(folder: Path, cleanup: ExitStack) -> ImageFile:
    """The one image or set in it, or else its single planes as a stack."""
    suffixes = (".tif", ".tiff", ".lsm")
    files = [f for f in folder.iterdir() if f.suffix.lower() in suffixes and f.name[0] != "."]
    if not (files := list(natural_order(sorted(files, key=str)))):
        raise InputError(f"{folder} is not a run, since it has no run.json, and holds no images.")
    first = open_tiff(files[0], cleanup)
    if {file.resolve() for file in files} <= {files[0].resolve(), *first.files}:
        return first
    images = []
    for file in files:
        with ExitStack() as briefly:
            images.append(image := open_tiff(file, briefly))
        if image.planes > 1 or (image.shape, image.scale) != (first.shape, first.scale):
            raise InputError(f"{folder} holds several different images. Name the files instead.")
    dtype = np.result_type(*{image.dtype for image in images})

    def read(number: int) -> Array:
        with ExitStack() as briefly:
            return open_tiff(files[number], briefly).plane(0).astype(dtype, copy=False)

    whole = frozenset(file.resolve() for file in files)
    shape = (len(files), *first.shape[-2:])
    stack = replace(first, axes="QYX", shape=shape, dtype=dtype, read=read)
    return replace(stack, path=folder, files=whole, joined=tuple(images))
