"""The scan as it comes in, and the mouse tools that steer it."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import QPointF, QRectF, Qt, Signal

from csa_scope.gui.widgets import theme
from csa_scope.gui.widgets.image_pane import ImagePane

if TYPE_CHECKING:
    from csa_scope.hardware.monitor import Picture

Point = tuple[float, float]


@dataclass(frozen=True)
class Region:
    """A rectangle of the mirrors' field, in µm."""

    centre: Point
    width: float
    height: float
    rotation_deg: float

    def to_field(self, x: float, y: float) -> Point:
        """From this rectangle's own axes."""
        cos, sin = (f(math.radians(self.rotation_deg)) for f in (math.cos, math.sin))
        return self.centre[0] + x * cos - y * sin, self.centre[1] + x * sin + y * cos

    def from_field(self, x: float, y: float) -> Point:
        back = Region((0, 0), 0, 0, -self.rotation_deg)
        return back.to_field(x - self.centre[0], y - self.centre[1])

    def corners(self) -> list[Point]:
        signs = ((-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1))
        return [self.to_field(x * self.width / 2, y * self.height / 2) for x, y in signs]


class _Steering(pg.ViewBox):  # type: ignore[misc]
    dragged = Signal(QPointF, QPointF, bool)
    clicked = Signal(QPointF)
    turned = Signal(float)
    tool = "inspect"

    def mouseDragEvent(self, event: Any, axis: int | None = None) -> None:
        if self.tool == "inspect":
            super().mouseDragEvent(event, axis)
        elif event.button() == Qt.MouseButton.LeftButton:
            event.accept()
            ends = self.mapToView(event.buttonDownPos()), self.mapToView(event.pos())
            self.dragged.emit(*ends, event.isFinish())

    def mouseClickEvent(self, event: Any) -> None:
        if event.button() == Qt.MouseButton.LeftButton and not event.double():
            event.accept()
            self.clicked.emit(self.mapToView(event.pos()))

    def wheelEvent(self, event: Any, axis: int | None = None) -> None:
        if self.tool == "inspect":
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

    def __init__(self, title: str = "") -> None:
        super().__init__(title, _Steering(enableMenu=False))
        self.shown: Region | None = None
        self._outlines: dict[str, tuple[Region | None, pg.PlotCurveItem, pg.TextItem]] = {}
        self._spot: Point | None = None
        self._cross = pg.ScatterPlotItem(symbol="+", size=18, pen=None, brush=theme.WARN)
        self.view.addItem(self._cross)
        self.view.dragged.connect(self._dragged)
        self.view.clicked.connect(self._clicked)
        self.view.turned.connect(lambda notches: self.zoomed.emit(2 ** (notches / 4)))

    def use(self, tool: str) -> None:
        """ "pan", "region", "park" or "inspect"."""
        self.view.tool = tool
        cursors = Qt.CursorShape
        hand = cursors.OpenHandCursor if tool == "pan" else cursors.ArrowCursor
        self.canvas.viewport().setCursor(
            cursors.CrossCursor if tool in ("region", "park") else hand
        )
        self.fit()

    def show_picture(
        self, picture: "Picture", channel: int, levels: tuple[float, float] | None, marks: bool
    ) -> None:
        clipped = picture.clipped[channel] if marks else None
        self.show_image(picture.light[channel], picture.pixel_nm, levels, clipped)
        rect = self.rect_of_image()
        shown = Region(picture.offset_um, rect.width(), rect.height(), picture.rotation_deg)
        if shown != self.shown:
            self.shown = shown
            self._draw()

    def forget(self, reason: str) -> None:
        self.shown = self._spot = None
        self.clear(reason)
        self._draw()

    def outline(self, name: str, region: Region | None, colour: str) -> None:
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
        if not (shown := self.shown):
            return
        if self.view.tool == "region":
            box = QRectF(start, end).normalized()
            centre = shown.to_field(box.center().x(), box.center().y())
            region = Region(centre, box.width(), box.height(), shown.rotation_deg)
            self.outline("New region", None if finished else region, theme.WARN)
            if finished and min(box.width(), box.height()) > 2 * self.step:
                self.region_chosen.emit(region)
        elif self.view.tool == "pan":  # the sample follows the hand, so the scan moves against it
            move = start - end
            centre = shown.to_field(move.x(), move.y())
            region = Region(centre, shown.width, shown.height, shown.rotation_deg)
            self.outline("New region", None if finished else region, theme.WARN)
            if finished:
                self.shifted.emit(*centre)

    def _clicked(self, point: QPointF) -> None:
        if self.view.tool == "park" and self.shown and self.rect_of_image().contains(point):
            self.spot_chosen.emit(*self.shown.to_field(point.x(), point.y()))
