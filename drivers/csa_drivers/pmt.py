"""Photomultipliers: through a preamplifier on an analog input, or counted pulse by pulse."""

import math

import numpy as np

from csa_scope.arrays import Array
from csa_scope.errors import DeviceError
from csa_scope.hardware.protocols import DeviceContext, DriverOptions

_OVERLOAD_WINDOW_S = 0.01


class _Pmt:
    Options = DriverOptions

    def __init__(self, options: DriverOptions, context: DeviceContext) -> None:
        self._section = context.rig.detectors[context.index]
        self._key, self._unit = ("pmt_mhz", "MHz") if self._section.is_counter else ("pmt_v", "V")
        self._limit = context.rig.detector_limit(self._section)
        self._unchecked = np.empty(0, np.float32)

    def check(self, samples: Array, rate_hz: float) -> None:
        # What harms a tube is sustained anode current, so brief peaks pass. Polarity is ignored:
        # a wrong entry in the rig file must not switch the protection off.
        window = max(1, round(_OVERLOAD_WINDOW_S * rate_hz))
        pending = np.concatenate([self._unchecked, samples])
        whole = pending.size // window * window
        self._unchecked = pending[whole:]
        level = np.abs(pending[:whole].reshape(-1, window).mean(axis=1)).max(initial=0)
        if not level <= self._limit:
            self._unchecked = pending[:0]
            raise DeviceError(
                f"Detector '{self._section.name}' is overloaded: {level:.3g} {self._unit} for "
                f"10 ms, above the limit of {self._limit:g} {self._unit} (limits.{self._key}). "
                "Lower the power or the PMT gain, and check for stray light."
            )

    def close(self) -> None:
        """Nothing to release: the DAQ owns the input."""


class AnalogPmt(_Pmt):
    counts_photons = False

    @property
    def settling_us(self) -> float:
        return 5e6 / (2 * math.pi * self._section.bandwidth_hz)

    def clipped(self, samples: Array) -> Array:
        return np.asarray(np.abs(samples) >= 0.999 * self._section.range_v)


class CountingPmt(_Pmt):
    counts_photons = True
    settling_us = 0.0

    def clipped(self, samples: Array) -> Array:
        return np.zeros(samples.shape, bool)
