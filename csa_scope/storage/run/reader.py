"""Reading a run, finished or not. docs/files.md describes the layout."""

from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from csa_scope import notebook
from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.scan.field import FieldOfView, on_sample
from csa_scope.storage.external.images import open_image, read_image
from csa_scope.storage.files import INFO, STEPS
from csa_scope.storage.positions import StackIndex
from csa_scope.storage.run.info import FrameEntry, RunInfo, Status
from csa_scope.storage.run.journal import crc32, parse_line
from csa_scope.storage.run.results import (
    evidence_beside,
    is_made_from,
    own_parameters,
    stored_parameters,
)
from csa_scope.storage.run.versioned import read_versioned

JOURNAL, CLIPPED, LOCK = "frames.jsonl", "clipped.zarr", ".recording"
CONTROL, REPORT = "control.ome.tif", "report.html"
MOSAIC_RAW, MOSAIC_CSA = "mosaic_raw.ome.tif", "mosaic_csa.ome.tif"


def raw_path(run: Path, info: RunInfo, position: int) -> Path:
    if len(info.positions) == 1:
        return run / "raw.ome.zarr"
    return run / "raw" / f"p{position:03}.ome.zarr"


def result_path(run: Path, info: RunInfo, index: StackIndex) -> Path:
    label = index.label(info.varying)
    return run / "csa" / f"{label}.ome.tif" if label else run / "csa.ome.tif"


class Run:
    """A run as it stood when it was opened. Open it again to see newer frames."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).parent if Path(path).name == INFO else Path(path)
        if not (self.path / INFO).is_file():
            raise InputError(f"{self.path} is not a run: it has no {INFO}.")
        # The lock is asked first: a run that ends in between then reads as ended, not as killed.
        recording = is_recording(self.path)
        if "steps_begun" in (stored := read_versioned(self.path / INFO)):
            raise InputError(
                f"{self.path} is a run of steps. Give one of them, such as "
                f"{self.path / STEPS / '000'}."
            )
        self.info = RunInfo.parse(stored, str(self.path / INFO))
        try:
            # What follows the last newline is a line still being written, or nothing.
            *self._journal, rest = (self.path / JOURNAL).read_bytes().split(b"\n")
        except OSError as error:
            raise InputError(f"{self.path / JOURNAL} is missing or damaged: {error}") from None
        if self.frames_done > self.frames_planned:
            raise InputError(f"{self.path / JOURNAL} is damaged: it has more frames than planned.")
        if self._journal:  # one damaged line leaves the rest readable, but not both ends
            try:
                self.entry(0)
            except InputError:
                self.entry(self.frames_done - 1)
        elif not b'{"time_s"'.startswith(rest[:9].rstrip(b"\0")):  # a power cut may leave zeros
            raise InputError(f"{self.path / JOURNAL} is not a journal. Copy it again.")
        self.status: Status = self.info.status
        had = self.frames_planned if self.status == "complete" else self.info.frames_at_end or 0
        if self.frames_done < had:
            cut = f"{JOURNAL} is cut short, at {self.frames_done} of {had} lines. Copy it again."
            self.info = self.info.replace(message=cut)
        if self.frames_done < had or (self.status == "running" and not recording):
            self.status = "interrupted"
        self._arrays: dict[Path, Any] = {}

    @property
    def name(self) -> str:
        """Its plan's name, or else its folder's."""
        return self.info.plan.get("name") or self.path.resolve().name

    @property
    def steps(self) -> list["Run"]:
        """Itself alone, so that one loop serves this and a `SteppedRun`."""
        return [self]

    @property
    def frames_done(self) -> int:
        return len(self._journal)

    @property
    def frames_planned(self) -> int:
        return self.info.stacks_planned * self.info.levels

    @property
    def stacks_done(self) -> int:
        return self.frames_done // self.info.levels

    @property
    def is_mosaic(self) -> bool:
        """Whether its plan has a grid of several tiles."""
        sequence = self.info.plan.get("sequence") or {}
        return bool(sequence.get("grid_plan")) and len(self.info.positions) > 1

    @property
    def level_names(self) -> list[str]:
        """Each level's power, or for SAX its harmonic."""
        harmonics = [f"harmonic {order}" for order in self.info.harmonics or ()]
        return harmonics or [f"{power:.4g} mW" for power in self.info.powers_mw]

    @cached_property
    def entries(self) -> tuple[FrameEntry, ...]:
        return tuple(map(self.entry, range(self.frames_done)))

    def entry(self, frame: int) -> FrameEntry:
        """A frame's time, power and dark level."""
        where = f"{self.path / JOURNAL}, line {frame + 1}"
        return parse_line(self.info, frame, self._journal[self._checked(frame)], where)

    def frame(self, frame: int) -> Array:
        """Raw volts or counts, detectors × y × x.

        Frames count through the levels, then the planes, the positions and the time points.
        """
        position, slot = self.info.slot(self._checked(frame))
        path = raw_path(self.path, self.info, position)
        if np.isnan(volts := self._read(path / "0", slot, frame)).any():
            raise InputError(f"Frame {frame} is missing from {path}. Copy it again.")
        if self.entry(frame).raw_crc32 not in (None, crc32(volts)):
            raise _damaged(frame, path, f"its values are not those that {JOURNAL} vouches for")
        return volts

    def clipped(self, frame: int) -> Array:
        """Where a frame was at the end of the digitiser's range, detectors × y × x."""
        (position, slot), entry = self.info.slot(frame), self.entry(frame)
        marks = self._read(path := self.path / CLIPPED, (position, *slot), frame)
        if marks.sum() != entry.clipped_px or entry.clipped_crc32 not in (None, crc32(marks)):
            why = f"it does not mark the {entry.clipped_px} clipped pixels that {JOURNAL} counts"
            raise _damaged(frame, path, why)
        return marks

    def stack(
        self, timepoint: int = 0, position: int = 0, plane: int = 0, channel: int = 1
    ) -> Array:
        """Levels × y × x, as light above the dark level. Channels count from 1."""
        if not 1 <= channel <= len(self.info.rig.detectors):
            raise InputError(f"{self.path} has no channel {channel}. They count from 1.")
        frames = self.frames_of(timepoint, position, plane)
        volts = np.array([self.frame(frame)[channel - 1] for frame in frames])
        return self.info.light(volts, channel, self.entry(frames[0]))

    def light(self, frame: int, channel: int = 1) -> Array:
        """One frame of one channel, y × x, as light above the dark level."""
        level = frame % self.info.levels
        light = self.info.light(self.frame(frame)[channel - 1], channel, self.entry(frame - level))
        return np.asarray(light[level if self.info.harmonics else 0])

    def frames_of(self, timepoint: int = 0, position: int = 0, plane: int = 0) -> range:
        """The frames of one finished stack."""
        info = self.info
        number = (timepoint * len(info.positions) + position) * len(info.planes_um) + plane
        if not (
            0 <= number < self.stacks_done and info.place(number) == (timepoint, position, plane)
        ):
            raise InputError(
                f"{self.path} has no complete stack at time point {timepoint}, position {position} "
                f"and plane {plane}: it holds {self.stacks_done} of {info.timepoints_planned} × "
                f"{len(info.positions)} × {len(info.planes_um)}, counted from 0."
            )
        return range(number * info.levels, (number + 1) * info.levels)

    def field(self, position: int = 0, timepoint: int = 0) -> FieldOfView:
        """Find where a stack's pixels lie on the sample, with any drift that tracking followed."""
        info, entry = self.info, self.entry(self.frames_of(timepoint, position)[0])
        stage = info.positions[position]
        stage = (info.start or stage) if stage.x_um is None else stage
        if stage.x_um is None and info.rig.stage:
            raise InputError(f"{self.path} does not say where the stage was.")
        offset_um = np.add(info.plan["scan"]["offset_um"], (entry.drift_um or (0, 0))[:2])
        axes = info.rig.stage_axes
        centre_um = on_sample((stage.x_um or 0, stage.y_um or 0), offset_um, axes)
        return FieldOfView(info.shape, info.pixel_nm, centre_um, info.rotation_deg, axes)

    def passed(
        self, timepoint: int = 0, position: int = 0, plane: int = 0, channel: int | None = None
    ) -> bool | None:
        """Read the verdict on a stack's result. None if it has none yet."""
        self.frames_of(timepoint, position, plane)
        path = self.evidence_path(index := self._index(timepoint, position, plane, channel))
        if not self._has(index, path):
            return None
        return bool(own_parameters(self, index, path)["evidence"]["passed"])

    def verdicts(self) -> dict[StackIndex, bool]:
        """Read whether each result passed. One without its own evidence is left out."""
        info, found = self.info, {}
        for index in (
            i for n in range(self.stacks_done) for i in info.completed_by(n, info.volume)
        ):
            stored = stored_parameters(self.evidence_path(index)) or {}
            if stored.get("evidence") and is_made_from(self, index, stored):
                found[index] = bool(stored["evidence"]["passed"])
        return found

    def result_path(self, index: StackIndex | None = None) -> Path:
        """Where a result belongs; by default the first."""
        return result_path(self.path, self.info, index or self._index())

    def evidence_path(self, index: StackIndex | None = None) -> Path:
        return evidence_beside(self.result_path(index))

    def result(
        self, timepoint: int = 0, position: int = 0, plane: int = 0, channel: int | None = None
    ) -> Array:
        """The stored CSA image, by default of the plan's first channel. A volume has all planes."""
        self.frames_of(timepoint, position, plane)
        return read_image(self._own_result(self._index(timepoint, position, plane, channel))).pixels

    def result_plane(
        self, timepoint: int, position: int, plane: int, channel: int, absent: Array | None = None
    ) -> Array:
        """One y × x plane of a stored result, also of a volume. `absent` stands for none."""
        index = self._index(timepoint, position, plane, channel)
        if absent is not None and not self._has(index, self.result_path(index)):
            return absent
        with ExitStack() as cleanup:
            return open_image(self._own_result(index), cleanup).plane(plane * self.info.volume)

    def __repr__(self) -> str:
        return (
            f"<Run {self.path}: {self.status}, {self.frames_done} of {self.frames_planned} frames>"
        )

    def _repr_html_(self) -> str:
        info, pictures, index = self.info, {}, self._index()
        if self.stacks_done:
            top = 0 if info.harmonics else int(np.argmax(info.powers_mw))
            pictures[f"Raw, {self.level_names[top]}"] = self.light(top, index.channel)
        if self._has(index, self.result_path()):
            pictures["Result"] = self.result()
        path = self.evidence_path()
        judged = own_parameters(self, index, path) if self._has(index, path) else {}
        series = (info.timepoints_planned, len(info.positions), len(info.planes_um))
        figures = {
            "Status": f"{self.status}, {self.frames_done} of {self.frames_planned} frames",
            "Field": notebook.field(info.shape, info.pixel_nm),
            "Series": max(series) > 1
            and "{} time points × {} positions × {} planes".format(*series),
            "Levels": ", ".join(self.level_names),
            "P_sat": info.p_sat_mw and f"{info.p_sat_mw:.3g} mW",
            **notebook.judgement(judged),
        }
        return notebook.card(self.path.resolve().name, pictures, figures, info.warnings)

    def _index(
        self, timepoint: int = 0, position: int = 0, plane: int = 0, channel: int | None = None
    ) -> StackIndex:
        channel = next(iter(self.info.channels)) if channel is None else channel
        return StackIndex(timepoint, position, None if self.info.volume else plane, channel)

    def _has(self, index: StackIndex, path: Path) -> bool:
        """Whether that file of a stack exists, and the journal has the stack."""
        depth = len(self.info.planes_um)
        visit = index.timepoint * len(self.info.positions) + index.position
        last = visit * depth + (depth - 1 if index.plane is None else index.plane)
        return last < self.stacks_done and path.is_file()

    def _own_result(self, index: StackIndex) -> Path:
        if not (path := self.result_path(index)).is_file():
            raise InputError(f"{path} has not been made. `csa-scope batch {self.path}` makes it.")
        own_parameters(self, index, path)
        return path

    def _checked(self, frame: int) -> int:
        if not 0 <= frame < self.frames_done:
            raise InputError(f"{self.path} has {self.frames_done} frames, so no frame {frame}.")
        return frame

    def _read(self, path: Path, slot: tuple[Any, ...], frame: int) -> Array:
        import zarr

        try:
            if path not in self._arrays:
                array, shape = zarr.open_array(path, mode="r"), self.info.volume_shape
                if path.name == CLIPPED:
                    shape = (len(self.info.positions), self.info.timepoints_planned, *shape)
                if array.ndim != len(slot) + 2 or array.shape[-len(shape) :] != shape:
                    raise ValueError(f"its shape is not that in {INFO}")
                self._arrays[path] = array
            return np.asarray(self._arrays[path][slot])
        except (OSError, ValueError, LookupError, TypeError, RuntimeError) as error:
            raise _damaged(frame, path, error) from None


def is_recording(run: Path) -> bool:
    if not (run / LOCK).exists():
        return False
    import filelock

    try:
        with filelock.FileLock(run / LOCK, blocking=False):
            return False
    except filelock.Timeout:
        return True
    except OSError:  # a read-only copy, which nothing can be recording into
        return False


def _damaged(frame: int, path: Path, why: object) -> InputError:
    why = str(why).rstrip(".")
    return InputError(f"Frame {frame} of {path} is damaged: {why}. Copy it again.")
