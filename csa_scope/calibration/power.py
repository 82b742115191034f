"""The table from AOM volts to milliwatts at the sample."""

from functools import lru_cache
from typing import Self

import numpy as np
import scipy
from numpy.typing import ArrayLike
from pydantic import model_validator

from csa_scope.arrays import Array
from csa_scope.errors import CalibrationError, LimitError
from csa_scope.settings import Frozen, NonNegative, Positive


class PowerTable(Frozen):
    """The rising branch of the modulator's response."""

    volts: tuple[float, ...]
    powers_mw: tuple[NonNegative, ...]
    wavelength_nm: Positive | None = None
    """If the file that it came from states one."""

    @model_validator(mode="after")
    def _rises(self) -> Self:
        if len(self.volts) != len(self.powers_mw) or len(self.volts) < 2:
            raise ValueError("needs as many volts as powers, and at least two")
        if (np.diff(self.volts) <= 0).any() or (np.diff(self.powers_mw) <= 0).any():
            raise ValueError("volts and powers must both rise")
        return self

    @classmethod
    def from_sweep(cls, volts: ArrayLike, powers_mw: ArrayLike) -> "PowerTable":
        """Keep the points from the darkest to the brightest that rise above all before them."""
        order = np.argsort(np.asarray(volts))
        drive, power = np.asarray(volts, float)[order], np.asarray(powers_mw, float)[order]
        peak = int(power.argmax())
        start = int(power[: peak + 1].argmin())
        # A zeroed meter scatters around nothing, so a dark reading may be slightly negative.
        drive, power = drive[start : peak + 1], np.maximum(power[start : peak + 1], 0)
        rising = np.r_[True, power[1:] > np.maximum.accumulate(power)[:-1]]
        if rising.sum() < max(5, 0.7 * rising.size) or power[-1] <= 5 * power[0]:
            raise CalibrationError(
                "The meter's reading does not follow the AOM drive. Check that the laser is on, "
                "the meter is in the beam, and the AOM driver is powered and connected."
            )
        return cls(volts=drive[rising].tolist(), powers_mw=power[rising].tolist())

    def volts_for(self, powers_mw: Array) -> Array:
        low, high = self.powers_mw[0], self.powers_mw[-1]
        for power in powers_mw:
            if not low <= power <= high:
                raise LimitError(
                    f"{power:.4g} mW is outside the {low:.3g} to {high:.4g} mW that the AOM was "
                    "measured to deliver. Ask for another power, or run `calibrate power` again.",
                    about="power",
                )
        volts, amplitude = _amplitudes(self)
        return np.asarray(np.interp(np.sqrt(powers_mw), amplitude, volts))

    def powers_at(self, volts: Array) -> Array:
        """The inverse of `volts_for`. Beyond the table, its end values."""
        return np.asarray(np.interp(volts, *_amplitudes(self)) ** 2)


@lru_cache(maxsize=4)
def _amplitudes(table: PowerTable) -> tuple[Array, Array]:
    """The square root of a sin² law is nearly straight, so few points interpolate it well."""
    volts = np.linspace(table.volts[0], table.volts[-1], 4097)
    return volts, scipy.interpolate.PchipInterpolator(table.volts, np.sqrt(table.powers_mw))(volts)
