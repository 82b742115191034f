"""The parts of the page."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from csa_scope.arrays import Array
from csa_scope.report.figures import show_image


@dataclass(frozen=True)
class Comparison:
    quantity: str
    paper: str
    ours: str
    verdict: Literal["agrees", "disagrees", "not in the paper"]

    @classmethod
    def of_numbers(cls, quantity: str, paper: float, ours: float, tolerance: float) -> "Comparison":
        close = abs(ours / paper - 1) <= tolerance
        return cls.of_claim(
            f"{quantity} (within {tolerance:.0%}?)", f"{paper:g}", f"{ours:.4g}", close
        )

    @classmethod
    def of_claim(cls, quantity: str, paper: str, ours: str, holds: bool) -> "Comparison":
        return cls(quantity, paper, ours, "agrees" if holds else "disagrees")

    @classmethod
    def new(cls, quantity: str, ours: str) -> "Comparison":
        return cls(quantity, "–", ours, "not in the paper")


@dataclass(frozen=True)
class Section:
    title: str
    text: str
    figures: Sequence[Figure]
    comparisons: Sequence[Comparison]


def plots(*titles: str, x: str, y: str) -> tuple[Figure, list[Axes]]:
    figure = Figure((10, 3.3), layout="constrained")
    panels = list(figure.subplots(1, len(titles), squeeze=False)[0])
    for axes, title in zip(panels, titles, strict=True):
        axes.set(xlabel=x, ylabel=y)
        axes.set_title(title, fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def add_legends(figure: Figure) -> Figure:
    for axes in figure.axes:
        axes.legend(fontsize=8, loc="upper right", framealpha=0.9, edgecolor="none")
    return figure


def gallery(images: Mapping[str, Array], pixel_nm: float, columns: int = 4) -> Figure:
    rows = -(-len(images) // columns)
    figure = Figure((10, rows * (10 / columns + 0.25)), layout="constrained")
    cells = np.ravel(figure.subplots(rows, columns))
    for axes in cells:
        axes.set_axis_off()
    for axes, (title, image) in zip(cells, images.items(), strict=False):
        show_image(axes, image, pixel_nm)
        axes.set_title(title, fontsize=9)
    return figure


def listed(values: Sequence[float], digits: int = 2) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in values)
