"""A test of the real card's timing, through one wire from the X output to an input."""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from csa_scope.arrays import Array
from csa_scope.errors import DeviceError, InputError
from csa_scope.hardware.registry import BEAM_PATH, device_sections, load_rig
from csa_scope.hardware.rig import Rig
from csa_scope.hardware.rig_file import DetectorSection, RigConfig
from csa_scope.scan.motion import BLOCK_S, Piece
from csa_scope.sequencer.preflight.doctor import Finding, attempt
from csa_scope.sequencer.signals import signals_stop

_LONG_S = 2.0
"""Longer than a card's output buffer, so that it is refilled on the way."""
_MOST_STEP_V = 0.02


def self_test_wiring(rig: str | Path | RigConfig) -> str:
    """Say which wire to connect before `self_test`.

    Args:
        rig: A rig file, the name of a bundled rig, or what `load_rig` returns.
    """
    config = _with_wire(load_rig(rig))
    output, detector = config.daq.options.get("x", "the X output"), config.detectors[0]
    return (
        f"Block the laser. Unplug what is on {detector.input or 'the first input'}, and connect "
        f"{output} to it with one wire. The galvos may stay connected, and will then move a little."
    )


def self_test(rig: str | Path | RigConfig, *, laser_blocked: bool = False) -> list[Finding]:
    """Check the card's clock, rates, delay, stop and restart, and watchdog through one wire.

    The AOM stays off, but the watchdog's test opens the shutter.

    Args:
        rig: A rig file, the name of a bundled rig, or what `load_rig` returns.
        laser_blocked: Confirms that the steps of `self_test_wiring` are done. A real rig needs it.
    """
    config = _with_wire(load_rig(rig))
    if not (laser_blocked or config.is_simulated):
        raise InputError(f"{self_test_wiring(config)} Then confirm that with ‹laser_blocked›.")
    findings: list[Finding] = []
    try:
        with closing(Rig(config)) as opened, opened.guard.beam_first(), signals_stop(opened.stop):
            findings += _SelfTest(opened).run()
    except DeviceError as error:
        findings.insert(0, Finding("rig", "problem", str(error)))
    return findings


def _with_wire(config: RigConfig) -> RigConfig:
    """The rig with one analog input, and without the devices that are not tested."""
    card = str(config.daq.options.get("x", "")).partition("/")[0]
    spare = DetectorSection(input=f"{card}/ai0", polarity="positive", range_v=10, bandwidth_hz=1e6)
    analog = next((d for d in config.detectors if not d.is_counter), spare)
    return config.replace(
        detectors=[analog.replace(driver="analog", options={})],
        limits=config.limits.replace(pmt_v=0.9 * analog.range_v),
        calibration={},
        simulation=({"loopback": (1, 0)} if config.is_simulated else {}) | config.simulation,
        **{kind: None for kind, _, _ in device_sections(config) if kind not in BEAM_PATH},
    )


@dataclass(frozen=True)
class _Fit:
    """The input as gain_x·X(t − delay) + gain_y·Y + offset."""

    gain_x: float
    gain_y: float
    offset_v: float
    delay_samples: float
    residual_v: float

    @classmethod
    def of(cls, xy_v: Array, input_v: Array) -> "_Fit":
        terms = np.c_[*xy_v, np.ones(input_v.size), -np.gradient(xy_v[0])]
        x, y, offset, lag = found = np.linalg.lstsq(terms, input_v.astype(float))[0]
        return cls(x, y, offset, lag / x if x else 0.0, float(np.std(input_v - terms @ found)))


class _SelfTest:
    def __init__(self, rig: Rig) -> None:
        self._rig, config = rig, rig.config
        self._um_per_v = np.array(config.galvos.um_per_v)[:, None]
        self._park_v = np.array(config.galvos.park_um)[:, None] / self._um_per_v
        self._top_hz = rig.daq.nearest_rate_hz(config.daq.sample_rate_hz)
        room_v = min(config.limits.galvo_v, 0.8 * config.detectors[0].range_v)
        self._swing_v = min(0.8 * (room_v - float(np.abs(self._park_v).max())), 1.0)
        if self._swing_v < 0.05:
            raise InputError("The self-test needs galvos.park_um near zero, or a larger range_v.")
        limits = config.limits  # a quarter of each, and no more than a galvo follows with ease
        bounds = (limits.galvo_v_per_s / 4 / self._swing_v, limits.galvo_v_per_s2 / 4)
        omega = min(bounds[0], math.sqrt(bounds[1] / self._swing_v), 600, self._top_hz / 20)
        self._omegas = np.array([[omega], [omega * 0.61]])

    def run(self) -> Iterator[Finding]:
        yield (wire := attempt("wire", self._wire))
        if wire.level == "ok":
            yield attempt("clock", self._clock)
            yield attempt("delay", self._delay)
            yield attempt("rates", self._rates)
            if hasattr(self._rig.daq, "read_input_v"):
                yield attempt("stop and restart", self._restart)
            else:
                yield Finding("stop and restart", "warning", "This DAQ's driver cannot check it.")
        if self._rig.guard.closes_within_s:
            yield attempt("watchdog", self._watchdog)
        else:
            yield Finding(
                "watchdog", "warning", "There is none: a crash can leave the shutter open."
            )

    def _play(self, count: int, rate_hz: float) -> tuple[Array, Array, list[float]]:
        """Two slow waves on X and Y. Returns their volts, the input, and when each piece came."""
        fade = np.sin(np.pi * np.arange(count) / (count - 1)) ** 2
        waves = np.sin(self._omegas * np.arange(count) / rate_hz)
        xy_v = self._park_v + self._swing_v * fade * waves
        heard, times_s = [], []

        def take(piece: Piece, samples: Array) -> None:
            heard.append(samples[0])
            times_s.append(self._rig.daq.now_s())

        parts = np.array_split(xy_v * self._um_per_v, math.ceil(count / rate_hz / BLOCK_S), 1)
        pieces = [Piece.dark(part, self._rig.config.aom.off_v) for part in parts]
        self._rig.guard.play(pieces, rate_hz, take, open_shutter=False)
        return xy_v, np.concatenate(heard), times_s

    def _wire(self) -> str:
        self._xy_v, self._input_v, self._times_s = self._play(
            round(_LONG_S * self._top_hz), self._top_hz
        )
        self._fit = fit = _Fit.of(self._xy_v, self._input_v)
        wiring = self_test_wiring(self._rig.config)
        # A large delay turns the wave's phase, and must not pass for a loss of gain.
        gain = fit.gain_x * math.hypot(1, fit.delay_samples * self._omegas[0, 0] / self._top_hz)
        if abs(fit.gain_y) > 0.3:
            raise DeviceError(f"The input follows the Y output, and should follow X. {wiring}")
        if gain < -0.3:
            raise DeviceError("The input is X upside down. Swap the wire's signal and ground.")
        if gain < 0.1:
            raise DeviceError(f"The input does not follow the X output. {wiring}")
        if abs(gain - 1) > 0.03:
            raise DeviceError(
                f"The input reads {gain:.2f} times the X output. Take any terminator or "
                "amplifier out of the wire, and check the detector's `terminal`."
            )
        return f"the input reads {gain:.3f} times X, with {1e3 * fit.offset_v:.1f} mV of offset"

    def _clock(self) -> str:
        halves = zip(
            np.array_split(self._xy_v, 2, 1), np.array_split(self._input_v, 2), strict=True
        )
        first, second = (_Fit.of(*half).delay_samples for half in halves)
        if abs(second - first) > 0.5:
            raise DeviceError(
                f"The input slipped by {second - first:.1f} samples against the output in one "
                "second. They are not on one clock, or samples are lost."
            )
        if (residual_v := self._fit.residual_v) > 0.02 * self._swing_v:
            raise DeviceError(
                f"The input strays from the output by {1e3 * residual_v:.0f} mV. Check the wire's "
                "ground and the sample clock."
            )
        return f"in step for {_LONG_S:g} s, with {1e3 * residual_v:.2f} mV of noise"

    def _delay(self) -> str:
        samples = self._fit.delay_samples
        text = f"{samples:.2f} samples ({1e6 * samples / self._top_hz:.2f} µs)"
        if not -0.5 < samples < 0.5 + 5e-6 * self._top_hz:  # an output takes microseconds to settle
            raise DeviceError(f"The input lags the output by {text}, which would shift each line.")
        return text

    def _rates(self) -> str:
        """The top rate against the computer's clock, and a short, odd scan at a low one."""
        pace = np.polyfit(np.linspace(0, _LONG_S, len(self._times_s) + 1)[1:], self._times_s, 1)[0]
        if abs(pace - 1) > 0.1:
            raise DeviceError(
                f"Samples arrived at {self._top_hz / pace / 1e3:.4g} kS/s, not the "
                f"{self._top_hz / 1e3:.4g} that the card reports. Lower daq.sample_rate_hz."
            )
        low_hz = self._rig.daq.nearest_rate_hz(max(self._top_hz / 3.3, 1e3))
        fit = _Fit.of(*self._play(round(0.3 * low_hz) | 1, low_hz)[:2])
        if abs(fit.gain_x - self._fit.gain_x) > 0.03 or fit.residual_v > 0.02 * self._swing_v:
            raise DeviceError(f"A short scan at {low_hz / 1e3:.4g} kS/s came back changed.")
        return f"{self._top_hz / 1e3:.6g} and {low_hz / 1e3:.6g} kS/s"

    def _restart(self) -> str:
        """Stop half-way up a ramp, and compare the output with where the driver would restart."""
        rig, count = self._rig, round(_LONG_S * self._top_hz)
        ramp = self._park_v + self._swing_v * np.sin(np.linspace(0, np.pi / 2, count)) ** 2
        rig.galvos.check(ramp, self._top_hz)
        block = np.vstack([ramp, np.full(count, rig.config.aom.off_v)])
        try:
            stream = rig.daq.stream(np.array_split(block, 40, 1), self._top_hz, rig.stop)
            list(islice(stream, 20))
            rig.daq.halt()
            true_v = (rig.daq.read_input_v() - self._fit.offset_v) / self._fit.gain_x  # type: ignore[attr-defined]
            step_v = abs(rig.daq.held_v()[0] - true_v)
        finally:
            rig.guard.ensure_dark()
        if step_v > _MOST_STEP_V:
            raise DeviceError(
                f"After a stop, the restart steps X by {1e3 * step_v:.0f} mV, which can trip a "
                "galvo. The card does not report its outputs rightly."
            )
        return f"the restart is within {1e3 * step_v:.1f} mV of the stop"

    def _watchdog(self) -> str:
        guard = self._rig.guard
        within_s = guard.closes_within_s or 0
        # It must bite again after it was cleared. The last opening leaves it cleared.
        stalls_s = (1.5 * within_s, 1.5 * within_s, 0)
        opened, stayed_open = zip(*map(guard.starve_watchdog, stalls_s), strict=True)
        if not opened[0]:
            raise DeviceError("The shutter's line did not open. Check shutter.options.line.")
        if stayed_open[0]:
            raise DeviceError("The watchdog did not close the shutter, so a crash leaves it open.")
        if not all(opened):
            raise DeviceError("The shutter does not open again after the watchdog has closed it.")
        if stayed_open[1]:
            raise DeviceError(
                "The watchdog closed the shutter only once, so a crash after a stall leaves it "
                "open. Reset the card in NI MAX after each stall."
            )
        return f"closed the shutter within {1.5 * within_s:g} s of two stalls, and was cleared"
