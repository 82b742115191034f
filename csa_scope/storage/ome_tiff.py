"""Writing OME-TIFF: results, and a run's raw frames for Fiji."""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.storage.files import replacing, require_free
from csa_scope.storage.run import Run


@dataclass(frozen=True)
class Series:
    """One image of an OME-TIFF. The planes are drawn one at a time, so memory stays flat."""

    planes: Iterable[Array]
    sizes: Mapping[str, int]
    pixel_nm: float | None
    parameters: Mapping[str, Any]
    metadata: Mapping[str, Any] = field(default_factory=dict)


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
            tiff.write(
                (np.asarray(plane, np.float32) for plane in image.planes),
                shape=tuple(image.sizes.values()),
                dtype=np.float32,
                photometric="minisblack",
                metadata=metadata,
                **options,
            )


def export(
    run: Run | str | Path,
    out: str | Path,
    *,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> None:
    """Write a run's raw frames as one OME-TIFF, with a channel for each level and detector.

    The frames of an unfinished last stack become a second image in the same file.
    """
    source = run if isinstance(run, Run) else Run(run)
    info = source.info
    require_free(Path(out), overwrite)
    if not source.frames_done:
        raise InputError(f"{source.path} has no frames to export.")
    levels = [f"harmonic {q}" for q in info.harmonics or ()] or [
        f"{mw:.4g} mW" for mw in info.powers_mw
    ]
    names = [f"{level} {detector.name}" for level in levels for detector in info.rig.detectors]
    parameters = info.model_dump(
        mode="json", include={"requested_mw", "measured_mw", "p_sat_mw", "dwell_us"}
    )
    parameters |= {"status": source.status}
    parameters["units"] = ["photons" if d.is_counter else "V" for d in info.rig.detectors]
    parameters["polarity"] = [detector.polarity for detector in info.rig.detectors]
    if dark := info.calibrations.dark:
        parameters["dark"] = dark.value.offsets

    def planes(indices: range) -> Iterator[Array]:
        for index in indices:
            if progress:
                progress(index + 1, source.frames_done)
            yield from source.frame(index)

    def series(name: str, indices: range, timepoints: int, channels: Sequence[str]) -> Series:
        sizes = {"T": timepoints, "C": len(channels), "Y": info.shape[0], "X": info.shape[1]}
        metadata = {"Name": name, "Channel": {"Name": list(channels)}}
        return Series(planes(indices), sizes, info.pixel_nm, parameters, metadata)

    whole = range(source.timepoints_done * info.levels)
    rest = range(whole.stop, source.frames_done)
    images = [series("raw", whole, source.timepoints_done, names)] if whole else []
    if rest:
        images.append(
            series("unfinished stack", rest, 1, names[: len(rest) * len(info.rig.detectors)])
        )
    write_ome_tiff(Path(out), *images)
