"""Plots in the window's style."""

import pyqtgraph as pg
from qtpy.QtCore import QTimer

from csa_scope.gui.widgets import theme


def make_plot(bottom: str = "", left: str = "") -> pg.PlotWidget:
    plot = pg.PlotWidget(enableMenu=False)
    plot.setMinimumSize(120, 70)
    plot.setAcceptDrops(False)
    plot.hideButtons()
    plot.setMouseEnabled(False, False)
    plot.getPlotItem().layout.setContentsMargins(2, 6, 10, 2)
    for side, label in (("bottom", bottom), ("left", left)):
        plot.getAxis(side).enableAutoSIPrefix(False)
        if label:
            plot.setLabel(side, label)
    return plot


def paint_later(plot: pg.PlotWidget, delay_ms: int) -> None:
    """Hold back a plot's next painting, so that a key such as Esc is heard before it."""
    if plot.updatesEnabled():
        plot.setUpdatesEnabled(False)
        QTimer.singleShot(delay_ms, plot, lambda: plot.setUpdatesEnabled(True))


def add_legend(plot: pg.PlotWidget, offset: tuple[int, int]) -> None:
    plot.addLegend(offset=offset, labelTextColor=theme.TEXT, verticalSpacing=-4)
