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
from csa_scope.errors import InputError, printable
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
_COLOURS = ("green", "magenta", "cyan", "yellow", "red", "blue", "bop orange", "bop purple")


def get_reader(path: str | list[str]) -> Callable[[str], list[Layer]] | None:
    """Give napari the reader, unless it is a stack of files or a folder without images."""
    if not isinstance(path, str):
        return None
    given = Path(path)
    holds_images = any(next(given.glob(pattern), None) for pattern in ("*.tif*", "*.raw"))
    return read if given.is_file() or is_run(given) or is_zarr(given) or holds_images else None


def read(path: str) -> list[Layer]:
    """Open a run as its raw frames and its results, or an image, with layers for each channel."""
    if not is_run(Path(path)):
        return _image_layers(Path(path))
    if isinstance(run := open_run(path), Run):
        return _run_layers(run, _series(run))
    if not (steps := [step for step in run.steps if step.stacks_done]):
        raise InputError(f"{path} has no complete stack yet.")
    # napari lines up axes from the last, so every step needs those of the others.
    axes, layers = {axis for step in steps for axis in _series(step)}, []
    for step in steps:
        sizes = {axis: _series(step).get(axis, 1) for axis in "TZ" if axis in axes}
        for position in range(len(step.info.positions)):
            if position * len(step.info.planes_um) < step.stacks_done:
                layers += _run_layers(step, sizes, position)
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


def _colour(channel: int) -> dict[str, str]:
    return {"colormap": _COLOURS[(channel - 1) % len(_COLOURS)], "blending": "additive"}


def _image_layers(path: Path) -> list[Layer]:
    """Named channels are dyes, unless the file gives them powers: then they are levels."""
    with ExitStack() as cleanup:
        image = open_image(path, cleanup)
        sizes, others = image.sizes, list(image.sizes.values())[:-2]
        close = cleanup.pop_all().close

    def plane(at: dict[str, int]) -> Array:
        return image.plane(
            int(np.ravel_multi_index(list(at.values())[:-2], others)) if others else 0
        )

    weakref.finalize(plane, close)
    for note in image.notes:
        show_warning(printable(note))
    axes = [*list(sizes)[:-2], "line" if image.is_line_scan else "Y", "X"]
    data, name = _lazy(sizes, image.dtype.newbyteorder("="), plane), image.path.resolve().name
    known, channels = {"image": image.path.resolve(), "axes": tuple(sizes)}, image.recorded.channels
    parts: list[tuple[Any, dict[str, Any], dict[str, Any]]] = [(data, {"name": name}, known)]
    dyes = {channel.name for channel in channels if channel.name and not channel.power_mw}
    is_swept = len({c.wavelength_nm for c in channels}) == 1 < len({c.percent for c in channels})
    if 1 < len(dyes) == sizes.get("C") and not is_swept:
        parts, at = [], axes.index("C")
        axes.remove("C")
        for n, channel in enumerate(channels):
            own = {"axes": tuple(axis for axis in sizes if axis != "C"), "channel": n + 1}
            look: dict[str, Any] = {"name": f"{name} {channel.name}"} | _colour(n + 1)
            parts.append((dask.array.take(data, n, at), look, known | own))
    for part, look, own in parts:
        limits = _limits(part[(-1,) * (part.ndim - 2)])
        look |= geometry(axes, image.scale) | {"contrast_limits": limits, "metadata": {KEY: own}}
    return [(part, look, "image") for part, look, _ in parts]


def _series(run: Run) -> dict[str, int]:
    """The sizes of those of T, P and Z along which a run has several stacks."""
    places, depth = len(run.info.positions), len(run.info.planes_um)
    sizes = {"T": -(-run.stacks_done // (depth * places)), "P": places, "Z": depth}
    return {axis: n for axis, n in sizes.items() if n > 1}


def _run_layers(run: Run, series: dict[str, int], position: int | None = None) -> list[Layer]:
    """Make each detector's raw and CSA layer. Those of one `position` go to its place.

    The levels come first, so that the results' axes line up with the rest.
    """
    info, name = run.info, run.name
    depth, scale = len(info.planes_um), Scale(info.pixel_nm, info.pixel_nm, info.z_step_nm)
    sizes, place = series | dict(zip("YX", info.shape, strict=True)), dict[str, Any]()
    if position is not None:
        name += f" p{position}" * (len(info.positions) > 1)
        field = run.field(position)
        x_um, y_um = TO_MIRRORS[field.stage_axes] @ field.place_um(0, 0)
        place = {"translate": (y_um, x_um), "rotate": -field.rotation_deg}
    blank, layers = np.zeros(info.shape, np.float32), list[Layer]()
    run.frames_of()  # says so, if there is not one complete stack
    if run.status != "complete":
        show_warning(f"The run is {run.status}. The stacks that it lacks are blank.")

    def raw(channel: int, at: dict[str, int]) -> Array:
        t, p, z = at.get("T", 0), at.get("P", position or 0), at.get("Z", 0)
        is_there = (t * len(info.positions) + p) * depth + z < run.stacks_done
        return run.light(run.frames_of(t, p, z)[at.get(LEVEL, 0)], channel) if is_there else blank

    def result(channel: int, at: dict[str, int]) -> Array:
        t, p, z = at.get("T", 0), at.get("P", position or 0), at.get("Z", 0)
        return run.result_plane(t, p, z, channel, blank)

    several = len(info.rig.detectors) > 1
    # An overview of one level has no such axis, so it stays in view at every level.
    levels = ({LEVEL: info.levels} if info.levels > 1 or position is None else {}) | sizes
    for channel, detector in enumerate(info.rig.detectors, 1):
        label, first = f"{name} {detector.name}" if several else name, result(channel, {})
        shared = place | (_colour(channel) if several else {})
        options = geometry(list(levels), scale) | shared | {"name": f"{label} raw"}
        options["visible"] = not several or first is blank  # else it would be added to its result
        options["contrast_limits"] = _limits(run.stack(position=position or 0, channel=channel))
        known = {"run": run.path.resolve(), "channel": channel, "position": position or 0}
        options["metadata"] = {KEY: known | {"axes": (*levels,)}}
        layers.append((_lazy(levels, np.float32, partial(raw, channel)), options, "image"))
        if first is not blank:
            options = geometry(list(sizes), scale) | {"name": f"{label} CSA", "colormap": "magma"}
            options |= {"contrast_limits": _limits(first), "metadata": {KEY: {"summary": None}}}
            data = _lazy(sizes, np.float32, partial(result, channel))
            layers.append((data, options | shared, "image"))
    return layers
