"""The rig file: what is on the table, and the limits it must never pass."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, field_validator, model_validator

from csa_scope.arrays import Array
from csa_scope.errors import LimitError
from csa_scope.scan.field import StageAxes
from csa_scope.scan.motion import MotionLimits
from csa_scope.settings import (
    Frozen,
    NonNegative,
    Number,
    Pair,
    Positive,
    PowerMw,
)


def _rising(span: tuple[float, float]) -> tuple[float, float]:
    if span[0] >= span[1]:
        raise ValueError("should be the lowest position, and then the highest")
    return span


Span = Annotated[Pair, AfterValidator(_rising)]
WavelengthNm = Annotated[Positive, Field(ge=100, le=5000)]


class Optics(Frozen):
    wavelength_nm: WavelengthNm
    na: Annotated[Positive, Field(le=2)]
    model: Literal["cw", "two-photon", "two-photon-pulsed"]
    pulse_period_ns: Positive | None = None
    lifetime_ns: Positive | None = None
    refractive_index: Annotated[Positive, Field(ge=1, le=2.5)] | None = None
    """Of the immersion medium. Only volumes need it."""
    pinhole_airy_units: Annotated[Positive, Field(le=10)] | None = None
    """The diameter of a confocal pinhole, at `emission_nm`."""
    emission_nm: WavelengthNm | None = None

    @model_validator(mode="after")
    def _pulsed_needs_times(self) -> Self:
        if self.model == "two-photon-pulsed" and not (self.pulse_period_ns and self.lifetime_ns):
            raise ValueError("needs pulse_period_ns and lifetime_ns for two-photon-pulsed")
        if self.refractive_index and self.na >= self.refractive_index:
            raise ValueError("needs an na below its refractive_index")
        if bool(self.pinhole_airy_units) != bool(self.emission_nm):
            raise ValueError("needs both pinhole_airy_units and emission_nm, or neither")
        return self

    @property
    def photons(self) -> int:
        return 1 if self.model == "cw" else 2

    @property
    def axial_fwhm_um(self) -> float:
        """The focus's length: 0.88·λ/(n − √(n² − NA²)), and 0.72 of that for two photons."""
        index = self.refractive_index or next(n for n in (1, 1.33, 1.52, 2.2) if self.na < 0.96 * n)
        length_um = 0.88e-3 * self.wavelength_nm / (index - math.sqrt(index**2 - self.na**2))
        return length_um * (0.72 if self.photons == 2 else 1)


class Limits(Frozen):
    aom_v: Positive
    aom_min_v: Annotated[Number, Field(le=0)] = 0.0
    """The lowest drive. Only a Pockels cell's can be negative."""
    power_mw: PowerMw
    """At the sample."""
    parked_s: Positive
    """Longest time that the lit beam may stay within one focal spot."""
    galvo_v: Positive
    galvo_v_per_s: Positive
    galvo_v_per_s2: Positive
    pmt_v: Positive | None = None
    """Highest signal of an analog detector, averaged over 10 ms."""
    pmt_mhz: Positive | None = None
    """The same for a photon counter."""
    pmt_gain_v: Positive | None = None
    """Highest control voltage of a PMT's gain."""
    focus_um: Span | None = None
    """Lowest and highest position of the focus drive. A plan that moves it needs them."""
    stage_um: tuple[Span, Span] | None = None
    """The same for the stage's x and y."""
    field_dose_mj: Positive | None = None
    """Most light that one position of the stage may get in one operation."""
    align_s: Annotated[Positive, Field(le=3600)] = 300.0
    """Longest time that the beam is held on for alignment, or for one typed reading."""

    def require_stage(self, x_um: float, y_um: float) -> None:
        for axis, at_um, span in zip("xy", (x_um, y_um), self.stage_um or (), strict=False):
            _require_within(at_um, span, f"The stage's {axis}", "stage")

    def require_focus(self, z_um: float) -> None:
        if self.focus_um:
            _require_within(z_um, self.focus_um, "The focus", "focus")


def _require_within(at_um: float, span: tuple[float, float], what: str, drive: str) -> None:
    if not span[0] <= at_um <= span[1]:
        raise LimitError(
            f"{what} would go to {at_um:g} µm, outside {span[0]:g} to {span[1]:g} µm "
            f"(limits.{drive}_um).",
            about=drive,
        )


class DeviceSection(Frozen):
    driver: str
    options: dict[str, Any] = Field(default_factory=dict)
    """Checked by the driver that reads them."""


class DaqSection(DeviceSection):
    sample_rate_hz: Annotated[Positive, Field(ge=1e3, le=1e8)]
    """The highest rate to use. A scan lowers it to fit whole samples into a pixel."""


class AomSection(DeviceSection):
    driver: str = "analog"
    kind: Literal["aom", "pockels"] = "aom"
    """A Pockels cell is darkest at a drive that each power table finds anew, and still leaks."""
    off_v: Number = 0.0
    delay_us: Annotated[NonNegative, Field(le=1e4)] = 1.0


class GalvosSection(DeviceSection):
    driver: str = "analog"
    um_per_v: Pair
    """Movement of the focus in x and y. A negative value mirrors that axis."""
    field_um: Positive
    """Width of the field at zoom 1."""
    lag_us: Annotated[Positive, Field(le=1e4)]
    park_um: Pair = (0.0, 0.0)

    @field_validator("um_per_v")
    @classmethod
    def _moves(cls, scale: tuple[float, float]) -> tuple[float, float]:
        if 0 in scale:
            raise ValueError("cannot be zero")
        return scale


class DetectorSection(DeviceSection):
    driver: str = "analog"
    name: Annotated[str, Field(min_length=1)] = "PMT"
    input: str = ""
    terminal: str = ""
    """The DAQ's names for the channel, and for how or where it is connected."""
    polarity: Literal["positive", "negative"] = "positive"
    """Which way light moves the voltage."""
    range_v: Positive = 10.0
    bandwidth_hz: Annotated[Positive, Field(ge=100)] = 1e6
    counts_photons: bool | None = None
    """For a driver from another package. A rig file need not say it if the driver does."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.is_counter and self.polarity == "negative":
            raise ValueError("is a counter, whose polarity cannot be negative")
        missing = {"polarity", "range_v", "bandwidth_hz"} - self.model_fields_set
        if missing and not self.is_counter:
            raise ValueError(f"needs {' and '.join(sorted(missing))}")
        return self

    @property
    def is_counter(self) -> bool:
        return self.driver == "counter" or bool(self.counts_photons)

    @property
    def sample_unit(self) -> str:
        return "MHz" if self.is_counter else "V"

    def light(self, raw: Array, dark: float | Array, dwell_us: float = 1.0) -> Array:
        """Raw values as signal above the dark level. Noise below zero is kept."""
        signal = raw - dark * (dwell_us if self.is_counter else 1)
        return signal if self.polarity == "positive" else -signal


class MeterSection(DeviceSection):
    placement: Literal["pick-off", "sample"] = "pick-off"
    """Fixed between the AOM and the shutter, or put under the objective by hand."""
    ratio: Positive = 1.0
    """Power at the sample for each unit of power on the meter."""
    ratios: dict[WavelengthNm, Positive] = Field(default_factory=dict)
    """The same at other wavelengths, in nm. Between them it is interpolated."""
    settle_s: Annotated[Positive, Field(le=60)] = 0.3


class PowerTableSection(Frozen):
    """A table measured some other way, for a rig without a meter."""

    wavelength_nm: Positive
    volts: Annotated[tuple[Number, ...], Field(min_length=5)]
    powers_mw: tuple[Number, ...]

    @model_validator(mode="after")
    def _paired(self) -> Self:
        if len(self.volts) != len(self.powers_mw) or len(set(self.volts)) < len(self.volts):
            raise ValueError("needs one power for each of its volts, and no drive twice")
        return self


class ShutterSection(DeviceSection):
    opening_ms: Annotated[NonNegative, Field(le=5e3)] = 20.0


class StageSection(DeviceSection):
    axes: StageAxes = "x, y"
    """Its directions that point right and down in the image. `stitch` measures them."""


class LaserSection(DeviceSection):
    timeout_s: Annotated[Positive, Field(le=600)] = 60.0
    """How long it may take to tune and mode-lock."""


class GainSection(DeviceSection):
    volts: Annotated[dict[str, NonNegative], Field(min_length=1)]
    """The control voltage of each PMT that has one, by its detector's name."""
    settle_s: Annotated[NonNegative, Field(le=60)] = 0.5


class CalibrationSection(Frozen):
    low_power_mw: PowerMw | None = None
    """For imaging without saturation. By default a twentieth of the power limit."""
    ramp_top_mw: PowerMw | None = None
    """Top of the saturation ramp. By default nine tenths of the power limit."""
    law: Literal["model", "measured"] = "model"
    """With "measured", a smooth curve through the data replaces the optics' saturation law."""
    bead_nm: NonNegative = 100.0
    beads_at_um: Pair | None = None
    """Stage position of a bead sample, so that the PSF needs no person."""
    dye_sheet_at_um: Pair | None = None
    """Stage position of a thin layer of the sample's dye, for the saturation curve."""
    beads_focus_um: Number | None = None
    dye_sheet_focus_um: Number | None = None
    """Roughly where those two are in focus. By default where the focus drive is."""
    autofocus: bool = True
    """Find the focus before each calibration that lights a sample."""
    focus_range_um: Annotated[Positive, Field(le=500)] = 6.0
    """How far to either side the autofocus looks."""


class RigConfig(Frozen):
    """A validated rig file.

    Each field that holds a `DeviceSection` is a kind of device, and they open in this order. Its
    drivers are the entry points `csa_scope.<field>`, and an open one is in `Rig.devices`. The
    drivers of the named `devices` are the entry points `csa_scope.device`.
    """

    name: Annotated[str, Field(min_length=1, max_length=100)]
    optics: Optics
    limits: Limits
    daq: DaqSection
    shutter: ShutterSection
    aom: AomSection = AomSection()
    galvos: GalvosSection
    meter: MeterSection | None = None
    power_table: PowerTableSection | None = None
    stage: StageSection | None = None
    focus: DeviceSection | None = None
    gain: GainSection | None = None
    laser: LaserSection | None = None
    devices: dict[Annotated[str, Field(min_length=1, max_length=100)], DeviceSection] = Field(
        default_factory=dict
    )
    """Further devices by name, such as a filter wheel."""
    detectors: Annotated[tuple[DetectorSection, ...], Field(min_length=1, max_length=8)]
    """All are recorded. The first is calibrated."""
    calibration: CalibrationSection = CalibrationSection()
    simulation: dict[str, Any] = Field(default_factory=dict)
    """What is true on the virtual bench. Only the simulator reads it."""
    folder: Path = Path()
    """Where relative paths start; the rig file's own folder."""
    tuned_from_nm: WavelengthNm | None = None
    """The rig file's own wavelength, while the laser is at another. csa-scope sets it."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.limits.aom_min_v <= self.aom.off_v < self.limits.aom_v:
            raise ValueError("aom.off_v must be below limits.aom_v, and not below limits.aom_min_v")
        if self.limits.aom_min_v and self.aom.kind != "pockels":
            raise ValueError('limits.aom_min_v is only for an [aom] with kind = "pockels"')
        for detector in self.detectors:
            key = "pmt_mhz" if detector.is_counter else "pmt_v"
            if (limit := getattr(self.limits, key)) is None:
                raise ValueError(f"limits.{key} is missing, which detector '{detector.name}' needs")
            if not detector.is_counter and limit >= detector.range_v:
                raise ValueError(
                    f"limits.pmt_v must be below the range_v of detector '{detector.name}', "
                    "or an overload could never be seen"
                )
        if self.meter and self.power_table:
            raise ValueError("give a [meter] or a [power_table], not both")
        if self.power_table and self.power_table.wavelength_nm != self._written_nm:
            raise ValueError(
                f"the power_table is for {self.power_table.wavelength_nm:g} nm, but the optics "
                f"for {self.optics.wavelength_nm:g} nm; an AOM's response differs between them"
            )
        if len({detector.name for detector in self.detectors}) < len(self.detectors):
            raise ValueError("each of the detectors needs a name of its own")
        for key in ("low_power_mw", "ramp_top_mw"):
            if (getattr(self.calibration, key) or 0) > self.limits.power_mw:
                raise ValueError(f"calibration.{key} is above limits.power_mw")
        for key in ("beads_at_um", "dye_sheet_at_um"):
            if getattr(self.calibration, key) and self.stage is None:
                raise ValueError(f"calibration.{key} needs a [stage]")
            if place_um := getattr(self.calibration, key):
                self.limits.require_stage(*place_um)
        for z_um in (self.calibration.beads_focus_um, self.calibration.dye_sheet_focus_um):
            if z_um is not None and not self.can_focus:
                raise ValueError("a reference sample's focus needs a [focus] and limits.focus_um")
            if z_um is not None:
                self.limits.require_focus(z_um)
        if self.gain:
            self._require_gain(self.gain.volts, {detector.name for detector in self.detectors})
        for park_um, scale in zip(self.galvos.park_um, self.galvos.um_per_v, strict=True):
            if abs(park_um / scale) > self.limits.galvo_v:
                raise ValueError("galvos.park_um lies beyond limits.galvo_v")
        return self

    def with_gain(self, volts: float | Mapping[str, float] | None) -> Self:
        """Make a checked copy with other PMT gains. One number is the first detector's."""
        if volts is None:
            return self
        if self.gain is None:
            raise LimitError("The rig file has no [gain], so set the PMT by hand.", about="gain")
        given = volts if isinstance(volts, Mapping) else {self.detectors[0].name: volts}
        self._require_gain(given, set(self.gain.volts))
        return self.replace(gain=self.gain.replace(volts={**self.gain.volts, **given}))

    def with_wavelength(self, wavelength_nm: float | None) -> Self:
        """Make a checked copy for the laser at another wavelength."""
        if wavelength_nm is None:
            return self
        if not 100 <= wavelength_nm <= 5000:
            raise LimitError(
                f"A wavelength is from 100 to 5000 nm, not {wavelength_nm:g}.", about="wavelength"
            )
        return self.replace(
            optics=self.optics.replace(wavelength_nm=wavelength_nm),
            tuned_from_nm=None if wavelength_nm == self._written_nm else self._written_nm,
        )

    @property
    def _written_nm(self) -> float:
        return self.tuned_from_nm or self.optics.wavelength_nm

    @property
    def meter_ratio(self) -> tuple[float, bool]:
        """The meter's ratio at this wavelength, and whether the rig file covers the wavelength."""
        meter, at_nm = self.meter or MeterSection(driver=""), self.optics.wavelength_nm
        nm, ratios = zip(
            *sorted(({self._written_nm: meter.ratio} | meter.ratios).items()), strict=True
        )
        return float(np.interp(at_nm, nm, ratios)), nm[0] <= at_nm <= nm[-1]

    def _require_gain(self, volts: Mapping[str, float], names: set[str]) -> None:
        if (limit_v := self.limits.pmt_gain_v) is None:
            raise ValueError("a [gain] needs limits.pmt_gain_v")
        for name, value in volts.items():
            if name not in names:
                raise LimitError(
                    f"There is no gain for '{name}', only for: {', '.join(sorted(names))}.",
                    about="gain",
                )
            if not 0 <= value <= limit_v:
                raise LimitError(
                    f"A gain of {value:g} V is outside 0 to {limit_v:g} V (limits.pmt_gain_v).",
                    about="gain",
                )

    @property
    def stage_axes(self) -> StageAxes:
        return self.stage.axes if self.stage else "x, y"

    @property
    def can_focus(self) -> bool:
        """Whether there is a focus drive, with limits that keep the objective off the sample."""
        return bool(self.focus and self.limits.focus_um)

    @property
    def low_power_mw(self) -> Number:
        return self.calibration.low_power_mw or self.limits.power_mw / 20

    @property
    def ramp_top_mw(self) -> Number:
        return self.calibration.ramp_top_mw or self.limits.power_mw * 0.9

    @property
    def motion_limits(self) -> MotionLimits:
        finest, limits = min(map(abs, self.galvos.um_per_v)), self.limits
        # An abort freezes the command at once, and the servo then stops within its lag. Capping
        # the speed keeps even that stop inside the acceleration limit.
        stoppable = limits.galvo_v_per_s2 * self.galvos.lag_us / 1e6
        return MotionLimits(
            finest * min(limits.galvo_v_per_s, stoppable), finest * limits.galvo_v_per_s2
        )

    def detector_limit(self, detector: DetectorSection) -> float:
        limit = self.limits.pmt_mhz if detector.is_counter else self.limits.pmt_v
        assert limit is not None
        return limit

    @property
    def has_pick_off(self) -> bool:
        """Whether the power can be measured without a person, and without light on the sample."""
        return self.meter is not None and self.meter.placement == "pick-off"

    @property
    def is_simulated(self) -> bool:
        return self.daq.driver == "simulated"
