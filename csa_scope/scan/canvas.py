"""The scan in progress, as a display shows it: each new line replaces the one before it."""

import numpy as np

from csa_scope.arrays import Array
from csa_scope.scan.raster import Raster

LARGEST_SIDE_PX = 1024
"""A larger scan is shown by every second or third pixel, so that showing it stays cheap."""


class Canvas:
    """The image of a running scan. One thread draws while others read."""

    def __init__(self, raster: Raster, detectors: int) -> None:
        self.raster = raster
        self.step = -(-max(raster.shape) // LARGEST_SIDE_PX)
        shape = (detectors, *(-(-side // self.step) for side in raster.shape))
        self.values = np.full(shape, np.nan, np.float32)
        """Mean samples. NaN where nothing has been scanned yet."""
        self.clipped = np.zeros(shape, bool)
        self.begin(raster, 0, 1)

    def fits(self, raster: Raster) -> bool:
        same = ("shape", "pixel_um", "offset_um", "rotation_deg")
        return all(getattr(raster, name) == getattr(self.raster, name) for name in same)

    def begin(self, raster: Raster, level: int, average: int) -> None:
        """Start a scan of the same field, showing this one of its interleaved levels."""
        self.raster, self._level, self._average = raster, level, average
        self.frames = 0

    def draw(self, lines: range, values: Array, clipped: Array) -> None:
        """Take detectors × lines × x, in the order of scanning."""
        raster, step = self.raster, self.step
        line = np.array(lines)
        row = line // raster.interleaved
        shown = (raster.level_of(line) == self._level) & (row % step == 0)
        values, clipped, row = values[:, shown], clipped[:, shown], row[shown] // step
        if raster.two_way:
            back = line[shown] % 2 == 1
            values[:, back], clipped[:, back] = values[:, back, ::-1], clipped[:, back, ::-1]
        values = values[..., ::step]
        if (count := min(self.frames + 1, self._average)) > 1:
            values = values / count + self.values[:, row] * (1 - 1 / count)
        self.values[:, row], self.clipped[:, row] = values, clipped[..., ::step]
        self.frames += lines.stop == raster.lines
