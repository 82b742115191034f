"""A result's verdict, resolution, corrections and warnings, in words."""

import html
from collections.abc import Mapping

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import QUrl
from qtpy.QtGui import QImage, QTextDocument
from qtpy.QtWidgets import QTextBrowser

from csa_scope.arrays import Array
from csa_scope.gui.backend.tasks import Comparison, Findings
from csa_scope.gui.widgets import theme, words


class FindingsView(QTextBrowser):
    def __init__(self) -> None:
        super().__init__()
        self.setMinimumHeight(60)

    def say(self, text: str, colour: str) -> None:
        self.setHtml(_paragraph(text, colour))

    def show_findings(
        self, comparison: Comparison, widths: Mapping[tuple[str, str], float | None]
    ) -> None:
        """`widths` has the FWHM on the line, in the panes' unit, for each name and colour."""
        summary, parts = comparison.findings.summary, [_verdict(comparison.findings)]
        parts += [_paragraph(words.plain(text), theme.WARN) for text in summary["warnings"]]
        scale, unit = (1e3, "nm") if comparison.pixel_nm else (1, "px")
        listed = [
            f"<span style='color: {colour}'>{name}&nbsp;"
            + ("none" if width is None else f"{words.number(scale * width)}&nbsp;{unit}")
            + "</span>"
            for (name, colour), width in widths.items()
        ]
        parts.append(f"<p>FWHM on the line: {', '.join(listed)}</p>")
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
        self.setHtml("<style>p { margin: 0 0 5px 0 }</style>" + "\n".join(parts))


def _verdict(findings: Findings) -> str:
    summary = findings.summary
    evidence, resolution_nm = summary["evidence"], summary["resolution_nm"]
    if not findings.checked:
        return _paragraph("Measuring the resolution…", theme.DIM)
    if not evidence["passed"]:
        return _paragraph(evidence["verdict"], theme.BAD)
    if resolution_nm and (raw_nm := evidence["frc_nm"]["raw"]):
        own = f"{resolution_nm:.0f} nm" + " or finer" * summary["resolution_is_bound"]
        raw = f"{raw_nm:.0f} nm" + " or finer" * ("raw" in evidence["frc_at_limit"])
        figure = f"<p><b>Resolution {own}</b>, raw {raw}, by ring correlation.</p>"
    else:
        why = "the field is too small" if summary["pixel_nm"] else "the pixel size is unknown"
        figure = _paragraph(f"No resolution is measured: {why}.", theme.DIM)
    return figure + _paragraph(evidence["verdict"], theme.GOOD)


def _side_by_side(first: Array, second: Array) -> QImage:
    """By the square root, which brings out the rings."""
    values = np.sqrt(np.hstack([first, np.ones((len(first), 1)), second]).clip(0, 1))
    colours = np.ascontiguousarray(pg.colormap.get("magma").map(values.repeat(4, 0).repeat(4, 1)))
    height, width = colours.shape[:2]
    return QImage(colours.data, width, height, 4 * width, QImage.Format.Format_RGBA8888).copy()


def _paragraph(text: str, colour: str) -> str:
    return f"<p style='color: {colour}'>{html.escape(text)}</p>"
