"""A run's tiles as one raw and one reconstructed OME-TIFF."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial, reduce
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from csa_scope.arrays import Array
from csa_scope.errors import InputError, WorkerError
from csa_scope.jobs.batch import batch
from csa_scope.scan.field import FieldOfView
from csa_scope.storage.external.images import open_image
from csa_scope.storage.files import require_free
from csa_scope.storage.ome_tiff import read_parameters, write_ome_tiff
from csa_scope.storage.positions import StackIndex
from csa_scope.storage.run.reader import MOSAIC_CSA, MOSAIC_RAW, Run

if TYPE_CHECKING:
    from csa_scope.stitching.layout import Tile


@dataclass(frozen=True)
class Mosaic:
    """The outcome of `stitch`."""

    raw: Path
    result: Path | None
    stage_axes: str
    """The stage's directions that point right and down in the image, such as "-x, y"."""
    residual_px: float
    """The most by which an overlap disagrees with the tiles' places."""
    tiles: tuple["Tile", ...]
    warnings: tuple[str, ...]


def stitch(
    run: Run | str | Path,
    out: str | Path | None = None,
    *,
    raw_only: bool = False,
    overwrite: bool = False,
    progress: Callable[[float, float], None] | None = None,
) -> Mosaic:
    """Register and blend a run's tiles into mosaic_raw.ome.tif and mosaic_csa.ome.tif.

    Tiles that have no result yet are reconstructed first. It needs the `stitch` extra.

    Args:
        run: The run, or its folder.
        out: The folder for the two files; by default the run's own.
        raw_only: Stitch only the raw frames.
        overwrite: Replace the files if they exist.
        progress: Called with the work done, and the whole of it.
    """
    run = run if isinstance(run, Run) else Run(getattr(run, "path", run))
    folder = Path(out or run.path)
    raw, result = folder / MOSAIC_RAW, None if raw_only else folder / MOSAIC_CSA
    if folder.is_file():
        raise InputError(f"{folder} is a file. A mosaic needs a folder for its two images.")
    for path in filter(None, (raw, result)):
        require_free(path, overwrite)
    if sum(place.x_um is not None for place in run.info.positions) < 2:
        raise InputError(f"{run.path} is no mosaic: it was recorded at one stage position.")
    if not find_spec("multiview_stitcher"):
        raise InputError(
            'Stitching needs multiview-stitcher. Install it with: pip install ".[stitch]"'
        )
    from csa_scope.stitching.layout import Layout

    info, detectors = run.info, run.info.rig.detectors
    recorded = [
        (f"{name} {detector.name}", partial(_raw, run, level, channel))
        for level, name in enumerate(run.level_names)
        for channel, detector in enumerate(detectors, 1)
    ]
    solved = [(detectors[c - 1].name, partial(_result, run, c)) for c in info.channels if result]
    reference = partial(_raw, run, _top(run), next(iter(info.channels), 1))
    layout = Layout(run, reference, len(recorded) + len(solved), progress)
    if result and (failed := batch([run.path]).failed):
        name, why = next(iter(failed.items()))
        raise WorkerError(f"{name} has no result, so only ‹raw_only› can be stitched. {why}")
    write_ome_tiff(raw, *layout.images(recorded))
    if result:
        write_ome_tiff(result, *layout.images(solved, least=0))
    return Mosaic(raw, result, layout.axes, layout.residual_px, layout.tiles, layout.warnings)


def read_overview(path: str | Path, *, series: int = 1) -> tuple[Array, FieldOfView]:
    """Read a mosaic's first time point, and where it lies on the sample.

    The image is y × x, as the maximum over its levels, channels and planes.

    Args:
        path: A file that `stitch` wrote, or the run that holds its raw mosaic.
        series: Which of several grids that do not touch, from 1.
    """
    path = Path(path) / MOSAIC_RAW if Path(path).is_dir() else Path(path)
    with ExitStack() as cleanup:
        image, stored = path.is_file() and open_image(path, cleanup).chosen(series), None
        with suppress(InputError):
            stored = read_parameters(path, series - 1).get("field")
        if not (image and stored):
            raise InputError(f"{path} is no mosaic with a place on the sample. `stitch` makes one.")
        planes = map(image.plane, range(image.planes // image.sizes.get("T", 1)))
        pairs = {key: tuple(stored[key]) for key in ("shape", "centre_um")}
        return reduce(np.fmax, planes), FieldOfView(**stored | pairs)


def read_mosaic(
    run: Run, index: StackIndex
) -> tuple[Array, Array | None, dict[int, tuple[float, float]]]:
    """Read one plane of the mosaic that holds a stack, from the files in its run.

    Args:
        run: A run that has been stitched.
        index: The stack. Of a volume, give the plane too.

    Returns:
        The raw top level. Then the result, or None if that was not stitched. Then, for each
        position in this mosaic, the (y, x) of its first pixel.
    """
    info, channels, depth = run.info, [*run.info.channels], len(run.info.planes_um)
    with ExitStack() as cleanup:
        for series in range(len(open_image(run.path / MOSAIC_RAW, cleanup).series) or 1):
            tiles = read_parameters(run.path / MOSAIC_RAW, series)["tiles"]
            now = (tile for tile in tiles if tile["timepoint"] == index.timepoint)
            if index.position in (corners := {t["position"]: (t["y_px"], t["x_px"]) for t in now}):
                break
        else:
            raise InputError(f"No mosaic of {run.path} holds {index.label('tp')}.")

        def plane(name: str, channel: int) -> Array:
            image = open_image(run.path / name, cleanup).chosen(series + 1)
            visit = index.timepoint * len(image.channels) + channel
            return image.plane(visit * depth + (index.plane or 0))

        raw = plane(MOSAIC_RAW, _top(run) * len(info.rig.detectors) + index.channel - 1)
        if index.channel in channels and (run.path / MOSAIC_CSA).is_file():
            return raw, plane(MOSAIC_CSA, channels.index(index.channel)), corners
    return raw, None, corners


def stitch_into_run(path: Path, send: Callable[[float, float], None]) -> tuple[str, ...]:
    """The worker's job once a mosaic is complete. It returns the warnings."""
    return stitch(path, overwrite=True, progress=send).warnings


def _top(run: Run) -> int:
    """Results are aligned with the highest power, which also has the most light."""
    info = run.info
    return 0 if info.harmonics else info.levels - 1 - int(np.argmax(info.powers_mw[::-1]))


def _raw(run: Run, level: int, channel: int, timepoint: int, plane: int, position: int) -> Array:
    return run.light(run.frames_of(timepoint, position, plane)[level], channel)


def _result(run: Run, channel: int, timepoint: int, plane: int, position: int) -> Array:
    return run.result_plane(timepoint, position, plane, channel)
