"""Results as OME-TIFF."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from csa_scope.arrays import Array
from csa_scope.reconstruction.inputs.sources import Source
from csa_scope.storage.ome_tiff import Series, write_ome_tiff
from csa_scope.storage.positions import Position, StackIndex


def save_one(
    path: Path, image: Array, summary: Mapping[str, Any], z_step_nm: float | None, place: Position
) -> None:
    sizes = dict(zip("ZYX"[-image.ndim :], image.shape, strict=True))
    planes = image.reshape(-1, *image.shape[-2:])
    write_ome_tiff(path, Series(planes, sizes, summary["pixel_nm"], summary, {}, z_step_nm, place))


def in_file_order(indices: Sequence[StackIndex]) -> list[StackIndex]:
    return sorted(indices, key=lambda i: (i.position, i.timepoint, i.channel, i.plane or 0))


def save_all(
    path: Path,
    source: Source,
    indices: Sequence[StackIndex],
    images: Iterator[Array],
    shape: tuple[int, ...],
    summary: Mapping[str, Any],
) -> None:
    """An image of T × C × Z × Y × X for each position, and one more for an unfinished z-stack.

    `indices` are in file order, and `images` follow them one by one.
    """
    visits = []
    for (position, _), visit in itertools.groupby(indices, lambda i: (i.position, i.timepoint)):
        channels = [index.channel for index in visit]
        visits.append((position, tuple(dict.fromkeys(channels)), len(channels)))
    series = []
    for (position, numbers, count), alike in itertools.groupby(visits):
        times, place = len(list(alike)), source.position(position)
        depth = shape[0] if len(shape) == 3 else count // len(numbers)
        sizes = {a: n for a, n in zip("TCZ", (times, len(numbers), depth), strict=True) if n > 1}
        planes = (
            plane
            for image in itertools.islice(images, times * count)
            for plane in image.reshape(-1, *shape[-2:])
        )
        metadata: dict[str, Any] = {"Name": place.name} if place.name else {}
        if len(numbers) > 1:
            metadata["Channel"] = {"Name": [f"channel {number}" for number in numbers]}
        sizes |= dict(zip("YX", shape[-2:], strict=True))
        series.append(
            Series(planes, sizes, summary["pixel_nm"], summary, metadata, source.z_step_nm, place)
        )
    write_ome_tiff(path, *series)
