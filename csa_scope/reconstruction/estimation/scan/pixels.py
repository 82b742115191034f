"""Pixels that do not show the sample: blank borders, lost lines, spikes and hot pixels."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array, block_means
from csa_scope.optics.psf import width_px
from csa_scope.reconstruction.estimation.corrections import Correction
from csa_scope.reconstruction.estimation.measurement import Measurement
from csa_scope.reconstruction.estimation.noise import roughness

_BLOCK = 8
_MOST_LOST = 4
"""Lines in a row. The other frames cannot stand in for a wider gap."""
_MOST_SPIKES = 0.02
"""Of a frame's pixels. More than that are its noise."""
_PAIRS = np.array([(y, x) for y in (1, 2) for x in range(-2, 3)] + [(0, 2)])
"""With their opposites, the neighbours that predict a pixel. A spike may spread along its line."""


def without_blank_lines(measurement: Measurement) -> Measurement:
    """Give no weight to constant margins, as registration leaves them, or to lost lines."""
    frames, blank, widest, lost = measurement.frames, None, 0, 0
    for index in np.ndindex(frames.shape[:-2]):
        for axis in (0, 1):
            for gap in _gaps(frames[index].swapaxes(0, axis), is_inner=not axis):
                if blank is None:
                    frames, blank = frames.copy(), np.zeros(frames.shape, bool)
                lines, count = frames[index].swapaxes(0, axis), gap.stop - gap.start
                if gap.start and gap.stop < len(lines):
                    lost += count
                else:  # interpolation may have dimmed one more
                    widest, gap = max(widest, count), slice(max(gap.start - 1, 0), gap.stop + 1)
                blank[index].swapaxes(0, axis)[gap] = True
                ends = [n for n in (gap.start - 1, gap.stop) if 0 <= n < len(lines)]
                lines[gap] = lines[ends].mean(axis=0)
    if blank is None:
        return measurement
    border = f"Blank borders of up to {widest} px got no weight"
    gaps = f"{lost} blank {'lines' if lost > 1 else 'line'} got no weight"
    found = (
        Correction("border", widest, "px", border, "give the frames before any registration"),
        Correction("lost_lines", lost, "count", gaps, "the digitiser lost data, so scan slower"),
    )
    blank |= measurement.unusable is not None and measurement.unusable
    return measurement.corrected(*(c for c in found if c.size), frames=frames, unusable=blank)


def _gaps(lines: Array, is_inner: bool) -> Iterator[slice]:
    """Runs of constant lines. The dark parts of a dim frame are blank too, but end in no edge."""
    for (gap,) in ndimage.find_objects(ndimage.label(np.ptp(lines, axis=1) == 0)[0]):
        around = lines[[n for n in (gap.start - 1, gap.stop) if 0 <= n < len(lines)]]
        around, count = np.abs(around - lines[gap.start, 0]), gap.stop - gap.start
        if len(around) == 2:
            is_plain = around.mean() > 0.1 * np.abs(lines - lines[gap.start, 0]).mean()
            if not (is_inner and count <= _MOST_LOST and is_plain):
                continue
        least = max(20, lines.shape[1] / 4)
        if count < len(lines) - _BLOCK and (around > 0).sum(axis=1).min() >= least:
            yield gap


def without_spikes(measurement: Measurement) -> Measurement:
    """Replace pixels that the optics could not have made so unlike their neighbours."""
    frames, count = measurement.frames, 0
    if min(frames.shape[-2:]) < 4 * _BLOCK or width_px(measurement.psfs[0]) < 2.5:
        return measurement
    for index in np.ndindex(frames.shape[:-2]):
        for _ in range(3):  # a large spike hides the small ones beside it
            y, x, values, spikes = _spikes(frames[index])
            if not spikes:
                break
            frames = frames if count else frames.copy()
            frames[index][y, x] = values
            count += spikes
    if not count:
        return measurement
    what = "spikes or hot pixels" if count > 1 else "spike or hot pixel"
    finding = f"{count} {what} got the neighbours' value"
    remedy = "check the detector's cable, its shielding and its high voltage"
    found = Correction("spikes", count, "count", finding, remedy)
    return measurement.corrected(found, frames=frames)


def _spikes(frame: Array) -> tuple[Array, Array, Array, int]:
    """The y, x and right value of each spoilt pixel, and the number of spikes."""
    none = np.zeros(0, int), np.zeros(0, int), np.zeros(0), 0
    padded = np.pad(frame, 2, "reflect")
    rough = np.abs(roughness(padded[1:-1, 1:-1], None)[0])
    typical = block_means(rough, _BLOCK)
    rows, columns = (np.minimum(np.arange(n) // _BLOCK, n // _BLOCK - 1) for n in frame.shape)
    suspects = rough > (7 * typical).take(columns, axis=1)[rows]
    if not 0 < np.count_nonzero(suspects) < _MOST_SPIKES * frame.size:
        return none
    near = ndimage.maximum_filter(suspects, (3, 15))
    y, x = np.nonzero(near)
    one, other = (padded[y + 2 + s * _PAIRS[:, :1], x + 2 + s * _PAIRS[:, 1:]] for s in (1, -1))
    pairs, seen = (one + other) / 2, frame[y, x]
    middle = np.median(pairs, axis=0)

    # One photon in the dark is no spike. Its size is the noise's variance over the light.
    light, variance = block_means(frame, _BLOCK), block_means(rough**2, _BLOCK) / 36
    dark = min(light.min(), 0.9 * light.min())
    lit = (light > dark) & (variance > 0)
    photon = float(np.median(variance[lit] / (light[lit] - dark))) if lit.any() else 0.0
    photon = max(photon, float(not (seen % 1).any()))  # nor is one grey level
    noise = ndimage.median_filter(typical, 3, mode="nearest") / 4.8
    noise = np.maximum(noise, max(np.median(noise) / 2, 1e-4 * np.ptp(light), 1e-30))
    scatter = 1.5 * np.median(np.abs(pairs - middle), axis=0)
    shot = np.sqrt(photon * np.maximum(middle - dark, 0))
    excess = np.abs(seen - middle) - 4 * photon
    excess /= np.max([noise[rows[y], columns[x]], scatter, shot], axis=0)
    # A spike is a step from one pixel to the next. The top of a sharp peak only looks as high.
    sure = (excess > 7) & (rough[y, x] > 1.8 * np.abs(seen - middle))
    if excess[sure].max(initial=0) < 11:  # chance gives the odd lower one
        return none
    near[y, x] = excess > 1
    runs = ndimage.label(near, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])[0][y, x]
    spoilt, place = np.isin(runs, runs[sure]), y * frame.shape[1] + x
    # From the lines above and below, and from how this line differs from them on either side.
    values, sound = np.median(pairs[1:4], axis=0), excess <= 1
    if sound.any():
        values += np.interp(place, place[sound], (seen - values)[sound])
    return y[spoilt], x[spoilt], values[spoilt], np.unique(runs[sure]).size
