"""Runs and images as napari layers, whose planes are read when they are shown."""

import threading
import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
from napari.utils.notifications import show_warning

from csa_scope.arrays import Array
from csa_scope.errors import printable
from csa_scope.scan.field import TO_MIRRORS
from csa_scope.storage.external.formats.base import Scale
from csa_scope.storage.external.formats.ome_zarr import is_zarr
from csa_scope.storage.external.images import open_image
from csa_scope.storage.files import is_run
from csa_scope.storage.run.reader import Run
from csa_scope.storage.run.steps import open_run

Layer = tuple[Any, dict[str, Any], str]
KEY, LEVEL = "csa_scope", "level"
"""The key of a layer's metadata that the widget reads, and the name of a run's axis of levels."""


def get_reader(path: str | list[str]) -> Callable[[str], list[Layer]] | None:
    """Give napari the reader, unless it is a stack of files or a folder without images."""
    if not isinstance(path, str):
        return None
    given = Path(path)
    holds_images = any(next(given.glob(pattern), None) for pattern in ("*.tif*", "*.raw"))
    return read if given.is_file() or is_run(given) or is_zarr(given) or holds_images else None


def read(path: str) -> list[Layer]:
    """Open a run as its raw frames and its results, or an image as one layer."""
    if not is_run(Path(path)):
        return [_image_layer(Path(path))]
    if isinstance(run := open_run(path), Run):
        return _run_layers(run)
    layers = []
    for step in filter(lambda step: step.stacks_done, run.steps):  # each in its place
        field = step.field()
        mirrors_um = TO_MIRRORS[field.stage_axes] @ field.place_um(0, 0)
        for data, options, kind in _run_layers(step):
            place = {"translate": (*[0] * (data.ndim - 2), *mirrors_um[::-1])}
            layers.append((data, options | place | {"rotate": -field.rotation_deg}, kind))
    return layers


def geometry(axes: Sequence[str], scale: Scale) -> dict[str, Any]:
    """A layer's scale, units and axis labels. An axis of unknown step counts in pixels."""
    steps_nm = {"Z": scale.z_nm, "Y": scale.y_nm or scale.x_nm, "X": scale.x_nm}
    return {
        "axis_labels": tuple(axes),
        "scale": tuple((steps_nm.get(axis) or 1e3) / 1e3 for axis in axes),
        "units": tuple("µm" if steps_nm.get(axis) else "pixel" for axis in axes),
    }


def _lazy(sizes: Mapping[str, int], dtype: Any, plane: Callable[[dict[str, int]], Array]) -> Any:
    shape, lock = tuple(sizes.values()), threading.Lock()

    def block(block_id: tuple[int, ...]) -> Array:
        with lock:  # an open file has one position
            values = plane(dict(zip(sizes, block_id, strict=True)))
        return values.astype(dtype).reshape((1,) * (len(shape) - 2) + shape[-2:])

    chunks = (*((1,) * n for n in shape[:-2]), *((n,) for n in shape[-2:]))
    meta = np.empty((0,) * len(shape), dtype)
    return dask.array.map_blocks(lambda block_id: block(block_id), chunks=chunks, meta=meta)


def _limits(plane: Array) -> tuple[float, float]:
    values = np.nan_to_num(np.asarray(plane, float))
    low, high = np.percentile(values, (0.1, 99.9))
    return low, max(high, low + np.ptp(values) / 10) if np.ptp(values) else low + 1


def _image_layer(path: Path) -> Layer:
    with ExitStack() as cleanup:
        image = open_image(path, cleanup)
        sizes, others = image.sizes, list(image.sizes.values())[:-2]
        limits = _limits(image.plane(image.planes - 1))
        close = cleanup.pop_all().close

    def plane(at: dict[str, int]) -> Array:
        return image.plane(
            int(np.ravel_multi_index(list(at.values())[:-2], others)) if others else 0
        )

    weakref.finalize(plane, close)
    for note in image.notes:
        show_warning(printable(note))
    axes = [*list(sizes)[:-2], "line" if image.is_line_scan else "Y", "X"]
    options = geometry(axes, image.scale)
    options |= {"name": image.path.resolve().name, "contrast_limits": limits}
    options["metadata"] = {KEY: {"image": image.path.resolve(), "axes": tuple(sizes)}}
    return _lazy(sizes, image.dtype.newbyteorder("="), plane), options, "image"


def _run_layers(run: Run) -> list[Layer]:
    """The levels come first, so that the results' axes line up with the rest."""
    info, name = run.info, run.name
    depth, scale = len(info.planes_um), Scale(info.pixel_nm, info.pixel_nm, info.z_step_nm)
    times = -(-run.stacks_done // (depth * len(info.positions)))
    sizes = {a: n for a, n in zip("TPZ", (times, len(info.positions), depth), strict=True) if n > 1}
    sizes |= dict(zip("YX", info.shape, strict=True))
    blank, layers = np.zeros(info.shape, np.float32), list[Layer]()
    run.frames_of()  # says so, if there is not one complete stack
    if run.status != "complete":
        show_warning(f"The run is {run.status}. The stacks that it lacks are blank.")

    def raw(channel: int, at: dict[str, int]) -> Array:
        t, p, z = (at.get(axis, 0) for axis in "TPZ")
        is_there = (t * len(info.positions) + p) * depth + z < run.stacks_done
        return run.light(run.frames_of(t, p, z)[at[LEVEL]], channel) if is_there else blank

    def result(channel: int, at: dict[str, int]) -> Array:
        t, p, z = (at.get(axis, 0) for axis in "TPZ")
        return run.result_plane(t, p, z, channel, blank)

    for channel, detector in enumerate(info.rig.detectors, 1):
        label = f"{name} {detector.name}" if len(info.rig.detectors) > 1 else name
        levels = {LEVEL: info.levels} | sizes
        options = geometry(list(levels), scale) | {"name": f"{label} raw"}
        options["contrast_limits"] = _limits(run.stack(channel=channel))
        options["metadata"] = {
            KEY: {"run": run.path.resolve(), "channel": channel, "axes": (*levels,)}
        }
        layers.append((_lazy(levels, np.float32, partial(raw, channel)), options, "image"))
        if (first := result(channel, {})) is not blank:
            options = geometry(list(sizes), scale) | {"name": f"{label} CSA", "colormap": "magma"}
            options |= {"contrast_limits": _limits(first), "metadata": {KEY: {"summary": None}}}
            layers.append((_lazy(sizes, np.float32, partial(result, channel)), options, "image"))
    return layers
