"""The scan as it comes in, and the mouse tools that steer it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import QPointF, QRectF, Qt, Signal

import csa_scope
from csa_scope.gui.widgets import theme
from csa_scope.gui.widgets.image_pane import ImagePane

if TYPE_CHECKING:
    from csa_scope.hardware.monitor import Picture

Point = tuple[float, float]
_MOST_LABELS = 30


@dataclass(frozen=True)
class Rectangle:
    """A rectangle in µm: of the mirrors' field, unless it is said to be on the sample."""

    centre: Point
    width: float
    height: float
    rotation_deg: float

    def to_field(self, x: float, y: float) -> Point:
        """From this rectangle's own axes."""
        cos, sin = (f(math.radians(self.rotation_deg)) for f in (math.cos, math.sin))
        return self.centre[0] + x * cos - y * sin, self.centre[1] + x * sin + y * cos

    def from_field(self, x: float, y: float) -> Point:
        back = Rectangle((0, 0), 0, 0, -self.rotation_deg)
        return back.to_field(x - self.centre[0], y - self.centre[1])

    def size_px(self, pixel_nm: float) -> tuple[int, int]:
        rows, columns = (max(1, round(1e3 * side / pixel_nm)) for side in (self.height, self.width))
        return rows, columns

    def corners(self) -> list[Point]:
        signs = ((-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1))
        return [self.to_field(x * self.width / 2, y * self.height / 2) for x, y in signs]


class _Steering(pg.ViewBox):  # type: ignore[misc]
    dragged = Signal(QPointF, QPointF, bool)
    clicked = Signal(QPointF)
    turned = Signal(float)
    tool, steers = "inspect", False

    def mouseDragEvent(self, event: Any, axis: int | None = None) -> None:
        if self.tool == "inspect" or event.button() != Qt.MouseButton.LeftButton:
            if self.tool == "inspect" or not self.steers:
                super().mouseDragEvent(event, axis)
        else:
            event.accept()
            ends = self.mapToView(event.buttonDownPos()), self.mapToView(event.pos())
            self.dragged.emit(*ends, event.isFinish())

    def mouseClickEvent(self, event: Any) -> None:
        if event.button() == Qt.MouseButton.LeftButton and not event.double():
            event.accept()
            self.clicked.emit(self.mapToView(event.pos()))

    def wheelEvent(self, event: Any, axis: int | None = None) -> None:
        if self.tool == "inspect" or not self.steers:
            super().wheelEvent(event, axis)
        else:
            event.accept()
            self.turned.emit(event.delta() / 120)


class ScanView(ImagePane):
    """Its signals speak in the coordinates of the mirrors' field."""

    region_chosen = Signal(object)
    shifted = Signal(float, float)
    zoomed = Signal(float)
    spot_chosen = Signal(float, float)
    region_added = Signal(object)
    """A `Rectangle` on the sample."""

    def __init__(self, title: str = "") -> None:
        super().__init__(title, _Steering(enableMenu=False))
        self.shown: Rectangle | None = None
        self.field: csa_scope.FieldOfView | None = None
        self._regions: Sequence[tuple[str, csa_scope.FieldOfView]] = ()
        self.borders = pg.PlotCurveItem(pen=theme.ACCENT, connect="finite")
        self.view.addItem(self.borders)
        self._names: list[pg.TextItem] = []
        self._outlines: dict[str, tuple[Rectangle | None, pg.PlotCurveItem, pg.TextItem]] = {}
        self._spot: Point | None = None
        self._cross = pg.ScatterPlotItem(symbol="+", size=18, pen=None, brush=theme.WARN)
        self.view.addItem(self._cross)
        self.view.dragged.connect(self._dragged)
        self.view.clicked.connect(self._clicked)
        self.view.turned.connect(lambda notches: self.zoomed.emit(2 ** (notches / 4)))

    def use(self, tool: str) -> None:
        """ "pan", "region", "add", "park" or "inspect"."""
        self.view.tool = tool
        cursors = Qt.CursorShape
        hand = cursors.OpenHandCursor if tool == "pan" else cursors.ArrowCursor
        self.canvas.viewport().setCursor(
            cursors.CrossCursor if tool in ("region", "add", "park") else hand
        )
        self.fit()

    def show_picture(
        self, picture: "Picture", channel: int, levels: tuple[float, float] | None, marks: bool
    ) -> None:
        clipped = picture.clipped[channel] if marks else None
        self.show_image(picture.light[channel], picture.pixel_nm, levels, clipped)
        self.locate(picture.field, picture.offset_um)

    def locate(self, field: csa_scope.FieldOfView, offset_um: Point = (0, 0)) -> None:
        """Say where the image lies on the sample, and in the mirrors' field."""
        rect = self.rect_of_image()
        shown = Rectangle(offset_um, rect.width(), rect.height(), field.rotation_deg)
        if (shown, field) != (self.shown, self.field):
            self.shown, self.field = shown, field
            self._draw()
            self.show_regions(self._regions)

    def show_regions(self, regions: Sequence[tuple[str, csa_scope.FieldOfView]]) -> None:
        """Outline and name these fields, at their places on the sample."""
        self._regions, points = regions, list[Point]()
        while self._names:
            self.view.removeItem(self._names.pop())
        for name, region in regions:
            if not (field := self.field):
                break
            bottom, right = (side - 0.5 for side in region.shape)
            corners = ((-0.5, -0.5), (-0.5, right), (bottom, right), (bottom, -0.5), (-0.5, -0.5))
            border = [self.from_pixels(*field.pixel(*region.place_um(*at))) for at in corners]
            points += [*border, (math.nan, math.nan)]
            if len(self._names) < _MOST_LABELS:
                self._names.append(
                    label := pg.TextItem(
                        name[:20], theme.ACCENT, anchor=(0, 1), fill=(0, 0, 0, 170)
                    )
                )
                label.setPos(*min(border, key=sum))
                self.view.addItem(label)
        self.borders.setData(*np.reshape(points, (-1, 2)).T)

    def forget(self, reason: str) -> None:
        self.shown = self.field = self._spot = None
        self.clear(reason)
        self.show_regions(self._regions)
        self._draw()

    def outline(self, name: str, region: Rectangle | None, colour: str) -> None:
        if name not in self._outlines:
            curve = pg.PlotCurveItem(pen=pg.mkPen(colour, style=Qt.PenStyle.DashLine))
            label = pg.TextItem(name, colour, anchor=(0, 0))
            self.view.addItem(curve)
            self.view.addItem(label)
            self._outlines[name] = region, curve, label
        self._outlines[name] = region, *self._outlines[name][1:]
        self._draw()

    def mark_spot(self, spot: Point | None) -> None:
        self._spot = spot
        self._draw()

    def _draw(self) -> None:
        shown = self.shown
        self._cross.setData(pos=[shown.from_field(*self._spot)] if shown and self._spot else [])
        for region, curve, label in self._outlines.values():
            differs = bool(shown and region) and not np.allclose(
                region.corners(),  # type: ignore[union-attr]
                shown.corners(),  # type: ignore[union-attr]
                rtol=0,
                atol=2 * self.step,
            )
            curve.setVisible(differs)
            label.setVisible(differs)
            if shown and region:
                corners = np.array([shown.from_field(*corner) for corner in region.corners()])
                curve.setData(*corners.T)
                label.setPos(*corners[0])

    def _dragged(self, start: QPointF, end: QPointF, finished: bool) -> None:
        if not ((shown := self.shown) and self.field):
            return
        if self.view.tool in ("region", "add"):
            box = QRectF(start, end).normalized()
            centre = shown.to_field(box.center().x(), box.center().y())
            region = Rectangle(centre, box.width(), box.height(), shown.rotation_deg)
            self.outline("New region", None if finished else region, theme.WARN)
            if finished and min(box.width(), box.height()) > 2 * self.step:
                if self.view.tool == "region":
                    self.region_chosen.emit(region)
                else:
                    place = self.field.place_um(*self.to_pixels(box.center().x(), box.center().y()))
                    self.region_added.emit(replace(region, centre=place))
        elif self.view.tool == "pan":  # the sample follows the hand, so the scan moves against it
            move = start - end
            centre = shown.to_field(move.x(), move.y())
            region = Rectangle(centre, shown.width, shown.height, shown.rotation_deg)
            self.outline("New region", None if finished else region, theme.WARN)
            if finished:
                self.shifted.emit(*centre)

    def _clicked(self, point: QPointF) -> None:
        if self.view.tool == "park" and self.shown and self.rect_of_image().contains(point):
            self.spot_chosen.emit(*self.shown.to_field(point.x(), point.y()))
