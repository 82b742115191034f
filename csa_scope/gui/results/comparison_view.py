"""One stack by several methods, with a line profile, the spectra and the findings."""

import math
from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QSplitter, QWidget

from csa_scope import analysis
from csa_scope.gui.backend.comparing import Comparison
from csa_scope.gui.backend.tasks import Converging
from csa_scope.gui.results.findings_view import FindingsView
from csa_scope.gui.widgets import theme
from csa_scope.gui.widgets.fields import Text, column, row
from csa_scope.gui.widgets.image_pane import ImagePane, automatic_levels
from csa_scope.gui.widgets.plots import make_plot, paint_later

_LOOKS = {
    "raw": ("Raw", "#aab0ba"),
    "control": ("Control", theme.ACCENT),
    "dsax": ("dSAX", "#a995e0"),
    "csa": ("CSA", "#f59e42"),
}
_PROFILE_WIDTH_PX = 5
_LINE = "#22d3ee"


class ComparisonView(QSplitter):
    def __init__(self) -> None:
        super().__init__(Qt.Orientation.Vertical)
        self.comparison: Comparison | None = None
        self.widths_px: dict[str, float | None] = {}
        self.panes = {key: ImagePane(name) for key, (name, _) in _LOOKS.items()}
        self.line = pg.LineSegmentROI([(0, 0), (1, 0)], pen=pg.mkPen(_LINE, width=2))
        self.panes["csa"].view.addItem(self.line)
        self._copies = {key: pg.PlotCurveItem(pen=_LINE) for key in _LOOKS if key != "csa"}
        for key, copy in self._copies.items():
            self.panes[key].view.addItem(copy)
        self.failed_tiles: list[tuple[ImagePane, Any]] = []
        self._only: str | None = None
        self._linking, self._is_large, self._contrast = False, False, (0.0, 1.0)
        for key, pane in self.panes.items():
            pane.title.setStyleSheet(f"color: {_LOOKS[key][1]}")  # the key to the plots' curves
            pane.view.sigRangeChanged.connect(self._link)
            pane.pointed.connect(self._read_out)
        self.cursor_text = Text(tone="dim")
        self.cursor_text.setMinimumWidth(1)
        self.profile = make_plot("Along the line", "Signal / its peak")
        self.profile.setToolTip(
            f"The mean over {_PROFILE_WIDTH_PX} pixels across the line. Drag its ends in the CSA "
            "image.\nA peak's width is not the resolution."
        )
        self.spectrum = make_plot("Spatial frequency", "Amplitude (log)")
        self.spectrum.setLogMode(y=True)
        self.spectrum.setToolTip("Mean Fourier amplitude, relative to that of the mean level.")
        pens = {key: pg.mkPen(look[1], width=1 + (key == "csa")) for key, look in _LOOKS.items()}
        self._profiles = {key: self.profile.plot(pen=pen) for key, pen in pens.items()}
        self._spectra = {key: self.spectrum.plot(pen=look[1]) for key, look in _LOOKS.items()}
        colour = _LOOKS["csa"][1]
        self._cutoff = pg.InfiniteLine(
            pen=pg.mkPen(colour, style=Qt.PenStyle.DashLine),
            label="resolution",
            labelOpts={"position": 0.92, "color": colour, "anchors": [(0, 0.5)] * 2},
        )
        self.spectrum.addItem(self._cutoff, ignoreBounds=True)
        self.findings = FindingsView()
        top, bottom = QWidget(), QWidget()
        images = row(*self.panes.values())
        column(top, images, self.cursor_text, grow=images).setSpacing(2)
        column(bottom, plots := row(self.profile, self.spectrum, self.findings))
        for index, share in enumerate((6, 6, 7)):
            plots.setStretch(index, share)
        self.addWidget(top)
        self.addWidget(bottom)
        self.setChildrenCollapsible(False)
        self.setSizes([310, 190])
        self.line.sigRegionChanged.connect(self._draw_profile)
        self.clear("")

    def clear(self, reason: str, bad: bool = False) -> None:
        self.comparison, self.widths_px = None, {}
        for key, pane in self.panes.items():
            pane.title.setText(_LOOKS[key][0])
            pane.clear()
        for item in (self.line, self._cutoff, *self._copies.values()):
            item.hide()
        self._outline_failed()
        self._arrange()
        for curve in (*self._profiles.values(), *self._spectra.values()):
            curve.setData([], [])
        self.cursor_text.clear()
        self.findings.say(reason, theme.BAD if bad else theme.DIM)

    def show_converging(self, state: Converging) -> None:
        pane, shown = self.panes["csa"], self.comparison
        pane.show_image(state.image, shown.pixel_nm if shown else None)
        pane.merge({})
        pane.title.setText(f"CSA, iteration {state.iteration}")

    def show_comparison(self, comparison: Comparison, channel: int = 1) -> None:
        before, self.comparison = self.comparison, comparison
        pane, summary = self.panes["csa"], comparison.summary
        field = None if pane.image is None else pane.rect_of_image()
        if before is None or before.panels is not comparison.panels:
            self._show_images(comparison, channel)
        if comparison.line and not (before and before.line and field == pane.rect_of_image()):
            self._place_line(*(pane.from_pixels(*end) for end in comparison.line))
        if "csa" in comparison.panels:  # it may still name an iteration
            pane.title.setText(comparison.panels["csa"].title)
        has_passed = (summary.get("evidence") or {}).get("passed")
        resolution_nm = summary["resolution_nm"] if has_passed else None
        self._cutoff.setVisible(bool(resolution_nm))
        self._cutoff.setValue(1e3 / (resolution_nm or 1e3))
        self._draw_profile()
        paint_later(self.profile, 40)
        paint_later(self.spectrum, 80)

    def line_and_zoom(self) -> dict[str, Any]:
        """Give them in pixels, as a figure takes them. With all in view, there is no zoom."""
        pane = self.panes["csa"]
        seen = self._leading.view.viewRect() & pane.rect_of_image()
        corners = [pane.to_pixels(at.x(), at.y()) for at in (seen.topLeft(), seen.bottomRight())]
        zoom = np.rint(np.add(corners, 0.5)).astype(int).tolist()
        is_part = seen.isValid() and zoom != [[0, 0], [*pane.item.image.shape]]
        line = [pane.to_pixels(*end) for end in self._ends()]
        return {"line": np.round(line, 6).tolist(), "zoom": zoom if is_part else None}

    def _show_images(self, comparison: Comparison, channel: int) -> None:
        self._arrange()
        for key, pane in self.panes.items():
            panel = comparison.panels.get(key)
            pane.title.setText(panel.title if panel else _LOOKS[key][0])
            if panel:
                pane.show_image(panel.image, comparison.pixel_nm)
                pane.merge(panel.channels, channel)
                pane.name_channels({n: f"channel {n}" for n in panel.channels if key == "raw"})
            else:
                pane.clear("This result has no such image.")
            cycles, amplitude = (panel and panel.spectrum) or (np.empty(0), np.empty(0))
            self._spectra[key].setData(cycles / pane.step, np.maximum(amplitude, 1e-6))
        self.set_contrast(self._contrast)
        self._outline_failed()
        unit = self.panes["raw"].unit
        self.spectrum.setLabel("bottom", f"Spatial frequency (1/{unit})")
        self.profile.setLabel("bottom", f"Along the line ({unit})")
        for item in (self.line, *self._copies.values(), self.profile, self.spectrum):
            item.setVisible(bool(comparison.line))
        self.cursor_text.setText("Drag to pan and turn the wheel to zoom. All images follow.")

    def _outline_failed(self) -> None:
        while self.failed_tiles:
            pane, item = self.failed_tiles.pop()
            pane.view.removeItem(item)
        for pane in (pane for pane in self.panes.values() if pane.image is not None):
            for position, corners in self.comparison.failed_tiles if self.comparison else ():
                (left, top), (right, low) = (pane.from_pixels(y - 0.5, x - 0.5) for y, x in corners)
                border = [left, right, right, left, left], [top, top, low, low, top]
                label = pg.TextItem(f"✗ pos {position}", "w", anchor=(0.5, 0.5), fill=(165, 29, 24))
                label.setPos((left + right) / 2, (top + low) / 2)
                for item in (pg.PlotCurveItem(*border, pen=pg.mkPen(theme.BAD, width=2)), label):
                    pane.view.addItem(item)
                    self.failed_tiles.append((pane, item))

    def _place_line(self, *ends: tuple[float, float]) -> None:
        self.line.blockSignals(True)
        self.line.setPos(0, 0)
        for handle, end in zip(self.line.getHandles(), ends, strict=True):
            self.line.movePoint(handle, pg.Point(end))
        self.line.blockSignals(False)

    def show_only(self, key: str | None) -> None:
        """Give one method the whole width, or with None show all."""
        self._only = key
        self._arrange()

    def _arrange(self) -> None:
        """Hide the panes that are not wanted or have no image, and give the rest their room."""
        present = self.comparison.panels if self.comparison else self.panes
        wanted = [self._only] if self._only else [*present]
        is_large = bool(self._only or (self.comparison and not self.comparison.line))
        if is_large != self._is_large:  # or else the user's own sizes stay
            self._is_large = is_large
            self.setSizes([1000, 1] if is_large else [310, 190])
        for key, pane in self.panes.items():
            if pane.isHidden() == (key in wanted):
                pane.setVisible(key in wanted)
                QTimer.singleShot(0, self, self.fit)

    @property
    def _leading(self) -> ImagePane:
        return next(pane for pane in reversed(self.panes.values()) if not pane.isHidden())

    def set_contrast(self, shares: tuple[float, float]) -> None:
        """Set black and white, as shares of each image's automatic white."""
        self._contrast = shares
        for pane in self.panes.values():
            for item in (pane.item, *pane.layers.values()) if pane.image is not None else ():
                white = automatic_levels(item.image)[1]
                item.setLevels((shares[0] * white, max(shares[1], shares[0] + 0.01) * white))

    def fit(self) -> None:
        self._leading.fit()

    def _link(self, source: pg.ViewBox) -> None:
        if not self._linking:
            self._linking = True
            for pane in self.panes.values():
                if pane.view is not source and not pane.isHidden():
                    pane.view.setRange(source.targetRect(), padding=0)
            self._linking = False

    def _read_out(self, x: float, y: float) -> None:
        values = {key: pane.value_at(x, y) for key, pane in self.panes.items()}
        if parts := [f"{_LOOKS[k][0]} {v:.3g}" for k, v in values.items() if v is not None]:
            unit = self.panes["raw"].unit
            self.cursor_text.setText(
                f"x {x:.2f} {unit}   y {y:.2f} {unit}      {'   '.join(parts)}"
            )

    def _ends(self) -> list[tuple[float, float]]:
        points = [self.line.mapToParent(handle.pos()) for handle in self.line.getHandles()]
        return [(point.x(), point.y()) for point in points]

    def _draw_profile(self) -> None:
        if (shown := self.comparison) is None:
            return
        ends, self.widths_px = self._ends(), {}
        for copy in self._copies.values():
            copy.setData(*np.transpose(ends))
        for key, pane in self.panes.items():
            self._profiles[key].clear()
            if pane.image is None or not shown.line:
                continue
            start, end = (pane.to_pixels(*at) for at in ends)
            if max(map(abs, (*start, *end))) > 4 * max(pane.image.shape):  # dragged far away
                continue
            along, values = analysis.line_profile(pane.image, start, end, _PROFILE_WIDTH_PX)
            aspect = (shown.summary["pixel_y_nm"] or 1) / (shown.pixel_nm or 1)
            length = math.hypot(aspect * (end[0] - start[0]), end[1] - start[1])
            along = np.linspace(0, length, len(along))
            if key != "dsax":  # its highest peak is often noise
                self.widths_px[_LOOKS[key][0]] = analysis.fwhm_px(along, values)
            if np.isfinite(values).any():
                values = values / (np.nanmax(np.abs(values)) or 1)
                self._profiles[key].setData(along * pane.step, values, connect="finite")
        self.findings.show_findings(shown, self.widths_px)
