"""The calibrations that read the meter or scan frames."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from csa_scope.arrays import Array
from csa_scope.calibration.beads import BeadPsf, measure_psf
from csa_scope.calibration.dark import DarkLevel
from csa_scope.calibration.phase import LinePhase, line_offset_px
from csa_scope.calibration.power import PowerTable
from csa_scope.calibration.records import Calibrations
from csa_scope.errors import CalibrationError
from csa_scope.hardware.rig import Rig
from csa_scope.reconstruction.inputs.stack import ideal_psf
from csa_scope.scan.pixels import Frame
from csa_scope.scan.raster import Raster, Scan
from csa_scope.sequencer.planning import rasters
from csa_scope.sequencer.scanning import measure
from csa_scope.sequencer.scanning.stage import coming_back, go_to
from csa_scope.storage.positions import Position

_SWEEP_POINTS = 25


class Routines:
    """One calibration's access to the rig, to earlier calibrations, and to the user."""

    def __init__(
        self,
        rig: Rig,
        known: Calibrations,
        progress: Callable[[float], None],
        show: Callable[[Array], None],
    ) -> None:
        self._show = show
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
                self._show(np.array([volts[: len(powers)], powers]))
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
        with self._stage_at(self._config.calibration.beads_at_um):
            raster, image, clipped = self._survey(256, None, 0, 1)
        bead_nm = self._config.calibration.bead_nm
        found = measure_psf(image, raster.pixel_um * 1e3, self._ideal.photons, bead_nm, clipped)
        if not 0.6 < found.psf.fwhm_nm / self._ideal.fwhm_nm < 2.5:
            raise CalibrationError(
                f"The spots are {found.psf.fwhm_nm:.0f} nm wide, unlike a focus of about "
                f"{self._ideal.fwhm_nm:.0f} nm. Check the focus, the beads and galvos.um_per_v."
            )
        if found.psf.fwhm_nm > 1.3 * self._ideal.fwhm_nm:
            self.warnings.append(
                f"The measured PSF is {found.psf.fwhm_nm:.0f} nm wide, where the optics allow "
                f"{self._ideal.fwhm_nm:.0f} nm. Check the focus and the alignment."
            )
        return found.replace(power_mw=self._config.low_power_mw)

    @property
    def _table(self) -> PowerTable:
        assert self._known.power is not None
        return self._known.power.value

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
        if lag_us is None and self._known.phase:
            lag_us = self._known.phase.value.lag_us
        raster = rasters.make_raster(rig, scan, lag_us)
        frames: list[Frame] = []
        measure.scan_frames(
            rig,
            raster,
            rig.aom.volts_for([power_mw or self._config.low_power_mw], self._table).tolist(),
            lambda frame, _: frames.append(frame),
            lambda done: self._progress(start + share * done),
        )
        light = self._light(frames[0].values[0], raster.dwell_us)
        self._show(light)
        if -light.min() > 3 * light.max():
            raise CalibrationError(
                "Light moves the detector's voltage the other way than the rig file says. "
                "Change its polarity."
            )
        return raster, light, frames[0].clipped[0]

    @contextmanager
    def _stage_at(self, position_um: tuple[float, float] | None) -> Iterator[None]:
        """Visit a reference sample, if the rig file says where one is, and always come back."""
        with coming_back(self._rig, position_um is not None, False):
            if position_um:
                go_to(self._rig, Position(x_um=position_um[0], y_um=position_um[1]))
            yield
