"""Cell-like objects, drawn on a fine grid. Every length is in lateral widths of the PSF."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import spatial

Array = np.ndarray


@dataclass(frozen=True)
class Canvas:
    """A grid in two or three dimensions, and the shapes that can be drawn on it."""

    shape: tuple[int, ...]
    step: Array
    """Along each axis."""
    random: np.random.Generator

    @property
    def extent(self) -> Array:
        return self.shape * self.step

    def field(self, scale: float) -> Array:
        """Smooth noise that varies over this length, with mean 0 and variance 1."""
        knots = [np.arange(-2, side / scale + 3) for side in self.extent]
        field = self.random.standard_normal([len(k) for k in knots], np.float32)
        for n, step, k in zip(self.shape, self.step, knots, strict=True):
            distance = np.subtract.outer(k, np.arange(n) * step / scale).clip(-5, 5)
            field = np.tensordot(field, np.exp(-(distance**2) / 2, dtype=np.float32), (0, 0))
        return (field - field.mean()) / field.std()

    def places(self, density: float, within: Array | None = None) -> Array:
        """Random points, count × axes, and about `density` to a unit of area or volume."""
        count = max(3, round(density * self.random.uniform(0.7, 1.4) * self.extent.prod()))
        points = self.random.uniform(0, self.extent, (count, len(self.shape)))
        return points if within is None else points[within[*(points / self.step).astype(int).T]]

    def paths(self, starts: Array, length: float, bend: float, pace: float = 0.15) -> Array:
        """Smooth curves with these middles, count × points × axes, a point to each `pace`."""
        count, axes = starts.shape
        points = round(length / pace)
        knots = np.linspace(0, points, round(length / 3) + 2)
        turns = self.random.normal(0, bend, (count, axes, len(knots))).cumsum(axis=2)
        turns += self.random.normal(size=(count, axes, 1))
        ramps = [np.interp(np.arange(points), knots, one) for one in np.eye(len(knots))]
        heading = (turns @ np.array(ramps)).transpose(0, 2, 1) * [0.4, 1, 1][-axes:]
        curves = (pace * heading / np.linalg.norm(heading, axis=2, keepdims=True)).cumsum(axis=1)
        return starts[:, None] + curves - curves[:, [points // 2]]

    def solid(
        self, points: Array, radii: tuple[float, float], dye: tuple[float, float] = (1, 1)
    ) -> Array:
        """Balls at points, or tubes along paths. Each draws its radius and dye from the ranges."""
        image, axes = np.zeros(self.shape, np.float32), len(self.shape)
        repeats = points.shape[1] if points.ndim == 3 else 1
        sizes = (self.random.uniform(*span, len(points)).repeat(repeats) for span in (radii, dye))
        balls = np.column_stack([points.reshape(-1, axes), *sizes]).astype(np.float32)
        if axes == 3:  # or a thin tube would fade between two planes
            balls[:, 0] = np.rint(balls[:, 0] / self.step[0]) * self.step[0]
        near = (abs(balls[:, :axes] - self.extent / 2) < self.extent / 2 + radii[1]).all(axis=1)
        halves = np.ceil(radii[1] / self.step).astype(int)
        for batch in np.array_split(balls[near], 1 + near.sum() * (2 * halves).prod() // 10**5):
            *centres, radius, value = batch.T.reshape(axes + 2, -1, *[1] * axes)
            index, squares = 0, 0
            for axis, offset in enumerate(np.ogrid[[slice(-n, n + 1) for n in halves]]):
                step, n = np.float32(self.step[axis]), self.shape[axis]
                at = (np.rint(centres[axis] / step).astype(int) + offset).clip(0, n - 1)
                index = index * n + at
                squares = squares + (at.astype(np.float32) * step - centres[axis]) ** 2
            cover = ((radius - np.sqrt(squares)) / step + 0.5).clip(0, 1)
            np.maximum.at(image.ravel(), index.ravel(), (value * cover).ravel())
        return image

    def outline(self, field: Array, level: float) -> Array:
        """A thin line where a plane's field crosses this level."""
        down, across = np.gradient(field, *self.step.astype(np.float32))
        return (1 - abs(field - level) / (0.2 * np.sqrt(down**2 + across**2) + 1e-9)).clip(0)

    def mesh(self, spacing: float) -> Array:
        """The slightly bowed borders between cells about this far apart, as paths in a plane."""
        seeds = np.mgrid[[slice(-2, side / spacing + 3) for side in self.extent]].reshape(2, -1).T
        cells = spatial.Voronoi(spacing * (seeds + self.random.uniform(-0.45, 0.45, seeds.shape)))
        ridges = np.array(cells.ridge_vertices)
        start, end = cells.vertices[ridges[ridges.min(axis=1) >= 0].T, None]
        t = np.linspace(0, 1, round(7 * spacing))[:, None]
        bow = self.random.normal(0, 0.3, (len(start), 1, 1)) * (end - start)[..., ::-1] * (1, -1)
        return start + t * (end - start) + t * (1 - t) * bow

    def some(self, paths: Array, share: float) -> Array:
        """This share of the points on the paths."""
        return paths[self.random.uniform(size=paths.shape[:2]) < share]


def _cell(c: Canvas, nucleus_dye: float) -> Array:
    body = c.field(6)
    nucleus = body > 1.1
    cytoplasm = (body > -0.6) & ~nucleus
    organelles = c.solid(c.places(0.006, cytoplasm), (0.6, 1.3), (1, 2.5)) * cytoplasm
    vesicles = c.solid(c.places(0.07, cytoplasm), (0.15, 0.35), (5, 20))
    return cytoplasm + nucleus_dye * nucleus + 3 * c.outline(body, -0.6) + organelles + vesicles


def cell(c: Canvas) -> Array:
    """Even cytoplasm with a membrane, vesicles, solid organelles and a dark nucleus."""
    return _cell(c, 0.1)


def stained_cell(c: Canvas) -> Array:
    """The same with a bright, even nucleus."""
    return _cell(c, 3.0)


def nuclei(c: Canvas) -> Array:
    """Even bodies with bright foci."""
    inside = c.field(4) > 0.3
    return inside + c.solid(c.places(0.04, inside), (0.2, 0.4), (6, 25))


def organelles(c: Canvas) -> Array:
    """Solid bodies of irregular shape, one to several widths across."""
    return (c.field(c.random.uniform(0.7, 1.4)) > 0.9) * np.exp(0.2 * c.field(5))


def mitochondria(c: Canvas) -> Array:
    """Short, curved, solid tubes in faint cytoplasm."""
    body = c.field(7) > -0.8
    rods = (c.paths(c.places(0.012, body), length, 0.7, 0.25) for length in (2, 7))
    return 0.06 * body + np.maximum(*(c.solid(rod, (0.35, 0.65), (0.6, 1)) for rod in rods))


def puncta(c: Canvas) -> Array:
    """Dots so crowded that their images overlap."""
    return c.solid(c.places(0.6 if len(c.shape) == 2 else 0.1), (0.15, 0.3), (0.4, 1))


def neuron(c: Canvas) -> Array:
    """Solid dendrites with spines on thin necks, and axons with boutons."""
    density = 0.0018 if len(c.shape) == 2 else 0.0003
    dendrites = c.paths(c.places(density), 50, 0.25, 0.5)
    axons = c.paths(c.places(1.5 * density), 50, 0.35)
    roots = c.some(dendrites, 0.3)
    out = c.random.normal(size=roots.shape)
    out *= c.random.uniform(1.6, 3, (len(out), 1)) / np.linalg.norm(out, axis=1, keepdims=True)
    necks = roots[:, None] + np.linspace(0, 1, 20)[:, None] * out[:, None]
    image = c.solid(dendrites, (0.6, 1.2), (0.7, 1))
    for part in (
        (necks, (0.1, 0.15), (0.6, 0.8)),
        (roots + out, (0.3, 0.6), (0.7, 1.3)),
        (axons, (0.12, 0.2), (0.6, 1)),
        (c.some(axons, 0.025), (0.3, 0.5), (1.5, 3)),
    ):
        np.maximum(image, c.solid(*part), out=image)
    return image


def epithelium(c: Canvas) -> Array:
    """The membranes between packed cells, whose insides glow faintly."""
    return 0.04 + c.solid(c.mesh(c.random.uniform(6, 11)), (0.15, 0.25), (0.5, 1))


def reticulum(c: Canvas) -> Array:
    """A network of thin tubules that merges into even sheets."""
    tubules = c.mesh(c.random.uniform(2.5, 4))
    tubules = tubules[c.random.uniform(size=len(tubules)) < 0.8]
    return np.maximum(c.solid(tubules, (0.12, 0.16), (0.8, 1)), 0.45 * (c.field(3) > 1))


def stress_fibres(c: Canvas) -> Array:
    """Nearly straight bundles on an uneven glow."""
    bundles = c.paths(c.places(0.008), 40, 0.03)
    return 0.15 * np.exp(0.3 * c.field(6)) + c.solid(bundles, (0.12, 0.35), (0.4, 1))


def fibres(c: Canvas) -> Array:
    """Thin, curved filaments on black."""
    density = 0.015 if len(c.shape) == 2 else 0.002
    return c.solid(c.paths(c.places(density), 35, 0.15), (0.14, 0.2), (0.4, 1))


def chart(c: Canvas) -> Array:
    """Spots, pairs of spots, bars and discs, in rows."""
    sites = np.mgrid[[slice(2.5, side, 5) for side in c.extent]].reshape(2, -1).T
    spots, pairs, bars, discs = np.array_split(c.random.permutation(sites), 4)
    dots = c.solid(spots, (0.2, 0.2), (8, 12))
    dots += c.solid(c.paths(pairs, 2, 0, pace=1), (0.2, 0.2), (6, 9))
    return dots + c.solid(c.paths(bars, 3, 0), (0.25, 0.6)) + c.solid(discs, (0.8, 2))


def chromatin(c: Canvas) -> Array:
    """Nuclei with true texture, a dense rim and dark nucleoli."""
    body = c.field(5)
    texture = np.exp(0.35 * c.field(0.4) + 0.3 * c.field(1.2))
    nucleoli = c.solid(c.places(0.006, body > 0.5), (1, 2), (0.8, 0.8))
    return (body > -0.2) * texture * (1 - nucleoli) + 1.5 * c.outline(body, -0.2)


def endosomes(c: Canvas) -> Array:
    """Hollow rings, among solid discs of the same size."""
    centres = c.places(0.025)
    angle = np.linspace(0, 2 * np.pi, 60)
    circle = np.column_stack([np.sin(angle), np.cos(angle)])
    rings = centres[:, None] + c.random.uniform(0.5, 1.5, (len(centres), 1, 1)) * circle
    discs = c.solid(c.places(0.012), (0.5, 1.5), (0.3, 0.5))
    return 0.02 + np.maximum(c.solid(rings, (0.12, 0.15), (0.6, 1)), discs)


DRAW: dict[str, Callable[[Canvas], Array]] = {
    draw.__name__: draw
    for draw in (
        *(cell, stained_cell, nuclei, organelles, mitochondria, puncta, neuron),
        *(epithelium, reticulum, stress_fibres, fibres, chart, chromatin, endosomes),
    )
}
