"""A piezo on a spare analog output, as the focus drive. Opening and closing do not move it."""

import math
import time
from typing import Annotated

import numpy as np
from pydantic import Field

from csa_drivers import ni
from csa_drivers.ni.errors import explained
from csa_drivers.ni.wiring import Output, PerVolt, card_of, require_own_outputs
from csa_scope.errors import LimitError
from csa_scope.hardware.protocols import DeviceContext, DriverOptions
from csa_scope.hardware.rig_file import Span
from csa_scope.settings import NonNegative, Number

_STEP_S = 0.002
_READ_BACK_ERROR_V = 0.02


class NiPiezo:
    class Options(DriverOptions):
        output: Output
        um_per_v: PerVolt
        offset_um: Number = 0.0
        """The position at 0 V."""
        range_v: Span = (0.0, 10.0)
        speed_um_per_s: Annotated[Number, Field(ge=10)] = 500.0
        settle_ms: Annotated[NonNegative, Field(le=1e4)] = 50.0

    def __init__(self, options: Options, context: DeviceContext) -> None:
        _, self._options = context.daq, options  # holding the DAQ keeps other programs out
        require_own_outputs(context.rig, "The piezo")
        for end_um in context.rig.limits.focus_um or ():
            self._volts_at(end_um)
        found_v = ni.tasks.output_v(options.output)
        self.warnings = [
            f"{card_of(options.output)} cannot read back its outputs, so the piezo is taken to be "
            "at 0 V, and its first move may be a jump. Use a card that has analog inputs."
        ] * (found_v is None)
        self._volts = found_v or 0.0
        inside_v = float(np.clip(self._volts, *options.range_v))
        if abs(inside_v - self._volts) < _READ_BACK_ERROR_V:  # it rests at an end of its travel
            self._volts = inside_v

    def position_um(self) -> float:
        return round(self._options.offset_um + self._options.um_per_v * self._volts, 9)

    def move_to_um(self, z_um: float) -> None:
        import nidaqmx

        options, end_v = self._options, self._volts_at(z_um)
        steps = math.ceil(abs(z_um - self.position_um()) / options.speed_um_per_s / _STEP_S) or 1
        with explained(), nidaqmx.Task() as task:
            limit_v = max(map(abs, (*options.range_v, self._volts)))
            ni.tasks.add_output(task, options.output, limit_v)
            task.start()
            for volts in np.linspace(self._volts, end_v, steps + 1)[1:].tolist():
                ni.tasks.write_once(task, volts)
                self._volts = volts
                time.sleep(_STEP_S)
        time.sleep(options.settle_ms / 1e3)

    def close(self) -> None:
        """Nothing to release: the output keeps its value."""

    def _volts_at(self, z_um: float) -> float:
        options, (low, high) = self._options, self._options.range_v
        if not low <= (volts := round((z_um - options.offset_um) / options.um_per_v, 9)) <= high:
            raise LimitError(
                f"A focus of {z_um:g} µm needs {volts:.4g} V, but the piezo takes {low:g} to "
                f"{high:g} V (focus.options.range_v). Keep limits.focus_um within its travel."
            )
        return volts
