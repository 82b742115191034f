"""OME-Zarr, versions 0.1 to 0.5, at its finest resolution. Plain Zarr arrays are read too."""

import itertools
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

from csa_scope.errors import InputError
from csa_scope.storage.external.formats.base import (
    ImageFile,
    Scale,
    combined,
    from_array,
    length_nm,
)
from csa_scope.storage.external.formats.recorded import Channel, Recorded

_KINDS = {"time": "T", "channel": "C"}
_MARKS = ("zarr.json", ".zgroup", ".zarray")
_MOST_LOST = 1000


def is_zarr(path: Path) -> bool:
    return path.suffix.lower() in (".zip", ".ozx") or any((path / n).is_file() for n in _MARKS)


def open_zarr(path: Path, cleanup: ExitStack) -> ImageFile:
    """Open a folder, or a zip of that folder or of its content."""
    import zarr

    if path.is_dir():
        node = zarr.open(str(path), mode="r")
        return _from_node(path, node, lambda key: (path / key).is_file())
    with zipfile.ZipFile(path) as archive:
        names = set(archive.namelist())
    tops = [name.parent for name in map(PurePosixPath, names) if name.name in _MARKS]
    if not tops:
        raise InputError(f"{path} is a zip file without an OME-Zarr. Unpack it.")
    store = zarr.storage.ZipStore(path, mode="r")
    top = min(tops, key=lambda top: (len(top.parts), top))
    if any(not other.is_relative_to(top) for other in tops):
        raise InputError(f"{path} holds several Zarr folders. Unpack it, and give one.")
    node = zarr.open(store, mode="r", path="/".join(top.parts))
    cleanup.callback(store.close)
    return _from_node(path, node, names.__contains__)


def _from_node(path: Path, node: Any, exists: Callable[[str], bool]) -> ImageFile:
    if hasattr(node, "shape"):
        names = getattr(node.metadata, "dimension_names", None) or [""] * node.ndim
        axes = _axes([{"name": name or ""} for name in names])
        return _checked(path, node, axes, Scale(), exists)
    if "multiscales" in _attributes(node):
        return _from_multiscales(path, node, exists)
    series: list[ImageFile] = []  # as bioformats2raw lays out several images
    while "multiscales" in _attributes(child := node.get(str(len(series)))):
        series.append(_from_multiscales(path, child, exists))
    if not series:
        raise InputError(f"{path} holds no image at its top. Give the folder of one image in it.")
    return combined(path, series)


def _checked(
    path: Path, array: Any, axes: str, scale: Scale, exists: Callable[[str], bool]
) -> ImageFile:
    """The array, with a note on the planes that lack chunks, which Zarr fills in silently."""
    image, block = from_array(path, array, axes, scale), array.shards or array.chunks
    counts = [-(-side // step) for side, step in zip(array.shape, block, strict=True)]
    keys = (
        (at, f"{array.path}/{array.metadata.encode_chunk_key(at)}".lstrip("/"))
        for at in itertools.product(*map(range, counts))
    )
    planes = dict[str, None]()
    for at in itertools.islice((at for at, key in keys if not exists(key)), _MOST_LOST):
        where = [
            f"{axis} {n * step}" + f" to {min(n * step + step, side) - 1}" * (step > 1)
            for axis, n, step, side in zip(axes, at, block, array.shape, strict=True)
            if axis not in "YX" and side > 1
        ]
        planes[", ".join(where) or "0"] = None
    if not planes:
        return image
    shown = "; ".join(list(planes)[:3]) + "; and more" * (len(planes) > 3)
    note = (
        f"{path} is missing chunks of the plane {shown} (counted from 0), so they read as "
        f"{array.fill_value}. Writers may leave out chunks that hold nothing else. If there was "
        "light, the copy is incomplete."
    )
    return replace(image, notes=(note,))


def _attributes(node: Any) -> dict[str, Any]:
    attributes = {} if node is None else dict(node.attrs)
    return dict(attributes.get("ome", attributes))


def _from_multiscales(path: Path, group: Any, exists: Callable[[str], bool]) -> ImageFile:
    described = _attributes(group)["multiscales"][0]
    finest = described["datasets"][0]
    array = group[finest["path"]]
    listed = described.get("axes") or "tczyx"[-array.ndim :]
    axes = [{"name": axis} if isinstance(axis, str) else axis for axis in listed]
    steps = [1.0] * len(axes)
    for holder in (finest, described):
        for transform in holder.get("coordinateTransformations") or ():
            if transform["type"] == "scale":
                steps = [step * by for step, by in zip(steps, transform["scale"], strict=True)]
    letters = _axes(axes)
    sizes_nm = {
        letter: length_nm(step, axis.get("unit") or "")
        for letter, step, axis in zip(letters, steps, axes, strict=True)
    }
    image = _checked(path, array, letters, Scale(*map(sizes_nm.get, "XYZ")), exists)
    shown = _attributes(group).get("omero", {}).get("channels", ())
    recorded = Recorded(tuple(Channel(str(own.get("label") or "")) for own in shown))
    return replace(image, name=str(described.get("name") or ""), recorded=recorded)


def _axes(axes: list[dict[str, Any]]) -> str:
    names = [axis["name"].upper() for axis in axes]
    letters = [
        name if name in tuple("TCZYX") else _KINDS.get(axis.get("type", ""), "Q")
        for name, axis in zip(names, axes, strict=True)
    ]
    is_named = "X" in letters and ("Y" in letters or letters[-2:] in (["T", "X"], ["Z", "X"]))
    return "".join(letters if is_named else [*letters[:-2], "Y", "X"])
