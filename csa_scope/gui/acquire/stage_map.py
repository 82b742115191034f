"""A map of the stage, with the plan's positions."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyqtgraph as pg
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QWidget

from csa_scope.gui.widgets import theme
from csa_scope.gui.widgets.fields import column
from csa_scope.gui.widgets.plots import make_plot

_MOST_LABELS = 30


class StageMap(QWidget):
    chosen = Signal(float, float)

    def __init__(self) -> None:
        super().__init__()
        self.plot = make_plot()
        self.plot.setFixedHeight(120)
        self.plot.setAspectLocked()
        self.plot.invertY()
        self.plot.getViewBox().setDefaultPadding(0.25)
        self.plot.setToolTip(
            "The stage, in µm. The cross is where it is. Double-click a position to go there."
        )
        self.spots = pg.ScatterPlotItem(size=10, pen=None, brush=theme.ACCENT)
        self._here = pg.ScatterPlotItem(symbol="+", size=14, pen=None, brush=theme.WARN)
        self._labels: list[pg.TextItem] = []
        for item in (self._here, self.spots):
            self.plot.addItem(item)
        self.spots.sigClicked.connect(self._clicked)
        column(self, self.plot)

    def show_positions(self, positions: Sequence[Mapping[str, Any]]) -> None:
        self.spots.setData([p["x"] for p in positions], [p["y"] for p in positions])
        while self._labels:
            self.plot.removeItem(self._labels.pop())
        for number, position in enumerate(positions[:_MOST_LABELS], start=1):
            self._labels.append(label := pg.TextItem(position.get("name", f"{number}")[:12]))
            label.setPos(position["x"], position["y"])
            self.plot.addItem(label, ignoreBounds=True)

    def show_stage(self, position: tuple[float | None, ...]) -> None:
        self._here.setData(pos=[] if position[0] is None else [position[:2]])

    def _clicked(self, item: object, points: Sequence[Any], event: Any) -> None:
        if event.double():
            self.chosen.emit(points[0].pos().x(), points[0].pos().y())
