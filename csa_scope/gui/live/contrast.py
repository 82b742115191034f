"""The live image's histogram, contrast, colours and channel."""

from collections.abc import Callable

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QWidget

from csa_scope.arrays import Array
from csa_scope.gui.widgets import theme
from csa_scope.gui.widgets.fields import Choice, Form, NumberField, Reading, check_box, column
from csa_scope.gui.widgets.image_pane import COLOUR_MAPS, automatic_levels, thinned
from csa_scope.gui.widgets.plots import make_plot


class Contrast(QWidget):
    changed = Signal()

    def __init__(self, set_gain: Callable[[], object]) -> None:
        super().__init__()
        self.channel, self.colours = Choice("", {"PMT": 0}), Choice("colours", COLOUR_MAPS)
        self.average = NumberField("average", 1, least=1, most=1000)
        self.gain = Reading(set_gain, "by hand")
        tip = "Add the other detectors, each in its own colour and with automatic contrast."
        self.merge = check_box("merge", "Merge", tip)
        self.automatic = check_box(
            "", "Automatic contrast", "Or drag the two lines in the histogram.", True
        )
        self.mark_clipped = check_box(
            "mark_clipped",
            "Mark clipped pixels in red",
            "Pixels with a sample at the end of the digitiser's range.",
            True,
        )
        self.plot = make_plot("Signal (V)")
        self.plot.hideAxis("left")
        self.plot.setFixedHeight(85)
        self.plot.setToolTip("Pixel counts on a log scale. Drag the lines to set black and white.")
        self.histogram = self.plot.plot(
            stepMode="center", fillLevel=0, brush=theme.DIM, pen=None, antialias=False
        )
        self.window_of_levels = pg.LinearRegionItem(
            (0, 1), brush=(78, 161, 211, 35), pen=pg.mkPen(theme.ACCENT, width=2), swapMode="block"
        )
        self.plot.addItem(self.window_of_levels, ignoreBounds=True)
        form = Form()
        self.foot = form.foot
        form.add("Channel", "The detector to show.", self.channel, self.merge)
        tip = "The control voltage of that PMT, if the rig has one. Enter sets it."
        form.add("PMT gain", tip, self.gain, "V")
        form.add("Colours", "The colour map.", self.colours)
        form.add(
            "Average",
            "Live: a running mean of so many frames. Snap: their mean.",
            self.average,
            "frames",
        )
        for widget in (self.plot, self.automatic, self.mark_clipped):
            form.add_wide(widget)
        column(self, form)
        self.window_of_levels.sigRegionChanged.connect(self._dragged)
        for choice in (self.channel, self.colours):
            choice.activated.connect(self.changed)
        for box in (self.automatic, self.mark_clipped, self.merge):
            box.clicked.connect(self.changed)

    def offer(self, detectors: list[str]) -> None:
        self.channel.offer({name: n for n, name in enumerate(detectors)})
        self.merge.setVisible(len(detectors) > 1)

    def levels_for(self, image: Array, unit: str) -> tuple[float, float]:
        """Black and white for this image, whose histogram is shown."""
        if (values := thinned(image)).size:
            counts, edges = np.histogram(values.astype(float), 64)
            self.histogram.setData(edges, np.log1p(counts))
        if self.automatic.isChecked():
            self.window_of_levels.blockSignals(True)
            self.window_of_levels.setRegion(automatic_levels(image))
            self.window_of_levels.blockSignals(False)
        low, high = self.window_of_levels.getRegion()
        if values.size and not any(line.moving for line in self.window_of_levels.lines):
            self.plot.setXRange(
                min(low, float(values.min())), max(high, float(values.max())), padding=0.04
            )
        if self.plot.getAxis("bottom").labelText != f"Signal ({unit})":
            self.plot.setLabel("bottom", f"Signal ({unit})")
        return low, max(high, low + 1e-9)

    def _dragged(self) -> None:
        self.automatic.setChecked(False)
        self.changed.emit()
