"""Drawing the paper's comparison, for a journal's page and for the report."""

import io
import textwrap

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Bbox

from csa_scope.reconstruction.quality.profiles import fwhm_px
from csa_scope.report.figures import CONTROL, CSA, RAW, length_unit, show_image
from csa_scope.report.panels import Panels
from csa_scope.wording import resolutions, word_resolution, word_widths

_COLOURS = {"raw": RAW, "control": CONTROL, "dsax": "#65a30d", "result": CSA}
_MARK, _FAILED, _SIMULATED = "#22d3ee", "#dc2626", "#0369a1"
_WIDTH, _GAP = 7.2, 0.08
"""In inches. The width is that of two columns."""
_STYLE = {"font.size": 7, "text.parse_math": False, "svg.fonttype": "none", "pdf.fonttype": 42}


def comparison_file(panels: Panels, kind: str, dpi: int = 300) -> bytes:
    """Draw the comparison as "svg", "pdf" or "png". The first two hold the pixels as they are."""
    pixels = {"image.interpolation": "antialiased" if kind == "png" else "none"}
    with style.context(["default", _STYLE | pixels]):
        page = _drawn(panels)
        used = Bbox([[0, page.y - _GAP], [_WIDTH, 0]])
        page.figure.savefig(file := io.BytesIO(), format=kind, dpi=dpi, bbox_inches=used)
    return file.getvalue()


def _drawn(panels: Panels) -> "_Page":
    """Draw the verdict, a row of fields, a row of zooms, and the profiles."""
    summary, page = panels.summary, _Page()
    evidence = summary["evidence"] or {"passed": True, "verdict": "This result has no verdict."}
    failed, simulated = not evidence["passed"], summary["recording"]["simulated"]
    page.write(panels.name, 9, True)
    if simulated:
        page.write("These data are simulated. No real sample was imaged.", 7, True, _SIMULATED)
    page.write(evidence["verdict"], 7, True, _FAILED if failed else "black")
    page.write(word_resolution(summary))
    if summary.get("volume"):
        page.write("A volume's resolution is the lateral one of its best plane. It has no control.")
    if smoothed := summary.get("at_resolution"):
        page.write(smoothed["text"] + " So was the control." * ("control" in panels.images))

    (top, left), (bottom, right) = panels.zoom
    height, width = panels.images["raw"][0].shape
    fields = page.row(len(panels.images), panels.aspect * height / width, above=0.5)
    zooms = page.row(len(panels.images), panels.aspect * (bottom - top) / (right - left), _GAP)
    plot = page.figure.add_axes((0.58, page.y - 1.2, _WIDTH - 1.95, 1.06))
    page.y -= 1.58
    (along, profiles), quoted = panels.profiles, resolutions(summary)
    step, unit = length_unit(summary["pixel_nm"])
    frame = np.array([[left, right, right, left, left], [top, top, bottom, bottom, top]]) - 0.5
    widths_px = {}
    for number, (key, (image, title)) in enumerate(panels.images.items()):
        field, zoom, (name, made) = fields[number], zooms[number], title.split("\n")
        field.plot(*frame, color="white", lw=0.6)
        show_image(field, image, summary["pixel_nm"], panels.aspect)
        show_image(zoom, image[top:bottom, left:right], summary["pixel_nm"], panels.aspect)
        for axes, corner in ((field, (0, 0)), (zoom, (top, left))):
            y, x = np.subtract(panels.line, corner).T
            axes.plot(
                x, y, "-o", color=_MARK, lw=0.6, ms=2, markevery=[0], scalex=False, scaley=False
            )
        resolution = f"Resolution {quoted[key]}" if key in quoted else " "
        field.set_title(f"({'abcd'[number]}) {name}\n{made}\n{resolution}", fontsize=7, pad=3)
        values, thick = profiles[key], 1.4 if key == "result" else 0.9
        peak = np.nanmax(np.abs(values)) or 1
        plot.plot(along * step, values / peak, color=_COLOURS[key], lw=thick, label=name)
        if key != "dsax":  # its highest peak is often noise
            widths_px[name] = fwhm_px(along, values)
    plot.set(xlabel=f"Distance from the line's dot ({unit})", ylabel="Signal / its maximum")
    plot.set_ylim(min(0, plot.get_ylim()[0]), 1.2)
    plot.spines[["top", "right"]].set_visible(False)
    plot.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), handlelength=1)
    page.write(word_widths(summary, widths_px), 6)
    page.write(
        "Each image is shown linearly from zero to its own 99.9th percentile. The line is "
        f"{panels.line_width_px} px wide. {summary['software']}.",
        6,
    )
    for axes in (*fields, *zooms, plot):  # within each picture, so that a crop keeps the mark
        if simulated:
            _stamp(axes, "SIMULATED", _SIMULATED, 0.95, 6)
        if failed:
            _stamp(axes, "FAILED", _FAILED, 0.5, 9)
    return page


def _stamp(axes: Axes, words: str, colour: str, y: float, size: int) -> None:
    box = {"facecolor": colour, "alpha": 0.7, "linewidth": 0, "pad": 1.5}
    look = {"c": "white", "size": size, "weight": "bold", "bbox": box}
    axes.text(0.5, y, words, look, ha="center", va="center", transform=axes.transAxes)


class _Page:
    """Stacks text and rows of axes downwards. Its figure is 1 × 1, so places are in inches."""

    def __init__(self) -> None:
        self.figure, self.y = Figure((1, 1)), -_GAP

    def write(self, text: str, size: int = 7, bold: bool = False, colour: str = "black") -> None:
        """Add a paragraph. A character that the font lacks is written as its code."""
        font = FontProperties(size=size, weight="bold" if bold else "normal")
        known = get_font(findfont(font)).get_charmap()
        text = "".join(c if ord(c) in known else ascii(c)[1:-1] for c in text)
        for length in range(180, 0, -8):
            lines = textwrap.wrap(text, length)
            widths = (text_to_path.get_text_width_height_descent(t, font, False)[0] for t in lines)
            if all(width < 72 * (_WIDTH - 3 * _GAP) for width in widths):
                break
        for line in lines:
            self.y -= 1.4 * size / 72
            self.figure.text(_GAP, self.y, line, font=font, color=colour)

    def row(self, count: int, aspect: float, above: float) -> list[Axes]:
        """Add axes side by side, each `aspect` times as tall as it is wide, up to 2.6 inches."""
        width = (_WIDTH - _GAP) / count - _GAP
        self.y -= above + (height := min(aspect * width, 2.6))
        lefts = (_GAP + number * (width + _GAP) for number in range(count))
        return [self.figure.add_axes((left, self.y, width, height)) for left in lefts]
