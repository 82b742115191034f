"""The bench's electrical parts. Each keeps its state from one block of samples to the next."""

import math

import numpy as np
from scipy import signal

from csa_scope.arrays import Array
from csa_scope.hardware.protocols import LaserState
from csa_scope.hardware.rig_file import DetectorSection, RigConfig
from csa_simulators.noise import Waver
from csa_simulators.parameters import Simulation


class LowPass:
    """One pole, whose delay for a steady ramp is exactly `delay_s` at any sample rate."""

    def __init__(self, delay_s: float, start: float = 0.0) -> None:
        self.delay_s = delay_s
        self.value = start

    def __call__(self, samples: Array, dt_s: float) -> Array:
        keep = self.delay_s / (self.delay_s + dt_s)
        out, _ = signal.lfilter([1 - keep], [1, -keep], samples, zi=[keep * self.value])
        self.value = float(out[-1])
        return np.asarray(out)


class TunableLaser:
    """Where the laser is tuned to, and when it gets there. Tests may work its switches."""

    def __init__(self, wavelength_nm: float) -> None:
        self.range_nm = (min(680.0, wavelength_nm), max(1300.0, wavelength_nm))
        self.is_on = self.shutter_open = self.can_lock = True
        self.target_nm = self._from_nm = wavelength_nm
        self._since_s, self._takes_s = 0.0, 0.0

    def tune(self, wavelength_nm: float, time_s: float, takes_s: float) -> None:
        self._from_nm, self.target_nm = self.state(time_s).wavelength_nm, wavelength_nm
        self._since_s, self._takes_s = time_s, takes_s

    def state(self, time_s: float) -> LaserState:
        done = (time_s - self._since_s) / self._takes_s if self._takes_s else math.inf
        at_nm = self.target_nm + (self._from_nm - self.target_nm) * max(1 - done, 0)
        is_locked = self.is_on and self.can_lock and done >= 1.5
        return LaserState(at_nm, self.is_on, done < 1, is_locked, self.shutter_open)


class Modulator:
    """Laser and AOM or Pockels cell: drive volts to the milliwatts behind an open shutter."""

    def __init__(self, rig: RigConfig, simulation: Simulation) -> None:
        self._own_nm, self._is_pockels = rig.optics.wavelength_nm, rig.aom.kind == "pockels"
        self._laser_mw = simulation.laser_mw or 1.6 * rig.limits.power_mw
        off_v, span_v = rig.aom.off_v, rig.limits.aom_v - rig.aom.off_v
        self._null_v = off_v
        if self._is_pockels and simulation.aom_null_v is not None:
            self._null_v = simulation.aom_null_v
        elif self._is_pockels:  # below the resting drive, if the limits leave room there
            self._null_v -= min(0.04 * span_v, (off_v - rig.limits.aom_min_v) / 2) or -0.04 * span_v
        self._half_wave_v = (simulation.aom_peak_v or off_v + 0.9 * span_v) - self._null_v
        extinction_db = simulation.aom_extinction_db or (24.8 if self._is_pockels else 37)
        self._leakage = 10 ** (-extinction_db / 10)
        delay_us = simulation.aom_delay_us
        self._delay_s = (rig.aom.delay_us if delay_us is None else delay_us) / 1e6
        self._drift = simulation.aom_drift
        self._flicker = simulation.laser_flicker
        self._waver = Waver(simulation.laser_flicker_ms / 1e3, simulation.random_for("flicker"))
        self._in_flight = np.array([off_v])

    def null_v(self, nm: float) -> float:
        """The drive with the least light. A cell's own birefringence moves it with wavelength."""
        return self._null_v - self._is_pockels * 0.15 * self._half_wave_v * (nm / self._own_nm - 1)

    def __call__(self, volts: Array, time_s: float, dt_s: float, nm: float) -> tuple[Array, Array]:
        """The power at this wavelength, and which samples are mere leakage."""
        delay = round(self._delay_s / dt_s)
        earlier = np.r_[np.full(delay, self._in_flight[0]), self._in_flight]
        line = np.r_[earlier[earlier.size - delay :], volts]
        self._in_flight = line[-max(delay, 1) :]
        drive = (line[: volts.size] - self.null_v(nm)) / (self._half_wave_v * (nm / self._own_nm))
        passed = self._leakage + (1 - self._leakage) * np.sin(np.pi / 2 * drive) ** 2
        faint = passed < 2 * self._leakage if self._is_pockels else drive == 0
        tuning_curve = (400**2 + (self._own_nm - 850) ** 2) / (400**2 + (nm - 850) ** 2)
        warmth = 1 + self._drift * math.sin(2 * math.pi * time_s / 400)
        if self._flicker:
            passed *= np.exp(self._flicker * self._waver(volts.size, dt_s) - self._flicker**2 / 2)
        return self._laser_mw * tuning_curve * warmth * passed, faint


class Mirror:
    """A critically damped servo. A command that runs too far ahead of it trips it for good."""

    def __init__(self, lag_s: float, trip_v: float, start_v: float) -> None:
        self._poles = [LowPass(lag_s / 2, start_v), LowPass(lag_s / 2, start_v)]
        self._trip_v = trip_v
        self._command_v = start_v
        self.tripped = False

    def set_lag(self, lag_s: float) -> None:
        for pole in self._poles:
            pole.delay_s = lag_s / 2

    def __call__(self, volts: Array, dt_s: float) -> Array:
        position = self._poles[1](self._poles[0](volts, dt_s), dt_s)
        error_v = max(np.abs(volts - position).max(), abs(volts[0] - self._command_v))
        self._command_v = volts[-1]
        self.tripped |= bool(error_v > self._trip_v)
        return np.zeros_like(position) if self.tripped else position


class Photomultiplier:
    """Photon rate to digitised volts, or for a counter to millions of counts per second."""

    def __init__(
        self, section: DetectorSection, simulation: Simulation, random: np.random.Generator
    ) -> None:
        self._section = section
        self.gain = 1.0
        self._simulation = simulation
        self._random = random
        self._v_per_hz = (simulation.pmt_v_per_mhz or section.range_v / 400) / 1e6
        bandwidth_hz = simulation.preamp_bandwidth_hz or section.bandwidth_hz
        self._amplifier = LowPass(1 / (2 * math.pi * bandwidth_hz))
        self._spikes = simulation.random_for(f"spikes in {section.name}")

    def __call__(self, photons_hz: Array, time_s: float, dt_s: float) -> Array:
        simulation, random = self._simulation, self._random
        charge = random.poisson((photons_hz + simulation.pmt_dark_hz) * dt_s).astype(float)
        if not self._section.is_counter and (spread := simulation.pmt_gain_spread):
            charge = random.gamma(charge / spread**2, spread**2)
        if rate_hz := simulation.spike_rate_hz:
            charge += simulation.spike_photons * self._spikes.poisson(rate_hz * dt_s, charge.size)
        if self._section.is_counter:
            return np.asarray(charge / dt_s / 1e6, np.float32)
        sign = 1 if self._section.polarity == "positive" else -1
        volts = self._amplifier(charge * (sign * self.gain * self._v_per_hz / dt_s), dt_s)
        if simulation.pmt_compression_v:
            volts /= 1 + np.abs(volts) / simulation.pmt_compression_v
        volts += simulation.pmt_offset_v + simulation.pmt_offset_drift_v * math.sin(time_s / 200)
        volts += simulation.pmt_noise_v * random.standard_normal(volts.size)
        if simulation.hum_v:
            times_s = time_s + dt_s * np.arange(volts.size)
            volts += simulation.hum_v * np.sin(2 * np.pi * simulation.hum_hz * times_s)
        step_v = self._section.range_v / 32768
        return np.asarray(np.clip(np.rint(volts / step_v), -32768, 32767) * step_v, np.float32)
