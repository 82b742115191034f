"""The line under the live image: the value under the pointer, the focus figure, the frame rate."""

import time
from collections import deque

from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QWidget

from csa_scope import analysis
from csa_scope.gui.widgets.fields import Note, row
from csa_scope.gui.widgets.scan_view import ScanView

_MIDDLE_PX = 128


class ReadOut(QWidget):
    """It changes three times a second, and keeps its last value over lines not yet scanned."""

    def __init__(self, view: ScanView) -> None:
        super().__init__()
        self._view, self._unit, self._photons = view, "V", 1
        self._pointer: tuple[float, float] | None = None
        self._frames: deque[tuple[int, float]] = deque(maxlen=6)
        self._best, self._is_new = 0.0, False
        self.pointed, self.focus, self.rate = (Note(lines=1) for _ in range(3))
        self.setLayout(layout := row(self.pointed, self.focus, self.rate))
        layout.setContentsMargins(0, 0, 0, 0)
        for index, share in enumerate((6, 5, 4)):
            layout.setStretch(index, share)
        view.pointed.connect(self._point)
        view.left.connect(self._leave)
        timer = QTimer(self)
        timer.timeout.connect(self._refresh)
        timer.start(333)

    def restart(self) -> None:
        self._frames.clear()

    def follow(self, frames: int | None, unit: str, photons: int) -> None:
        """Note a new picture. `frames` counts those of a live scan."""
        self._unit, self._photons, self._is_new = unit, photons, True
        if frames is None:
            self._frames.clear()
        elif not self._frames or self._frames[-1][0] != frames:
            self._frames.append((frames, time.monotonic()))

    def forget_best(self) -> None:
        self._best = 0.0

    def _point(self, x: float, y: float) -> None:
        if self._pointer != (x, y):  # Qt repeats the last move whenever the picture changes
            self._pointer = x, y
            self._show_value()

    def _leave(self) -> None:
        self._pointer = None
        self.pointed.say("")

    def _show_value(self) -> None:
        view = self._view
        if not (self._pointer and view.shown and view.rect_of_image().contains(*self._pointer)):
            self.pointed.say("")
        elif (value := view.value_at(*self._pointer)) is not None:
            x_um, y_um = view.shown.to_field(*self._pointer)
            self.pointed.say(f"x {x_um:.2f} µm   y {y_um:.2f} µm   {value:.4f} {self._unit}", "")

    def _refresh(self) -> None:
        is_new, self._is_new, times = self._is_new, False, self._frames
        if not is_new or (image := self._view.image) is None:
            self.rate.say("")
            return
        self._show_value()
        middle = (slice(max(n // 2 - _MIDDLE_PX, 0), n // 2 + _MIDDLE_PX) for n in image.shape)
        figure = 1e3 * analysis.focus_figure(image[tuple(middle)], self._photons)
        self._best = max(self._best, figure)
        self.focus.say(f"Focus figure {figure:.2f}  (best {self._best:.2f})", "")
        frames = times[-1][0] - times[0][0] if times else 0
        rate = f", {frames / (times[-1][1] - times[0][1]):.2g} a second" if frames > 0 else ""
        self.rate.say(f"Frame {times[-1][0] + 1}{rate}" if times else "")
