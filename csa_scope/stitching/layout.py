"""The places of a run's tiles at each time point, and the images that hold them."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.reconstruction.inputs.stack import ideal_psf
from csa_scope.scan.field import FieldOfView, on_sample
from csa_scope.stitching.blending import blended, block_for
from csa_scope.stitching.placement import AXES, Placement, connected, place, touching
from csa_scope.storage.ome_tiff import Series
from csa_scope.storage.run.reader import Run

Reader = Callable[[int, int, int], Array]
"""Gives the tile of a time point, a plane and a position."""


@dataclass(frozen=True)
class Tile:
    """Where one tile lies in its mosaic."""

    timepoint: int
    position: int
    image: int
    """Which image of the file holds it, from 0. Grids that do not touch are separate images."""
    y_px: float
    x_px: float
    """Of its first pixel."""
    is_registered: bool
    """False if it keeps its stage position."""


class Layout:
    """Registers the `reference` tiles, and blends any others in the same places."""

    def __init__(
        self,
        run: Run,
        reference: Reader,
        channels: int,
        progress: Callable[[float, float], None] | None,
    ) -> None:
        self._run, info, self._progress = run, run.info, progress
        self._depth, count = len(info.planes_um), len(info.positions)
        if (visits := run.stacks_done // self._depth) < 2:
            raise InputError(f"{run.path} has fewer than two complete tiles.")
        self._times = math.ceil(visits / count)
        self._done, self._work = 0.0, self._times * (1 + channels * self._depth)
        stage_px = np.array([(at.y_um, at.x_um) for at in info.positions]) * 1e3 / info.pixel_nm
        cos, sin = (f(math.radians(info.rotation_deg)) for f in (math.cos, math.sin))
        turn = np.array([[cos, -sin], [sin, cos]])
        fwhm_px = ideal_psf(info.rig.optics).fwhm_nm / info.pixel_nm

        def projection(timepoint: int, position: int) -> Array:
            return np.asarray(sum(reference(timepoint, z, position) for z in range(self._depth)))

        self._placed: list[Placement] = []
        for t in range(self._times):  # the stage misses anew at each visit
            tiles = dict(enumerate(stage_px[: visits - t * count]))
            axes = self._placed[0].axes if t else None
            self._placed.append(place(partial(projection, t), tiles, turn, fwhm_px, axes))
            self._advance()
        self.axes = self._placed[0].axes
        self.residual_px = round(max(placed.residual_px for placed in self._placed), 3)
        nominal = {n: turn @ AXES[self.axes] @ at for n, at in enumerate(stage_px[:visits])}
        self._groups = [g for g in connected(nominal, touching(nominal, info.shape)) if len(g) > 1]
        if not self._groups:
            raise InputError(f"{run.path} is no mosaic: none of its positions touch each other.")
        self.tiles = tuple(
            Tile(t, n, image, y_px, x_px, {n} not in self._placed[t].pieces)
            for image, group in enumerate(self._groups)
            for t, corners in enumerate(self._canvas(group)[0])
            for n, (y_px, x_px) in ((n, at.round(3).tolist()) for n, at in corners.items())
        )
        self.warnings = tuple(self._warnings(visits, len(nominal)))

    def images(
        self, channels: Sequence[tuple[str, Reader]], least: float = -np.inf
    ) -> list[Series]:
        """T × C × Z × Y × X for each grid. Interpolation may not go below `least`."""
        return [self._image(number, channels, least) for number in range(len(self._groups))]

    def _canvas(self, group: set[int]) -> tuple[list[dict[int, Array]], tuple[int, int]]:
        """The tiles' corners at each time point, and the shape that holds them all."""
        places = [
            {n: at for n, at in sorted(p.corners_px.items()) if n in group} for p in self._placed
        ]
        every = np.array([at for corners in places for at in corners.values()])
        low = every.min(axis=0)
        height, width = np.floor(every.max(axis=0) - low + 1e-6).astype(int) + self._run.info.shape
        return [{n: at - low for n, at in own.items()} for own in places], (int(height), int(width))

    def _image(self, number: int, channels: Sequence[tuple[str, Reader]], least: float) -> Series:
        run, info, group = self._run, self._run.info, self._groups[number]
        corners, shape = self._canvas(group)
        times = [t for t, own in enumerate(corners) if own]
        planes = list(itertools.product(times, [read for _, read in channels], range(self._depth)))
        block = block_for(info.shape)
        count = math.prod(math.ceil(n / side) for n, side in zip(shape, block, strict=True))

        def blocks() -> Iterator[Array]:
            for t, read, z in planes:
                share = len(corners[t]) / sum(tile.timepoint == t for tile in self.tiles)
                for part in blended(partial(read, t, z), corners[t], info.shape, shape):
                    self._advance(share / count)
                    yield np.maximum(part, least)

        sizes = dict(zip("TCZYX", (len(times), len(channels), self._depth, *shape), strict=True))
        parameters = {
            "stage_axes": self.axes,
            "tiles": [vars(tile) for tile in self.tiles if tile.image == number],
            "warnings": self.warnings,
            "field": vars(self._field(corners[0], shape)),
        }
        name = info.positions[min(group)].name.rpartition("row ")[0].strip() or "mosaic"
        return Series(
            blocks(),
            sizes,
            info.pixel_nm,
            parameters,
            {"Name": name, "Channel": {"Name": [name for name, _ in channels]}},
            info.z_step_nm,
            times_s=[run.entry(run.frames_of(t, min(group), z)[0]).time_s for t, _, z in planes],
            block=block,
        )

    def _field(self, corners: dict[int, Array], shape: tuple[int, int]) -> FieldOfView:
        """Place a mosaic on the sample, by the mean of its tiles' stage positions."""
        info, middle = self._run.info, (np.array(shape) - 1) / 2
        centres_um = []
        for number, corner in corners.items():
            at = info.positions[number]
            own_um = on_sample(
                (at.x_um or 0, at.y_um or 0), info.plan["scan"]["offset_um"], self.axes
            )
            tile = FieldOfView(info.shape, info.pixel_nm, own_um, info.rotation_deg, self.axes)
            centres_um.append(tile.place_um(*(middle - corner)))
        return replace(tile, shape=shape, centre_um=tuple(np.mean(centres_um, axis=0).tolist()))

    def _advance(self, planes: float = 1) -> None:
        self._done += planes
        if self._progress:
            self._progress(min(round(self._done, 6), self._work), self._work)

    def _warnings(self, visits: int, positions: int) -> Iterator[str]:
        run, stitched = self._run, set.union(*self._groups)
        if run.status != "complete":
            planned = run.info.timepoints_planned * len(run.info.positions)
            yield f"The run is {run.status}, with {visits} of {planned} tiles. The rest are blank."
        if self.axes != run.info.rig.stage_axes:
            right, down = self.axes.split(", ")
            yield (
                f"The stage's axes are flipped or swapped: its {right} points right in the image, "
                f"and its {down} down. The mosaic allows for that. To find places on the sample, "
                f'give the rig file stage.axes = "{self.axes}".'
            )
        if apart := sorted(set(range(positions)) - stitched):
            yield f"These positions touch no other, and are left out: {self._named(apart)}."
        if lone := sorted({tile.position for tile in self.tiles if not tile.is_registered}):
            yield (
                "These tiles have nothing in their overlaps that could be matched, and keep their "
                f"stage positions: {self._named(lone)}."
            )
        pieces = max(sum(len(piece) > 1 for piece in placed.pieces) for placed in self._placed)
        if pieces > len(self._groups):
            yield (
                f"The tiles form {pieces} pieces with nothing to match between them. Each piece "
                "keeps its mean stage position."
            )

    def _named(self, positions: list[int]) -> str:
        names = [self._run.info.positions[n].name or f"position {n}" for n in positions[:8]]
        return "; ".join(names) + f"; and {len(positions) - 8} more" * (len(positions) > 8)
