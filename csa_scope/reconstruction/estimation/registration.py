"""Shift, brightness and offset of each frame relative to a reference frame with another PSF."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.reconstruction.blur import squared
from csa_scope.reconstruction.spectrum import Rings, peak_near, windowed_means, windowed_spectra

_MIN_SIGNIFICANCE = 6.0
_TRUSTED_SNR = 1000.0
_CLEANEST_FRAME_SNR = 300.0


@dataclass(frozen=True)
class Alignment:
    """Each frame's shift, brightness and offset against the reference."""

    shifts_px: Array
    gains: Array
    offset: float
    """A level common to all frames that no light explains, in their original units."""
    unclear: tuple[int, ...]
    """Frames that could not be registered."""


def align(
    frames: Array,
    spectra: Array,
    otfs: Array,
    rings: Rings,
    reference: int,
    sums: Array,
    offset_effects: Array | None,
    register: bool,
    steps: Array,
) -> Alignment:
    """Compare each frame with the reference.

    `sums` are the PSFs' sums, or 0 where brightness is not to be matched. `offset_effects` is what
    an offset of 1 would add to each frame, if one is to be looked for.
    """
    count, grid = len(frames), rings.grid
    shifts, unclear = np.zeros((count, len(grid.shape))), []
    means, sums = windowed_means(frames, grid), sums.copy()
    gains = _mean_gains(means, sums, reference, frames[0].size)
    contrasts, errors = np.ones(count), np.full(count, np.inf)
    if count > 1 and (register or offset_effects is not None):
        registration = _Registration(rings, frames[reference], spectra[reference], otfs[reference])
        for index in set(range(count)) - {reference}:
            match = registration.match(
                spectra[index], otfs[index] * np.float32(gains[index]), register
            )
            if match:
                shifts[index], contrasts[index], errors[index], mean = match
                if sums[index] and sums[reference] and mean > 0 and means[reference] > 0:
                    # A wider or shifted PSF brings other parts of the sample into the window.
                    sums[index] = sums[reference] * mean / means[reference] / gains[index]
            elif register:
                unclear.append(index)
    offset = 0.0
    if offset_effects is not None:
        if sums.all():
            expected = gains * contrasts * sums / sums[reference]
            offset = _offset(frames[0].size, means, expected, errors, offset_effects, reference)
        # Light is never negative, so the darkest patch is a bound. Its noise has an RMS of 1/5.
        patches = ndimage.uniform_filter(frames, 5, axes=(-2, -1)).reshape(count, -1)
        darkest = patches.min(axis=1)
        bound = float(((darkest + 0.5) / offset_effects).min())
        offset = min(offset, bound) * (0 < offset < 2 * bound)
        lowest = np.percentile(patches[:, ::3], 2, axis=1)
        if lowest.min() < -0.8 and (sums.all() or count == 1):
            offset = float((lowest / offset_effects).min())
        means -= offset * offset_effects
    gains = _mean_gains(means, sums, reference, frames[0].size)
    return Alignment(shifts * steps, gains, offset, tuple(unclear))


def _mean_gains(means: Array, sums: Array, reference: int, pixels: int) -> Array:
    usable = (sums > 0) & (means > 20 / np.sqrt(pixels))  # not lost in its noise
    if not usable[reference]:
        return np.ones(len(means))
    ratios = np.divide(means, sums, out=np.ones(len(means)), where=usable)
    return np.where(usable, ratios / ratios[reference], 1)


def _offset(
    pixels: int, means: Array, expected: Array, errors: Array, effects: Array, reference: int
) -> float:
    """A frame with a tenth of the reference's contrast must have a tenth of its light, too."""
    surplus, lever = means - expected * means[reference], effects - expected * effects[reference]
    # An error of 3 % in each contrast allows for PSFs whose faint skirts are not quite right.
    variance = (errors**2 + 0.03**2) * (expected * means[reference]) ** 2 + 4 / pixels
    information = float((lever**2 / variance).sum())
    if not information > 0:
        return 0.0
    offset = float((lever * surplus / variance).sum()) / information
    if abs(offset) < max(
        4 / np.sqrt(information), 0.01 * abs(means[reference]) / effects[reference]
    ):
        return 0.0
    return offset


def _noise_floor(spectrum: Array) -> float:
    """In a very clean frame, what leaks from the edges outweighs the noise, and mimics a shift."""
    return max(1.0, float(squared(spectrum[None]).mean()) / _CLEANEST_FRAME_SNR)


class _Registration:
    """Maximum-likelihood cross-correlation, for frames whose noise has variance 1.

    Each frame is compared with the reference as it would look through that frame's own PSF, so a
    wider or off-centre PSF biases nothing. Each frequency counts by its signal-to-noise ratio.
    """

    def __init__(self, rings: Rings, frame: Array, spectrum: Array, otf: Array) -> None:
        self._grid = grid = rings.grid
        transfer, floor = squared(otf[None]), _noise_floor(spectrum)
        signal = rings.excess(rings.mean(squared(spectrum[None])), floor)
        prior = rings.spread(signal / np.maximum(rings.mean(transfer), 1e-20))
        # Far above the noise, errors of the model and of the edges take over.
        noise = floor + prior * (1e-4 * transfer.max())
        known = prior * transfer / (noise + prior * transfer)
        known[(grid.radius == 0) & (transfer > 0.01 * transfer.max())] = 1
        self._doubt = prior * (1 - known + 1 / _TRUSTED_SNR)
        self._object = grid.transform(grid.extend(frame)) * otf.conj()
        self._object *= known / np.maximum(transfer, 1e-20)
        self._certain = (known > 0.99) & (grid.radius > 3 / min(grid.frame[-2:]))

    def match(
        self, spectrum: Array, otf: Array, move: bool
    ) -> tuple[Array, float, float, float] | None:
        """A frame's shift, its contrast over the expected, that one's error, and its due mean."""
        grid = self._grid
        weight = 1 / (_noise_floor(spectrum) + self._doubt * squared(otf[None]))
        shift, predicted = np.zeros(len(grid.shape)), self._object * otf
        for attempt in range(4):
            image = grid.crop(grid.invert(grid.shifted(predicted, shift) if attempt else predicted))
            expected = windowed_spectra(image, grid)
            weighted = weight * expected
            cross = spectrum * weighted.conj()
            start = np.zeros(shift.size) if attempt else self._peak(cross, weighted)
            if start is None:
                return None
            both = cross * (1 + np.float32(grid.frequencies[-1] > 0))  # with the mirror images
            step = peak_near(start, np.ones(shift.size), both, grid.frequencies, np.real) * move
            shift += step
            if np.abs(step).max() < 0.15:  # the window holds a larger step back by a few percent
                break
        if (np.abs(shift) > np.array(grid.frame) / 3).any():
            return None
        information = float(np.vdot(expected[self._certain], weighted[self._certain]).real)
        mean = float(windowed_means(image, grid))
        if not information > 0:
            return shift, 1.0, np.inf, mean
        contrast = float(grid.shifted(cross, -step)[self._certain].real.sum()) / information
        return shift, contrast, 1.5 / np.sqrt(information), mean

    def _peak(self, cross: Array, expected: Array) -> Array | None:
        correlation = self._grid.invert(cross)
        by_chance = np.sqrt(2) * np.linalg.norm(expected) / correlation.size
        if not correlation.max() > _MIN_SIGNIFICANCE * by_chance:
            return None
        shape = np.array(self._grid.shape)
        peak = np.array(np.unravel_index(correlation.argmax(), correlation.shape))
        return np.asarray((peak + shape // 2) % shape - shape // 2)
