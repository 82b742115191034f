"""OME-Zarr, versions 0.1 to 0.5, at its finest resolution. Plain Zarr arrays are read too."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from csa_scope.errors import InputError
from csa_scope.storage.external.formats.base import ImageFile, Scale, from_array, length_nm

_KINDS = {"time": "T", "channel": "C"}


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def open_zarr(path: Path) -> ImageFile:
    import zarr

    node = zarr.open(str(path), mode="r")
    if isinstance(node, zarr.Array):
        names = getattr(node.metadata, "dimension_names", None) or [""] * node.ndim
        return from_array(path, node, _axes([{"name": name or ""} for name in names]), Scale())
    if "multiscales" in _attributes(node):
        return _from_multiscales(path, node)
    series: list[ImageFile] = []  # as bioformats2raw lays out several images
    while "multiscales" in _attributes(child := node.get(str(len(series)))):
        series.append(_from_multiscales(path, child))
    if not series:
        raise InputError(f"{path} holds no image at its top. Give the folder of one image in it.")
    first = series[0]
    alike = [image for image in series if image.shape == first.shape]
    notes = [f"{path} holds images of several sizes. Those like the first were read."]
    return replace(
        first,
        axes="P" + first.axes,
        shape=(len(alike), *first.shape),
        read=lambda number: alike[number // first.planes].read(number % first.planes),
        notes=tuple(notes * (len(alike) < len(series))),
    )


def _attributes(node: Any) -> dict[str, Any]:
    attributes = {} if node is None else dict(node.attrs)
    return dict(attributes.get("ome", attributes))


def _from_multiscales(path: Path, group: Any) -> ImageFile:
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
    return from_array(path, array, letters, Scale(*map(sizes_nm.get, "XYZ")))


def _axes(axes: list[dict[str, Any]]) -> str:
    names = [axis["name"].upper() for axis in axes]
    letters = [
        name if name in tuple("TCZYX") else _KINDS.get(axis.get("type", ""), "Q")
        for name, axis in zip(names, axes, strict=True)
    ]
    return "".join(letters if {"Y", "X"} <= set(letters) else [*letters[:-2], "Y", "X"])
