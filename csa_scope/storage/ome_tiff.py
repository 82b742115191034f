"""Writing OME-TIFF, and reading back the parameters."""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from csa_scope.arrays import Array
from csa_scope.errors import InputError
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


def read_parameters(path: Path) -> dict[str, Any]:
    """The `parameters` of a file that holds one series."""
    try:
        with tifffile.TiffFile(path) as tiff:
            image = tifffile.xml2dict(tiff.ome_metadata or "")["OME"]["Image"]
        return dict(json.loads(image["Description"]))
    except (OSError, ValueError, KeyError, TypeError, SyntaxError) as error:
        raise InputError(
            f"The result {path} is damaged ({error}). Delete it, and use `batch`."
        ) from None


def write_ome_tiff(path: Path, *images: Series) -> None:
    size = 4 * sum(math.prod(image.sizes.values()) for image in images)
    with (
        replacing(path) as partial,
        tifffile.TiffWriter(partial, ome=True, bigtiff=size > 3.5e9) as tiff,
    ):
        for image in images:
            metadata = {"axes": "".join(image.sizes), **image.metadata}
            metadata["Description"] = json.dumps(image.parameters)
            options: dict[str, Any] = {}
            if image.pixel_nm:
                metadata |= {f"PhysicalSize{axis}": image.pixel_nm / 1e3 for axis in "XY"}
                options = {"resolution": (1e7 / image.pixel_nm,) * 2, "resolutionunit": 3}
            if image.z_step_nm and image.sizes.get("Z", 1) > 1:
                metadata["PhysicalSizeZ"] = image.z_step_nm / 1e3
            if (place := image.place) and place.x_um is not None:  # for stitching the tiles
                planes = math.prod(list(image.sizes.values())[:-2])
                at = {"PositionX": place.x_um, "PositionY": place.y_um}
                at |= dict.fromkeys(("PositionXUnit", "PositionYUnit"), "µm")  # type: ignore[arg-type]
                metadata["Plane"] = {key: [value] * planes for key, value in at.items()}
            tiff.write(
                (np.asarray(plane, np.float32) for plane in image.planes),
                shape=tuple(image.sizes.values()),
                dtype=np.float32,
                photometric="minisblack",
                metadata=metadata,
                **options,
            )
