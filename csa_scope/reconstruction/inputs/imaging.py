"""What a user must say about images that csa-scope did not record."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from csa_scope.errors import listed
from csa_scope.optics.saturation import SaturationLaw
from csa_scope.settings import Count, Frozen, Number, Positive, PowerMw

_SANE = Field(ge=1e-9, le=1e9)
Levels = Annotated[tuple[Annotated[Positive, _SANE], ...], Field(min_length=1)]

_WITH_PSFS = {
    "psfs",
    "pixel_nm",
    "z_step_nm",
    "dark_level",
    "level_axis",
    "channel",
    "average",
    "series",
}


class Imaging(Frozen):
    """How a stack was taken. Each field is the `reconstruct` flag of the same name."""

    model: Literal["cw", "two-photon", "two-photon-pulsed", "measured"] | None = None
    """The dye's saturation law."""
    photons: Literal[1, 2] | None = None
    """How many are absorbed at once: for the measured model, or for ordinary frames without one."""
    pulse_period_ns: Positive | None = None
    lifetime_ns: Positive | None = None
    alphas: Levels | None = None
    """The peak saturation of each level."""
    powers_mw: Annotated[tuple[Annotated[PowerMw, _SANE], ...], Field(min_length=1)] | None = None
    """Instead: the power of each level at the sample."""
    p_sat_mw: PowerMw | None = None
    """The saturation power. Without it, it is fitted to the stack."""
    curve: Path | None = None
    """A saturation curve's table, in place of `p_sat_mw`."""
    geometry: Literal["point", "line", "sheet", "volume"] | None = None
    """The shape of the dye that gave `curve`."""
    power_column: str | None = None
    signal_column: str | None = None
    power_unit: str | None = None
    """These three are for `curve`, where its header leaves a doubt."""
    psf: Path | None = None
    """An image of the unsaturated PSF."""
    na: Annotated[Positive, Field(le=2)] | None = None
    """With `wavelength_nm`, for an Airy PSF. By default both are the file's own."""
    wavelength_nm: Annotated[Positive, Field(ge=100, le=5000)] | None = None
    psfs: Path | None = None
    """One PSF for each image, in place of a model, levels and a PSF."""
    pixel_nm: Annotated[Positive, Field(ge=0.1)] | None = None
    """By default the file's own. Likewise `z_step_nm`."""
    dark_level: Number | None = None
    """The pixel value that means no light."""
    level_axis: Annotated[str, Field(min_length=1, max_length=8)] | None = None
    """The axis that holds the levels, as `describe` names it, or "files"."""
    channel: int | str | None = None
    """Its number from 1, or its name."""
    average: bool = False
    """Average the repeated frames (T) of each level."""
    z_step_nm: Positive | None = None
    refractive_index: Annotated[Positive, Field(ge=1, le=2.5)] | None = None
    """Of the immersion medium, for a volume's modelled PSF."""
    series: Count | None = None
    """Which image of a file that holds several, from 1. By default all those like the first."""
    pinhole_airy_units: Annotated[Positive, Field(le=10)] | None = None
    """The diameter of a confocal pinhole, at `emission_nm`."""
    emission_nm: Annotated[Positive, Field(ge=100, le=5000)] | None = None

    @field_validator("channel", mode="before")
    @classmethod
    def _number_or_name(cls, value: object) -> object:
        value = (
            int(value) if isinstance(value, str) and re.fullmatch(r"[-+]?\d{1,9}", value) else value
        )
        if isinstance(value, bool) or (isinstance(value, int | float) and value < 1) or value == "":
            raise ValueError("should be a name, or a number greater than or equal to 1")
        return value

    @model_validator(mode="after")
    def _no_contradiction(self) -> Self:
        if bool(self.pinhole_airy_units) != bool(self.emission_nm):
            raise ValueError("‹pinhole_airy_units› and ‹emission_nm› go together")
        for first, second in (
            ("alphas", "powers_mw"),
            ("alphas", "p_sat_mw"),
            ("alphas", "curve"),
            ("p_sat_mw", "curve"),
            *(() if self.emission_nm else (("psf", "na"), ("psf", "wavelength_nm"))),
        ):
            if {first, second} <= self.given:
                raise ValueError(f"give ‹{first}› or ‹{second}›, not both")
        if self.psfs and (extra := self.given - _WITH_PSFS):
            raise ValueError(f"‹psfs› replaces {listed(sorted(extra))}; drop one")
        if self.model != "two-photon-pulsed" and self.given & {"pulse_period_ns", "lifetime_ns"}:
            raise ValueError("‹pulse_period_ns› and ‹lifetime_ns› need ‹model=two-photon-pulsed›")
        for name in ("geometry", "power_column", "signal_column", "power_unit"):
            if name in self.given and not self.curve:
                raise ValueError(f"‹{name}› describes a ‹curve›")
        if self.na and self.refractive_index and self.na >= self.refractive_index:
            raise ValueError("‹na› must be below ‹refractive_index›")
        if self.model and (self.model == "measured") != bool(self.photons):
            raise ValueError("‹model=measured› and ‹photons› (1 or 2) go together")
        return self

    def law(self) -> SaturationLaw:
        values = self.model_dump(include={"model", "pulse_period_ns", "lifetime_ns"})
        return SaturationLaw(**values, measured_photons=self.photons or 1)

    @property
    def has_levels(self) -> bool:
        return bool(self.given & {"alphas", "powers_mw", "p_sat_mw", "curve", "level_axis", "psfs"})

    @property
    def given(self) -> set[str]:
        return {name for name, value in self if value is not None and value is not False}
