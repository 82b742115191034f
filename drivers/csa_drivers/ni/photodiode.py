"""A photodiode on a spare analog input, as the power meter."""

from typing import Annotated, Literal

from pydantic import Field

from csa_drivers import ni
from csa_drivers.ni.wiring import PerVolt
from csa_scope.errors import DeviceError, InputError
from csa_scope.hardware.protocols import DeviceContext, DriverOptions
from csa_scope.settings import Count, Number, Positive


class NiPhotodiode:
    class Options(DriverOptions):
        input: Annotated[str, Field(pattern=r"^[\w-]+/ai\d+$")]
        terminal: Literal["", "differential", "rse", "nrse", "pseudo-differential"] = ""
        range_v: Annotated[Positive, Field(le=10)] = 10.0
        """Where the input or the photodiode's amplifier saturates."""
        mw_per_v: PerVolt
        dark_v: Number = 0.0
        averages: Annotated[Count, Field(le=1000)] = 16

    def __init__(self, options: Options, context: DeviceContext) -> None:
        _ = context.daq  # holding the DAQ proves that no other program has the card
        if options.input.lower() in (d.input.lower() for d in context.rig.detectors):
            raise InputError(f"A detector uses {options.input}. Give the photodiode another input.")
        self._options, self._dark_v = options, options.dark_v
        self._read_v()

    def zero(self) -> None:
        self._dark_v = self._read_v()

    def read_mw(self) -> float:
        return (self._read_v() - self._dark_v) * self._options.mw_per_v

    def close(self) -> None:
        """Nothing to release: the input is reserved only while it is read."""

    def _read_v(self) -> float:
        options = self._options
        volts = ni.tasks.input_v(options.input, options.terminal, options.range_v, options.averages)
        if not abs(volts).max() < 0.995 * options.range_v:
            raise DeviceError(
                f"The photodiode is over range, at {options.range_v:g} V (meter.options.range_v). "
                "Lower its gain or put a filter before it, and measure mw_per_v again."
            )
        return float(volts.mean())
