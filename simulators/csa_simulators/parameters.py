"""What is true on the virtual bench: the `[simulation]` table of a rig file."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from csa_scope.settings import Frozen, NonNegative, Number, Pair, Positive

Waves = Annotated[Number, Field(ge=-1, le=1)]
"""RMS over the pupil. More would throw the light beyond the computed focus."""


class Dye(Frozen):
    sample: str
    p_sat_mw: Positive


class Simulation(Frozen):
    """Values left as None are derived from the rest of the rig file."""

    seed: Annotated[int, Field(ge=0)] = 0
    realtime: bool = False
    loopback: tuple[Number, Number] | None = None
    """A wire in place of the first detector: how much of the X and of the Y output it carries."""
    positioner_lag_s: NonNegative = 0.0
    """How long after they say so an emulated Micro-Manager stage, focus and shutter arrive."""

    sample: str = "fibres"
    """fibres, cell, neuron, yeast, pores, beads, sheet, target, or the path of an image."""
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
    focus_drift_nm_per_s: Number = 0.0
    beads_z_um: Number = 0.0
    dye_sheet_z_um: Number = 0.0
    """Where the reference samples lie, above the sample."""
    trigger_every_s: Positive = 5.0
    """The time between the pulses on the simulated DAQ's trigger input."""

    sample_p_sat_mw: Positive | None = None
    """The sample's, if it differs from the dye sheet's `p_sat_mw`."""
    fixed_dipole_share: Annotated[NonNegative, Field(le=1)] = 0.0
    """Of the dye: molecules that point at random and cannot turn, each with its own P_sat."""
    dark_state_ratio: NonNegative = 0.0
    """Molecules shelved by excited-state absorption for each excited one, at P_sat."""
    haze_ratio: NonNegative = 0.0
    """Out-of-focus light, linear in α, over the clean sample's mean signal at α = 3."""
    glow_ratio: NonNegative = 0.0
    """Diffuse dye in focus, over the dye in the sample's structures."""
    aggregate_ratio: NonNegative = 0.0
    """The signal of one clump at α = 3, over `brightness_hz`."""
    aggregate_at_um: Pair = (2.0, -1.0)
    bleaching_spread: Annotated[NonNegative, Field(le=2)] = 0.0
    """RMS of the logarithm of the bleaching rate, from place to place."""

    pupil_fill: Positive = 1.6
    """The beam's 1/e² radius over the pupil's."""
    pupil_fill_across: Positive | None = None
    """For an elliptical beam, the same at right angles to `pupil_angle_deg`."""
    pupil_angle_deg: Number = 0.0
    """From x towards y: the direction in which `pupil_fill` holds."""
    astigmatism_waves: Number = 0.02
    coma_waves: Waves = 0.0
    trefoil_waves: Waves = 0.0
    spherical_waves: Waves = 0.0
    defocus_um: Number = 0.0
    """Where the focus really is while the focus drive says 0."""

    laser_mw: Positive | None = None
    """Power at the sample with the AOM at its peak."""
    laser_flicker: Annotated[NonNegative, Field(le=0.5)] = 0.0
    """RMS of the power, as a share of it."""
    laser_flicker_ms: Positive = 10.0
    """Correlation time."""
    laser_tuning_s: NonNegative = 3.0
    """How long a [laser] takes to tune. It mode-locks half as long after that."""
    aom_peak_v: Positive | None = None
    aom_null_v: Number | None = None
    """Where a Pockels cell is darkest, at the rig file's wavelength."""
    aom_extinction_db: Positive | None = None
    aom_delay_us: Annotated[NonNegative, Field(le=1e4)] | None = None
    aom_drift: Annotated[NonNegative, Field(lt=1)] = 0.015

    galvo_lag_us: NonNegative | None = None
    galvo_trip_v: Positive = 1.0
    """Following error at which the servo trips."""
    galvo_lag_change_us: Number = 0.0
    galvo_lag_change_at_s: NonNegative = 0.0
    """When the lag changes, on the bench's clock."""
    galvo_jitter_nm: tuple[NonNegative, NonNegative] = (0.0, 0.0)
    """RMS at the sample, in x and y."""
    galvo_jitter_ms: Positive = 10.0
    """Correlation time."""

    pmt_v_per_mhz: Positive | None = None
    """Signal for a million detected photons per second."""
    pmt_gain_exponent: NonNegative = 7.5
    """With a [gain], the signal goes as the control voltage over 0.7 V, to this power."""
    pmt_gain_spread: NonNegative = 0.4
    pmt_compression_v: Positive | None = None
    """The signal that the anode could never exceed. By default the tube is linear."""
    pmt_offset_v: Number = 0.012
    pmt_offset_drift_v: NonNegative = 2e-4
    pmt_noise_v: NonNegative = 1.5e-3
    pmt_dark_hz: NonNegative = 2e3
    preamp_bandwidth_hz: Positive | None = None
    hum_v: NonNegative = 0.0
    """Amplitude of a sine wave picked up after the preamplifier."""
    hum_hz: Positive = 50.0
    spike_rate_hz: Annotated[NonNegative, Field(le=1e6)] = 0.0
    spike_photons: Annotated[Positive, Field(le=1e9)] = 1000.0
    """The charge of each spike, as a number of detected photons."""

    meter_time_constant_s: Positive | None = None
    meter_noise: NonNegative = 1e-3
    stage_repeatability_um: NonNegative = 0.05

    @model_validator(mode="after")
    def _thick_is_fibres(self) -> Self:
        if self.thickness_um and (self.sample != "fibres" or self.dyes):
            raise ValueError("only fibres of one dye can have a thickness_um")
        if self.thickness_um and self.is_cluttered:
            raise ValueError(
                "haze_ratio, glow_ratio, aggregate_ratio and bleaching_spread need a thin sample; "
                "remove them or thickness_um"
            )
        return self

    @property
    def is_cluttered(self) -> bool:
        return any((self.haze_ratio, self.glow_ratio, self.aggregate_ratio, self.bleaching_spread))

    def random_for(self, disturbance: str) -> np.random.Generator:
        """Random numbers of its own, so that turning it on leaves the others as they were."""
        return np.random.default_rng([self.seed, 0, *disturbance.encode()])
