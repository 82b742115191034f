"""One stack by four methods, with a line profile, the spectra and the findings."""

import html

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QSplitter, QTextBrowser, QWidget

from csa_scope import analysis
from csa_scope.gui import theme, words
from csa_scope.gui.fields import Text, column, row
from csa_scope.gui.image_pane import ImagePane
from csa_scope.gui.plots import make_plot
from csa_scope.gui.tasks import PANELS, Comparison, Converging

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
        self._linking = False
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
        self.findings = QTextBrowser()
        self.findings.setMinimumHeight(60)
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
        for item in (self.line, *self._copies):
            item.hide()
        self.profile.clear()
        self.spectrum.clear()
        self.cursor_text.clear()
        self.findings.setHtml(_paragraph(reason, theme.BAD if bad else theme.DIM))

    def show_converging(self, state: Converging) -> None:
        pane, shown = self.panes["csa"], self.comparison
        pane.show_image(state.image, shown.pixel_nm if shown else None)
        pane.title.setText(f"CSA, iteration {state.iteration}")

    def show_comparison(self, comparison: Comparison) -> None:
        is_new, self.comparison = self.comparison is None, comparison
        self.spectrum.clear()
        for key, pane in self.panes.items():
            panel = comparison.panels[key]
            pane.title.setText(panel.title)
            if panel.image is None:
                pane.clear(panel.why_empty)
                continue
            pane.show_image(panel.image, comparison.pixel_nm)
            if panel.spectrum:
                cycles, amplitude = panel.spectrum
                amplitude = np.maximum(amplitude, 1e-6)
                self.spectrum.plot(cycles / pane.step, amplitude, pen=_LOOKS[key][1])
        pane = self.panes["csa"]
        self.spectrum.setLabel("bottom", f"Spatial frequency (1/{pane.unit})")
        if comparison.checked and (resolution_nm := comparison.summary["resolution_nm"]):
            pen = pg.mkPen(_LOOKS["csa"][1], style=Qt.PenStyle.DashLine)
            options = {"position": 0.92, "color": _LOOKS["csa"][1], "anchors": [(0, 0.5)] * 2}
            self.spectrum.addLine(
                x=1e3 / resolution_nm, pen=pen, label="resolution", labelOpts=options
            )
        if is_new:
            self.place_line(*(pane.from_pixels(*end) for end in comparison.line))
        for item in (self.line, *self._copies):
            item.show()
        self._draw_profile()
        self.cursor_text.setText("Drag to pan and turn the wheel to zoom. All four images follow.")

    def place_line(self, *ends: tuple[float, float]) -> None:
        self.line.setPos(0, 0)
        for handle, end in zip(self.line.getHandles(), ends, strict=True):
            self.line.movePoint(handle, pg.Point(end))

    def fit(self) -> None:
        self.panes["csa"].fit()

    def _link(self, source: pg.ViewBox) -> None:
        if not self._linking:
            self._linking = True
            for pane in self.panes.values():
                if pane.view is not source:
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
        self.profile.clear()
        self.fwhm = {}
        for key, pane in self.panes.items():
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
                pen = pg.mkPen(_LOOKS[key][1], width=2 if key == "csa" else 1)
                self.profile.plot(along * pane.step, values, pen=pen, connect="finite")
        self.profile.setLabel("bottom", f"Along the line ({self.panes['csa'].unit})")
        self.findings.setHtml(self._findings(self.comparison))

    def _findings(self, comparison: Comparison) -> str:
        summary, parts = comparison.summary, []
        evidence, resolution_nm = summary["evidence"], summary["resolution_nm"]
        if not comparison.checked:
            parts.append(_paragraph("Measuring the resolution…", theme.DIM))
        elif comparison.doubted:
            parts.append(_paragraph(evidence["verdict"], theme.BAD))
        elif evidence and resolution_nm:
            raw_nm = evidence["frc_nm"]["raw"]
            raw = f", raw {raw_nm:.0f} nm" if raw_nm else ""
            parts.append(
                f"<p><b>Resolution {resolution_nm:.0f} nm</b>{raw}, by ring correlation.</p>"
            )
            parts.append(_paragraph(evidence["verdict"], theme.GOOD))
        else:
            why = "the pixel size is unknown" if evidence else "the field is too small"
            parts.append(_paragraph(f"No resolution is measured: {why}.", theme.DIM))
        parts += [_paragraph(words.plain(text), theme.WARN) for text in summary["warnings"]]
        scale, unit = (1e3, "nm") if comparison.pixel_nm else (1, "px")
        widths = [
            f"<span style='color: {_LOOKS[key][1]}'>{_LOOKS[key][0]}&nbsp;"
            + ("none" if width is None else f"{words.number(scale * width)}&nbsp;{unit}")
            + "</span>"
            for key, width in self.fwhm.items()
        ]
        parts.append(f"<p>FWHM on the line: {', '.join(widths)}</p>")
        if summary["alphas"]:
            p_sat = f"; P_sat = {summary['p_sat_mw']:.3g} mW" if summary["p_sat_mw"] else ""
            parts.append(_paragraph(f"α = {words.numbers(summary['alphas'])}{p_sat}", theme.DIM))
        return "<style>p { margin: 0 0 5px 0 }</style>" + "\n".join(parts)


def _paragraph(text: str, colour: str) -> str:
    return f"<p style='color: {colour}'>{html.escape(text)}</p>"
