"""One stack by four methods, with a line profile, the spectra and the findings."""

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QSplitter, QWidget

from csa_scope import analysis
from csa_scope.gui.backend.tasks import PANELS, Comparison, Converging
from csa_scope.gui.results.findings_view import FindingsView
from csa_scope.gui.widgets import theme
from csa_scope.gui.widgets.fields import Text, column, row
from csa_scope.gui.widgets.image_pane import ImagePane, automatic_levels
from csa_scope.gui.widgets.plots import make_plot, paint_later

_LOOKS = {
    "raw": ("Raw", "#aab0ba"),
    "deconv": ("Deconvolved", theme.ACCENT),
    "dsax": ("dSAX", "#a995e0"),
    "csa": ("CSA", "#f59e42"),
}
_PROFILE_WIDTH_PX = 5
_LINE = "#22d3ee"


class ComparisonView(QSplitter):
    def __init__(self) -> None:
        super().__init__(Qt.Orientation.Vertical)
        self.comparison: Comparison | None = None
        self.fwhm: dict[str, float | None] = {}
        """In the panes' unit."""
        self.panes = {key: ImagePane(_LOOKS[key][0]) for key in PANELS}
        self.line = pg.LineSegmentROI([(0, 0), (1, 0)], pen=pg.mkPen(_LINE, width=2))
        self.panes["csa"].view.addItem(self.line)
        self._copies = [pg.PlotCurveItem(pen=_LINE) for _ in PANELS[:-1]]
        for key, copy in zip(PANELS, self._copies, strict=False):
            self.panes[key].view.addItem(copy)
        self._linking, self._contrast = False, (0.0, 1.0)
        for key, pane in self.panes.items():
            pane.title.setStyleSheet(f"color: {_LOOKS[key][1]}")  # the key to the plots' curves
            pane.view.sigRangeChanged.connect(self._link)
            pane.pointed.connect(self._read_out)
        self.cursor_text = Text(tone="dim")
        self.cursor_text.setMinimumWidth(1)
        self.profile = make_plot("Along the line", "Signal / its peak")
        self.profile.setToolTip(
            f"The mean over {_PROFILE_WIDTH_PX} pixels across the line. Drag its ends in the CSA "
            "image.\nThe FWHM is that of the highest peak, above the profile's lowest value.\n"
            "It is a structure's width, and not the resolution."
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
        self.comparison, self.fwhm = None, {}
        for key, pane in self.panes.items():
            pane.title.setText(_LOOKS[key][0])
            pane.clear()
        for item in (self.line, self._cutoff, *self._copies):
            item.hide()
        for curve in (*self._profiles.values(), *self._spectra.values()):
            curve.clear()
        self.cursor_text.clear()
        self.findings.say(reason, theme.BAD if bad else theme.DIM)

    def show_converging(self, state: Converging) -> None:
        pane, shown = self.panes["csa"], self.comparison
        pane.show_image(state.image, shown.pixel_nm if shown else None)
        pane.title.setText(f"CSA, iteration {state.iteration}")

    def show_comparison(self, comparison: Comparison) -> None:
        before, self.comparison = self.comparison, comparison
        pane, findings = self.panes["csa"], comparison.findings
        field = None if pane.image is None else pane.rect_of_image()
        if before is None or before.panels is not comparison.panels:
            self._show_images(comparison)
        if before is None or field != pane.rect_of_image():
            self._place_line(*(pane.from_pixels(*end) for end in comparison.line))
        pane.title.setText(comparison.panels["csa"].title)
        resolution_nm = findings.summary["resolution_nm"] if findings.checked else None
        self._cutoff.setVisible(bool(resolution_nm))
        self._cutoff.setValue(1e3 / (resolution_nm or 1e3))
        self._draw_profile()
        paint_later(self.profile, 40)
        paint_later(self.spectrum, 80)

    def _show_images(self, comparison: Comparison) -> None:
        for key, pane in self.panes.items():
            panel = comparison.panels[key]
            pane.title.setText(panel.title or _LOOKS[key][0])
            if panel.image is None:
                pane.clear(panel.why_empty)
            else:
                pane.show_image(panel.image, comparison.pixel_nm)
            cycles, amplitude = panel.spectrum or (np.empty(0), np.empty(0))
            self._spectra[key].setData(cycles / pane.step, np.maximum(amplitude, 1e-6))
        self.set_contrast(self._contrast)
        unit = self.panes["csa"].unit
        self.spectrum.setLabel("bottom", f"Spatial frequency (1/{unit})")
        self.profile.setLabel("bottom", f"Along the line ({unit})")
        for item in (self.line, *self._copies):
            item.show()
        self.cursor_text.setText("Drag to pan and turn the wheel to zoom. All four images follow.")

    def _place_line(self, *ends: tuple[float, float]) -> None:
        self.line.blockSignals(True)
        self.line.setPos(0, 0)
        for handle, end in zip(self.line.getHandles(), ends, strict=True):
            self.line.movePoint(handle, pg.Point(end))
        self.line.blockSignals(False)

    def show_only(self, key: str | None) -> None:
        """Give one method the whole width, or with None show all four."""
        for name, pane in self.panes.items():
            pane.setVisible(key in (None, name))
        self.setSizes([310, 190] if key is None else [1000, 1])
        QTimer.singleShot(0, self, self.panes[key or "csa"].fit)

    def set_contrast(self, shares: tuple[float, float]) -> None:
        """Set black and white, as shares of each image's automatic white."""
        self._contrast = shares
        for pane in self.panes.values():
            if pane.image is not None:
                white = automatic_levels(pane.image)[1]
                pane.item.setLevels((shares[0] * white, max(shares[1], shares[0] + 0.01) * white))

    def fit(self) -> None:
        next(pane for pane in reversed(self.panes.values()) if not pane.isHidden()).fit()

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
            unit = self.panes["csa"].unit
            self.cursor_text.setText(
                f"x {x:.2f} {unit}   y {y:.2f} {unit}      {'   '.join(parts)}"
            )

    def _draw_profile(self) -> None:
        if self.comparison is None:
            return
        points = [self.line.mapToParent(handle.pos()) for handle in self.line.getHandles()]
        for copy in self._copies:
            copy.setData([point.x() for point in points], [point.y() for point in points])
        self.fwhm = {}
        for key, pane in self.panes.items():
            self._profiles[key].clear()
            if pane.image is None:
                continue
            start, end = (pane.to_pixels(point.x(), point.y()) for point in points)
            if max(map(abs, (*start, *end))) > 4 * max(pane.image.shape):  # dragged far away
                continue
            along, values = analysis.line_profile(pane.image, start, end, _PROFILE_WIDTH_PX)
            width_px = analysis.fwhm_px(along, values)
            self.fwhm[key] = None if width_px is None else width_px * pane.step
            if np.isfinite(values).any():
                values = values / (np.nanmax(np.abs(values)) or 1)
                self._profiles[key].setData(along * pane.step, values, connect="finite")
        looks = {_LOOKS[key]: width for key, width in self.fwhm.items()}
        self.findings.show_findings(self.comparison, looks)
