"""Cells and neurons as square fluorophore maps that repeat without a seam.

`side` and `width`, the focus's FWHM, are in grid steps. All other lengths are in such widths.
The middle of a centred field lies at the first pixel.
"""

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array

Random = np.random.Generator


def cells(side: int, width: float, random: Random) -> Array:
    """Two cells, each with a membrane, even cytoplasm, a nucleus, organelles and vesicles.

    A centred field of 32 widths holds the nucleus of one, some of its edge, and what lies between.
    """
    cell = _Painter(side, width)
    facing = np.exp(2j * np.pi * random.uniform())
    for centre in 9 * facing + np.array([0, 1 + 1j]) * side / width / 2:
        body = _outline(20, 0.04, random)
        cell.blob(centre, body, dye=3)
        cell.blob(centre, body - 0.3, dye=1)
        for spot in centre + _scattered(22, 9, 15, random):
            cell.blob(
                spot, _outline(random.uniform(0.7, 1.3), 0.1, random), random.uniform(2.2, 3.2)
            )
        for spot in centre + _scattered(12, 9, 14, random):
            cell.balls(_curve(spot, random.uniform(2, 5), 0.3, random), 0.45, 4)
        for spot in centre + _scattered(80, 8, 16.5, random):
            cell.balls(spot, random.uniform(0.18, 0.35), random.uniform(7, 14))
        cell.blob(centre, _outline(6.5, 0.05, random), dye=2.5)
        for spot in centre + _scattered(2, 2, 3.5, random):
            cell.blob(spot, _outline(random.uniform(0.9, 1.4), 0.05, random), dye=0.6)
    return cell.softened()


def yeast(side: int, width: float, random: Random) -> Array:
    """Small cells of unequal brightness, far apart, each with a wall, a vacuole and vesicles."""
    painter, period, centres = _Painter(side, width), side / width, list[complex]()
    for centre in random.uniform(0, period, (round(period**2 / 800), 2)) @ [1, 1j]:
        apart = (np.array([centre - other for other in centres]).view(float) + period / 2) % period
        if (np.hypot(*(apart - period / 2).reshape(-1, 2).T) < 15).any():
            continue
        centres.append(centre)
        body, dye = _outline(random.uniform(4, 6), 0.04, random), random.uniform(0.4, 1)
        painter.blob(centre, body, 3 * dye)
        painter.blob(centre, body - 0.3, dye)
        painter.blob(centre + _scattered(1, 0, 1.5, random)[0], _outline(1.5, 0.1, random), 0.2)
        painter.balls(centre + _scattered(9, 1.5, 3.3, random), 0.3, 8 * dye)
    return painter.softened()


def neurons(side: int, width: float, random: Random) -> Array:
    """Branching solid dendrites with spines, among thin axons with boutons.

    One dendrite forks in the middle of a centred field, and an axon crosses it nearby.
    """
    painter, period = _Painter(side, width), side / width
    for start in [*_scattered(1, 3, 8, random), *random.uniform(0, period, (7, 2)) @ [1, 1j]]:
        axon = _curve(start, 70, 0.1, random)
        painter.balls(axon, 0.15, 0.8)
        for bouton in axon[random.uniform(size=axon.size) < 0.015]:
            painter.balls(bouton, random.uniform(0.3, 0.5), random.uniform(1.5, 2.5))
    for fork in np.array([0, 0.5 + 0.5j]) * period + _scattered(2, 0, 2, random):
        trunk = _curve(fork, 70, 0.04, random)
        branch = _curve(fork, 60, 0.06, random)[300:]
        middle = trunk.size // 2
        turn = (trunk[middle + 1] - trunk[middle]) / (branch[1] - branch[0])
        branch = fork + (branch - fork) * turn * np.exp(1j * random.uniform(0.7, 1.2))
        for dendrite, radius in ((trunk, 1.1), (branch, 0.7)):
            for at in range(5, dendrite.size - 1, 22):
                across = np.exp(1j * (random.choice([-1, 1]) * np.pi / 2 + random.normal(0, 0.3)))
                out = across * np.exp(1j * np.angle(dendrite[at + 1] - dendrite[at]))
                neck = dendrite[at] + out * np.arange(0, radius + random.uniform(1, 2.4), 0.1)
                painter.balls(neck, 0.14, 0.8)
                painter.balls(neck[-1], random.uniform(0.35, 0.65), random.uniform(0.9, 1.5))
            painter.balls(dendrite[::3], radius, 1)
    return painter.softened()


def _scattered(count: int, inner: float, outer: float, random: Random) -> Array:
    """Points x + iy, spread evenly over a ring."""
    radii = np.sqrt(random.uniform(inner**2, outer**2, count))
    return np.asarray(radii * np.exp(2j * np.pi * random.uniform(size=count)))


def _outline(radius: float, wobble: float, random: Random) -> Array:
    """The radii of a rounded body at even angles. Each lobe changes them by about `wobble`."""
    lobes, angle = np.arange(2, 6)[:, None], np.linspace(0, 2 * np.pi, 2000)
    waves = np.cos(lobes * angle + random.uniform(0, 2 * np.pi, lobes.shape)) * 3 / lobes
    return np.asarray(radius * (1 + wobble * waves.sum(axis=0)))


def _curve(middle: complex, length: float, bend: float, random: Random) -> Array:
    """Points x + iy, a tenth of a width apart. `bend` is the RMS curvature."""
    count = round(10 * length)
    curvature = ndimage.gaussian_filter1d(random.normal(0, 10 * bend, count), 28, mode="wrap")
    path = 0.1 * np.exp(1j * (random.uniform(0, 2 * np.pi) + 0.1 * curvature.cumsum())).cumsum()
    return np.asarray(middle + path - path[count // 2])


class _Painter:
    """Paints at points x + iy. Each shape covers what was there."""

    def __init__(self, side: int, width: float) -> None:
        self._image = np.zeros((side, side), np.float32)
        self._width = width

    def balls(self, centres: complex | Array, radius: float, dye: float) -> None:
        """Paint a disc at each point. Along a curve, they make a tube."""
        for centre in np.atleast_1d(centres):
            self.blob(centre, np.array([radius]), dye)

    def blob(self, centre: complex, radii: Array, dye: float) -> None:
        """Paint a solid body. Its radii lie at even angles around the centre."""
        reach = np.arange(-(n := int(radii.max() * self._width) + 1), n + 1)
        y, x = (round(value * self._width) + reach for value in (centre.imag, centre.real))
        offsets = (x + 1j * y[:, None]) / self._width - centre
        edge = radii[(np.angle(offsets) % (2 * np.pi) / (2 * np.pi) * (radii.size - 1)).astype(int)]
        rows, columns = np.nonzero(abs(offsets) < edge)
        self._image[y[rows] % len(self._image), x[columns] % len(self._image)] = dye

    def softened(self) -> Array:
        return np.asarray(ndimage.gaussian_filter(self._image, 0.15 * self._width, mode="wrap"))
