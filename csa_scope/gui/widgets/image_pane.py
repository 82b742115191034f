"""An image with a title, a scale bar, marked clipping and a cursor read-out."""

import math
from collections.abc import Mapping
from functools import cache

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import QEvent, QPointF, QRectF, Qt, Signal
from qtpy.QtGui import QPainter
from qtpy.QtWidgets import QGraphicsRectItem, QSizePolicy, QWidget

from csa_scope.arrays import Array, white_level
from csa_scope.gui.widgets.fields import Text, column

COLOUR_MAPS = {"Grey": "grey", "Green": "green", "Magma": "magma", "Viridis": "viridis"}
_MERGED = {
    "green": (0, 255, 0),
    "magenta": (255, 0, 255),
    "cyan": (0, 255, 255),
    "yellow": (255, 255, 0),
}
"""The colours of channels 1, 2 and so on, as in napari."""
_CLIPPED = np.array([[0, 0, 0, 0], [255, 0, 60, 255]], np.uint8)


@cache
def _colours(name: str) -> Array:
    ends = {"grey": (255, 255, 255), **_MERGED}
    if name in ends:
        return np.linspace((0, 0, 0), ends[name], 256).astype(np.uint8)
    return np.asarray(pg.colormap.get(name).getLookupTable(nPts=256, alpha=False))


def thinned(image: Array) -> Array:
    """Enough of an image's scanned pixels for statistics."""
    step = 1 + max(image.shape) // 200
    values = image[::step, ::step]
    return np.asarray(values[np.isfinite(values)])


def automatic_levels(image: Array) -> tuple[float, float]:
    """From no light to just under the brightest pixels."""
    values = thinned(image)
    top = white_level(values) if values.size else 0
    return 0.0, top if top > 0 else 1.0


def channel_colour(number: int) -> str:
    return [*_MERGED][(number - 1) % len(_MERGED)]


class ImagePane(QWidget):
    """Coordinates are µm from the image's centre, y downwards; pixels if their size is unknown."""

    pointed = Signal(float, float)
    left = Signal()

    def __init__(self, title: str = "", view: pg.ViewBox | None = None) -> None:
        super().__init__()
        self.title = Text(title, "title")
        self.title.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Expanding)  # equal shares
        self.setMinimumWidth(90)
        self.view = view or pg.ViewBox(enableMenu=False)
        self.view.setAspectLocked()
        self.view.invertY()
        self.view.disableAutoRange()
        self.image: Array | None = None
        self.step, self.unit = 1.0, "px"
        self.item = pg.ImageItem(axisOrder="row-major", autoDownsample=True)
        self.marks = pg.ImageItem(axisOrder="row-major", lut=_CLIPPED, levels=(0, 1))
        self.marks.setZValue(-1)
        self.layers: dict[int, pg.ImageItem] = {}
        """The channels that are added to the image, by their numbers."""
        self.item.setZValue(-3)
        for item in (self.item, self.marks):
            self.view.addItem(item)
        self._bar = QGraphicsRectItem(self.view)
        self._bar.setBrush(pg.mkBrush("w"))
        self.scale_text = pg.TextItem(color="w", anchor=(1, 1), fill=(0, 0, 0, 130))
        self.scale_text.setParentItem(self.view)
        self.key = pg.TextItem(color="w", fill=(0, 0, 0, 170))
        self.key.setParentItem(self.view)
        self.canvas = pg.GraphicsView()
        self.canvas.setCentralItem(self.view)
        self.canvas.setMinimumSize(90, 90)
        self.canvas.setAcceptDrops(False)
        self.empty = Text(tone="dim", wrap=True)
        self.empty.setAlignment(Qt.AlignmentFlag.AlignCenter)
        column(self.canvas, self.empty).setContentsMargins(16, 8, 16, 8)
        column(self, self.title, self.canvas, grow=self.canvas).setSpacing(2)
        self.title.setVisible(bool(title))
        self.view.sigTransformChanged.connect(self._place_bar)
        self.view.sigResized.connect(self._place_bar)
        self.canvas.scene().sigMouseMoved.connect(self._moved)
        self._map = "magma"
        self.clear()

    def clear(self, reason: str = "") -> None:
        self.image = None
        self.item.clear()
        self.marks.clear()
        self.merge({})
        self.name_channels({})
        self.empty.setText(reason)
        self.empty.show()
        self._place_bar()

    def show_image(
        self,
        image: Array,
        pixel_nm: float | None,
        levels: tuple[float, float] | None = None,
        clipped: Array | None = None,
    ) -> None:
        """The view is kept, unless the field has changed."""
        before = self.rect_of_image() if self.image is not None else None
        self.image = image
        self.step, self.unit = (pixel_nm / 1e3, "µm") if pixel_nm else (1.0, "px")
        rect, levels = self.rect_of_image(), levels or automatic_levels(image)
        self.item.setImage(np.nan_to_num(image), levels=levels, rect=rect)
        if clipped is not None and clipped.any():
            self.marks.setImage(clipped.view(np.uint8), levels=(0, 1), rect=rect)
        else:
            self.marks.clear()
        self.empty.hide()
        if rect != before:
            self.fit()

    def rect_of_image(self) -> QRectF:
        assert self.image is not None
        height, width = (side * self.step for side in self.image.shape)
        return QRectF(-width / 2, -height / 2, width, height)

    def fit(self) -> None:
        if self.image is not None:
            self.view.setRange(self.rect_of_image(), padding=0.01)
            self._place_bar()

    def set_colours(self, name: str) -> None:
        self._map = name
        if not self.layers:
            self.item.setLookupTable(_colours(name))

    def merge(self, channels: Mapping[int, Array], own: int = 1) -> None:
        """Add the other channels to the image, which is channel `own`, each in its colour."""
        for number in self.layers.keys() - (others := channels.keys() - {own}):
            self.view.removeItem(self.layers.pop(number))
        for number in others - self.layers.keys():
            lut = _colours(channel_colour(number))
            layer = pg.ImageItem(axisOrder="row-major", autoDownsample=True, lut=lut)
            layer.setCompositionMode(QPainter.CompositionMode.CompositionMode_Plus)
            layer.setZValue(-2)
            self.view.addItem(self.layers.setdefault(number, layer))
        for number, layer in self.layers.items():
            levels = automatic_levels(image := channels[number])
            layer.setImage(np.nan_to_num(image), levels=levels, rect=self.rect_of_image())
        self.item.setLookupTable(_colours(channel_colour(own) if others else self._map))

    def name_channels(self, names: Mapping[int, str]) -> None:
        """Say in a corner which colour each merged channel has."""
        lines = (f"{channel_colour(n).capitalize()}: {name}" for n, name in names.items())
        self.key.setText("\n".join(lines))
        self.key.setVisible(bool(names))

    def to_pixels(self, x: float, y: float) -> tuple[float, float]:
        """As (y, x), from the centre of the first pixel."""
        rect = self.rect_of_image()
        return (y - rect.top()) / self.step - 0.5, (x - rect.left()) / self.step - 0.5

    def from_pixels(self, y_px: float, x_px: float) -> tuple[float, float]:
        rect = self.rect_of_image()
        return rect.left() + (x_px + 0.5) * self.step, rect.top() + (y_px + 0.5) * self.step

    def value_at(self, x: float, y: float) -> float | None:
        if self.image is None:
            return None
        at = tuple(math.floor(place + 0.5) for place in self.to_pixels(x, y))
        inside = all(0 <= index < side for index, side in zip(at, self.image.shape, strict=True))
        return float(self.image[at]) if inside and np.isfinite(self.image[at]) else None

    def leaveEvent(self, event: QEvent) -> None:
        self.left.emit()

    def _moved(self, place: QPointF) -> None:
        point = self.view.mapSceneToView(place)
        self.pointed.emit(point.x(), point.y())

    def _place_bar(self) -> None:
        width, across = self.view.width(), self.view.viewRect().width()
        for item in (self._bar, self.scale_text):
            item.setVisible(self.image is not None)
        if not (width > 0 and 0 < across < math.inf):
            return
        most = across * min(0.3, 140 / width)
        decade = 10.0 ** math.floor(math.log10(most))
        length = max(n * decade for n in (1, 2, 5) if n * decade <= most * 1.001)
        right, bottom = width - 10, self.view.height() - 12
        self._bar.setRect(right - length / across * width, bottom, length / across * width, 5)
        small = self.unit == "µm" and length < 1
        self.scale_text.setText(f"{length * 1e3:g} nm" if small else f"{length:g} {self.unit}")
        self.scale_text.setPos(right, bottom - 1)
