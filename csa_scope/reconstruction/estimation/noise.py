"""Noise, estimated from the frames themselves."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from csa_scope.arrays import Array

_PATCH, _CLASSES, _MOST_PATCHES = 4, 12, 60_000


@dataclass(frozen=True)
class Noise:
    """The Poisson–Gaussian noise model: variance = gain·(value − offset) + read_noise².

    All are in the units of the reference frame.
    """

    gain: float
    offset: float
    read_noise: float


def roughness(frame: Array, clipped: Array | None) -> tuple[Array, Array | None]:
    """Second differences along y and x, and which of them touch no clipped pixel.

    Optics pass next to nothing at the highest frequencies, so they are almost pure noise, six
    times as large as the frame's.
    """
    rough = np.diff(np.diff(frame, 2, axis=-2), 2, axis=-1)
    if clipped is None or not clipped.any():
        return rough, None
    usable = ~ndimage.maximum_filter(clipped, 3, axes=(-2, -1))[..., 1:-1, 1:-1]
    return rough, usable if usable.any() else None


def noise_level(frame: Array, clipped: Array | None = None, is_coarse: bool = False) -> float:
    """Root-mean-square noise."""
    rough, usable = roughness(frame, clipped)
    values = rough.ravel() if usable is None else rough[usable]
    variance = float(values @ values) / values.size / 36
    if is_coarse and (flat := _flat_variances(frame, clipped)):
        variance = min(variance, sum(flat))
    return float(np.sqrt(variance))


def _flat_variances(frame: Array, clipped: Array | None) -> tuple[float, float] | None:
    """Bound the mean shot and read variance of a coarse frame by its flattest patches.

    Its second differences hold the sample too. Patches are chosen by their coarse detail, and
    their fine detail gives the noise: Ponomarenko's method, after Colom and Buades, Image
    Processing On Line 3, 173 (2013). Structure only adds to that, so of several classes of
    brightness, the one with the least variance for its light gives the gain.
    """
    every = 1 + int(np.sqrt(frame.size / _MOST_PATCHES))

    def patches(values: Array) -> Array:
        windows = sliding_window_view(values, (_PATCH, _PATCH), (-2, -1))
        return np.asarray(windows[..., ::every, ::every, :, :].reshape(-1, _PATCH, _PATCH))

    found = patches(frame)[~patches(clipped).any(axis=(1, 2)) if clipped is not None else ...]
    if len(found) < 100 * _CLASSES:
        return None
    power = fft.dctn(found, axes=(1, 2), norm="ortho") ** 2
    order = np.add.outer(*[np.arange(_PATCH)] * 2)
    coarse, fine = (power[:, at].mean(axis=1) for at in ((order > 0) & (order < 4), order >= 4))
    light, classes = found.mean(axis=(1, 2)), []
    for members in np.array_split(light.argsort(), _CLASSES):
        flat = members[coarse[members] <= np.quantile(coarse[members], 0.2)]
        classes.append((light[flat].mean(), fine[flat].mean()))
    (dark, *lights), (floor, *variances) = np.transpose(classes)
    above, chance = np.array(lights) - dark, 1 + 2 * np.sqrt(10 * _CLASSES / len(found))
    far = above > 0.01 * (light.mean() - dark)
    slopes = (chance * np.array(variances) - floor / chance)[far] / above[far]
    gain = max(float(slopes.min()), 0) if slopes.size else 0.0
    variance = float(floor + gain * max(light.mean() - dark, 0))
    shot = min(gain * max(float(light.mean()), 0), variance)
    return shot, variance - shot


def noise_levels(frames: Array) -> Array:
    """Estimate each frame's RMS noise. It is never zero, and is shaped to divide the stack by."""
    levels = np.maximum([noise_level(frame) for frame in frames], 1e-6 * np.abs(frames).max())
    return np.asarray(levels, np.float32)[:, None, None]


def shot_share(frame: Array, clipped: Array | None = None, is_coarse: bool = False) -> float:
    """The share of the frame's mean variance that is shot noise, and so follows the signal."""
    if is_coarse and (flat := _flat_variances(frame, clipped)) and sum(flat):
        return flat[0] / sum(flat)
    rough, usable = roughness(frame, clipped)
    level = np.maximum(ndimage.uniform_filter(frame, 5, axes=(-2, -1))[..., 1:-1, 1:-1], 0)
    variance, level = (a.ravel() if usable is None else a[usable] for a in (rough**2, level))
    if not level.any() or not variance.any():
        return 0.0
    variance, level = variance / variance.mean() - 1, level / level.mean() - 1
    share = 0.5
    for _ in range(3):  # a variance is known the less well the larger it is
        trust = level / (share * level + 1.1) ** 2
        share = float(np.clip(trust @ variance / max(trust @ level, 1e-9), 0, 1))
    return share
