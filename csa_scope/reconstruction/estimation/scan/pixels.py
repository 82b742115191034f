"""Pixels that do not show the sample: blank borders, lost lines, spikes and hot pixels."""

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


def without_borders(measurement: Measurement) -> Measurement:
    """Give no weight to the constant margins that another program's registration left."""
    frames, unusable, widest = measurement.frames, measurement.unusable, 0
    for index in np.ndindex(frames.shape[:-2]):
        frame = frames[index]
        edges = (frame, frame[::-1], frame.T, frame.T[::-1])
        top, bottom, left, right = widths = [_blank_lines(lines) for lines in edges]
        inside = np.s_[top : len(frame) - bottom, left : frame.shape[1] - right]
        if not any(widths) or min(frame[inside].shape) < 8:
            continue
        if not widest:
            frames = frames.copy()
            unusable = np.zeros(frames.shape, bool) if unusable is None else unusable.copy()
        assert unusable is not None
        room, widest = ((top, bottom), (left, right)), max(widest, max(widths) - 1)
        frames[index] = np.pad(frame[inside], room, "symmetric")
        unusable[index] = np.pad(unusable[index][inside], room, constant_values=True)
    if not widest:
        return measurement
    finding = f"Blank borders of up to {widest} px got no weight"
    correction = Correction("border", widest, finding)
    return measurement.corrected(correction, frames=frames, unusable=unusable)


def _blank_lines(lines: Array) -> int:
    """How many of the first lines are blank, and one more, which interpolation may have dimmed."""
    blank, count = lines[0, 0], 0
    while count < len(lines) - 2 and (lines[count] == blank).all():
        count += 1
    # The dark parts of a dim frame are blank too, but they do not end at a straight line.
    lit = np.count_nonzero(lines[count] != blank) if count else 0
    return count + 1 if lit >= max(20, lines.shape[1] // 4) else 0


def without_lost_lines(measurement: Measurement) -> Measurement:
    """Give no weight to a few constant lines between lit ones, as a lost buffer leaves them."""
    frames, lost = measurement.frames, np.zeros(measurement.frames.shape[:-1], bool)
    for index in np.ndindex(frames.shape[:-2]):
        frame = frames[index]
        is_blank = np.ptp(frame, axis=1) == 0
        for (rows,) in ndimage.find_objects(ndimage.label(is_blank)[0]):
            count = rows.stop - rows.start
            if rows.start == 0 or rows.stop == len(frame) or count > _MOST_LOST:
                continue
            blank, around = frame[rows.start, 0], frame[[rows.start - 1, rows.stop]]
            is_lit = np.count_nonzero(around != blank, axis=1).min() >= max(20, frame.shape[1] // 4)
            if is_lit and np.abs(around - blank).mean() > 0.1 * np.abs(frame - blank).mean():
                frames = frames if lost.any() else frames.copy()
                frames[index][rows] = np.linspace(around[0], around[1], count + 2)[1:-1]
                lost[index][rows] = True
    if not (count := int(lost.sum())):
        return measurement
    unusable = np.broadcast_to(lost[..., None], frames.shape)
    unusable = unusable | (measurement.unusable is not None and measurement.unusable)
    finding = f"{count} blank {'lines' if count > 1 else 'line'} got no weight"
    correction = Correction("lost_lines", count, finding)
    return measurement.corrected(correction, frames=frames, unusable=unusable)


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
    finding = f"{count} {what} got no weight, and the neighbours' value instead"
    return measurement.corrected(Correction("spikes", count, finding), frames=frames)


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
