"""Where each tile lies, and how the stage's axes lie in the image."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import networkx
import numpy as np
from multiview_stitcher import param_resolution, param_utils
from scipy import spatial

from csa_scope.arrays import Array
from csa_scope.scan.field import TO_MIRRORS, StageAxes
from csa_scope.stitching.overlaps import Match, matches

Pair = tuple[int, int]
AXES = {axes: matrix[::-1, ::-1] for axes, matrix in TO_MIRRORS.items()}
"""For each way that the stage may lie in the image, a matrix that acts on (y, x)."""
_TOUCHING = 1.02
_MOST_RESIDUAL_PX = 1.5


@dataclass(frozen=True)
class Placement:
    axes: StageAxes
    corners_px: dict[int, Array]
    """Each tile's (y, x), in a frame that is fixed to the stage."""
    pieces: list[set[int]]
    """The tiles that are registered to each other. Each piece keeps its mean stage position."""
    residual_px: float
    """The most by which an overlap disagrees with the places."""


def touching(corners_px: Mapping[int, Array], shape: Sequence[int]) -> set[Pair]:
    """The pairs of tiles that overlap or abut."""
    tiles = sorted(corners_px)
    tree = spatial.KDTree([corners_px[tile] / shape for tile in tiles])
    return {(tiles[a], tiles[b]) for a, b in tree.query_pairs(_TOUCHING, p=np.inf)}


def connected(tiles: Iterable[int], pairs: Iterable[Pair]) -> list[set[int]]:
    graph = networkx.Graph(list(pairs))
    graph.add_nodes_from(tiles)
    return sorted(networkx.connected_components(graph), key=min)


def place(
    read: Callable[[int], Array],
    stage_px: Mapping[int, Array],
    turn: Array,
    fwhm_px: float,
    axes: StageAxes | None = None,
) -> Placement:
    """Register tiles to each other.

    Args:
        read: Gives a tile, as y × x.
        stage_px: Each tile's stage position (y, x), in pixels.
        turn: The 2 × 2 matrix that undoes the scan's rotation.
        fwhm_px: The width of the PSF.
        axes: How the stage's axes lie. By default, in the way that most overlaps agree with.
    """
    tile = lru_cache(maxsize=8)(read)
    shape, names = tile(min(stage_px)).shape, [axes] if axes else list(AXES)
    nominal = {name: {n: turn @ AXES[name] @ at for n, at in stage_px.items()} for name in names}
    pairs = {name: touching(nominal[name], shape) for name in names}
    found: dict[str, dict[Pair, Match]] = {name: {} for name in names}
    for a, b in sorted(set.union(*pairs.values())):
        tried = [name for name in names if (a, b) in pairs[name]]
        expected = [nominal[name][b] - nominal[name][a] for name in tried]
        for name, match in zip(tried, matches(tile(a), tile(b), expected, fwhm_px), strict=True):
            if match:  # from here on, it is the stage's error
                error = match.shift_px - (nominal[name][b] - nominal[name][a])
                found[name][a, b] = Match(error, match.score)

    def support(name: str) -> float:
        """Among tiles that overlap much, several ways find a match. The right one is nearest."""
        own = found[name].values()
        return round(sum(m.score / (1 + 4 * np.hypot(*m.shift_px / shape)) for m in own), 3)

    axes = max(names, key=support)
    errors, kept, residual_px = _consistent(found[axes])
    pieces, corners_px = connected(stage_px, kept), dict[int, Array]()
    for piece in pieces:
        mean = np.mean([errors.get(n, np.zeros(2)) for n in piece], axis=0)
        corners_px |= {n: nominal[axes][n] + errors.get(n, 0) - mean for n in piece}
    return Placement(axes, corners_px, pieces, residual_px)


def _consistent(found: dict[Pair, Match]) -> tuple[dict[int, Array], list[Pair], float]:
    """Each tile's error by weighted least squares, without the pairs that the rest contradict."""
    while found:
        errors = _solved(found)
        misses = {
            (a, b): float(np.hypot(*(errors[b] - errors[a] - match.shift_px)))
            for (a, b), match in found.items()
        }
        if (worst := max(misses.values())) <= _MOST_RESIDUAL_PX:
            return errors, list(found), worst
        touched: set[int] = set()
        for pair in sorted(misses, key=misses.__getitem__, reverse=True):
            if misses[pair] > max(worst / 2, _MOST_RESIDUAL_PX) and touched.isdisjoint(pair):
                del found[pair]
            touched.update(pair)
    return {}, [], 0.0


def _solved(found: Mapping[Pair, Match]) -> dict[int, Array]:
    graph = networkx.Graph()
    for pair, match in found.items():
        affine = param_utils.affine_to_xaffine(param_utils.affine_from_translation(-match.shift_px))
        box = affine[:2, :2]  # any two points do, for a translation
        graph.add_edge(*pair, transform=affine, quality=match.score**2, overlap=1.0, bbox=box)
    solved, _ = param_resolution.groupwise_resolution(
        graph,
        "linear_two_pass",
        transform="translation",
        residual_threshold=np.inf,
        atol=1e-10,
        btol=1e-10,
    )
    return {tile: np.asarray(affine)[:2, 2] for tile, affine in solved.items()}
