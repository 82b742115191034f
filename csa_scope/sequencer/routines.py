"""The calibration routines."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.calibration.beads import BeadPsf, measure_psf
from csa_scope.calibration.dark import DarkLevel
from csa_scope.calibration.phase import LinePhase, line_offset_px
from csa_scope.calibration.power import PowerTable
from csa_scope.calibration.records import Calibrations
from csa_scope.calibration.saturation import Geometry, SaturationCurve, SaturationFit, fit_curve
from csa_scope.errors import CalibrationError, DeviceError
from csa_scope.hardware.rig import Rig
from csa_scope.reconstruction.stack import ideal_psf, law_of
from csa_scope.scan.motion import Piece
from csa_scope.scan.pixels import Frame
from csa_scope.scan.ramps import Ramps
from csa_scope.scan.raster import Raster, Scan
from csa_scope.sequencer import measure

RAMP_CYCLES = 10
_RAMP_STEPS = 32
_RAMP_STEP_US = 16.0
_SWEEP_POINTS = 25


class Routines:
    """One calibration's access to the rig, to earlier calibrations, and to the user."""

    def __init__(self, rig: Rig, known: Calibrations, progress: Callable[[float], None]) -> None:
        self._rig = rig
        self._config = rig.config
        self._known = known
        self._progress = progress
        self._ideal = ideal_psf(rig.config.optics)
        self.warnings: list[str] = []

    def power(self) -> PowerTable:
        """Step the AOM up until the power passes the limit or turns over."""
        rig, limits = self._rig, self._config.limits
        measure.zero_meter(rig)
        top_v, by_hand = limits.aom_v, not self._config.has_pick_off
        for _ in range(3):
            volts = np.linspace(self._config.aom.off_v, top_v, _SWEEP_POINTS)
            powers: list[float] = []
            for drive_v in volts:
                powers.append(measure.read_power_mw(rig, drive_v))
                self._progress(len(powers) / volts.size)
                if len(powers) == 6 and max(powers) < 1e-3 * limits.power_mw and by_hand:
                    raise CalibrationError(
                        "The meter sees no light, so the sweep was stopped to spare the sample. "
                        "Check that the laser is on and the head is under the objective."
                    )
                turned = max(powers) > 0.02 * limits.power_mw and powers[-1] < 0.9 * max(powers)
                if turned or powers[-1] > limits.power_mw:
                    break
            if len(powers) >= 10:
                break
            top_v = volts[max(len(powers) - 1, 1)]  # a strong laser: look again, more finely
        table = PowerTable.from_sweep(volts[: len(powers)], powers)
        if table.powers_mw[-1] < self._config.ramp_top_mw:
            self.warnings.append(f"The rig delivers at most {table.powers_mw[-1]:.3g} mW.")
        return table

    def dark(self) -> DarkLevel:
        return DarkLevel.from_samples(measure.record_dark(self._rig))

    def phase(self) -> LinePhase:
        """Scan both ways, and change the lag until the two directions coincide."""
        lag_us = self._config.galvos.lag_us
        with self._stage_at(self._config.calibration.beads_at_um):
            for attempt in range(3):
                raster, image, _ = self._survey(128, lag_us, attempt / 3, 1 / 3, two_way=True)
                offset_px = line_offset_px(image)
                lag_us += offset_px / 2 * raster.dwell_us
                if not 0 < lag_us < 1e4:
                    break
                if abs(offset_px) < 0.5:
                    return LinePhase(lag_us=lag_us)
        raise CalibrationError(
            "The line phase did not converge. Check galvos.lag_us and the mirrors' tuning."
        )

    def psf(self) -> BeadPsf:
        lag_us = self._known.phase.value.lag_us if self._known.phase else None
        with self._stage_at(self._config.calibration.beads_at_um):
            raster, image, clipped = self._survey(256, lag_us, 0, 1)
        bead_nm = self._config.calibration.bead_nm
        found = measure_psf(image, raster.pixel_um * 1e3, self._ideal, bead_nm, clipped)
        if found.psf.fwhm_nm > 1.3 * self._ideal.fwhm_nm:
            self.warnings.append(
                f"The measured PSF is {found.psf.fwhm_nm:.0f} nm wide, where the optics allow "
                f"{self._ideal.fwhm_nm:.0f} nm. Check the focus and the alignment."
            )
        return found.replace(power_mw=self._config.low_power_mw)

    def saturation(self, geometry: Geometry | None) -> SaturationFit:
        """With no `geometry`, on the rig's dye sheet; otherwise on whatever is in view."""
        rig, table = self._rig, self._table
        top_mw = min(self._config.ramp_top_mw, table.powers_mw[-1])
        powers_mw, steps_v = rig.aom.ramp(top_mw, _RAMP_STEPS, table)
        if self._config.has_pick_off:  # the table may be days old, so the meter sets the scale
            measure.zero_meter(rig)
            powers_mw = powers_mw * measure.checked_power_mw(rig, steps_v[-1], top_mw) / top_mw
        place_um = None if geometry else self._config.calibration.dye_sheet_at_um
        geometry = geometry or "sheet"
        with self._stage_at(place_um):
            cycles = self._ramp(steps_v, self._parking_spots(geometry))
        law, beads = law_of(self._config.optics), self._known.psf
        psf = beads.value.psf if beads else self._ideal
        curve = SaturationCurve.from_cycles(powers_mw, cycles)
        fit = fit_curve(curve, law, psf.sample(psf.fwhm_nm / 10, 512), geometry)
        if beads and (alpha := law.alphas(beads.value.power_mw or 0, fit.p_sat_mw)) > 0.1:
            self.warnings.append(
                f"The beads were imaged at α = {alpha:.2g} for this dye, which may have widened "
                "the PSF. Lower calibration.low_power_mw and measure it again."
            )
        return fit

    @property
    def _table(self) -> PowerTable:
        assert self._known.power is not None
        return self._known.power.value

    def _light(self, raw: Array, dwell_us: float = 1.0) -> Array:
        assert self._known.dark is not None
        return self._config.detectors[0].light(raw, self._known.dark.value.offsets[0], dwell_us)

    def _survey(
        self, size_px: int, lag_us: float | None, start: float, share: float, two_way: bool = False
    ) -> tuple[Raster, Array, Array]:
        """One low-power frame around the middle of the field: its raster, light and clipping."""
        rig = self._rig
        dwell_us = max(20, 1e6 / self._config.daq.sample_rate_hz)
        scan = Scan(
            size_px=(size_px, size_px),
            pixel_nm=self._ideal.fwhm_nm / 6,
            dwell_us=dwell_us,
            two_way=two_way,
        )
        raster = measure.make_raster(rig, scan, lag_us)
        frames: list[Frame] = []
        measure.scan_frames(
            rig,
            raster,
            rig.aom.volts_for([self._config.low_power_mw], self._table).tolist(),
            lambda frame, _: frames.append(frame),
            lambda done: self._progress(start + share * done),
        )
        light = self._light(frames[0].values[0], raster.dwell_us)
        if -light.min() > 3 * light.max():
            raise CalibrationError(
                "Light moves the detector's voltage the other way than the rig file says. "
                "Change its polarity."
            )
        return raster, light, frames[0].clipped[0]

    def _parking_spots(self, geometry: Geometry) -> list[tuple[float, float]]:
        if geometry == "sheet":  # fresh dye for every cycle
            pitch_um = 6 * self._ideal.fwhm_nm / 1e3
            return [((n % 4 - 1.5) * pitch_um, (n // 4 - 1) * pitch_um) for n in range(RAMP_CYCLES)]
        lag_us = self._known.phase.value.lag_us if self._known.phase else None
        raster, image, _ = self._survey(128, lag_us, 0, 0.9)
        smooth = ndimage.gaussian_filter(image, 2)
        peak = np.unravel_index(smooth.argmax(), smooth.shape)
        y_um, x_um = (np.array(peak) - (len(image) - 1) / 2) * raster.pixel_um
        return [(float(x_um), float(y_um))] * RAMP_CYCLES

    def _ramp(self, steps_v: Array, spots_um: list[tuple[float, float]]) -> Array:
        """The light at each step, cycles × steps."""
        rig, config = self._rig, self._config
        rate_hz = rig.daq.nearest_rate_hz(config.daq.sample_rate_hz)
        ramps = Ramps(
            steps_v,
            spots_um,
            rate_hz,
            skipped=math.ceil(rig.response_us * rate_hz / 1e6),
            averaged=math.ceil(_RAMP_STEP_US * rate_hz / 1e6),
            run_up=math.ceil(8 * config.galvos.lag_us * rate_hz / 1e6),
            limits=rig.galvos.limits,
        )
        measure.require_brief(rig, ramps.cycle_s * max(map(spots_um.count, spots_um)))
        recorded: list[Array] = []

        def take(piece: Piece, samples: Array) -> None:
            if piece.frame is not None:
                recorded.append(samples[0])

        rig.guard.play(ramps.program(config.aom.off_v, config.galvos.park_um), rate_hz, take)
        if rig.detectors[0].clipped(np.array(recorded)).mean() > 1e-3:
            raise CalibrationError(
                "The detector clipped during the ramp, which would pass for saturation. Lower "
                "the PMT gain or calibration.ramp_top_mw."
            )
        return self._light(np.array([ramps.step_means(row).mean(axis=0) for row in recorded]))

    @contextmanager
    def _stage_at(self, position_um: tuple[float, float] | None) -> Iterator[None]:
        """Visit a reference sample, if the rig file says where one is, and always come back."""
        stage = self._rig.stage
        if position_um is None or stage is None:
            yield
            return
        home_um = stage.position_um()
        try:
            stage.move_to_um(*position_um)
            yield
        finally:
            try:
                stage.move_to_um(*home_um)
            except DeviceError as error:
                raise DeviceError(
                    f"{error} The stage may still be on the reference sample; it came from "
                    f"x = {home_um[0]:.1f}, y = {home_um[1]:.1f} µm."
                ) from error
