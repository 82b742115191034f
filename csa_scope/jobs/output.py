"""Results as OME-TIFF."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from csa_scope.arrays import Array
from csa_scope.reconstruction.inputs.sources import Source
from csa_scope.storage.ome_tiff import Series, write_ome_tiff
from csa_scope.storage.positions import Position, StackIndex


@dataclass(frozen=True)
class About:
    """What a stack's file says besides the parameters."""

    z_step_nm: float | None
    place: Position
    channel: str
    times_s: list[float]

    @classmethod
    def of(cls, source: Source, index: StackIndex) -> "About":
        place, name = source.position(index.position), source.channel_name(index.channel)
        return cls(
            source.z_step_nm, place, name or f"channel {index.channel}", source.times_s(index)
        )


def save_one(path: Path, image: Array, summary: Mapping[str, Any], about: About) -> None:
    sizes = dict(zip("ZYX"[-image.ndim :], image.shape, strict=True))
    write_ome_tiff(path, _series(image.reshape(-1, *image.shape[-2:]), sizes, summary, [about]))


def _series(
    planes: Iterable[Array], sizes: dict[str, int], summary: Mapping[str, Any], stacks: list[About]
) -> Series:
    first, pixel_nm, channels = stacks[0], summary["pixel_nm"], sizes.get("C", 1)
    visit = stacks[: len(stacks) // sizes.get("T", 1)]
    metadata: dict[str, Any] = {"Name": first.place.name} if first.place.name else {}
    metadata["Channel"] = {"Name": [about.channel for about in visit[:: len(visit) // channels]]}
    times_s = [time_s for about in stacks for time_s in about.times_s]
    aspect = summary.get("pixel_y_nm", pixel_nm) / pixel_nm if pixel_nm else 1.0
    return Series(
        planes, sizes, pixel_nm, summary, metadata, first.z_step_nm, first.place, times_s, aspect
    )


def in_file_order(indices: Sequence[StackIndex]) -> list[StackIndex]:
    return sorted(indices, key=lambda i: (i.position, i.timepoint, i.channel, i.plane or 0))


def all_series(
    source: Source,
    indices: Sequence[StackIndex],
    images: Iterator[Array],
    shape: tuple[int, ...],
    summary: Mapping[str, Any],
) -> list[Series]:
    """Lay out an image of T × C × Z × Y × X for each position, and one for an unfinished z-stack.

    `indices` are in file order, and `images` follow them one by one.
    """
    visits = []
    for (position, _), visit in itertools.groupby(indices, lambda i: (i.position, i.timepoint)):
        channels = [index.channel for index in visit]
        visits.append((position, tuple(dict.fromkeys(channels)), len(channels)))
    series, waiting = [], iter(indices)
    for (_, numbers, count), alike in itertools.groupby(visits):
        times = len(list(alike))
        depth = shape[0] if len(shape) == 3 else count // len(numbers)
        sizes = {a: n for a, n in zip("TCZ", (times, len(numbers), depth), strict=True) if n > 1}
        planes = (
            plane
            for image in itertools.islice(images, times * count)
            for plane in image.reshape(-1, *shape[-2:])
        )
        sizes |= dict(zip("YX", shape[-2:], strict=True))
        stacks = [About.of(source, index) for index in itertools.islice(waiting, times * count)]
        series.append(_series(planes, sizes, summary, stacks))
    return series
