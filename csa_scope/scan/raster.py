"""Raster scans: what is asked for, and the samples that carry it out."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Annotated, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from csa_scope.arrays import Array
from csa_scope.scan.motion import BLOCK_S, MotionLimits, Piece, Pose, glide, glide_to_rest
from csa_scope.settings import Count, Frozen, Number, Pair, Positive

MAX_SIDE_PX = 8192
Side = Annotated[Count, Field(le=MAX_SIDE_PX)]


class Scan(Frozen):
    """The region to scan and how."""

    size_px: tuple[Side, Side] = (256, 256)
    """Height and width. One number gives a square."""
    pixel_nm: Annotated[Positive, Field(ge=0.1)] | None = None
    """By default an eighth of the PSF's FWHM."""
    zoom: Annotated[Positive, Field(le=1e5)] | None = None
    """Instead of `pixel_nm`: the rig's full field over the width of this scan."""
    dwell_us: Annotated[Positive, Field(le=1e6)] = 20.0
    """The time on each pixel, at each level."""
    offset_um: Pair = (0.0, 0.0)
    """Centre of the scan in x and y."""
    rotation_deg: Number = 0.0
    """From x towards y."""
    two_way: bool = False
    """Scan bidirectionally."""

    @field_validator("size_px", mode="before")
    @classmethod
    def _square(cls, size: object) -> object:
        if isinstance(size, Integral | float) and not 1 <= float(size) <= MAX_SIDE_PX:
            raise ValueError(f"should be between 1 and {MAX_SIDE_PX}")
        return (size, size) if isinstance(size, Integral | float) else size

    @model_validator(mode="after")
    def _one_scale(self) -> Self:
        if self.pixel_nm and self.zoom:
            raise ValueError("takes pixel_nm or zoom, not both")
        return self


@dataclass(frozen=True)
class Raster:
    """A scan on a sample clock. Each line is a run-up, the imaged pixels, and a turn.

    The command moves at a steady speed through the run-up and the pixels, `lag_s` ahead of where
    the focus should be. A servo follows a steady ramp with a pure delay, so the two cancel.
    """

    shape: tuple[int, int]
    pixel_um: float
    samples_per_pixel: int
    rate_hz: float
    offset_um: tuple[float, float]
    rotation_deg: float
    two_way: bool
    lag_s: float
    run_up: int
    """Samples in which the mirrors settle before the first pixel."""
    lead: int
    """Samples by which the AOM opens early, for its own delay and the detector's."""
    limits: MotionLimits
    interleaved: int = 1
    """Each row is scanned this many times, once at each level, before the next."""

    @property
    def lines(self) -> int:
        return self.shape[0] * self.interleaved

    def level_of(self, line: Array) -> Array:
        """Give each line's level. The order reverses from row to row, so no level always leads."""
        row, turn = np.divmod(line, self.interleaved)
        return np.where(row % 2, self.interleaved - 1 - turn, turn)

    @property
    def dwell_us(self) -> float:
        return 1e6 * self.samples_per_pixel / self.rate_hz

    @property
    def imaged(self) -> slice:
        """The samples of a line that become pixels."""
        return slice(self.run_up, self.run_up + self.shape[1] * self.samples_per_pixel)

    @property
    def line_samples(self) -> int:
        return int(self._line.shape[1])

    @property
    def frame_s(self) -> float:
        """From a frame's first line to its last."""
        return self.lines * self.line_samples / self.rate_hz

    @property
    def lit_s(self) -> float:
        """Time per frame for which the beam is on."""
        return self.shape[0] * (self.shape[1] * self.samples_per_pixel + self.lead) / self.rate_hz

    @property
    def _step_um(self) -> float:
        return self.pixel_um / self.samples_per_pixel

    @property
    def _start_um(self) -> float:
        ahead = 0.5 - self.run_up + self.lag_s * self.rate_hz
        return -self.shape[1] * self.pixel_um / 2 + ahead * self._step_um

    @cached_property
    def _line(self) -> Array:
        """A left-to-right line, along and across, including the turn to the next."""
        count = self.imaged.stop
        steady = np.zeros((2, count))
        steady[0] = self._start_um + self._step_um * np.arange(count)
        end = Pose(
            np.array([self._start_um + self._step_um * count, 0]), np.array([self._step_um, 0])
        )
        sign = self._direction(1)
        following = Pose(np.array([sign * self._start_um, self.pixel_um]), sign * end.step_um)
        return np.hstack([steady, glide(end, following, self.limits, self.rate_hz)])

    def _direction(self, line: int) -> int:
        return -1 if self.two_way and line % 2 else 1

    def _across_um(self, line: int) -> float:
        row = min(line // self.interleaved, self.shape[0] - 1)
        return (row - (self.shape[0] - 1) / 2) * self.pixel_um

    @cached_property
    def _rotation(self) -> Array:
        cos, sin = (f(math.radians(self.rotation_deg)) for f in (math.cos, math.sin))
        return np.array([[cos, -sin], [sin, cos]])

    def _pose(self, line: int) -> Pose:
        """The start of a line. After the last line the slow axis stays where it is."""
        sign = self._direction(line)
        local = [sign * self._start_um, self._across_um(line)]
        position = self._rotation @ local + self.offset_um
        return Pose(position, self._rotation @ [sign * self._step_um, 0])

    def path_um(self, lines: range) -> Array:
        """The commanded x and y of these lines."""
        along, across = self._line
        path = np.empty((2, len(lines), along.size))
        for row, line in enumerate(lines):
            path[0, row] = self._direction(line) * along
            path[1, row] = self._across_um(line)
            if self._across_um(line + 1) != self._across_um(line):
                path[1, row] += across
        flat = path.reshape(2, -1)
        if self.rotation_deg:
            flat = self._rotation @ flat
        flat += np.array(self.offset_um)[:, None]
        return flat

    def program(
        self,
        drives_v: Sequence[float | Array],
        off_v: float,
        park_um: tuple[float, float],
        repeats: int = 1,
    ) -> Iterator[Piece]:
        """`repeats` times one frame for each AOM drive, starting and ending at rest on `park_um`.

        A drive is one value, or one for each sample of a pixel.
        """
        per_piece = max(1, round(BLOCK_S * self.rate_hz / self.line_samples))
        lit = np.arange(-self.lead, self.imaged.stop - self.imaged.start)
        gates = np.full((len(drives_v), self.line_samples), off_v)
        for gate, drive_v in zip(gates, drives_v, strict=True):
            gate[self.imaged.start + lit] = np.atleast_1d(drive_v).take(lit, mode="wrap")
        pose = Pose.resting(park_um)
        passes = gates.reshape(-1, self.interleaved, self.line_samples)
        for frame in range(repeats * len(passes)):
            levels = passes[frame % len(passes)]
            yield Piece.dark(glide(pose, self._pose(0), self.limits, self.rate_hz), off_v)
            for first in range(0, self.lines, per_piece):
                lines = range(first, min(first + per_piece, self.lines))
                aom_v = levels[self.level_of(np.array(lines))].ravel()
                yield Piece(self.path_um(lines), aom_v, frame, lines)
            pose = self._pose(self.lines)
        yield Piece.dark(glide_to_rest(pose, park_um, self.limits, self.rate_hz), off_v)

    def outline_um(self, park_um: tuple[float, float]) -> Iterator[Array]:
        """Stretches that between them reach as far as any part of any program does."""
        height, park = self.lines, Pose.resting(park_um)
        yield self.path_um(range(min(2, height)))
        yield self.path_um(range(max(0, height - 3), height))
        first, last = self._pose(0), self._pose(height)
        for start, end in ((park, first), (last, first), (last, park)):
            yield glide(start, end, self.limits, self.rate_hz)
