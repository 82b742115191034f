"""A run's raw frames as OME-TIFF, for Fiji."""

import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.storage.exported import Exported
from csa_scope.storage.files import require_free
from csa_scope.storage.ome_tiff import Series, write_ome_tiff
from csa_scope.storage.run.reader import Run
from csa_scope.storage.run.steps import SteppedRun, open_run


def export(
    run: Run | SteppedRun | str | Path,
    out: str | Path,
    *,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> None:
    """Write a run's raw frames as one OME-TIFF, with a channel for each level and detector.

    Each position of each step is an image in that file. An unfinished z-stack and an unfinished
    stack follow as images of their own.

    Args:
        run: The run, or its folder.
        out: The file to write.
        overwrite: Replace it if it exists.
        progress: Called with the frames done, and their number.
    """
    source = run if isinstance(run, Run | SteppedRun) else open_run(run)
    require_free(Path(out), overwrite, [source.path])
    if not source.frames_done:
        raise InputError(f"{source.path} has no frames to export.")
    written = itertools.count(1)

    def count() -> None:
        if progress:
            progress(next(written), source.frames_done)

    images = [
        image
        for step in source.steps
        for image in _images(step, "" if step is source else step.name, count)
    ]
    write_ome_tiff(Path(out), *images)


def _images(run: Run, step_name: str, count: Callable[[], None]) -> Iterator[Series]:
    info, known = run.info, _known(run)
    depth, positions = len(info.planes_um), len(info.positions)
    per_visit, visits = depth * info.levels, run.stacks_done // depth
    for position, place in enumerate(info.positions[:visits]):
        starts = range(position * per_visit, visits * per_visit, positions * per_visit)
        frames = [start + n for start in starts for n in range(per_visit)]
        if positions == 1:
            name = step_name or place.name or "raw"
        else:
            name = f"{step_name} {place.name or f'position {position}'}".strip()
        yield _series(run, name, frames, depth, count, known)
    if planes := range(visits * per_visit, run.stacks_done * info.levels):
        yield _series(run, "unfinished z-stack", planes, len(planes) // info.levels, count, known)
    yield from unfinished_stack(run, count)


def unfinished_stack(run: Run, count: Callable[[], None] = lambda: None) -> list[Series]:
    """The image of the frames after the last whole stack, if there are any."""
    rest = range(run.stacks_done * run.info.levels, run.frames_done)
    return [_series(run, "unfinished stack", rest, 1, count, {})] if rest else []


def _known(run: Run) -> dict[str, Any]:
    """What `reconstruct` needs to solve the export as it solves the run."""
    info, beads = run.info, run.info.calibrations.psf
    darks = {run.entry(frame).dark for frame in range(0, run.frames_done, info.levels)}
    scales = [info.dwell_us if detector.is_counter else 1 for detector in info.rig.detectors]
    is_steady = len(darks) == 1 and not info.harmonics
    return Exported(
        dark_levels=tuple(map(operator.mul, darks.pop(), scales)) if is_steady else (),
        model=info.rig.optics.model,
        p_sat_mw=info.channels.get(1, info.p_sat_mw),
        order=None if info.harmonics else info.plan["order"],
        psf=beads.value.psf if beads else None,
        rotation_deg=info.rotation_deg,
        psf_is_excitation=bool(beads and beads.source == "survey" and info.rig.optics.emission_nm),
        **info.rig.optics.model_dump(include={"pinhole_airy_units", "emission_nm"}),
    ).model_dump(mode="json", exclude={"polarity", "power_factors"})


def _series(
    run: Run,
    name: str,
    frames: Sequence[int],
    depth: int,
    count: Callable[[], None],
    known: dict[str, Any],
) -> Series:
    info, detectors = run.info, run.info.rig.detectors
    levels = run.level_names[: len(frames)]
    names = [f"{level} {detector.name}" for level in levels for detector in detectors]
    kept = {"requested_mw", "measured_mw", "p_sat_mw", "dwell_us", "planes_um", "power_factors"}
    parameters: dict[str, Any] = info.model_dump(mode="json", include=kept)
    parameters |= {"status": run.status, "dark": run.entry(frames[0]).dark, "from_run": known}
    parameters["units"] = ["photons" if d.is_counter else "V" for d in detectors]
    parameters |= info.rig.optics.model_dump(include={"na", "wavelength_nm"})
    parameters["polarity"] = [detector.polarity for detector in detectors]

    def planes() -> Iterator[Array]:
        for frame in frames:
            count()
            yield from run.frame(frame)

    sizes = {"T": len(frames) // depth // len(levels), "Z": depth, "C": len(names)}
    sizes |= dict(zip("YX", info.shape, strict=True))
    place = info.positions[info.slot(frames[0])[0]]
    metadata = {"Name": name, "Channel": {"Name": names}}
    times_s = [run.entry(frame).time_s for frame in frames for _ in detectors]
    return Series(
        planes(), sizes, info.pixel_nm, parameters, metadata, info.z_step_nm, place, times_s
    )
