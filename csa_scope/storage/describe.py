"""A summary of an image, a table or a run."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.storage.external.formats.axes import UNUSUAL
from csa_scope.storage.external.formats.base import ImageFile
from csa_scope.storage.external.images import open_image
from csa_scope.storage.external.overflow import unwrapped, wrap_notes
from csa_scope.storage.external.tables import TABLE_SUFFIXES
from csa_scope.storage.files import is_run
from csa_scope.storage.run.results import verdict_counts

if TYPE_CHECKING:
    from csa_scope.storage.run.reader import Run
    from csa_scope.storage.run.steps import SteppedRun

_OF_CHANNELS = {
    "wavelengths_nm": "wavelength_nm",
    "powers_mw": "power_mw",
    "laser_percent": "percent",
}


def describe(path: str | Path, *, series: int | None = None) -> dict[str, Any]:
    """Summarise an image, a table or a run: its sizes, its pixel size and its range of values.

    An image also has what its file knows of its channels, optics and series.
    A run also has its status and frame counts. A table has rows, columns and the columns' names.

    Args:
        path: The file or folder.
        series: One image of a file that holds several, from 1. By default, those like the first.
    """
    path = Path(path)
    is_table = path.suffix.lower() in TABLE_SUFFIXES and path.name != "metadata.txt"
    if series is not None and (is_table or is_run(path)):
        raise InputError(f"‹series› is for image files, and {path} is a table or a run.")
    if is_run(path):
        from csa_scope.storage.run.steps import open_run  # an image needs none of the rig's models

        run = open_run(path)
        return _describe_run(run.steps[0]) if run.steps == [run] else _describe_steps(run)
    if is_table:
        from csa_scope.storage.external.tables.table import read_table

        table = read_table(path, least_columns=1)
        return {
            "sizes": {"rows": len(table.rows), "columns": len(table.numeric)},
            "pixel_nm": None,
            **_range(map(table.as_written, table.numeric)),
            "columns": [table.names[column] for column in table.numeric],
        }
    with ExitStack() as cleanup:
        return _describe_image(open_image(path, cleanup).chosen(series))


def _describe_image(image: ImageFile) -> dict[str, Any]:
    sizes, notes = image.sizes, [*image.notes, *filter(None, [image.refusal])]
    if image.is_line_scan:
        renamed = {"T": "cycles", "Y": "T"} if sizes["Y"] > 1 else {}
        sizes = {renamed.get(axis, axis): n for axis, n in sizes.items() if n > 1 or axis == "X"}
        notes.append("It is a line scan: its rows are time, so it cannot be reconstructed.")
    if image.is_section:
        sizes = {axis: n for axis, n in sizes.items() if n > 1}
        notes.append("It spans z and only one lateral axis, so it cannot be reconstructed.")
    wrapped = []

    def plane(number: int) -> Array:
        values, count = unwrapped(image.plane(number))
        wrapped.append(count)
        return values

    names = [channel.name for channel in image.channels]
    known = {
        "axes": {axis: UNUSUAL[axis[0]] for axis in sizes if axis[0] in UNUSUAL},
        "channels": any(names) and names,
        "series": [
            f"{n}: {own.name} ({' × '.join(f'{a} {size}' for a, size in own.sizes.items())})"
            for n, own in enumerate(image.series, 1)
        ],
        "pixel_y_nm": image.scale.aspect != 1 and not image.is_line_scan and image.scale.y_nm,
        "na": image.recorded.na,
    }
    for key, field in _OF_CHANNELS.items():
        values = [getattr(channel, field) for channel in image.channels]
        known[key] = any(values) and values
    return {
        **({"kind": "line scan"} if image.is_line_scan else {}),
        **({"kind": "axial section"} if image.is_section else {}),
        "sizes": sizes,
        "pixel_nm": image.scale.x_nm,
        **({"z_step_nm": image.scale.z_nm} if "Z" in sizes else {}),
        **{key: value for key, value in known.items() if value},
        **_range(map(plane, range(image.planes))),
        "warnings": notes + wrap_notes(image.path, sum(wrapped)),
    }


def _range(parts: Iterable[Array]) -> dict[str, Any]:
    finite = (part[np.isfinite(part)] for part in parts)
    ranges = [(part.min().item(), part.max().item()) for part in finite if part.size]
    return {
        "min": min((low for low, _ in ranges), default=None),
        "max": max((high for _, high in ranges), default=None),
    }


def _describe_steps(run: "Run | SteppedRun") -> dict[str, Any]:
    """Its sizes count its steps. Its pixel size is theirs, if they share one."""
    steps = [{"name": step.name} | _describe_run(step) for step in run.steps]
    pixels_nm = {step["pixel_nm"] for step in steps}
    values = [step[key] for step in steps for key in ("min", "max") if step[key] is not None]
    return {
        "sizes": {"steps": len(steps)},
        "pixel_nm": pixels_nm.pop() if len(pixels_nm) == 1 else None,
        "min": min(values, default=None),
        "max": max(values, default=None),
        "status": run.status,
        "frames_done": run.frames_done,
        "frames_planned": run.frames_planned,
        **verdict_counts(run.steps),
        "message": run.info.message,
        "steps": steps,
    }


def _describe_run(run: "Run") -> dict[str, Any]:
    info = run.info
    begun, depth = -(-run.frames_done // info.levels), len(info.planes_um)
    visits = -(-begun // depth)
    sizes = {"T": -(-visits // len(info.positions))}
    sizes |= {"P": min(visits, len(info.positions))} if len(info.positions) > 1 else {}
    sizes |= {"Z": min(begun, depth)} if depth > 1 else {}
    sizes |= {"C": min(info.levels, len(run.entries)) * len(info.rig.detectors)}
    return {
        "sizes": sizes | dict(zip("YX", info.shape, strict=True)),
        "pixel_nm": info.pixel_nm,
        **({"z_step_nm": info.z_step_nm} if depth > 1 else {}),
        **_range(map(run.frame, range(run.frames_done))),
        "status": run.status,
        "frames_done": run.frames_done,
        "frames_planned": run.frames_planned,
        **verdict_counts([run]),
        "message": info.message,
        "rig": info.rig.name,
        "started_at": info.started_at.isoformat(timespec="seconds"),
        "channels": [detector.name for detector in info.rig.detectors],
        "powers_mw": list(info.powers_mw),
        "p_sat_mw": info.p_sat_mw,
        "wavelength_nm": info.rig.optics.wavelength_nm,
        **({"devices": info.devices} if info.devices else {}),
        "warnings": list(info.warnings),
    }
