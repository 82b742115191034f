"""The peer that the benchmarks compare with: joint Richardson–Lucy with momentum.

It shares no code with csa-scope. Frames are levels × y × x or levels × z × y × x, in photons.
The PSFs have the same axes, odd sides and one common scale.
"""

from collections.abc import Iterator
from itertools import count, islice

import numpy as np
from scipy import fft

BORDER = (3, 8, 8)
"""Planes, rows and columns at each edge that are not scored."""


def iterates(frames: np.ndarray, psfs: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the object within the frames after each iteration, without end.

    Each multiplies c by Σ Aᵀ(y / Ac) / Σ Aᵀ1, at a point k/(k + 3) of the last step ahead.
    The grid reaches past the frames as far as a PSF exceeds 1 % of its peak.
    """
    y, shape = frames.astype(np.float32).clip(0), frames.shape[1:]
    reach = np.ptp(np.argwhere(psfs.max(axis=0) > 0.01 * psfs.max()), axis=0)
    grid = [fft.next_fast_len(int(n), real=True) for n in shape + reach]
    seen = tuple(slice(n) for n in shape)
    wrapped = np.zeros((len(psfs), *grid), np.float32)
    offsets = [(np.arange(n) - n // 2) % side for n, side in zip(psfs.shape[1:], grid, strict=True)]
    np.add.at(wrapped, np.ix_(range(len(psfs)), *offsets), np.float32(psfs / psfs.sum()))
    otfs = [fft.rfftn(psf) for psf in wrapped]
    adjoints = [otf.conj() for otf in otfs]

    def back(images: Iterator[np.ndarray]) -> np.ndarray:
        spectra = (a * fft.rfftn(image, grid) for a, image in zip(adjoints, images, strict=True))
        return fft.irfftn(sum(spectra), grid)

    # Light that is added to both sides of the ratio holds still the pixels that no frame sees.
    faint, dark = 1e-5, np.float32(1e-6 * y.mean())
    sensitivity = back(np.ones_like(frame) for frame in y) + faint
    c = ahead = np.full(grid, y.sum(axis=0).mean(), np.float32)
    for k in count():
        spectrum = fft.rfftn(ahead)
        models = (np.maximum(fft.irfftn(otf * spectrum, grid)[seen], dark) for otf in otfs)
        gain = back(frame / model for frame, model in zip(y, models, strict=True))
        previous, c = c, ahead * (np.maximum(gain, 0) + faint) / sensitivity
        # The last floor keeps empty regions from denormal numbers, which are slow.
        ahead = np.maximum(c + k / (k + 3) * (c - previous), np.maximum(c / 10, 1e-6 * dark))
        yield c[seen]


def section(frames: np.ndarray, layers: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the first layer after each iteration. `layers` are PSFs, layers × levels × y × x."""
    y, shape = frames.astype(np.float32).clip(0), frames.shape[1:]
    grid = [fft.next_fast_len(int(n), real=True) for n in np.add(shape, layers.shape[2:])]
    seen = (..., *(slice(n) for n in shape))
    room = [
        (0, 0),
        (0, 0),
        *((0, side - n) for side, n in zip(grid, layers.shape[2:], strict=True)),
    ]
    centred = np.roll(np.pad(layers, room), [-(n // 2) for n in layers.shape[2:]], (2, 3))
    otfs = fft.rfft2(np.float32(centred / layers[0].sum()))

    def back(images: np.ndarray) -> np.ndarray:
        return fft.irfft2((otfs.conj() * fft.rfft2(images, grid)).sum(axis=1), grid)

    faint, dark = 1e-5, np.float32(1e-6 * y.mean())
    sensitivity = back(np.ones_like(y)) + faint
    c = ahead = np.full((len(layers), *grid), y.sum(axis=0).mean() / len(layers), np.float32)
    for k in count():
        model = fft.irfft2((otfs * fft.rfft2(ahead)[:, None]).sum(axis=0), grid)[seen]
        gain = back(y / np.maximum(model, dark))
        previous, c = c, ahead * (np.maximum(gain, 0) + faint) / sensitivity
        ahead = np.maximum(c + k / (k + 3) * (c - previous), np.maximum(c / 10, 1e-6 * dark))
        yield c[0][seen]


def error(image: np.ndarray, truth: np.ndarray) -> float:
    """Relative L2 error after the best scale factor, without the border."""
    inner = tuple(slice(n, -n) for n in BORDER[-truth.ndim :])
    x, t = (values[inner].astype(float).ravel() for values in (image, truth))
    return float(np.linalg.norm(x * (x @ t) / (x @ x) - t) / np.linalg.norm(t))


def at_its_best(
    frames: np.ndarray, psfs: np.ndarray, truth: np.ndarray, limit: int = 1000
) -> tuple[np.ndarray, float, int]:
    """The iterate nearest to the truth, its error, and the number of iterations that it took."""
    best, solver = (frames[-1], np.inf, 0), section if psfs.ndim > frames.ndim else iterates
    for k, image in enumerate(islice(solver(frames, psfs), limit), 1):
        if (distance := error(image, truth)) < best[1]:
            best = image, distance, k
        elif k > 1.3 * best[2] + 10:
            break
    return best
