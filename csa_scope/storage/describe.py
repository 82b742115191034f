"""A summary of an image file or a run."""

from pathlib import Path
from typing import Any

import numpy as np

from csa_scope.storage.images import read_image
from csa_scope.storage.run import INFO, Run


def describe(path: str | Path) -> dict[str, Any]:
    """Sizes, pixel size and range of values; for a run also its status and frame counts."""
    path = Path(path)
    if path.name == INFO:
        path = path.parent
    if path.is_dir():
        return _describe_run(Run(path))
    image = read_image(path)
    finite = image.pixels[np.isfinite(image.pixels)]
    low, high = (finite.min().item(), finite.max().item()) if finite.size else (None, None)
    return {"sizes": image.sizes, "pixel_nm": image.pixel_nm, "min": low, "max": high}


def _describe_run(run: Run) -> dict[str, Any]:
    info = run.info
    frames = map(run.frame, range(run.frames_done))
    ranges = [(float(frame.min()), float(frame.max())) for frame in frames]
    return {
        "sizes": {
            "T": -(-run.frames_done // info.levels),
            "C": min(info.levels, run.frames_done) * len(info.rig.detectors),
            "Y": info.shape[0],
            "X": info.shape[1],
        },
        "pixel_nm": info.pixel_nm,
        "min": min((low for low, _ in ranges), default=None),
        "max": max((high for _, high in ranges), default=None),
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
