"""A photomultiplier with its preamplifier on an analog input."""

import math

import numpy as np

from csa_scope.arrays import Array
from csa_scope.errors import DeviceError
from csa_scope.hardware.protocols import DeviceContext
from csa_scope.settings import Frozen

_OVERLOAD_WINDOW_S = 0.01


class AnalogPmt:
    class Options(Frozen):
        pass

    def __init__(self, options: Options, context: DeviceContext) -> None:
        self._section = context.rig.detectors[context.index]
        self._limit_v = context.rig.limits.pmt_v
        self._unchecked = np.empty(0, np.float32)
        self.settling_us = 5e6 / (2 * math.pi * self._section.bandwidth_hz)

    def clipped(self, samples: Array) -> Array:
        return np.asarray(np.abs(samples) >= 0.999 * self._section.range_v)

    def check(self, samples: Array, rate_hz: float) -> None:
        # What harms a tube is sustained anode current, so brief peaks pass. Polarity is ignored:
        # a wrong entry in the rig file must not switch the protection off.
        window = max(1, round(_OVERLOAD_WINDOW_S * rate_hz))
        pending = np.concatenate([self._unchecked, samples])
        whole = pending.size // window * window
        self._unchecked = pending[whole:]
        level_v = np.abs(pending[:whole].reshape(-1, window).mean(axis=1)).max(initial=0)
        if not level_v <= self._limit_v:
            self._unchecked = pending[:0]
            raise DeviceError(
                f"Detector '{self._section.name}' is overloaded: {level_v:.3g} V for 10 ms, above "
                f"the limit of {self._limit_v:g} V (limits.pmt_v). Lower the power or the PMT "
                "gain, and check for stray light."
            )

    def close(self) -> None:
        """Nothing to release: the DAQ owns the input."""
