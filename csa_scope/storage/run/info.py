"""What a run says about itself and its frames. docs/files.md describes the files."""

from typing import Any, Literal

import numpy as np
from pydantic import AwareDatetime, Field

from csa_scope.arrays import Array
from csa_scope.calibration.records import Calibrations
from csa_scope.errors import Cancelled
from csa_scope.hardware.protocols import Value
from csa_scope.hardware.rig_file import RigConfig
from csa_scope.settings import Frozen
from csa_scope.storage.positions import Position, StackIndex

Status = Literal["running", "complete", "cancelled", "failed", "interrupted"]


def ending(error: BaseException) -> tuple[Status, str]:
    """The status and the message of a run that this error has ended."""
    on_request = isinstance(error, Cancelled | KeyboardInterrupt | SystemExit)
    return "cancelled" if on_request else "failed", str(error) or type(error).__name__


class Resumption(Frozen):
    at: AwareDatetime
    first_frame: int
    after: str
    """The status that the run had, and why."""
    calibrations: Calibrations
    """Those that were taken again."""


class RunInfo(Frozen):
    """The content of run.json."""

    software: str
    status: Status
    message: str = ""
    """Why the run ended early."""
    started_at: AwareDatetime
    ended_at: AwareDatetime | None = None
    frames_at_end: int | None = None
    """How many lines the journal had then."""
    has_checksums: bool = False
    """Whether every line of the journal has them. Earlier versions wrote none."""
    resumptions: tuple[Resumption, ...] = ()
    clock_start_s: float
    """The rig's clock when the run started."""
    timepoints_planned: int
    positions: tuple[Position, ...]
    planes_um: tuple[float, ...]
    """Added to each position's z."""
    power_factors: tuple[float, ...]
    """For each plane: by how much its powers are raised, so that those in the focus stay."""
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
    """The one that turned α into power."""
    channels: dict[int, float | None]
    """The channels to reconstruct, with their P_sat. None is found from each stack."""
    volume: bool
    warnings: tuple[str, ...] = ()
    plan: dict[str, Any]
    rig: RigConfig
    calibrations: Calibrations
    start: Position | None = None
    """Where the stage and the focus were. Earlier versions did not record it."""
    devices: dict[str, dict[str, Value]] = Field(default_factory=dict)
    """The state of each named device before the first stack."""

    @property
    def levels(self) -> int:
        return len(self.requested_mw)

    @property
    def powers_mw(self) -> tuple[float, ...]:
        return self.measured_mw or self.requested_mw

    @property
    def stacks_planned(self) -> int:
        return self.timepoints_planned * len(self.positions) * len(self.planes_um)

    @property
    def volume_shape(self) -> tuple[int, ...]:
        """The c, z, y and x of one position at one time point."""
        return self.levels * len(self.rig.detectors), len(self.planes_um), *self.shape

    @property
    def z_step_nm(self) -> float | None:
        """None unless the planes are evenly spaced."""
        steps = np.diff(self.planes_um)
        is_even = steps.size and steps[0] and np.allclose(steps, steps[0], rtol=0.01, atol=0)
        return round(1e3 * abs(float(steps.mean())), 6) if is_even else None

    @property
    def varying(self) -> str:
        """The letters that tell its results apart."""
        counts = (self.timepoints_planned, len(self.positions), len(self.planes_um))
        letters = [letter for letter, count in zip("tpz", counts, strict=True) if count > 1]
        return "".join(letters) + "c" * (len(self.rig.detectors) > 1)

    def place(self, stack: int) -> tuple[int, int, int]:
        """The time point, position and plane of a stack, by its number in the order of scanning."""
        visit, plane = divmod(stack, len(self.planes_um))
        return *divmod(visit, len(self.positions)), plane

    def completed_by(self, stack: int, volume: bool) -> list[StackIndex]:
        """What can be reconstructed once this stack is there."""
        timepoint, position, plane = self.place(stack)
        if volume and plane + 1 < len(self.planes_um):
            return []
        return [
            StackIndex(timepoint, position, None if volume else plane, c) for c in self.channels
        ]

    def slot(self, frame: int) -> tuple[int, tuple[int, slice, int]]:
        """A frame's position, and where it lies in the t, c, z axes of that one's array."""
        (timepoint, position, plane), level = self.place(frame // self.levels), frame % self.levels
        detectors = len(self.rig.detectors)
        return position, (timepoint, slice(level * detectors, (level + 1) * detectors), plane)

    def light(self, raw: Array, channel: int, entry: "FrameEntry") -> Array:
        """One channel's raw stack as light above the dark level."""
        section = self.rig.detectors[channel - 1]
        steady = np.equal(self.harmonics or 0, 0).reshape(-1, 1, 1)  # the rest have no offset
        offsets = (steady * entry.dark[channel - 1]).astype(np.float32)
        light = section.light(raw, offsets, self.dwell_us)
        if (linearity := self.calibrations.linearity) and channel == 1 and not self.harmonics:
            per_sample = self.dwell_us if section.is_counter else 1.0
            return np.asarray(linearity.value.undo(light / per_sample) * per_sample)
        return light


class FrameEntry(Frozen):
    """One line of the journal, written once the frame itself is on disk."""

    time_s: float
    """Middle of the frame, from the start of the run."""
    duration_s: float
    power_mw: float
    """At the sample, from the level's latest measurement; without a pick-off meter, the table's."""
    dark: tuple[float, ...]
    """Each detector's latest dark level."""
    clipped_px: int
    lag_us: float
    """The galvo lag that the scan allowed for."""
    drift_um: tuple[float, float, float] | None = None
    """With tracking: how far the scan had followed in x and y, and the focus in z."""
    raw_crc32: int | None = None
    clipped_crc32: int | None = None
    line_crc32: int | None = None
    """Of the rest of the line, its number, and the run's start."""
