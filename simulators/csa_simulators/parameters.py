"""What is true on the virtual bench: the `[simulation]` table of a rig file."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from csa_scope.settings import Frozen, NonNegative, Number, Pair, Positive


class Dye(Frozen):
    sample: str
    p_sat_mw: Positive


class Simulation(Frozen):
    """Values left as None are derived from the rest of the rig file."""

    seed: Annotated[int, Field(ge=0)] = 0
    realtime: bool = False

    sample: str = "fibres"
    """fibres, pores, beads, sheet, target, or the path of an image."""
    sample_pixel_nm: Positive | None = None
    thickness_um: Annotated[NonNegative, Field(le=30)] = 0.0
    """Above 0, the fibres wind through a slab this thick, with its middle at z = 0."""
    attenuation_um: Positive | None = None
    """Light falls by e over this length, from the slab's lowest z upwards."""
    dyes: tuple[Dye, ...] = ()
    """What the second and further detectors see, if not the sample through dimmer filters."""
    brightness_hz: NonNegative = 9e7
    """Detected photons per second on the sample's bright parts at α = 3."""
    reference_hz: Positive = 9e7
    """The same for the dye sheet. The beads give a third of it at the rig's low power."""
    p_sat_mw: Positive | None = None
    bleaching_per_s: NonNegative | None = None
    """Rate at which a fully excited fluorophore is lost."""
    drift_nm_per_s: Pair | None = None

    pupil_fill: Positive = 1.6
    """The beam's 1/e² radius over the pupil's."""
    astigmatism_waves: Number = 0.02

    laser_mw: Positive | None = None
    """Power at the sample with the AOM at its peak."""
    aom_peak_v: Positive | None = None
    aom_extinction_db: Positive = 37.0
    aom_delay_us: Annotated[NonNegative, Field(le=1e4)] | None = None
    aom_drift: Annotated[NonNegative, Field(lt=1)] = 0.015

    galvo_lag_us: NonNegative | None = None
    galvo_trip_v: Positive = 1.0
    """Following error at which the servo trips."""

    pmt_v_per_mhz: Positive | None = None
    """Signal for a million detected photons per second."""
    pmt_gain_spread: NonNegative = 0.4
    pmt_compression_v: Positive | None = None
    """The signal that the anode could never exceed. By default the tube is linear."""
    pmt_offset_v: Number = 0.012
    pmt_offset_drift_v: NonNegative = 2e-4
    pmt_noise_v: NonNegative = 1.5e-3
    pmt_dark_hz: NonNegative = 2e3

    meter_time_constant_s: Positive | None = None
    meter_noise: NonNegative = 1e-3
    stage_repeatability_um: NonNegative = 0.05

    @model_validator(mode="after")
    def _thick_is_fibres(self) -> Self:
        if self.thickness_um and (self.sample != "fibres" or self.dyes):
            raise ValueError("only fibres of one dye can have a thickness_um")
        return self
