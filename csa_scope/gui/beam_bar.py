"""What is always in view: STOP, the beam, and the detectors."""

from typing import TYPE_CHECKING

from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QProgressBar, QWidget

from csa_scope.gui.backend.rig_link import RigLink
from csa_scope.gui.widgets import words
from csa_scope.gui.widgets.fields import Text, button, column, row
from csa_scope.gui.widgets.theme import set_tone

if TYPE_CHECKING:
    from csa_scope.hardware.monitor import DetectorLevel

_LAMPS = {
    "closed": ("BEAM DARK", "lamp-dark"),
    "open": ("BEAM ON", "lamp-on"),
    "unknown": ("BEAM MAY BE ON", "lamp-bad"),
}
_NEAR_LIMIT = 0.8
_WIDEST = "0.000888 mW,  α = 8.88e+08"


class BeamBar(QWidget):
    def __init__(self, rig: RigLink) -> None:
        super().__init__()
        self._rig = rig
        self.stop = button("STOP  (Esc)", "Darken the beam and end the scan.", rig.stop, "stop")
        self.stop.clicked.disconnect()
        self.stop.pressed.connect(rig.stop)  # a click counts only when the finger lifts
        self.lamp, self.power, self.dose, self.warning = Text(), Text(), Text(tone="dim"), Text()
        self.lamp.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.lamp.setToolTip("The shutter, as it was last commanded.")
        self.power.setToolTip(
            "Power at the sample in mW, from the power table, and its peak saturation α.\n"
            "During a stack: the highest level."
        )
        self.dose.setToolTip("Light scanned onto any sample since the rig was opened.")
        self.level = QProgressBar()
        self.level.setToolTip(
            "The highest 10 ms mean, in V or MHz, of the detector that is nearest its limit.\n"
            "Passing the limit stops the scan."
        )
        light, detector, metrics = QWidget(), QWidget(), self.fontMetrics()
        column(light, self.power, self.dose).setSpacing(0)
        column(detector, self.level, self.warning).setSpacing(0)
        for widget, letters in ((self.lamp, 22), (detector, 28)):
            widget.setFixedWidth(letters * metrics.averageCharWidth())
        self.power.say(_WIDEST, "title")
        light.setFixedWidth(self.power.sizeHint().width())
        self.level.setFixedHeight(self.fontMetrics().height() + 4)
        self.setLayout(layout := row(self.stop, self.lamp, light, detector))
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(10)
        timer = QTimer(self)
        timer.timeout.connect(self.refresh)
        timer.start(30)
        rig.changed.connect(self.refresh)
        self.refresh()

    def refresh(self) -> None:
        if (scope := self._rig.scope) is None:
            self.lamp.say("CONNECTING…" if self._rig.job else "NOT CONNECTED", "lamp-warn")
            self.power.say("Power unknown", "dim")
            self.dose.clear()
            self.level.reset()
            self.warning.clear()
            return
        beam = scope.beam
        self.lamp.say(*_LAMPS[beam.shutter])
        if beam.power_mw is None:
            self.power.say("Power unknown", "warn")
        else:
            alpha = "α unknown" if beam.alpha is None else f"α = {words.number(beam.alpha)}"
            self.power.say(f"{words.number(beam.power_mw)} mW,  {alpha}", "title")
        self.dose.setText(f"Total dose {words.energy(beam.dose_mj)}")
        self._show_level(
            max(beam.detectors, key=lambda d: (d.overloaded, d.clipped, d.level / d.limit))
        )

    def _show_level(self, detector: "DetectorLevel") -> None:
        share = 1.0 if detector.overloaded else detector.level / detector.limit
        level = "over" if detector.overloaded else f"{detector.level:.2f} of"
        self.level.setValue(round(100 * min(share, 1)))
        figures, metrics = f"  {level} {detector.limit:g} {detector.unit}", self.level.fontMetrics()
        room = self.level.width() - metrics.horizontalAdvance(figures) - 6
        name = metrics.elidedText(detector.name, Qt.TextElideMode.ElideRight, room)
        self.level.setFormat(name.replace("%", "%\u200b") + figures)  # it would fill in %p and %v
        if detector.overloaded:
            self.warning.say("OVERLOAD: lower the gain", "bad")
        elif detector.clipped:
            self.warning.say("Clipping: lower the gain", "warn")
        elif share > _NEAR_LIMIT:
            self.warning.say("Near overload", "warn")
        else:
            self.warning.say("Detector level", "dim")
        tone = self.warning.property("tone")
        set_tone(self.level, "good" if tone == "dim" else tone)
