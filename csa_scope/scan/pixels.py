"""Samples back into pixels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from csa_scope.arrays import Array
from csa_scope.scan.motion import Piece
from csa_scope.scan.raster import Raster


@dataclass(frozen=True)
class Frame:
    """One scan of the field. The arrays are detectors × y × x and read-only."""

    index: int
    values: Array
    """Mean volts, with the detector's own polarity and offset; or photons counted."""
    clipped: Array
    """Pixels in which at least one sample was at the end of the digitiser's range."""


class FrameBuilder:
    def __init__(
        self,
        raster: Raster,
        find_clipped: Sequence[Callable[[Array], Array]],
        counters: Sequence[int] = (),
    ) -> None:
        self._counters = counters
        self._raster = raster
        self._find_clipped = find_clipped
        self._average = np.full(raster.samples_per_pixel, 1 / raster.samples_per_pixel, np.float32)
        self._start_frame()

    def _start_frame(self) -> None:
        shape = (len(self._find_clipped), *self._raster.shape)
        self._values = np.empty(shape, np.float32)
        self._clipped = np.zeros(shape, bool)

    def add(self, piece: Piece, samples: Array) -> Frame | None:
        """Take in one piece's samples. Returns the frame that they complete, if any."""
        if piece.frame is None:
            return None
        raster, rows = self._raster, slice(piece.lines.start, piece.lines.stop)
        for channel, find_clipped in enumerate(self._find_clipped):
            imaged = samples[channel].reshape(len(piece.lines), -1)[:, raster.imaged]
            by_pixel = imaged.reshape(len(piece.lines), raster.shape[1], -1)
            self._values[channel, rows] = by_pixel @ self._average
            if (clipped := find_clipped(by_pixel)).any():
                self._clipped[channel, rows] = clipped.any(axis=-1)
        if piece.lines.stop < raster.shape[0]:
            return None
        for channel in self._counters:  # from counts per microsecond
            self._values[channel] = np.rint(self._values[channel] * raster.dwell_us)
        frame = Frame(piece.frame, self._values, self._clipped)
        for array in (frame.values, frame.clipped):
            if raster.two_way:
                array[:, 1::2] = array[:, 1::2, ::-1]
            array.flags.writeable = False
        self._start_frame()
        return frame
