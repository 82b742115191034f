"""The offset between the two directions of a bidirectional scan, and how lines are moved."""

import math
from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from csa_scope.arrays import Array
from csa_scope.reconstruction.estimation.corrections import Correction
from csa_scope.reconstruction.estimation.measurement import Measurement
from csa_scope.reconstruction.estimation.scan.pixels import without_spikes
from csa_scope.reconstruction.spectrum import tukey

_GROUPS, _STEPS = 8, 64
_LEAST_OFFSET_PX = 0.25


def without_offset_or_spikes(measurement: Measurement) -> Measurement:
    """Bring the two directions of a bidirectional scan together, and replace the spikes.

    An offset hides spikes, and a shift by part of a pixel would spread them along the line. So
    they are looked for again once the lines have moved by whole pixels.
    """
    cleaned = without_spikes(measurement)
    if not (found := _line_shifts(cleaned)):
        return cleaned
    offset, shifts = found
    if (whole := shifts.round()).any():
        cleaned = without_spikes(replace(measurement, frames=moved(measurement.frames, whole)))
    # The outermost columns were seen in one direction only.
    shape, unusable = cleaned.frames.shape, measurement.unusable
    x = np.arange(shape[-1])
    is_outer = (x < 0.6 * shifts.max()) | (x[::-1] < -0.6 * shifts.min())
    if unusable is not None and unusable.any():
        unusable = ndimage.maximum_filter1d(unusable, 2 * math.ceil(np.abs(shifts).max()) + 1)
    if offset > 1:
        unusable = np.broadcast_to(is_outer, shape) | (unusable is not None and unusable)
    finding = f"Alternate lines were {offset:.1f} px apart"
    return cleaned.corrected(
        Correction("bidirectional", offset, "px", finding, "calibrate the phase"),
        frames=moved(cleaned.frames, shifts - whole),
        unusable=unusable,
    )


def _line_shifts(measurement: Measurement) -> tuple[float, Array] | None:
    """The offset in pixels, if there is one, and the shift of each line that removes it.

    A wrong galvo lag moves both directions away from the truth, so in a scan of our own they meet
    half-way. Otherwise the first line's direction stays where it is, as other programs have it.
    """
    frames = measurement.frames
    if min(frames.shape[-2:]) < 4 * _GROUPS:
        return None
    clearest = frames[measurement.clearest]
    offset, is_sure = _offset_px(_cross_spectra(clearest), frames.shape[-1])
    if not is_sure or abs(offset) < _LEAST_OFFSET_PX:
        return None
    rows = (-1.0) ** np.arange(frames.shape[-2]) + np.zeros(clearest.shape[:-1])
    closer = moved(clearest[None], -offset / 2 * rows[None])[0]
    offset += _offset_px(_cross_spectra(closer), frames.shape[-1])[0]
    shifts = np.empty(frames.shape[:-1])
    for level, frame in enumerate(frames):  # interleaved levels may begin in either direction
        sine = np.sin(2 * np.pi * fft.rfftfreq(frames.shape[-1]) * offset)
        shifts[level] = -offset * rows * np.copysign(0.5, (_cross_spectra(frame).imag @ sine).sum())
    return abs(offset), shifts + (0 if measurement.order else offset / 2)


def lags_both_ways(frame: Array, pole: float) -> bool:
    """Whether a one-pole filter ran along alternate lines in opposite directions."""
    cross, agreements = _cross_spectra(frame), []
    phase = 2 * np.angle(1 - pole * np.exp(-2j * np.pi * fft.rfftfreq(frame.shape[-1])))
    for sign in (0, 1, -1):
        scores = _correlations(cross * np.exp(1j * sign * phase), frame.shape[-1], 8)
        agreements.append(scores[:, scores.sum(axis=0).argmax()])
    gains = max(agreements[1:], key=np.sum) - agreements[0]
    return bool(gains.mean() > 0.7 * gains.std())


def _cross_spectra(frame: Array) -> Array:
    """Along x, of the odd lines with the even ones on both sides, in several groups of lines."""
    lines = np.gradient(frame, axis=-1)  # the window would hold coarse structure in place
    lines *= tukey(frame.shape[-1], 0.25)
    spectra = fft.rfft(lines / (np.abs(lines).max() or 1))
    even = spectra[..., :-2:2, :] + spectra[..., 2::2, :]
    cross = (spectra[..., 1:-1:2, :] * even.conj()).reshape(-1, spectra.shape[-1])
    groups = np.array([part.sum(axis=0) for part in np.array_split(cross, _GROUPS)])
    groups /= np.maximum(np.abs(groups).sum(axis=1, keepdims=True), 1e-30)
    # Each frequency counts by how well the lines agree there.
    total, sizes = np.abs(cross.sum(axis=0)), np.abs(cross)
    coherence = total / np.maximum(sizes.sum(axis=0), 1e-30)
    # Lines without detail along them agree only by chance, which makes this ratio about 1.
    sure = np.maximum(total**2 / np.maximum((sizes**2).sum(axis=0), 1e-30) - 4, 0)
    return np.asarray(groups * coherence**2 * sure / (sure + 4) * (sure.mean() > 0.15))


def _correlations(cross: Array, side: int, reach: int) -> Array:
    """Groups × offsets from −`reach` to `reach`, in `_STEPS` to a pixel."""
    steps = np.arange(-reach * _STEPS, reach * _STEPS + 1)
    return np.asarray(fft.irfft(cross.conj(), side * _STEPS)[:, steps])


def _offset_px(cross: Array, side: int) -> tuple[float, bool]:
    """Where the correlation peaks, and whether the groups of lines agree on that."""
    scores = _correlations(cross, side, reach := min(side // 4, 32))
    peak = int(scores.sum(axis=0).argmax())
    own = scores[:, max(peak - 2 * _STEPS, 0) : peak + 2 * _STEPS].argmax(axis=1)
    offset, error = peak / _STEPS - reach, own.std(ddof=1) / _STEPS / math.sqrt(_GROUPS)
    # Beyond a pixel or so, a chance peak also has a small error, but is no higher than that at 0.
    gains = scores[:, peak] - scores[:, reach * _STEPS]
    return offset, bool(abs(offset) > 7 * error and gains.mean() > gains.std())


def moved(frames: Array, shifts: Array) -> Array:
    """Each line moved along x by a Fourier shift, which leaves its noise as it was."""
    room, side = math.ceil(np.abs(shifts).max()) + 2, frames.shape[-1]
    half = fft.next_fast_len(side + 2 * room, real=True)
    omega = (2 * np.pi * fft.rfftfreq(2 * half)).astype(np.float32)
    moved = np.empty_like(frames)
    for index in np.ndindex(frames.shape[:-2]):
        for top in range(0, frames.shape[-2], 256):
            rows = (*index, slice(top, top + 256))
            lines = np.pad(frames[rows], ((0, 0), (room, half - side - room)), "edge")
            phase = np.outer(shifts[rows].astype(np.float32), omega)
            spectra = fft.rfft(np.hstack([lines, lines[:, ::-1]]))
            spectra *= np.cos(phase) - 1j * np.sin(phase)
            moved[rows] = fft.irfft(spectra)[:, room : room + side]
        _fill_ends(moved[index], shifts[index], room)
        _fill_ends(moved[index][:, ::-1], -shifts[index], room)
    return moved


def _fill_ends(frame: Array, shifts: Array, room: int) -> None:
    """Where a line moved off the left edge, take its pixels from the nearest lines that did not."""
    rows = np.arange(len(frame))
    for x in range(min(room, frame.shape[1])):
        if 0 < np.count_nonzero(known := shifts < x + 0.3) < len(frame):
            frame[~known, x] = np.interp(rows[~known], rows[known], frame[known, x])
