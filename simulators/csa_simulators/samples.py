"""Fluorophore maps on the bench's grid. Each repeats without a seam, so any field is covered."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.storage.external.images import read_image
from csa_simulators.cells import cells, neurons, yeast
from csa_simulators.focus import FocalSpot

SIDE = 1536
_MAX_SIDE = 8192
Random = np.random.Generator


def focal_width(spot: FocalSpot) -> float:
    """Roughly the focus's FWHM in grid steps. Structures are drawn on this scale."""
    return (0.51 if spot.order == 1 else 0.37) * spot.unit_um / spot.grid_um


def _splat(y: Array, x: Array, weights: Array, side: int = SIDE) -> Array:
    image = np.zeros(side * side)
    for row in (np.floor(y), np.floor(y) + 1):
        for column in (np.floor(x), np.floor(x) + 1):
            share = weights * (1 - np.abs(y - row)) * (1 - np.abs(x - column))
            index = (row % side * side + column % side).astype(int)
            image += np.bincount(index.ravel(), share.ravel(), image.size)
    return image.reshape(side, side).astype(np.float32)


def _blur(image: Array, sigma: float) -> Array:
    return np.asarray(ndimage.gaussian_filter(image, sigma, mode="wrap"))


def _fibre_paths(
    spot: FocalSpot, random: Random, side: int, crowding: float
) -> tuple[Array, Array]:
    width = focal_width(spot)
    count, length = round(crowding * side**2 / (36 * width**2)), round(36 * width)
    along = np.arange(length)
    heading = random.uniform(0, 2 * np.pi, (count, 1))
    heading = heading + random.normal(0, 0.018 / width, (count, 1)) * along
    y = random.uniform(0, side, (count, 1)) + np.cumsum(np.sin(heading), axis=1)
    x = random.uniform(0, side, (count, 1)) + np.cumsum(np.cos(heading), axis=1)
    return y, x


def fibres(spot: FocalSpot, random: Random) -> Array:
    y, x = _fibre_paths(spot, random, SIDE, 0.5)
    return _blur(_splat(y, x, random.uniform(0.4, 1, (len(y), 1))), 0.15 * focal_width(spot))


def fibre_layers(spot: FocalSpot, random: Random, count: int) -> list[Array]:
    """Fibres that slant through this many layers, and turn back at the slab's faces."""
    y, x = _fibre_paths(spot, random, SIDE // 2, 0.2 * count**0.75)
    slopes = random.normal(0, 0.25 / focal_width(spot), (len(y), 1))
    z = random.uniform(0, 2 * (count - 1), (len(y), 1)) + slopes * np.arange(y.shape[1])
    z = np.abs(z % (2 * (count - 1)) - (count - 1))
    dye = random.uniform(0.4, 1, (len(y), 1))
    shares = (dye * np.maximum(1 - np.abs(z - layer), 0) for layer in range(count))
    return [_blur(_splat(y, x, share, SIDE // 2), 0.15 * focal_width(spot)) for share in shares]


def pores(spot: FocalSpot, random: Random) -> Array:
    """Nuclear pores: rings of eight, 107 nm across, whatever the optics."""
    count = min(round(4 * (SIDE * spot.grid_um) ** 2), 20_000)
    angle = random.uniform(0, 2 * np.pi, (count, 1)) + np.arange(8) * np.pi / 4
    radius = 0.0535 / spot.grid_um
    y = random.uniform(0, SIDE, (count, 1)) + radius * np.sin(angle)
    x = random.uniform(0, SIDE, (count, 1)) + radius * np.cos(angle)
    return _blur(_splat(y, x, random.uniform(0.6, 1, (count, 8))), 0.018 / spot.grid_um)


def beads(spot: FocalSpot, random: Random, diameter_nm: float = 100.0) -> Array:
    """Dye-filled spheres at random, so that some fall into clumps."""
    count = round(SIDE**2 / (8 * focal_width(spot)) ** 2)
    y, x = random.uniform(0, SIDE, (2, count, 1))
    inside = random.uniform(-1, 1, (3, 4000))
    inside = inside[:, (inside**2).sum(axis=0) <= 1]
    inside = np.hstack([inside, -inside]) * diameter_nm / 2e3 / spot.grid_um
    return _splat(y + inside[0], x + inside[1], random.uniform(0.8, 1, (count, 1)))


def sheet(spot: FocalSpot, random: Random) -> Array:
    return np.ones((SIDE, SIDE), np.float32)


def target_spacings_um(spot: FocalSpot) -> Array:
    """Spacing of the line pairs of the resolution target, from left to right."""
    factors = np.array([1.5, 1.2, 1.0, 0.8, 0.65, 0.5, 0.4, 0.3])
    return np.asarray(factors * focal_width(spot) * spot.grid_um)


def target(spot: FocalSpot, random: Random) -> Array:
    """Eight pairs of vertical lines, 3.4 focal widths apart, ever closer within the pair."""
    width = focal_width(spot)
    halves = target_spacings_um(spot) / spot.grid_um / 2
    centres = (np.arange(halves.size) - (halves.size - 1) / 2) * 3.4 * width
    x = np.r_[centres - halves, centres + halves][:, None]
    y = np.arange(-round(10 * width), round(10 * width) + 1.0)[None, :]
    return _blur(_splat(y + 0 * x, x + 0 * y, np.ones(1)), 0.06 * width)


def from_image(path: Path, pixel_nm: float | None, spot: FocalSpot) -> Array:
    """The user's image, centred on the field and mirrored beyond its edges."""
    image = read_image(path)
    pixels = np.squeeze(image.pixels).astype(np.float32)
    if pixels.ndim != 2:
        raise InputError(f"The sample {path} must be one plane, but has sizes {image.sizes}.")
    if not np.isfinite(pixels).all() or np.ptp(pixels) == 0:
        raise InputError(f"The sample {path} is blank, or has NaN or infinite pixels.")
    pixel_nm = pixel_nm or image.scale.x_nm
    zoom = pixel_nm / 1e3 / spot.grid_um if pixel_nm else focal_width(spot) / 8
    if not 2 <= min(pixels.shape) * zoom <= max(pixels.shape) * zoom <= _MAX_SIDE / 2:
        raise InputError(
            f"The sample {path} would be {max(pixels.shape) * zoom * spot.grid_um:.3g} µm wide; "
            f"the bench takes {2 * spot.grid_um:.2g} to {_MAX_SIDE / 2 * spot.grid_um:.3g} µm. "
            "Crop it, or set simulation.sample_pixel_nm."
        )
    smooth = ndimage.gaussian_filter(pixels - pixels.min(), 0.4 / zoom)
    fine = ndimage.zoom(smooth, zoom, order=1, mode="nearest", grid_mode=True)
    tile = np.pad(fine, [(0, side) for side in fine.shape], mode="symmetric")
    return np.roll(tile, [-(side // 2) for side in fine.shape], axis=(0, 1))


BUILT_IN: dict[str, Callable[[FocalSpot, Random], Array]] = {
    "fibres": fibres,
    "cell": lambda spot, random: cells(SIDE, focal_width(spot), random),
    "yeast": lambda spot, random: yeast(2 * SIDE, focal_width(spot), random),
    "neuron": lambda spot, random: neurons(SIDE, focal_width(spot), random),
    "pores": pores,
    "beads": beads,
    "sheet": sheet,
    "target": target,
}
