"""A summary of an image, a table or a run."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from csa_scope.arrays import Array
from csa_scope.storage.external.images import open_image
from csa_scope.storage.external.tables import TABLE_SUFFIXES
from csa_scope.storage.files import is_run


def describe(path: str | Path) -> dict[str, Any]:
    """Summarise an image, a table or a run: its sizes, its pixel size and its range of values.

    A run also has its status and frame counts. A table has rows, columns and the columns' names.

    Args:
        path: The file or folder.
    """
    path = Path(path)
    if is_run(path):
        return _describe_run(path)
    if path.suffix.lower() in TABLE_SUFFIXES and path.name != "metadata.txt":
        from csa_scope.storage.external.tables.table import read_table

        table = read_table(path, least_columns=1)
        return {
            "sizes": {"rows": len(table.rows), "columns": len(table.numeric)},
            "pixel_nm": None,
            **_range(map(table.as_written, table.numeric)),
            "columns": [table.names[column] for column in table.numeric],
        }
    with ExitStack() as cleanup:
        image = open_image(path, cleanup)
        return {
            "sizes": image.sizes,
            "pixel_nm": image.scale.x_nm,
            **({"z_step_nm": image.scale.z_nm} if "Z" in image.sizes else {}),
            **_range(map(image.plane, range(image.planes))),
            "warnings": list(image.notes),
        }


def _range(parts: Iterable[Array]) -> dict[str, Any]:
    finite = (part[np.isfinite(part)] for part in parts)
    ranges = [(part.min().item(), part.max().item()) for part in finite if part.size]
    return {
        "min": min((low for low, _ in ranges), default=None),
        "max": max((high for _, high in ranges), default=None),
    }


def _describe_run(path: Path) -> dict[str, Any]:
    from csa_scope.storage.run.reader import open_run  # an image needs none of the rig's models

    run = open_run(path)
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
        "message": info.message,
        "rig": info.rig.name,
        "started_at": info.started_at.isoformat(timespec="seconds"),
        "powers_mw": list(info.powers_mw),
        "p_sat_mw": info.p_sat_mw,
        "warnings": list(info.warnings),
    }
