"""What the beam and the detectors are doing. The scan writes it down; any thread may look."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from csa_scope.arrays import Array
from csa_scope.calibration.power import PowerTable
from csa_scope.calibration.records import Calibrations
from csa_scope.hardware.rig_file import RigConfig
from csa_scope.scan.canvas import Canvas
from csa_scope.scan.field import FieldOfView, on_sample
from csa_scope.scan.raster import Raster

ShutterState = Literal["closed", "open", "unknown"]
_LEVEL_WINDOW_S = 0.01
"""The time over which the rig file's detector limits are meant."""


@dataclass(frozen=True)
class DetectorLevel:
    """One detector's signal against its limit."""

    name: str
    level: float
    """The highest 10 ms mean of the latest samples. Zero while nothing is recorded."""
    limit: float
    unit: str
    clipped: bool
    overloaded: bool
    """It stopped the latest scan."""


@dataclass(frozen=True)
class Beam:
    """The state of the shutter, the light and the detectors at one moment."""

    shutter: ShutterState
    """"unknown" after a command to close it has failed."""
    power_mw: float | None
    """At the sample. Throughout a stack and its tracking, the top level. None without a table."""
    alpha: float | None
    """The same as peak saturation. None without P_sat."""
    dose_mj: float
    """All light scanned onto any sample since the rig was opened."""
    detectors: tuple[DetectorLevel, ...]
    drive_v: float | None = None
    """The modulator's highest drive of the moment. None unless the shutter is open."""
    measured_mw: float | None = None
    """The meter's latest reading during an alignment."""


@dataclass(frozen=True)
class Picture:
    """The latest scan, as far as it has come. Of a stack, it shows the highest level."""

    light: Array
    """Detectors × y × x, above the dark level. NaN where nothing has been scanned yet."""
    clipped: Array
    pixel_nm: float
    offset_um: tuple[float, float]
    rotation_deg: float
    frames: int
    """How many the scan has finished."""
    is_calibration: bool
    """It may then show a reference sample."""
    serial: int
    field: FieldOfView
    """Where its pixels lie on the sample."""


class Monitor:
    """Keeps the beam's state and the latest picture, for any thread to read."""

    def __init__(self, config: RigConfig) -> None:
        self.config = config
        """The rig file, with the gains and the wavelength as they are now."""
        self.stage_um = self._picture_stage_um = (0.0, 0.0)
        """Where the stage was last sent or found."""
        self.aligning_v: float | None = None
        """The drive at which the beam is held on, with no sample in place."""
        self.measured_mw: float | None = None
        self.calibrations = Calibrations()
        """Valid ones only, so that no power is shown from another wavelength's table."""
        self.p_sat_mw: float | None = None
        """A plan's own value, in place of the calibration's."""
        self.top_mw = 0.0
        """The top level of the stack in hand, in the focus."""
        self.attenuation = 1.0
        """The power at the surface over that in the focus."""
        self.overloaded: int | None = None
        self._shutter: ShutterState = "unknown"
        self._drive_v: float | None = None
        self._dose_mj = 0.0
        self._quiet = self._levels = [(0.0, False)] * len(config.detectors)
        self._canvas: Canvas | None = None
        self._serial = 0
        self.calibrating = self._is_calibration = False

    @property
    def table(self) -> PowerTable | None:
        """The power table in use."""
        return self.calibrations.power.value if self.calibrations.power else None

    @property
    def off_v(self) -> float:
        """The drive between lines, while the shutter is open. For a Pockels cell, its null."""
        if self.aligning_v is not None:
            return self.aligning_v
        table, aom = self.table, self.config.aom
        return table.volts[0] if table and aom.kind == "pockels" else aom.off_v

    def table_mw(self, drive_v: float) -> float | None:
        """Look a drive up in the power table. A Pockels cell passes light below its null too."""
        if not (table := self.table):
            return None
        if self.config.aom.kind == "pockels":
            drive_v = table.volts[0] + abs(drive_v - table.volts[0])
        return float(table.powers_at(np.array(drive_v)))

    def field(self, raster: Raster, stage_um: tuple[float, float] | None = None) -> FieldOfView:
        """Place a scan on the sample, by default with the stage where it is."""
        axes = self.config.stage_axes
        centre_um = on_sample(stage_um or self.stage_um, raster.offset_um, axes)
        return FieldOfView(
            raster.shape, raster.pixel_um * 1e3, centre_um, raster.rotation_deg, axes
        )

    def shutter_is(self, state: ShutterState) -> None:
        self._shutter, self._drive_v, self._levels = state, None, self._quiet
        if state == "open":
            self.overloaded = None

    def holding(self, drive_v: float) -> None:
        self._drive_v = drive_v

    def played(self, drive_v: Array, samples: Array, rate_hz: float) -> None:
        window = min(max(1, round(_LEVEL_WINDOW_S * rate_hz)), samples.shape[1])
        whole = samples[:, : samples.shape[1] // window * window]
        means = np.abs(whole.reshape(len(samples), -1, window).mean(axis=2)).max(axis=1)
        peaks = np.maximum(samples.max(axis=1), -samples.min(axis=1))
        self._levels = [
            (float(mean), not section.is_counter and bool(peak >= 0.999 * section.range_v))
            for mean, peak, section in zip(means, peaks, self.config.detectors, strict=True)
        ]
        starts = np.r_[0, 1 + np.flatnonzero(drive_v[1:] != drive_v[:-1])]
        if (top_v := float(drive_v[starts].max())) > self.off_v:
            self._drive_v = top_v  # a flyback between frames is not worth showing
        if self._shutter == "open" and self.aligning_v is None and (table := self.table):
            lit_s = np.diff(starts, append=drive_v.size) / rate_hz
            self._dose_mj += float(table.powers_at(drive_v[starts]) @ lit_s)

    def begin_picture(self, raster: Raster, level: int, average: int) -> None:
        was_calibration, self._is_calibration = self._is_calibration, self.calibrating
        if was_calibration or self.calibrating or not (self._canvas and self._canvas.fits(raster)):
            self._canvas = Canvas(raster, len(self.config.detectors))
        self._canvas.begin(raster, level, average)
        self._picture_stage_um = self.stage_um

    def draw(self, lines: range, values: Array, clipped: Array) -> None:
        assert self._canvas is not None
        self._canvas.draw(lines, values, clipped)
        self._serial += 1

    def beam(self) -> Beam:
        config, known, shutter = self.config, self.calibrations, self._shutter
        drive_v, alpha = self._drive_v, None
        if shutter == "open":
            power_mw = self.table_mw(drive_v := self.off_v if drive_v is None else drive_v)
            if self.top_mw:
                power_mw = max(power_mw or 0, self.top_mw * self.attenuation)
        else:
            power_mw, drive_v = 0.0 if shutter == "closed" else None, None
        p_sat_mw = self.p_sat_mw or (known.saturation.value.p_sat_mw if known.saturation else None)
        if power_mw == 0:
            alpha = 0.0
        elif power_mw and p_sat_mw:
            alpha = (power_mw / self.attenuation / p_sat_mw) ** config.optics.photons
        levels = tuple(
            DetectorLevel(
                section.name,
                level,
                config.detector_limit(section),
                section.sample_unit,
                clipped,
                index == self.overloaded,
            )
            for index, (section, (level, clipped)) in enumerate(
                zip(config.detectors, self._levels, strict=True)
            )
        )
        return Beam(shutter, power_mw, alpha, self._dose_mj, levels, drive_v, self.measured_mw)

    def picture(self, after: int) -> Picture | None:
        serial, canvas, dark = self._serial, self._canvas, self.calibrations.dark
        if serial <= after or canvas is None or dark is None:
            return None
        raster = canvas.raster
        light = [
            section.light(values, offset) * (raster.dwell_us if section.is_counter else 1)
            for section, values, offset in zip(
                self.config.detectors, canvas.values, dark.value.offsets, strict=True
            )
        ]
        whole, (rows, columns) = self.field(raster, self._picture_stage_um), light[0].shape
        middle_um = whole.place_um(canvas.step * (rows - 1) / 2, canvas.step * (columns - 1) / 2)
        pixel_nm = whole.pixel_nm * canvas.step
        return Picture(
            np.array(light),
            canvas.clipped.copy(),
            pixel_nm,
            raster.offset_um,
            raster.rotation_deg,
            canvas.frames,
            self._is_calibration,
            serial,
            replace(whole, shape=(rows, columns), pixel_nm=pixel_nm, centre_um=middle_um),
        )
