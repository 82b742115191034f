"""The calibrations that scan frames."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Literal

from csa_scope.arrays import Array
from csa_scope.calibration.beads import BeadPsf, measure_psf
from csa_scope.calibration.dark import DarkLevel
from csa_scope.calibration.focusing import without_spikes
from csa_scope.calibration.phase import LinePhase, line_offset_and_error_px, line_offset_px
from csa_scope.calibration.power import PowerTable
from csa_scope.calibration.records import Calibrations
from csa_scope.errors import CalibrationError
from csa_scope.hardware.rig import Rig
from csa_scope.reconstruction.inputs.stack import ideal_psf
from csa_scope.scan.raster import Raster, Scan
from csa_scope.sequencer.scanning import measure
from csa_scope.sequencer.scanning.autofocus import autofocus
from csa_scope.sequencer.scanning.stage import coming_back, go_to
from csa_scope.storage.positions import Position

_BEADS_PX, _ENOUGH_BEADS = 256, 3
"""Among fewer beads, a clump cannot be told from the rest."""
_PHASE_ERROR_PX, _PHASE_FRAMES = 0.025, 8
"""Frames are added until the line offset is this sure, or they excite as much as 8 at low power."""


class Routines:
    """One calibration's access to the rig, to earlier calibrations, and to the user."""

    def __init__(
        self,
        rig: Rig,
        known: Calibrations,
        progress: Callable[[float], None],
        show: Callable[[Array], None],
        focuses: bool = True,
    ) -> None:
        self._show, self._focuses = show, focuses and rig.config.calibration.autofocus
        self._rig = rig
        self._config = rig.config
        self._known = known
        self._progress = progress
        self._ideal = ideal_psf(rig.config.optics)
        self.warnings: list[str] = []
        self.notices: list[str] = []
        """Unlike warnings, these do not stay with the calibration."""

    def dark(self) -> DarkLevel:
        return DarkLevel.from_samples(measure.record_dark(self._rig))

    def phase(self) -> LinePhase:
        """Scan both ways, and change the lag until the two directions coincide."""
        config = self._config
        lag_us, power_mw, previous_px = config.galvos.lag_us, config.low_power_mw, 0.0
        with self._focused_on("beads"):
            for attempt in range(5):
                raster, image, _ = self._survey(128, lag_us, attempt / 5, 1 / 5, True, power_mw)
                try:
                    offset_px, error_px = line_offset_and_error_px(image)
                except CalibrationError:  # a sample is far dimmer than beads
                    if (
                        power_mw := power_mw * 4 ** (1 / config.optics.photons)
                    ) > config.ramp_top_mw / 3:
                        raise
                    continue
                if is_close := abs(offset_px) < 0.5:
                    spare = (
                        _PHASE_FRAMES * (config.low_power_mw / power_mw) ** config.optics.photons
                    )
                    for _ in range(1, math.ceil(min((error_px / _PHASE_ERROR_PX) ** 2, spare))):
                        image = image + self._survey(128, lag_us, 1, 0, True, power_mw)[1]
                    offset_px = line_offset_px(image)
                # On a dim sample, whole steps can swing from one side to the other for good.
                overshot = offset_px * previous_px < 0 and not is_close
                lag_us += offset_px / (4 if overshot else 2) * raster.dwell_us
                previous_px = offset_px
                if not 0 < lag_us < 1e4:
                    break
                if is_close:
                    return LinePhase(lag_us=lag_us)
        raise CalibrationError(
            "The line phase did not converge. Check galvos.lag_us and the mirrors' tuning."
        )

    def psf(self) -> BeadPsf:
        """Image the beads. By chance few of them may stand alone, and then a wider field helps."""
        with self._focused_on("beads"):
            if 2 * _BEADS_PX * self._ideal.fwhm_nm / 6e3 < self._config.galvos.field_um:
                with suppress(CalibrationError):  # the wider field says why, if it fails too
                    if (found := self._beads(_BEADS_PX)).beads >= _ENOUGH_BEADS:
                        return found
                return self._beads(2 * _BEADS_PX)
            return self._beads(_BEADS_PX)

    def _beads(self, size_px: int) -> BeadPsf:
        raster, image, clipped = self._survey(size_px, None, 0, 1)
        image, bead_nm = without_spikes(image), self._config.calibration.bead_nm
        found = measure_psf(image, raster.pixel_um * 1e3, self._ideal.photons, bead_nm, clipped)
        return found.replace(power_mw=self._config.low_power_mw)

    @property
    def _table(self) -> PowerTable:
        assert self._known.power is not None
        return self._known.power.value

    def _ramp_top(self) -> tuple[float, float]:
        """The most that a ramp may ask of the power table, and the real mW for each mW asked.

        The table may be days old. So a pick-off sets the scale, and a laser that has risen since
        does not pass the ramp's top.
        """
        rig, config, table = self._rig, self._config, self._table
        top_mw = min(config.ramp_top_mw, table.powers_mw[-1])
        if not config.has_pick_off:
            return top_mw, 1.0
        probe_mw = 0.8 * top_mw  # within the limit for any reading that fits the table
        rig.guard.power.zero()
        scale = rig.guard.power.checked_mw(rig.aom.volts_for([probe_mw], table)[0]) / probe_mw
        ceiling_mw = min(config.ramp_top_mw, 0.98 * config.limits.power_mw)  # the meter scatters
        return min(top_mw, ceiling_mw / scale), scale

    def _light(self, raw: Array, dwell_us: float = 1.0) -> Array:
        assert self._known.dark is not None
        return self._config.detectors[0].light(raw, self._known.dark.value.offsets[0], dwell_us)

    def _survey(
        self,
        size_px: int,
        lag_us: float | None,
        start: float,
        share: float,
        two_way: bool = False,
        power_mw: float | None = None,
        per_fwhm: int = 6,
    ) -> tuple[Raster, Array, Array]:
        """One low-power frame around the middle of the field: its raster, light and clipping."""
        rig = self._rig
        dwell_us = max(20, 1e6 / self._config.daq.sample_rate_hz)
        scan = Scan(
            size_px=(size_px, size_px),
            pixel_nm=self._ideal.fwhm_nm / per_fwhm,
            dwell_us=dwell_us,
            two_way=two_way,
        )
        raster, lights, clipped = measure.scan_light(
            rig,
            self._known,
            scan,
            power_mw or self._config.low_power_mw,
            lambda done: self._progress(start + share * done),
            lag_us,
        )
        light = lights[0]
        self._show(light)
        if -light.min() > 3 * light.max():
            raise CalibrationError(
                "Light moves the detector's voltage the other way than the rig file says. "
                "Change its polarity."
            )
        return raster, light, clipped[0]

    @contextmanager
    def _focused_on(
        self, reference: Literal["beads", "dye_sheet"] | None, geometry: str = "structure"
    ) -> Iterator[None]:
        """Visit a reference sample if the rig has it, and find the focus. Always come back.

        A volume of dye has no focus.
        """
        rig, config = self._rig, self._config
        at_um = reference and getattr(config.calibration, f"{reference}_at_um")
        z_um = getattr(config.calibration, f"{reference}_focus_um") if at_um else None
        focuses = self._focuses and config.can_focus and geometry != "volume"
        with coming_back(rig, bool(at_um), focuses or z_um is not None):
            if at_um:
                go_to(rig, Position(x_um=at_um[0], y_um=at_um[1], z_um=z_um))
            if focuses:
                try:
                    on_sheet = geometry == "sheet"
                    found = autofocus(rig, self._known, on_sheet=on_sheet, any_depth=not on_sheet)
                except CalibrationError as error:
                    raise CalibrationError(
                        f"{error} If you have focused by hand, turn off ‹autofocus›."
                    ) from None
                if not at_um and abs(found.moved_um) > config.optics.axial_fwhm_um / 5:
                    self.notices.append(
                        f"The sample is in focus at {found.z_um:.2f} µm, which is "
                        f"{found.moved_um:+.2f} µm from here. Refocus before you record."
                    )
            yield
