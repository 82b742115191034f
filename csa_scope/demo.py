"""The whole job on a simulated rig, scored against the bench's truth."""

import json
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.hardware.registry import load_rig
from csa_scope.hardware.rig_file import RigConfig
from csa_scope.reconstruction.quality.metrics import relative_error
from csa_scope.sequencer.events import Listener
from csa_scope.sequencer.microscope import Microscope
from csa_scope.sequencer.planning.plan import Plan, load_plan
from csa_scope.storage.external.images import read_image
from csa_scope.storage.ome_tiff import Series, write_ome_tiff
from csa_scope.storage.run.reader import CONTROL, Run


@dataclass(frozen=True)
class Demo:
    """The demo's run, and its errors against the simulator's truth."""

    run: Run
    error: float
    """Relative L2 error of the CSA image."""
    raw_error: float
    """The same for the best raw frame."""
    control_error: float
    """The same for the top level deconvolved alone."""
    summary: dict[str, Any]
    """Of the result, with its corrections and its evidence."""


def run_demo(
    out: str | Path,
    *,
    rig: str | Path | RigConfig = "simulated",
    plan: Plan | str | Path = "demo",
    seed: int | None = None,
    sample: str | Path | None = None,
    on_event: Listener | None = None,
) -> Demo:
    """Calibrate a simulated rig, acquire and reconstruct, and score the result against the truth.

    Args:
        out: A new folder for the run.
        rig: A rig file, the name of a bundled rig, or what `load_rig` returns.
        plan: A `Plan`, a TOML file, or the name of a bundled plan.
        seed: Decides the sample and the noise, in place of the rig file's.
        sample: "fibres", "cell", "neuron", "pores", "beads", "sheet", "target", or an image file.
        on_event: Called from another thread with each event.
    """
    config = load_rig(rig)
    if not config.is_simulated:
        raise InputError(f"The demo needs a simulated rig, and '{config.name}' is a real one.")
    simulation = dict(config.simulation)
    if seed is not None:
        simulation["seed"] = seed
    if sample is not None:
        simulation["sample"] = str(Path(sample).resolve() if Path(sample).is_file() else sample)
    plan = plan if isinstance(plan, Plan) else load_plan(plan)
    if plan.regions or plan.centre_um:
        raise InputError("The demo scores one field, so its plan takes no regions or centre_um.")
    with (
        tempfile.TemporaryDirectory() as scratch,
        Microscope(
            config.replace(simulation=simulation), calibrations=scratch, on_event=on_event
        ) as scope,
    ):
        run = scope.acquire(plan, out).steps[0]
        truth = _truth(scope, plan, run)
    sizes = dict(zip("YX", truth.shape, strict=True))
    write_ome_tiff(run.path / "truth.ome.tif", Series([truth], sizes, run.info.pixel_nm, {}))
    raw_error = min(relative_error(frame, truth) for frame in run.stack())
    summary = json.loads(run.evidence_path().read_bytes())
    control = read_image(path).pixels if (path := run.path / CONTROL).exists() else run.result()
    error, control_error = (relative_error(image, truth) for image in (run.result(), control))
    return Demo(run, error, raw_error, control_error, summary)


def _truth(scope: Microscope, plan: Plan, run: Run) -> Array:
    """The sample on the scan's nominal grid, each row as it lay when the top level scanned it."""
    info = run.info
    pixel_um, angle = info.pixel_nm / 1e3, np.radians(info.rotation_deg)
    y, x = np.meshgrid(
        *((np.arange(n) - (n - 1) / 2) * pixel_um for n in info.shape), indexing="ij"
    )
    top = max(run.entries[: info.levels], key=lambda entry: entry.power_mw)
    truth = scope._rig.shared["bench"].truth(
        x * np.cos(angle) - y * np.sin(angle) + plan.scan.offset_um[0],
        x * np.sin(angle) + y * np.cos(angle) + plan.scan.offset_um[1],
        pixel_um,
        info.clock_start_s + top.time_s + y / np.ptp(y) * top.duration_s,
    )
    return np.asarray(truth / truth.max())
