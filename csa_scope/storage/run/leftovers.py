"""What a resumed run finds on disk. It keeps the whole stacks, and moves the rest aside."""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.storage.files import rename
from csa_scope.storage.ome_tiff import Series, write_ome_tiff
from csa_scope.storage.run.export import unfinished_stack
from csa_scope.storage.run.reader import (
    CONTROL,
    JOURNAL,
    MOSAIC_CSA,
    MOSAIC_RAW,
    REPORT,
    Run,
    raw_path,
)


def require_whole(run: Run) -> None:
    """Refuse a run that lacks a frame of its journal. For speed, only the latest are read."""
    info, size = run.info, 4 * math.prod(run.info.shape)
    per_visit = info.levels * len(info.planes_um)
    latest = range(run.frames_done)[::-per_visit][: len(info.positions) + 1]
    for frame in range(run.frames_done):
        is_there = all(
            path.is_file() and path.stat().st_size == size for path in _chunks(run, frame)
        )
        try:
            if run.entry(frame).clipped_px or frame in latest:
                run.clipped(frame)
            if frame in latest or not is_there:
                run.frame(frame)
        except InputError as error:
            raise InputError(
                f"{error} If it is lost, keep only the first {frame} lines of {JOURNAL}. The run "
                "then resumes there, and moves its later frames aside."
            ) from None


def move_aside(run: Run) -> list[str]:
    """Copy all frames after the last whole stack into a file, and move their results beside it.

    Returns a warning if the journal lacked some of them.
    """
    info, images, strays = run.info, unfinished_stack(run), _strays(run)
    names = (f"unfinished-{n}" for n in itertools.count(len(info.resumptions) + 1))
    name = next(name for name in names if not any(run.path.glob(f"{name}*")))
    if strays:
        planes = (_read(path, info.shape) for frame in strays for path in _chunks(run, frame))
        sizes = dict(zip("TCYX", (len(strays), len(info.rig.detectors), *info.shape), strict=True))
        named = {"Name": "frames that the journal lacked"}
        images.append(Series(planes, sizes, info.pixel_nm, {"frames": strays}, named))
    if images:
        write_ome_tiff(run.path / f"{name}.ome.tif", *images)
    for path in filter(Path.is_file, _made_from_later_frames(run, bool(strays))):
        (aside := run.path / name / path.relative_to(run.path)).parent.mkdir(
            parents=True, exist_ok=True
        )
        rename(path, aside)
    warning = (
        f"{JOURNAL} lacked {len(strays)} of the frames on disk, so they are scanned again. "
        f"The old ones are kept in {name}.ome.tif."
    )
    return [warning] if strays else []


def delete_moved(run: Run) -> None:
    """Take the frames that `move_aside` has copied out of the raw arrays."""
    for frame in (*range(run.stacks_done * run.info.levels, run.frames_done), *_strays(run)):
        for path in _chunks(run, frame):
            path.unlink(missing_ok=True)


def _chunks(run: Run, frame: int) -> list[Path]:
    """A frame's files, one for each detector. They are read without their array's metadata."""
    position, (t, channels, z) = run.info.slot(frame)
    folder = raw_path(run.path, run.info, position)
    return [folder / f"0/c/{t}/{c}/{z}/0/0" for c in range(channels.start, channels.stop)]


def _read(chunk: Path, shape: tuple[int, int]) -> Array:
    """What a chunk lacks is NaN."""
    values = np.full(math.prod(shape), np.nan, "<f4")
    if chunk.is_file():
        with chunk.open("rb") as file:
            file.readinto(values.data)
    return values.reshape(shape)


def _strays(run: Run) -> list[int]:
    """The frames that are on disk, but not in the journal."""
    info, found = run.info, set()
    positions, depth = len(info.positions), len(info.planes_um)
    for position in range(positions):
        for folder in raw_path(run.path, info, position).glob("0/c/*"):
            if (
                folder.name.isdecimal()
                and (t := int(folder.name)) >= info.place(run.stacks_done)[0]
            ):
                first = (t * positions + position) * depth * info.levels
                found |= set(range(max(first, run.frames_done), first + depth * info.levels))
    return [frame for frame in sorted(found) if any(map(Path.is_file, _chunks(run, frame)))]


def _made_from_later_frames(run: Run, has_strays: bool) -> Iterator[Path]:
    for stack in range(run.stacks_done, run.info.stacks_planned):
        for index in run.info.completed_by(stack, run.info.volume):
            yield from (path := run.result_path(index), run.evidence_path(index))
            if path == run.result_path():
                yield from (run.path / REPORT, run.path / CONTROL)
    if has_strays:
        yield from (run.path / MOSAIC_RAW, run.path / MOSAIC_CSA)
