"""Reading a run, finished or not. docs/files.md describes the layout."""

import json
from pathlib import Path
from typing import Any, Literal

import filelock
import numpy as np
from pydantic import AwareDatetime

from csa_scope.arrays import Array
from csa_scope.calibration.records import Calibrations
from csa_scope.errors import InputError
from csa_scope.hardware.rig_file import RigConfig
from csa_scope.settings import Frozen
from csa_scope.storage.images import read_image
from csa_scope.storage.versioned import read_versioned

INFO, JOURNAL, RAW, CLIPPED, LOCK = (
    "run.json",
    "frames.jsonl",
    "raw.ome.zarr",
    "clipped.zarr",
    ".recording",
)

Status = Literal["running", "complete", "cancelled", "failed", "interrupted"]


class RunInfo(Frozen):
    """The content of run.json."""

    software: str
    status: Status
    message: str = ""
    """Why the run ended early."""
    started_at: AwareDatetime
    ended_at: AwareDatetime | None = None
    clock_start_s: float
    """The rig's clock when the run started."""
    timepoints_planned: int
    shape: tuple[int, int]
    pixel_nm: float
    dwell_us: float
    rotation_deg: float
    requested_mw: tuple[float, ...]
    measured_mw: tuple[float, ...] | None
    """Before the first stack; later readings are in the journal. None without a pick-off meter."""
    harmonics: tuple[int, ...] | None = None
    """For SAX: the harmonic that each frame of a stack holds. The powers are then peaks."""
    p_sat_mw: float | None
    warnings: tuple[str, ...] = ()
    plan: dict[str, Any]
    rig: RigConfig
    calibrations: Calibrations

    @property
    def levels(self) -> int:
        return len(self.requested_mw)

    @property
    def powers_mw(self) -> tuple[float, ...]:
        return self.measured_mw or self.requested_mw

    def light(self, raw: Array, detector: int) -> Array:
        """One detector's raw stack as light above the dark level."""
        dark, section = self.calibrations.dark, self.rig.detectors[detector]
        assert dark is not None
        steady = np.equal(self.harmonics or 0, 0).reshape(-1, 1, 1)  # the rest have no offset
        offsets = (steady * dark.value.offsets[detector]).astype(np.float32)
        light = section.light(raw, offsets, self.dwell_us)
        if (linearity := self.calibrations.linearity) and not (detector or self.harmonics):
            per_sample = self.dwell_us if section.is_counter else 1.0
            return np.asarray(linearity.value.undo(light / per_sample) * per_sample)
        return light

    def slot(self, index: int) -> tuple[int, slice, int]:
        """Where frame number `index` lies in the t, c, z axes of the raw array."""
        timepoint, level = divmod(index, self.levels)
        detectors = len(self.rig.detectors)
        return timepoint, slice(level * detectors, (level + 1) * detectors), 0


class FrameEntry(Frozen):
    """One line of the journal, written once the frame itself is on disk."""

    time_s: float
    """Middle of the frame, from the start of the run."""
    duration_s: float
    power_mw: float
    """The level's latest measurement; without a pick-off meter, the table's value."""
    clipped_px: int
    lag_us: float
    """The galvo lag that the scan allowed for."""


class Run:
    """A run as it stood when it was opened. Open it again to see newer frames."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        if not (self.path / INFO).is_file():
            raise InputError(f"{self.path} is not a run: it has no {INFO}.")
        # The lock is asked first: a run that ends in between then reads as ended, not as killed.
        recording = self._is_recording()
        self.info = RunInfo.parse(read_versioned(self.path / INFO), str(self.path / INFO))
        self.entries = self._read_journal()
        self.status: Status = self.info.status
        if (self.status == "running" and not recording) or (
            self.status == "complete" and self.frames_done < self.frames_planned
        ):
            self.status = "interrupted"
        self._arrays: dict[str, Any] = {}

    @property
    def frames_done(self) -> int:
        return len(self.entries)

    @property
    def frames_planned(self) -> int:
        return self.info.timepoints_planned * self.info.levels

    @property
    def timepoints_done(self) -> int:
        return self.frames_done // self.info.levels

    def frame(self, index: int) -> Array:
        """Raw volts or counts, detectors × y × x. Frames count through levels, then time."""
        volts = self._read(RAW, index)
        if np.isnan(volts).any():
            raise InputError(f"Frame {index} is missing from {self.path / RAW}. Copy it again.")
        return volts

    def clipped(self, index: int) -> Array:
        return self._read(CLIPPED, index)

    def stack(self, timepoint: int = 0, detector: int = 0) -> Array:
        """Levels × y × x, as light above the dark level."""
        volts = np.array([self.frame(index)[detector] for index in self.indices(timepoint)])
        return self.info.light(volts, detector)

    def indices(self, timepoint: int) -> range:
        """The frames of one finished time point."""
        if not 0 <= timepoint < self.timepoints_done:
            raise InputError(
                f"{self.path} has no complete stack at time point {timepoint}: it holds "
                f"{self.frames_done} frames, {self.info.levels} to a stack, counted from 0."
            )
        return range(timepoint * self.info.levels, (timepoint + 1) * self.info.levels)

    def result_path(self, timepoint: int = 0) -> Path:
        if self.info.timepoints_planned == 1:
            return self.path / "csa.ome.tif"
        return self.path / "csa" / f"t{timepoint:05}.ome.tif"

    def evidence_path(self, timepoint: int = 0) -> Path:
        return self.result_path(timepoint).with_suffix("").with_suffix(".json")

    def result(self, timepoint: int = 0) -> Array:
        """The CSA image that was made during the acquisition."""
        self.indices(timepoint)
        return read_image(self.result_path(timepoint)).pixels

    def _read(self, name: str, index: int) -> Array:
        import zarr

        if not 0 <= index < self.frames_done:
            raise InputError(f"{self.path} has {self.frames_done} frames, so no frame {index}.")
        try:
            if name not in self._arrays:
                self._arrays[name] = zarr.open_array(
                    self.path / name, path="0" if name == RAW else "", mode="r"
                )
            return np.asarray(self._arrays[name][self.info.slot(index)])
        except (OSError, ValueError, IndexError, RuntimeError) as error:
            raise InputError(f"Frame {index} of {self.path / name} is damaged: {error}") from None

    def _read_journal(self) -> tuple[FrameEntry, ...]:
        path = self.path / JOURNAL
        try:
            # What follows the last newline is a line still being written, or nothing.
            lines = [json.loads(line) for line in path.read_bytes().split(b"\n")[:-1]]
        except (OSError, ValueError) as error:
            raise InputError(f"{path} is missing or damaged: {error}") from None
        return tuple(FrameEntry.parse(line, str(path)) for line in lines)

    def _is_recording(self) -> bool:
        if not (self.path / LOCK).exists():
            return False
        try:
            with filelock.FileLock(self.path / LOCK, blocking=False):
                return False
        except filelock.Timeout:
            return True
        except OSError:  # a read-only copy, which nothing can be recording into
            return False


def open_run(path: str | Path) -> Run:
    """Open a run's folder. It may still be growing, or have been cut short."""
    return Run(path)
