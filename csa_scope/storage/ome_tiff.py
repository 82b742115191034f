"""Writing OME-TIFF, and reading back the parameters."""

import json
import math
import struct
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from csa_scope.arrays import Array
from csa_scope.errors import InputError, printable
from csa_scope.storage.files import replacing
from csa_scope.storage.positions import Position


@dataclass(frozen=True)
class Series:
    """One image of an OME-TIFF. The planes are drawn one at a time, so memory stays flat."""

    planes: Iterable[Array]
    sizes: Mapping[str, int]
    pixel_nm: float | None
    parameters: Mapping[str, Any]
    metadata: Mapping[str, Any] = field(default_factory=dict)
    z_step_nm: float | None = None
    place: Position | None = None
    times_s: Sequence[float] = ()
    """Of each plane, from the start of the recording."""
    aspect: float = 1.0
    """A pixel's height over its width."""
    block: tuple[int, int] | None = None
    """If given, `planes` yields each plane in blocks of this size, row by row."""


def read_parameters(path: Path, series: int | None = None) -> dict[str, Any]:
    """The `parameters` of a file that holds one series, or of that series, from 0."""
    try:
        with tifffile.TiffFile(path) as tiff:
            image = tifffile.xml2dict(tiff.ome_metadata or "")["OME"]["Image"]
        image = image[series] if isinstance(image, list) and series is not None else image
        return dict(json.loads(image["Description"]))
    except (OSError, ValueError, LookupError, TypeError, SyntaxError, struct.error) as error:
        raise InputError(f"The result {path} is damaged: {error}") from None


def write_ome_tiff(path: Path, *images: Series) -> None:
    size = 4 * sum(math.prod(image.sizes.values()) for image in images)
    with (
        replacing(path) as partial,
        tifffile.TiffWriter(partial, ome=True, bigtiff=size > 3.5e9) as tiff,
    ):
        for image in images:
            options: dict[str, Any] = {"tile": image.block}
            if image.pixel_nm:
                per_cm = 1e7 / image.pixel_nm
                options |= {"resolution": (per_cm, per_cm / image.aspect), "resolutionunit": 3}
            tiff.write(
                (np.asarray(plane, np.float32) for plane in image.planes),
                shape=tuple(image.sizes.values()),
                dtype=np.float32,
                photometric="minisblack",
                metadata=_escaped(_metadata(image)),
                **options,
            )


def _metadata(image: Series) -> dict[str, Any]:
    metadata = {"axes": "".join(image.sizes), **image.metadata}
    metadata["Description"] = json.dumps(image.parameters)
    if image.pixel_nm:
        metadata["PhysicalSizeX"] = image.pixel_nm / 1e3
        metadata["PhysicalSizeY"] = image.pixel_nm * image.aspect / 1e3
    if image.z_step_nm and image.sizes.get("Z", 1) > 1:
        metadata["PhysicalSizeZ"] = image.z_step_nm / 1e3
    count, planes = math.prod(list(image.sizes.values())[:-2]), dict[str, list[Any]]()
    if (place := image.place) and place.x_um is not None:
        for axis, at_um in (("X", place.x_um), ("Y", place.y_um)):
            planes |= {f"Position{axis}": [at_um] * count, f"Position{axis}Unit": ["µm"] * count}
    if image.times_s:
        planes |= {"DeltaT": [round(t, 6) for t in image.times_s], "DeltaTUnit": ["s"] * count}
    return metadata | ({"Plane": planes} if planes else {})


def _escaped(value: Any) -> Any:
    """tifffile escapes markup, but not control characters, with which the XML would not parse."""
    if isinstance(value, Mapping):
        return {key: _escaped(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_escaped, value))
    return printable(value) if isinstance(value, str) else value
