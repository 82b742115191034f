"""Where an image's pixels lie on the sample."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from csa_scope.arrays import Array

StageAxes = Literal["x, y", "-x, y", "x, -y", "-x, -y", "y, x", "-y, x", "y, -x", "-y, -x"]
"""The stage's directions that point right and down in an image without rotation."""
_DIRECTIONS = {"x": (1, 0), "-x": (-1, 0), "y": (0, 1), "-y": (0, -1)}
TO_MIRRORS: dict[StageAxes, Array] = {
    axes: np.array([_DIRECTIONS[name] for name in axes.split(", ")]) for axes in get_args(StageAxes)
}
"""Each matrix turns an (x, y) on the stage into one of the mirrors."""


def on_sample(stage_um: ArrayLike, offset_um: ArrayLike, axes: StageAxes) -> tuple[float, float]:
    """Find the place on the sample that the mirrors point at, in the stage's coordinates."""
    x_um, y_um = np.add(stage_um, TO_MIRRORS[axes].T @ np.asarray(offset_um, float)).tolist()
    return x_um, y_um


@dataclass(frozen=True)
class FieldOfView:
    """Converts an image's pixels to places on the sample, and back.

    A place is the position of the stage, in µm, that would bring it to the middle of the field.
    """

    shape: tuple[int, int]
    pixel_nm: float
    centre_um: tuple[float, float]
    rotation_deg: float = 0.0
    stage_axes: StageAxes = "x, y"

    def place_um(self, row: float, column: float) -> tuple[float, float]:
        """The x and y of a pixel's middle. Rows and columns count from 0, and may be fractions."""
        along_um = (np.array([column, row]) - self._middle_px) * self.pixel_nm / 1e3
        return on_sample(self.centre_um, self._rotation @ along_um, self.stage_axes)

    def pixel(self, x_um: float, y_um: float) -> tuple[float, float]:
        """The row and column of a place, which may lie outside the image."""
        offset_um = TO_MIRRORS[self.stage_axes] @ np.subtract((x_um, y_um), self.centre_um)
        column, row = self._rotation.T @ offset_um * 1e3 / self.pixel_nm + self._middle_px
        return float(row), float(column)

    @property
    def _middle_px(self) -> Array:
        return np.array([(n - 1) / 2 for n in self.shape[::-1]])

    @property
    def _rotation(self) -> Array:
        cos, sin = (f(math.radians(self.rotation_deg)) for f in (math.cos, math.sin))
        return np.array([[cos, -sin], [sin, cos]])
