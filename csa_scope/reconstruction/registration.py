"""Shift and brightness of each frame relative to a reference frame with another PSF."""

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.operator import Grid
from csa_scope.reconstruction.spectrum import Rings, window, windowed_spectra

_MIN_SIGNIFICANCE = 6.0
_TRUSTED_SNR = 1000.0


class Registration:
    """Maximum-likelihood cross-correlation, for frames whose noise has variance 1.

    Each frame is compared with the reference as it would look through that frame's own PSF, so a
    wider or off-centre PSF biases nothing. Each frequency counts by its signal-to-noise ratio.
    """

    def __init__(self, rings: Rings, frame: Array, spectrum: Array, otf: Array) -> None:
        self._grid = grid = rings.grid
        transfer = np.abs(otf) ** 2
        signal = rings.excess(rings.mean(np.abs(spectrum) ** 2), 1.0)
        prior = rings.spread(signal / np.maximum(rings.mean(transfer), 1e-30))
        # What stays unknown of the object. Far above the noise, errors of the model take over.
        self._doubt = prior / (1 + prior * transfer) + prior / _TRUSTED_SNR
        whole = grid.transform(grid.extend(frame))
        self._object = whole * otf.conj() * prior / (1 + prior * transfer)

    def shift_px(self, spectrum: Array, otf: Array) -> Array | None:
        """How far a frame's content lies from the reference's, or None if that is unclear."""
        grid = self._grid
        weight = 1 / (1 + self._doubt * np.abs(otf) ** 2)
        shift = np.zeros(len(grid.shape))
        for attempt in range(4):
            image = grid.crop(grid.invert(grid.shifted(self._object * otf, shift)))
            expected = weight * windowed_spectra(image, grid)
            cross = spectrum * expected.conj()
            start = np.zeros(shift.size) if attempt else self._peak(cross, expected)
            if start is None:
                return None
            step = self._refine(cross, start)
            shift += step
            if np.abs(step).max() < 0.3:  # the window holds a larger step back by a few percent
                break
        return shift if (np.abs(shift) <= np.array(grid.frame) / 3).all() else None

    def _peak(self, cross: Array, expected: Array) -> Array | None:
        correlation = self._grid.invert(cross)
        by_chance = np.sqrt(2) * np.linalg.norm(expected) / correlation.size
        if not correlation.max() > _MIN_SIGNIFICANCE * by_chance:
            return None
        shape = np.array(self._grid.shape)
        peak = np.array(np.unravel_index(correlation.argmax(), correlation.shape))
        return np.asarray((peak + shape // 2) % shape - shape // 2)

    def _refine(self, cross: Array, start: Array) -> Array:
        """Newton's method on the correlation, evaluated between pixels as a Fourier sum."""
        omegas = [2 * np.pi * f for f in self._grid.frequencies]
        cross[..., 0] /= 2  # every other column also stands for its mirror image
        unit = np.eye(len(start), dtype=int)
        shift = start.astype(float)
        for _ in range(4):
            moments = cross
            for omega, d in zip(omegas, shift, strict=True):
                basis = np.exp(1j * omega * d)[:, None] * (1j * omega[:, None]) ** np.arange(3)
                moments = np.tensordot(moments, basis.astype(cross.dtype), (0, 0))
            gradient = np.array([moments[tuple(e)].real for e in unit])
            curvature = -np.array([[moments[tuple(e + f)].real for e in unit] for f in unit])
            step = np.linalg.lstsq(curvature, gradient, rcond=1e-4)[0]
            shift += np.clip(step, -0.7, 0.7)
            if np.abs(step).max() < 0.05:
                break
        return shift


def brightness(frames: Array, grid: Grid, shifts_px: Array) -> Array:
    """Mean of each frame over one and the same soft-edged piece of the sample."""
    means = []
    for frame, shift in zip(frames, shifts_px, strict=True):
        for taper in window(grid.frame, shift):
            frame = np.tensordot(taper / taper.sum(), frame, 1)
        means.append(float(frame))
    return np.array(means)
