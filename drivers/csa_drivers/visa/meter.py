"""What all VISA power meters share."""

import math
from abc import abstractmethod
from typing import Annotated

from pydantic import Field

from csa_drivers.visa.instrument import VisaInstrument, VisaOptions
from csa_scope.errors import DeviceError
from csa_scope.hardware.protocols import DeviceContext
from csa_scope.settings import Count


class MeterOptions(VisaOptions):
    averages: Annotated[Count, Field(le=10_000)] = 10


class VisaMeter(VisaInstrument):
    kind = "power meter"
    _options: MeterOptions

    def __init__(self, options: MeterOptions, context: DeviceContext) -> None:
        self._rig, self._wavelength_nm = context.rig, context.rig.optics.wavelength_nm
        super().__init__(options)

    def set_wavelength(self, wavelength_nm: float) -> None:
        """Connect afresh, which sets it. Until the meter has taken it, no reading is given."""
        self._wavelength_nm = wavelength_nm
        self.close()
        self._talk(lambda: None)

    def zero(self) -> None:
        self._talk(self._zero)

    def read_mw(self) -> float:
        watts = self._talk(self._read_w)
        if not math.isfinite(watts) or abs(watts) >= 1e30:  # infinity, or SCPI's 9.9E37
            raise DeviceError(
                "The power meter is over range. Put an attenuator before its head, and allow for "
                "it in meter.ratio."
            )
        return watts * 1e3

    @abstractmethod
    def _zero(self) -> None: ...

    @abstractmethod
    def _read_w(self) -> float:
        """Watts, or infinity when over range."""

    def _require_wavelength(self, reply: str) -> None:
        wanted_nm = self._wavelength_nm
        if abs(float(reply) - wanted_nm) > 1:  # a meter ignores one outside its head's range
            raise DeviceError(
                f"The power meter stays at {float(reply):g} nm when set to {wanted_nm:g} nm. "
                "Its head does not cover that wavelength."
            )

    def _require_no_error(self, reply: str) -> None:
        if int(reply.split(",")[0]):
            raise DeviceError(f"The power meter refused a setting: {reply.strip()}")
