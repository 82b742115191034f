"""Samples back into pixels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from csa_scope.arrays import Array
from csa_scope.scan.motion import Piece
from csa_scope.scan.raster import Raster

HARMONICS = (0, 1, 2, 3)
"""What a modulated scan is demodulated at."""


@dataclass(frozen=True)
class Frame:
    """One image of the field. The arrays are detectors × y × x and read-only."""

    index: int
    values: Array
    """Mean volts, with the detector's own polarity and offset; or photons counted."""
    clipped: Array
    """Pixels in which at least one sample was at the end of the digitiser's range."""


def modulation_phases(samples_per_pixel: int) -> Array:
    """One cycle in each pixel, peaking in its middle.

    A slope of the image across the pixel is then in quadrature, and leaks into no harmonic.
    """
    return 2 * np.pi * (np.arange(samples_per_pixel) + 0.5) / samples_per_pixel - np.pi


class FrameBuilder:
    """Bins a scan's samples into pixels, and collects the lines into frames."""

    def __init__(
        self,
        raster: Raster,
        find_clipped: Sequence[Callable[[Array], Array]],
        counters: Sequence[int] = (),
        demodulate: bool = False,
        watch: Callable[[range, Array, Array], None] | None = None,
    ) -> None:
        """`watch` gets the lines of each piece, with their mean samples and their clipping."""
        self._watch = watch
        self._raster = raster
        self._find_clipped = find_clipped
        self._counters = counters
        count = raster.samples_per_pixel
        self._weights: Array = np.full((count, 1), 1 / count, np.float32)
        if demodulate:
            waves = np.exp(-1j * np.outer(modulation_phases(count), HARMONICS))
            self._weights = (waves / count).astype(np.complex64)
        self._start_frame()

    def _start_frame(self) -> None:
        shape = (len(self._find_clipped), self._raster.lines, self._raster.shape[1])
        self._values = np.empty((*shape, self._weights.shape[1]), self._weights.dtype)
        self._clipped = np.zeros(shape, bool)

    def add(self, piece: Piece, samples: Array) -> list[Frame]:
        """Take in one piece's samples. Returns what they complete: one frame, or several."""
        if piece.frame is None:
            return []
        raster, rows = self._raster, slice(piece.lines.start, piece.lines.stop)
        for channel, find_clipped in enumerate(self._find_clipped):
            imaged = samples[channel].reshape(len(piece.lines), -1)[:, raster.imaged]
            by_pixel = imaged.reshape(len(piece.lines), raster.shape[1], -1)
            self._values[channel, rows] = by_pixel @ self._weights
            if (clipped := find_clipped(by_pixel)).any():
                self._clipped[channel, rows] = clipped.any(axis=-1)
        if self._watch:
            self._watch(piece.lines, self._values[:, rows, :, 0].real, self._clipped[:, rows])
        if piece.lines.stop < raster.lines:
            return []
        values, clipped = self._values, self._clipped
        self._start_frame()
        if np.iscomplexobj(values):
            values = np.array([_in_phase(harmonics) for harmonics in values])
        for channel in self._counters:  # from counts per microsecond
            values[channel] *= raster.dwell_us
            values[channel, ..., 0] = np.rint(values[channel, ..., 0])
        for array in (values, clipped):
            if raster.two_way:
                array[:, 1::2] = array[:, 1::2, ::-1]
        levels = raster.level_of(np.arange(raster.lines))
        images = [
            (values[..., harmonic][:, levels == level], clipped[:, levels == level])
            for level in range(raster.interleaved)
            for harmonic in range(values.shape[-1])
        ]
        for image in images:
            for array in image:
                array.flags.writeable = False
        return [Frame(piece.frame * len(images) + n, *image) for n, image in enumerate(images)]


class FrameMean:
    """Averages the `repeats` of each of `count` frames that are scanned in turn."""

    def __init__(self, count: int, repeats: int) -> None:
        self._count, self._repeats = count, repeats
        self._sums: dict[int, tuple[Array, Array]] = {}

    def add(self, frame: Frame) -> list[Frame]:
        """Take in a frame. Returns its mean if that is complete. A pixel once clipped stays so."""
        repeat, index = divmod(frame.index, self._count)
        values, clipped = frame.values, frame.clipped
        if repeat:
            earlier = self._sums.pop(index)
            values, clipped = earlier[0] + values, earlier[1] | clipped
        if repeat + 1 < self._repeats:
            self._sums[index] = values, clipped
            return []
        return [Frame(index, values / self._repeats, clipped) if repeat else frame]


def _in_phase(harmonics: Array) -> Array:
    """Undo the delay of the AOM and the detector, which the first harmonic's phase shows.

    The detector's polarity is kept, so that delay must be under a quarter of a cycle.
    """
    turn = np.angle(harmonics[..., 1].sum(dtype=complex) ** 2) / 2
    return np.asarray((harmonics * np.exp(-1j * turn * np.array(HARMONICS))).real, np.float32)
