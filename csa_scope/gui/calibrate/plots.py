"""What each calibration measured, as a plot and in words."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QWidget

from csa_scope.arrays import Array
from csa_scope.gui.widgets import theme, words
from csa_scope.gui.widgets.fields import Text, column, row
from csa_scope.gui.widgets.image_pane import ImagePane
from csa_scope.gui.widgets.plots import add_legend, make_plot

if TYPE_CHECKING:
    from csa_scope.hardware.rig_file import RigConfig

_DOTS = {"pen": None, "symbol": "o", "symbolSize": 6, "symbolPen": None, "symbolBrush": theme.TEXT}
_DASHED = Qt.PenStyle.DashLine


def headline(kind: str, value: Any, config: "RigConfig") -> str:
    if kind == "power":
        return f"Up to {words.number(value.powers_mw[-1])} mW at {value.volts[-1]:.3g} V"
    if kind == "dark":
        return f"{value.offsets[0]:.3g} ± {value.noise[0]:.2g} {config.detectors[0].sample_unit}"
    if kind == "phase":
        return f"Mirrors lag by {value.lag_us:.1f} µs"
    if kind == "psf":
        beads = f", {value.beads} beads" if value.beads else ""
        return f"FWHM {value.fwhm_x_nm:.0f} × {value.fwhm_y_nm:.0f} nm{beads}"
    if kind == "linearity":
        return f"Reads {value.compression:.0%} low at the top" if value.compresses else "Linear"
    return f"P_sat = {value.p_sat_mw:.3g} ± {value.p_sat_error_mw:.1g} mW"


class CalibrationPlots(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.scan, self.psf = ImagePane("Scan"), ImagePane("Measured PSF")
        self.plot = make_plot()
        add_legend(self.plot, (12, 40))
        self.level_lines: list[pg.InfiniteLine] = []
        self._nothing = Text("Press Measure, and the plot appears here.", "dim")
        self._nothing.setAlignment(Qt.AlignmentFlag.AlignCenter)
        column(self.plot, self._nothing)
        self._images = QWidget()
        column(self._images, row(self.scan, self.psf))
        layout = column(self, self._images, self.plot)
        layout.setStretch(0, 3)
        layout.setStretch(1, 2)

    def draw(
        self,
        kind: str,
        config: "RigConfig",
        value: Any,
        seen: Array | None,
        levels_mw: tuple[float, ...],
    ) -> None:
        """`value` is the stored calibration, and `seen` the latest preview of its measurement."""
        self.plot.clear()
        self.plot.enableAutoRange()
        self.plot.getAxis("bottom").setTicks(None)
        self.level_lines = []
        self._images.setVisible(kind in ("phase", "psf"))
        self.psf.setVisible(kind == "psf")
        unit = config.detectors[0].sample_unit
        if kind == "power":
            self._power(config, value, seen)
        elif kind == "dark":
            self._dark(config, value)
        elif kind == "phase":
            self._phase(seen)
        elif kind == "psf":
            self._psf(value)
        elif kind == "linearity":
            self._linearity(value, unit)
        else:
            self._saturation(value, unit, levels_mw)
        self._nothing.setVisible(not self.plot.listDataItems())
        if not self.plot.listDataItems():
            self.plot.setRange(xRange=(0, 1), yRange=(0, 1))

    def _label(self, bottom: str, left: str) -> None:
        self.plot.setLabel("bottom", bottom)
        self.plot.setLabel("left", left)

    def _power(self, config: "RigConfig", table: Any, seen: Array | None) -> None:
        self._label("AOM drive (V)", "Power at the sample (mW)")
        limit = config.limits.power_mw
        self.plot.plot(
            [0, config.limits.aom_v],
            [limit, limit],
            pen=pg.mkPen(theme.BAD, style=_DASHED),
            name="The rig's limit",
        )
        if seen is not None or table:
            points = (table.volts, table.powers_mw) if seen is None else seen
            self.plot.plot(*points, **_DOTS, name="Measured")
        if table:
            volts = np.linspace(table.volts[0], table.volts[-1], 200)
            self.plot.plot(volts, table.powers_at(volts), pen=theme.ACCENT, name="Stored table")

    def _dark(self, config: "RigConfig", dark: Any) -> None:
        self._label("Detector", "Level and noise of one sample (V or MHz)")
        if dark:
            at, offsets = np.arange(len(dark.offsets)), np.array(dark.offsets)
            self._with_errors(at, offsets, np.array(dark.noise), "Mean ± s.d.")
            self.plot.getAxis("bottom").setTicks(
                [list(enumerate(d.name for d in config.detectors))]
            )
            self.plot.setXRange(-1, len(at))

    def _phase(self, image: Array | None) -> None:
        self._label("Along the line (pixels)", "Signal")
        if image is not None:
            top = min(max(int(image[1:].max(axis=1).argmax()) // 2 * 2 - 2, 0), len(image) - 6)
            ways = (("Left to right", theme.ACCENT), ("Right to left", theme.WARN))
            for first, (name, colour) in enumerate(ways):
                self.plot.plot(image[top + first : top + 6 : 2].mean(axis=0), pen=colour, name=name)

    def _psf(self, beads: Any) -> None:
        self._label("From the centre (nm)", "PSF / its peak")
        if not beads:
            self.psf.clear("Not measured yet.")
            return
        pixel_nm = beads.psf.fwhm_nm / 16
        image = beads.psf.sample(pixel_nm, 40)
        self.psf.show_image(image, pixel_nm, (0, 1))
        middle = len(image) // 2
        at = (np.arange(len(image)) - middle) * pixel_nm
        self.plot.plot(at, image[middle], pen=theme.ACCENT, name="x")
        self.plot.plot(at, image[:, middle], pen=theme.WARN, name="y")

    def _linearity(self, found: Any, unit: str) -> None:
        self._label(f"A linear detector's signal ({unit})", f"This detector's ({unit})")
        if found:
            read = np.linspace(0, found.top, 50)
            light = read / np.maximum(1 - found.compression * read / found.top, 0.1)
            self.plot.plot(light, light, pen=pg.mkPen(theme.DIM, style=_DASHED), name="Linear")
            self.plot.plot(light, read, pen=theme.ACCENT, name="From its noise")

    def _saturation(self, fit: Any, unit: str, levels_mw: tuple[float, ...]) -> None:
        self._label("Power at the sample (mW)", f"Signal ({unit})")
        if not fit:
            return
        curve = fit.curve
        powers, signal = np.array(curve.powers_mw), np.array(curve.signal)
        spread = np.array(curve.spread) if curve.cycles > 1 else 0 * signal
        self._with_errors(
            powers,
            signal,
            spread,
            f"Mean ± s.d. of {curve.cycles} ramps" if curve.cycles > 1 else "Measured",
        )
        self.plot.plot(powers, fit.fitted, pen=pg.mkPen(theme.ACCENT, width=2), name="Fit")
        pen = pg.mkPen(theme.WARN, style=_DASHED)
        if levels_mw:
            self.plot.plot([], [], pen=pen, name="Levels of the plan")
        for power, alpha in zip(levels_mw, fit.law.alphas(levels_mw, fit.p_sat_mw), strict=True):
            label = f"α {words.number(alpha)}" if len(levels_mw) <= 6 else None
            options = {"position": 0.04, "color": theme.WARN}
            self.level_lines.append(pg.InfiniteLine(power, pen=pen, label=label, labelOpts=options))
            self.plot.addItem(self.level_lines[-1])

    def _with_errors(self, x: Array, y: Array, spread: Array, name: str) -> None:
        self.plot.addItem(pg.ErrorBarItem(x=x, y=y, height=2 * spread, pen=theme.DIM))
        self.plot.plot(x, y, **_DOTS, name=name)
