"""What the comparison shows: its images, its zoom, and the profiles along its line."""

import csv
import io
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from csa_scope.arrays import Array
from csa_scope.errors import InputError, printable
from csa_scope.optics.psf import width_px
from csa_scope.reconstruction.inputs.stack import Stack
from csa_scope.reconstruction.methods.method import Method
from csa_scope.reconstruction.quality.profiles import Point, line_across_structure, line_profile
from csa_scope.reconstruction.result import Result

Line = tuple[Point, Point]
_LEAST_ZOOM_PX = 4


def profile_line(result: Result) -> Line:
    """Choose the line that a figure has by default, across a bright ridge or spot.

    Args:
        result: Of a volume, its best plane counts.

    Returns:
        Its two ends, as (y, x) in pixels.
    """
    return _line_in(result.plane().image, result.plane().stack)


def _line_in(image: Array, stack: Stack) -> Line:
    length_px = max(16, 5 * min(map(width_px, stack.psfs)))
    return line_across_structure(image, min(length_px, min(image.shape) - 1))


@dataclass(frozen=True)
class Panels:
    """The images of one plane under the keys "raw", "control", "dsax" and "result"."""

    name: str
    images: dict[str, tuple[Array, str]]
    """Each with a title of two lines: its name, and what it was made from."""
    summary: dict[str, Any]
    aspect: float
    line: Line
    zoom: tuple[tuple[int, int], tuple[int, int]]
    methods: dict[str, Method]
    """What `reconstruct` needs to make the control and dSAX, unsmoothed."""

    @classmethod
    def of(
        cls,
        whole: Result,
        summary: dict[str, Any],
        image: Array,
        line: Line | None = None,
        zoom: Line | None = None,
        plane: int | None = None,
    ) -> "Panels":
        """Put the other methods beside `image`. A volume has none, since they work on planes."""
        plane = whole.best_plane if plane is None and whole.stack.is_volume else plane
        result, name = whole.plane(plane), whole.stack.name
        stack, method = result.corrected, result.method
        image = image[plane] if whole.stack.is_volume else image
        line, zoom = _placed(image, result.stack, line, zoom)
        index, raw = result.raw_frame()
        shown = {"raw": (raw, f"Raw\n{level_name(stack, index)}")}
        if whole.has_control:
            top = level_name(stack, result.joint.reference)
            shown["control"] = result.control(), f"Control\n{top} deconvolved alone"
        levels = len(set(stack.saturation.alphas)) if stack.saturation else 0
        order = min(len(stack.frames) - 1 if stack.is_sax else levels, 3)
        other = Method(name="sax" if stack.is_sax else "dsax", order=max(order, 2))
        if whole.has_control and order > 1 and method.name != other.name:
            shown["dsax"] = result.image_by(other), _title(result, other)
        shown["result"] = image, _title(result, method)
        if whole.stack.is_volume:
            name += f", plane {plane} of a volume's 0 to {len(whole.image) - 1}"
        methods = {"control": result.control_method, "dsax": other}
        return cls(printable(name), shown, summary, stack.aspect, line, zoom, methods)

    @property
    def line_width_px(self) -> int:
        return 5 if min(self.images["raw"][0].shape) >= 16 else 1

    @cached_property
    def profiles(self) -> tuple[Array, dict[str, Array]]:
        """The distances along the line in pixel widths, and each image's values there."""
        values = {
            key: line_profile(image, *self.line, self.line_width_px)[1]
            for key, (image, _) in self.images.items()
        }
        if np.isnan(values["raw"]).all():
            raise InputError(
                f"‹line› is {self.line_width_px} pixels wide, so move it away from the edge."
            )
        down, across = np.subtract(*self.line)
        return np.linspace(0, math.hypot(down * self.aspect, across), len(values["raw"])), values

    def as_csv(self) -> str:
        """The profiles as a table, in the images' own units. Each row carries the verdict."""
        (along, values), pixel_nm = self.profiles, self.summary["pixel_nm"]
        y_px, x_px = np.linspace(*self.line, len(along)).T
        distance = {"distance_nm" if pixel_nm else "distance_px": along * (pixel_nm or 1)}
        columns = distance | {"y_px": y_px, "x_px": x_px} | values
        about = {
            "passed": (self.summary["evidence"] or {}).get("passed"),
            "simulated": self.summary["recording"]["simulated"],
            # A spreadsheet takes these signs for the start of a formula.
            "name": "'" * self.name.lstrip().startswith(tuple("=+-@")) + self.name,
        }
        table = csv.writer(text := io.StringIO(), lineterminator="\n")
        table.writerow([*columns, *about])
        for row in zip(*columns.values(), strict=True):
            table.writerow([*("" if np.isnan(v) else f"{v:.7g}" for v in row), *about.values()])
        return text.getvalue()


def _placed(image: Array, stack: Stack, line: Line | None, zoom: Line | None) -> tuple[Line, Any]:
    """Check the user's line and zoom. Without one of them, it is placed by the other."""
    shape = np.array(image.shape)
    box = np.array([(0, 0), shape])
    if zoom is not None:
        box = np.sort(_points("zoom", zoom, shape), axis=0).round().astype(int)
        if np.ptp(box, axis=0).min() < _LEAST_ZOOM_PX:
            raise InputError(f"‹zoom› must have at least {_LEAST_ZOOM_PX} pixels on each side.")
    if line is None:
        ends = box[0] + _line_in(image[tuple(map(slice, *box))], stack)
    elif math.dist(*(ends := _points("line", line, shape - 1))) < 1:
        raise InputError("The ends of ‹line› must be at least one pixel apart.")
    if zoom is None:
        side = max(1.3 * math.dist(*ends), 16)
        sides = np.minimum(
            np.ceil(side * max(stack.aspect, 1) / np.array([stack.aspect, 1])), shape
        )
        corner = np.clip((ends.mean(axis=0) - (sides - 1) / 2).round(), 0, shape - sides)
        box = np.array([corner, corner + sides], int)
    return tuple(map(tuple, ends.tolist())), tuple(map(tuple, box.tolist()))  # type: ignore[return-value]


def _points(name: str, given: Line, most: Array) -> Array:
    try:
        points = np.array(given, float).reshape(2, 2)
    except (TypeError, ValueError):
        raise InputError(
            f"‹{name}› needs four numbers: y and x of two points, in pixels."
        ) from None
    if not ((points >= 0) & (points <= most)).all():
        raise InputError(
            f"‹{name}› leaves the field. Give y from 0 to {most[0]}, and x from 0 to {most[1]}."
        )
    return points


def _title(result: Result, method: Method) -> str:
    count = len(result.stack.frames)
    return {
        "csa": f"{result.name}\n" + (f"{count} frames together" if count > 1 else "1 frame"),
        "deconv": f"Deconvolution\nframe {method.frame} alone",
        "dsax": f"dSAX\norder {method.order}",
        "sax": f"SAX\nharmonic {method.order}",
        "paper": f"FISTA\n{method.iterations} iterations",
        "pinv": f"Pseudoinverse\nλ = {method.lam:g}",
    }[method.name]


def level_name(stack: Stack, index: int) -> str:
    saturation = stack.saturation
    if saturation and saturation.harmonics:
        return f"harmonic {saturation.harmonics[index]}"
    return f"α = {saturation.alphas[index]:.3g}" if saturation else f"image {index + 1}"
