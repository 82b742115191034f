"""Fluorescence from a specimen under a moving, saturating, bleaching focus."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import fft, interpolate, ndimage

from csa_scope.arrays import Array
from csa_simulators.focus import FocalSpot

_TILE = 1024
_PARKED_SAMPLES = 32
_RATE_BINS = 96
_NODES = 8
_UNNOTICED_LOSS = 1e-3


class Specimen:
    """A repeating fluorophore map. Bleaching is kept per place, in tiles made as light reaches.

    `checkpoint` is called between the slow steps of a calculation, and may raise to abandon it.
    """

    def __init__(
        self,
        density: Array,
        spot: FocalSpot,
        bleaching_per_s: float,
        checkpoint: Callable[[], None],
    ) -> None:
        self._checkpoint = checkpoint
        self.density = density.astype(np.float32)
        self._spot = spot
        self._bleaching_per_s = bleaching_per_s
        self.frailty: Array | None = None
        """A smooth factor on the bleaching rate, on the grid of `density`."""
        self.haze_hz: Array | None = None
        """Out-of-focus light at α = 1, on that grid. It neither saturates nor bleaches."""
        self._survival: dict[tuple[int, int], Array] = {}
        self._faint: tuple[Array, Array] | None = None
        self._glanced: tuple[Array, dict[float, Array]] = spot.rate, {}

    def scale_to(self, photons_hz: float, alpha: float, percentile: float) -> None:
        """Set the brightness of that percentile of the image at that saturation."""
        self.scale_by(photons_hz / np.percentile(self.image(alpha)[::3, ::3], percentile))

    def scale_by(self, factor: float) -> None:
        self.density *= np.float32(factor)

    def image(self, alpha: float) -> Array:
        """One period of the unbleached specimen, in photons per second."""
        return self._periodic_image(self._spot.detected(alpha))

    def density_at(self, yx_um: Array) -> Array:
        """The fluorophore map before any bleaching."""
        index = yx_um / self._spot.grid_um
        return np.asarray(ndimage.map_coordinates(self.density, index, order=1, mode="grid-wrap"))

    def expose(self, yx_um: Array, alpha: Array, faint: Array, dt_s: float, hurry: bool) -> Array:
        """Detected photons per second at each sample. Bleaches the specimen as it goes.

        `faint` marks the samples with nothing but the AOM's leakage. With `hurry`, a pass too
        light or too coarse to bleach noticeably does not bleach at all, which is far quicker.
        Nor does leakage on a parked spot.
        """
        self._checkpoint()
        index = yx_um / self._spot.grid_um
        photons_hz = np.zeros(alpha.size)
        remaining = alpha > 0
        for run in _parked_runs(index, remaining & ~(faint & hurry)):
            photons_hz[run] = self._parked(index[:, run.start], alpha[run], dt_s)
            remaining[run] = False
        if (glimmer := remaining & faint).any():
            photons_hz[glimmer] = self._leakage(index[:, glimmer], alpha[glimmer])
        moving = np.flatnonzero(remaining & ~faint)
        if moving.size and hurry and self._is_glance(index[:, moving], alpha[moving], dt_s):
            photons_hz[moving] = self._glance(index[:, moving], alpha[moving])
        elif moving.size:
            tiles = (index[:, moving] - index[:, moving].min(axis=1, keepdims=True)) // _TILE
            keys = tiles[0] * 1e6 + tiles[1]
            for key in np.unique(keys):
                group = moving[keys == key]
                photons_hz[group] = self._moving(index[:, group], alpha[group], dt_s)
        if self.haze_hz is not None:
            photons_hz += alpha * _nearest(self.haze_hz, index)
        return np.maximum(photons_hz, 0)

    def _periodic_image(self, kernel: Array) -> Array:
        wrapped = np.zeros_like(self.density)
        offsets = np.arange(-self._spot.radius, self._spot.radius + 1)
        np.add.at(wrapped, np.ix_(*(offsets % side for side in wrapped.shape)), kernel)
        spectrum = self._forward(self.density) * self._forward(wrapped).conj()
        return self._back(spectrum, wrapped.shape)

    def _forward(self, image: Array) -> Array:
        self._checkpoint()
        return np.asarray(fft.rfft2(image))

    def _back(self, spectrum: Array, shape: tuple[int, ...]) -> Array:
        self._checkpoint()
        return np.asarray(fft.irfft2(spectrum, shape))

    def _leakage(self, index: Array, alpha: Array) -> Array:
        """Too weak to saturate or, while moving, to bleach: one linear image serves."""
        rate = self._spot.rate
        if self._faint is None or self._faint[0] is not rate:
            self._faint = rate, self._periodic_image(rate * self._spot.passed)
        return np.asarray(self._spot.excited(alpha) * _nearest(self._faint[1], index))

    def _is_glance(self, index: Array, alpha: Array, dt_s: float) -> bool:
        if np.unique(alpha).size > _NODES:
            return False
        # A band of lines at any angle: its sides follow from the spread of its points.
        sides = np.sqrt(12 * np.abs(np.linalg.eigvalsh(np.cov(index, bias=True))))
        excited = self._spot.excited(float(alpha.max()) * self._spot.rate)
        visits = alpha.size / np.maximum(sides, 1).prod()
        return bool(excited.sum() * visits * dt_s * self._bleaching_per_s < _UNNOTICED_LOSS)

    def _glance(self, index: Array, alpha: Array) -> Array:
        """From whole images at a ladder of saturations, dimmed by the bleaching at each point."""
        if self._glanced[0] is not self._spot.rate or len(self._glanced[1]) > _NODES:
            self._glanced = self._spot.rate, {}
        images = self._glanced[1]
        rungs = 1.1 ** np.rint(np.log(np.maximum(alpha, 1e-3)) / np.log(1.1))
        photons_hz = np.empty(alpha.size)
        for rung in np.unique(rungs).tolist():
            if rung not in images:
                images[rung] = self._periodic_image(self._spot.detected(rung))
            at = rungs == rung
            seen = ndimage.map_coordinates(images[rung], index[:, at], order=1, mode="grid-wrap")
            photons_hz[at] = (
                seen * self._spot.excited(alpha[at] / 2) / self._spot.excited(np.array(rung / 2))
            )
        tiles, within = np.divmod(np.rint(index).astype(int), _TILE)
        for (row, column), survival in self._survival.items():
            at = (tiles[0] == row) & (tiles[1] == column)
            photons_hz[at] *= survival[within[0, at], within[1, at]]
        return photons_hz

    def _parked(self, index: Array, alpha: Array, dt_s: float) -> Array:
        """Fluorophores at one excitation rate share their fate, so time is resolved exactly."""
        corner = np.rint(index).astype(int) - self._spot.radius
        rate = self._spot.rate.ravel()
        patch = self._patch(corner, self._spot.rate.shape).ravel()
        bins = (rate ** (1 / 3) * (_RATE_BINS - 1)).astype(int)
        amount = np.bincount(bins, patch * self._spot.passed.ravel(), _RATE_BINS + 8)
        present = np.maximum(np.bincount(bins, patch + 1e-20, amount.size), 1e-30)
        typical = np.bincount(bins, (patch + 1e-20) * rate, amount.size) / present
        photons_hz = np.empty(alpha.size)
        lost, per_s = np.zeros(amount.size), self._bleaching_per_s
        if self.frailty is not None:
            per_s *= float(_nearest(self.frailty, index[:, None])[0])
        for start in range(0, alpha.size, 4096):
            self._checkpoint()
            drive = np.outer(alpha[start : start + 4096], typical)
            excited = self._spot.excited(drive.astype(np.float32))
            history = lost + np.cumsum(excited, axis=0, dtype=float) * per_s * dt_s
            photons_hz[start : start + 4096] = (excited * np.exp(-history)) @ amount
            lost = history[-1]
        self._bleach(corner, np.exp(-lost)[bins].reshape(self._spot.rate.shape))
        return photons_hz

    def _moving(self, index: Array, alpha: Array, dt_s: float, may_split: bool = True) -> Array:
        """Convolve the patch under the path with the focus at a few saturations, and blend."""
        radius = self._spot.radius
        corner = np.floor(index.min(axis=1)).astype(int) - radius
        local = index - corner[:, None]
        shape = tuple(fft.next_fast_len(int(n) + radius + 3, True) for n in local.max(axis=1))
        nodes, blend = _blend(alpha)
        blend = blend * self._spot.excited(alpha) / self._spot.excited(nodes)[:, None]

        def transformed(focus: Array) -> Array:
            padded = np.zeros(shape, np.float32)
            padded[: 2 * radius + 1, : 2 * radius + 1] = focus
            return self._forward(np.roll(padded, (-radius, -radius), axis=(0, 1)))

        # As plain floats, or the focus would become float64.
        kernels = [transformed(self._spot.excited(n * self._spot.rate)) for n in nodes.tolist()]
        patch, fading = self._patch(corner, shape), np.ones(())
        if self._bleaching_per_s:
            cell = np.ravel_multi_index(tuple(np.rint(local).astype(int)), shape)
            exposure = sum(
                kernel
                * self._forward(np.bincount(cell, share, patch.size).reshape(shape).astype("f4"))
                for kernel, share in zip(kernels, blend, strict=True)
            )
            lost = (
                np.maximum(self._back(np.asarray(exposure), shape), 0)
                * self._bleaching_per_s
                * dt_s
            )
            if self.frailty is not None:
                lost *= _cut(self.frailty, corner, shape)
            if may_split and (parts := min(int(lost.max() / 0.02), 12, alpha.size)) > 1:
                groups = np.array_split(np.arange(alpha.size), parts)  # too much for one step
                return np.hstack([self._moving(index[:, g], alpha[g], dt_s, False) for g in groups])
            patch *= np.exp(-lost / 2)  # on average a fluorophore is seen half-way through its dose
            self._bleach(corner, np.exp(-lost))
            # Early samples see more of it and late ones less, or the lines would flicker. The focus
            # sees about 0.7 of the loss at its own middle.
            dose = np.cumsum(self._spot.excited(alpha))
            fading = np.exp(-0.7 * lost.ravel()[cell] * (dose / dose[-1] - 0.5))
        if self._spot.passed.min() < 1:  # dye bleaches whether or not a pinhole passes its light
            kernels = [transformed(self._spot.detected(node)) for node in nodes.tolist()]
        spectrum = self._forward(patch)
        photons_hz = np.zeros(alpha.size)
        for kernel, share in zip(kernels, blend, strict=True):
            image = self._back(spectrum * kernel.conj(), shape)
            photons_hz += share * ndimage.map_coordinates(image, local, order=1)
        return np.asarray(photons_hz * fading)

    def _patch(self, corner: Array, shape: tuple[int, ...]) -> Array:
        patch = _cut(self.density, corner, shape)
        for key, in_tile, in_patch in _overlaps(corner, shape):
            if key in self._survival:
                patch[in_patch] *= self._survival[key][in_tile]
        return patch

    def _bleach(self, corner: Array, survival: Array) -> None:
        if not self._bleaching_per_s:
            return
        for key, in_tile, in_patch in _overlaps(corner, survival.shape):
            if key not in self._survival:
                self._checkpoint()
                self._survival[key] = np.ones((_TILE, _TILE), np.float32)
            self._survival[key][in_tile] *= survival[in_patch]


def _nearest(image: Array, index: Array) -> Array:
    y, x = np.rint(index).astype(int) % np.array(image.shape)[:, None]
    return np.asarray(image[y, x])


def _cut(image: Array, corner: Array, shape: tuple[int, ...]) -> Array:
    """A copy of part of a repeating image."""
    for axis in (0, 1):
        image = image.take(corner[axis] + np.arange(shape[axis]), axis=axis, mode="wrap")
    return image


def is_still(index: Array) -> Array:
    """Which samples of a path, in grid steps, have not moved since the one before."""
    return np.asarray(np.abs(np.diff(index, prepend=index[:, :1])).max(axis=0) < 1e-3)


def _overlaps(
    corner: Array, shape: tuple[int, ...]
) -> Iterator[tuple[tuple[int, int], tuple[slice, slice], tuple[slice, slice]]]:
    """Each tile that a patch touches, and their overlap as seen from the tile and the patch."""

    def along(start: int, size: int) -> Iterator[tuple[int, slice, slice]]:
        for tile in range(start // _TILE, (start + size - 1) // _TILE + 1):
            origin = tile * _TILE
            low, high = max(start, origin), min(start + size, origin + _TILE)
            yield tile, slice(low - origin, high - origin), slice(low - start, high - start)

    for row, tile_rows, patch_rows in along(int(corner[0]), shape[0]):
        for column, tile_columns, patch_columns in along(int(corner[1]), shape[1]):
            yield (row, column), (tile_rows, tile_columns), (patch_rows, patch_columns)


def _parked_runs(index: Array, lit: Array) -> list[slice]:
    edges = np.flatnonzero(np.diff(np.r_[False, is_still(index) & lit, False])).reshape(-1, 2)
    return [slice(start, stop) for start, stop in edges if stop - start >= _PARKED_SAMPLES]


def _blend(alpha: Array) -> tuple[Array, Array]:
    """A few saturations, and the weights that make each sample's focus from theirs."""
    distinct = np.unique(alpha)
    if distinct.size <= _NODES:
        return distinct, np.equal.outer(distinct, alpha).astype(float)
    low, high = np.log1p(distinct[[0, -1]])
    nodes = low + (high - low) * (1 + np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)) / 2
    lagrange = interpolate.BarycentricInterpolator(nodes, np.eye(_NODES))
    return np.expm1(nodes), lagrange(np.log1p(alpha)).T
