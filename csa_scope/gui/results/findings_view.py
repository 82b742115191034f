"""A result's verdict, resolution, corrections and warnings, in words."""

import html
from collections.abc import Mapping

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import QUrl
from qtpy.QtGui import QImage, QTextDocument
from qtpy.QtWidgets import QTextBrowser

import csa_scope
from csa_scope.arrays import Array
from csa_scope.gui.backend.comparing import Comparison
from csa_scope.gui.widgets import theme, words


class FindingsView(QTextBrowser):
    def __init__(self) -> None:
        super().__init__()
        self.setMinimumHeight(5 * self.fontMetrics().height())

    def say(self, text: str, colour: str) -> None:
        self.setHtml(_paragraph(text, colour))

    def show_findings(self, comparison: Comparison, widths_px: Mapping[str, float | None]) -> None:
        """`widths_px` has the FWHM on the line, for each image's name."""
        parts = [
            _paragraph(text, theme.BAD if bad else theme.DIM) for text, bad in comparison.notes
        ]
        if comparison.summary:
            parts += self._of_result(comparison, widths_px)
        self.setHtml("<style>p { margin: 0 0 5px 0 }</style>" + "\n".join(parts))

    def _of_result(
        self, comparison: Comparison, widths_px: Mapping[str, float | None]
    ) -> list[str]:
        summary, parts = comparison.summary, [_paragraph("Checking the result…", theme.DIM)]
        if evidence := summary["evidence"]:
            verdict = f"{words.verdicts([evidence['passed']], 1)}. {evidence['verdict']}"
            parts = [
                _paragraph(verdict, theme.GOOD if evidence["passed"] else theme.BAD),
                f"<p><b>{html.escape(csa_scope.word_resolution(summary))}</b></p>",
            ]
        parts += [_paragraph(words.plain(text), theme.WARN) for text in summary["warnings"]]
        parts += [
            _paragraph(f"Corrected. {c['text']}", theme.ACCENT) for c in summary["corrections"]
        ]
        if comparison.psfs:
            picture = _side_by_side(*comparison.psfs)
            self.document().addResource(
                QTextDocument.ResourceType.ImageResource, QUrl("psfs"), picture
            )
            parts.append("<p>The PSF as given, and as fitted:<br><img src='psfs' height='72'></p>")
        if summary["alphas"]:
            p_sat = f"; P_sat = {summary['p_sat_mw']:.3g} mW" if summary["p_sat_mw"] else ""
            parts.append(_paragraph(f"α = {words.numbers(summary['alphas'])}{p_sat}", theme.DIM))
        if evidence and widths_px:
            parts.append(_paragraph(csa_scope.word_widths(summary, widths_px), theme.DIM))
        return parts


def _side_by_side(first: Array, second: Array) -> QImage:
    """By the square root, which brings out the rings."""
    values = np.sqrt(np.hstack([first, np.ones((len(first), 1)), second]).clip(0, 1))
    colours = np.ascontiguousarray(pg.colormap.get("magma").map(values.repeat(4, 0).repeat(4, 1)))
    height, width = colours.shape[:2]
    return QImage(colours.data, width, height, 4 * width, QImage.Format.Format_RGBA8888).copy()


def _paragraph(text: str, colour: str) -> str:
    return f"<p style='color: {colour}'>{html.escape(text)}</p>"
