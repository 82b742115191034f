"""Making a result into the images that the Results tab shows. It runs in the worker, without Qt."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

import csa_scope
from csa_scope import analysis
from csa_scope.arrays import Array

if TYPE_CHECKING:
    from csa_scope.reconstruction.result import Result

Line = tuple[tuple[float, float], tuple[float, float]]
_MOST_MOSAIC_PX = 4096


@dataclass(frozen=True)
class Look:
    """The choices that change only what is shown of a result."""

    plane: int | None = None
    """Of a volume, the one to show; by default the sharpest."""
    level: int | None = None
    """The raw level to show; by default the lowest that is clear."""
    projection: int | None = None
    """Show a volume's maximum along this axis of z, y and x, in place of a plane."""
    z_step_nm: float | None = None
    at_resolution: bool = False
    """Show and export the image smoothed to its quoted resolution."""
    merged: tuple[int, ...] = ()
    """The channels to show together."""
    mosaic: bool = False
    """Show the stitched mosaic that holds the stack."""


@dataclass(frozen=True)
class Panel:
    title: str
    image: Array
    method: csa_scope.Method | None = None
    """What made the image, if it is neither the raw nor the CSA one."""
    spectrum: tuple[Array, Array] | None = None
    channels: dict[int, Array] = field(default_factory=dict)
    """The images to merge, this one among them."""


@dataclass(frozen=True)
class Comparison:
    panels: dict[str, Panel]
    """Those of "raw", "control", "dsax" and "csa" that the result has."""
    pixel_nm: float | None
    planes: tuple[int, int] | None
    """Of a volume: the plane shown, and how many there are."""
    summary: dict[str, Any] = field(default_factory=dict)
    """The result's. Its evidence may follow later. A mosaic and an overview have none."""
    line: Line | None = None
    """A first choice for the profile."""
    levels: tuple[str, ...] = ()
    """The name of each raw level."""
    psfs: tuple[Array, Array] | None = None
    """The given and the fitted PSF, if the stack rejected the first."""
    notes: tuple[tuple[str, bool], ...] = ()
    """Sentences about the other stacks on show, and whether each tells of a failure."""
    failed_tiles: tuple[tuple[int, Line], ...] = ()
    """Of a mosaic: each one's position, and two opposite corners as (y, x) in pixels."""


def of_result(result: "Result", look: Look) -> Comparison:
    """Take the images and the line of the paper's figure, but for the choices in `look`."""
    planes = None
    if result.stack.is_volume:
        planes = _sharpest(result.image) if look.plane is None else look.plane, len(result.image)
    summary, levels, plane = result.summary(), _level_names(result), planes and planes[0]
    figure = csa_scope.Panels.of(result, summary, result.image, plane=plane)
    line, name = figure.line, result.name + ", as a volume" * result.stack.is_volume
    smoothed = f", smoothed to {result.smoothing.width}" if result.smoothing else ""
    if planes and look.projection is not None:
        level, raw = _raw(result, look.level)
        raw, image = (_projected(volume, result, look) for volume in (raw, result.image))
        how = f", maximum along {'zyx'[look.projection]}"
        line, name = analysis.line_across_structure(image, 24), result.name
    else:
        (level, raw), image = _raw(result.plane(plane), look.level), figure.images["result"][0]
        how = ""
    panels = {"raw": _panel(f"Raw, {levels[level]}{how}", raw)}
    for key in figure.methods.keys() & figure.images.keys():
        other, title = figure.images[key]
        panels[key] = _panel(title.replace("\n", ", "), other, figure.methods[key])
    panels["csa"] = _panel(name + smoothed + how, image)
    return Comparison(panels, result.stack.pixel_nm, planes, summary, line, levels, _psfs(result))


def of_mosaic(run: csa_scope.Run, index: csa_scope.StackIndex, look: Look) -> Comparison:
    """Read the stitched images, and find the tiles whose results failed."""
    info, planes = run.info, None
    if index.plane is None:
        planes = len(info.planes_um) // 2 if look.plane is None else look.plane, len(info.planes_um)
        index = index._replace(plane=planes[0])
    raw, image, corners = csa_scope.read_mosaic(run, index)
    step = -(-max(raw.shape) // _MOST_MOSAIC_PX)
    thinned = f", 1 pixel in {step}" * (step > 1)
    panels = {"raw": Panel(f"Raw mosaic, top level{thinned}", raw[::step, ::step])}
    if image is not None:
        panels["csa"] = Panel(f"Reconstructed mosaic{thinned}", image[::step, ::step])
    stored, index = run.verdicts(), index._replace(plane=None) if info.volume else index
    verdicts = {n: stored.get(index._replace(position=n)) for n in corners}
    failed = tuple(
        (n, ((y / step, x / step), ((y + info.shape[0]) / step, (x + info.shape[1]) / step)))
        for n, (y, x) in corners.items()
        if verdicts[n] is False
    )
    passed = [*verdicts.values()].count(True)
    count = f"Of {len(corners)} tiles, {passed} passed and {len(failed)} failed."
    count += " The failed ones are outlined. Do not quote what they show." * bool(failed)
    notes = ((count, bool(failed)),)
    return Comparison(panels, info.pixel_nm * step, planes, notes=notes, failed_tiles=failed)


def of_overview(run: csa_scope.Run, index: csa_scope.StackIndex) -> Comparison:
    """Read a stack's only frame."""
    frame = run.stack(index.timepoint, index.position, index.plane or 0, index.channel)[0]
    note = "This is one level, with no P_sat. It has no result and no verdict."
    panels = {"raw": Panel(f"Raw, {run.level_names[0]}", frame)}
    return Comparison(panels, run.info.pixel_nm, None, notes=((note, False),))


def merged(channels: dict[int, Comparison], chosen: int) -> Comparison:
    """Add the other channels' images and failures to the chosen one's."""
    own = channels[chosen]
    panels = {
        key: replace(
            panel, channels={n: c.panels[key].image for n, c in channels.items() if key in c.panels}
        )
        for key, panel in own.panels.items()
    }
    notes = [(f"The numbers and the exports are of channel {chosen}.", False)]
    for number, other in channels.items():
        if number != chosen and other.failed_tiles:
            notes.append((f"Channel {number} has {len(other.failed_tiles)} failed tiles.", True))
        elif number != chosen and other.summary and not other.summary["evidence"]["passed"]:
            notes.append((f"Channel {number} failed its verdict.", True))
    tiles = dict(tile for each in channels.values() for tile in each.failed_tiles)
    return replace(own, panels=panels, notes=(*notes, *own.notes), failed_tiles=(*tiles.items(),))


def _psfs(result: "Result") -> tuple[Array, Array] | None:
    if not (psfs := result.given_and_fitted_psf):
        return None
    given, fitted = psfs
    radius = min(int(np.sqrt(4 * fitted.sum())) + 2, (min(given.shape) - 1) // 2)
    return analysis.central_part(given, radius), analysis.central_part(fitted, radius)


def _sharpest(volume: Array) -> int:
    """The planes at either end also hold the light from beyond them, so they are passed over."""
    return 1 + int(np.argmax([analysis.focus_figure(plane) for plane in volume[1:-1]]))


def _level_names(result: "Result") -> tuple[str, ...]:
    if (saturation := result.corrected.saturation) and not result.stack.is_sax:
        return tuple(f"α = {alpha:.3g}" for alpha in saturation.alphas)
    return tuple(f"frame {n + 1}" for n in range(len(result.stack.frames)))


def _raw(result: "Result", level: int | None) -> tuple[int, Array]:
    if level is None or level >= len(result.stack.frames):
        return result.raw_frame()
    return level, result.stack.frames[level] - np.float32(result.solution.noise.offset)


def _projected(volume: Array, result: "Result", look: Look) -> Array:
    """Side views are stretched along z, so that their pixels are square."""
    image: Array = volume.max(axis=look.projection)
    stretch = (look.z_step_nm or 0) / (result.stack.pixel_nm or np.inf) or 1
    if look.projection:
        image = image[(np.arange(0.5, stretch * len(image)) / stretch).astype(int)]
    return image


def _panel(title: str, image: Array, method: csa_scope.Method | None = None) -> Panel:
    return Panel(title, image, method, analysis.radial_spectrum(image) if image.mean() else None)
