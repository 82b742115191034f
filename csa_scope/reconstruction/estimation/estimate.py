"""Estimate the measurement model from the stack: find each fault in turn, and allow for it."""

from dataclasses import replace

from csa_scope.reconstruction.estimation.corrections import Correction
from csa_scope.reconstruction.estimation.focus.fit import fit_focus
from csa_scope.reconstruction.estimation.focus.model import Focus
from csa_scope.reconstruction.estimation.linear import Linear
from csa_scope.reconstruction.estimation.measurement import Measurement, Window
from csa_scope.reconstruction.estimation.sample import haze
from csa_scope.reconstruction.estimation.scan import hum, lines, noise_colour, pixels, zigzag
from csa_scope.reconstruction.estimation.survey import Survey, survey
from csa_scope.reconstruction.inputs.stack import Saturation

_DOUBT = 3.0
"""Until the PSFs are checked, a fault of the lines must be this many times larger to count."""
_COLUMN_DOUBT = 2.0
"""All frames share a fault of the columns, and so the model's own errors mimic it more easily."""


def estimate(
    measurement: Measurement,
    window: Window | None,
    given: Saturation | None = None,
    start: Focus | None = None,
) -> tuple[Survey, Focus | None]:
    """Find and correct a stack's faults. Returns its survey, and any fitted focus."""
    measurement = pixels.without_lost_lines(pixels.without_borders(measurement))
    measurement = zigzag.without_zigzag_or_spikes(measurement)
    if measurement.frames.ndim == 4:
        measurement = _plane_by_plane(measurement, window)
        return survey(noise_colour.with_white_noise(measurement, window), window), None
    stack = _Estimate(measurement, window, given, start)
    is_suspect = stack.mend_scan(_DOUBT)
    stack.take(noise_colour.with_white_noise(stack.measurement, window))
    stack.refocus()
    focused = stack.measurement
    if haze.differs_broadly(stack.linear, stack.survey):
        stack.take(haze.without_haze_or_bleaching(stack.survey, given.alphas if given else None))
    # The scan's faults show more plainly against the better model, and the focus without them.
    if is_suspect or stack.measurement is not measurement:
        stack.mend_scan(1)
    if stack.measurement is not focused:
        stack.refocus()
    found = stack.focus.corrections(given) if given and stack.focus else []
    return replace(stack.survey, measurement=stack.measurement.corrected(*found)), stack.focus


class _Estimate:
    """The stack as corrected so far, surveyed again whenever it changes."""

    def __init__(
        self,
        measurement: Measurement,
        window: Window | None,
        given: Saturation | None = None,
        start: Focus | None = None,
    ) -> None:
        self.measurement, self._window, self._given, self._start = measurement, window, given, start
        self.focus: Focus | None = None
        self._survey: Survey | None = None
        self._linear: Linear | None = None

    @property
    def survey(self) -> Survey:
        self._survey = self._survey or survey(self.measurement, self._window)
        return self._survey

    @property
    def linear(self) -> Linear:
        self._linear = self._linear or Linear.of(self.survey)
        return self._linear

    def take(self, measurement: Measurement) -> None:
        if measurement is not self.measurement:
            self.measurement, self._survey, self._linear = measurement, None, None

    def mend_scan(self, doubt: float) -> bool:
        """Remove hum, and the faults of lines and columns. Returns whether those showed at all."""
        if min(self.measurement.frames.shape[-2:]) < 32 or self.measurement.is_coarse:
            return False
        self.take(hum.without_hum(self.survey, self.linear))
        return self._mend_lines(doubt, columns=False) | self._mend_lines(doubt, columns=True)

    def _mend_lines(self, doubt: float, columns: bool) -> bool:
        least = _COLUMN_DOUBT if columns else 1
        doubt = max(doubt, least)
        shown = lines.line_faults(self.linear, self.survey, least, columns)
        if not shown or self.survey.is_periodic:
            return False
        self.linear.fit([], 10)  # the edges could mimic them
        if kinds := lines.line_faults(self.linear, self.survey, doubt, columns):
            self._linear = None  # its memory is needed
            self.take(lines.without_line_faults(self.survey, kinds, doubt, columns))
        return True

    def refocus(self) -> None:
        if given := self._given:
            before, self.focus = self.focus, fit_focus(self.survey, given, self._start, self.focus)
            if self.focus != before:
                used = self.focus.applied(given) if self.focus else given
                self.take(replace(self.measurement, psfs=used.epsfs()))


def _plane_by_plane(volume: Measurement, window: Window | None) -> Measurement:
    """The scan's corrections of a volume, whose planes no PSF in focus describes exactly."""
    frames, found = volume.frames, list[Correction]()
    for number in range(frames.shape[1]):
        plane = _Estimate(replace(volume.plane(number), corrections=()), window)
        if plane.measurement.frames.any():
            plane.mend_scan(_DOUBT)
        if plane.measurement.corrections:
            frames = frames if found else frames.copy()
            frames[:, number] = plane.measurement.frames
            found += plane.measurement.corrections
    return volume.corrected(*found, frames=frames)
