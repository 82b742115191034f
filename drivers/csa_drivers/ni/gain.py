"""PMT gain, as a control voltage on a spare analog output."""

from csa_drivers import ni
from csa_drivers.ni.wiring import Output, require_own_outputs
from csa_scope.errors import InputError
from csa_scope.hardware.protocols import DeviceContext, DriverOptions


class NiGain:
    class Options(DriverOptions):
        outputs: dict[str, Output]
        """By the detectors' names."""

    def __init__(self, options: Options, context: DeviceContext) -> None:
        _, rig = context.daq, context.rig  # holding the DAQ proves that no other program has it
        assert rig.gain is not None
        assert rig.limits.pmt_gain_v is not None
        self._outputs, self._limit_v = dict(options.outputs), rig.limits.pmt_gain_v
        if self._outputs.keys() != rig.gain.volts.keys():
            raise InputError("gain.volts and gain.options.outputs must name the same detectors.")
        require_own_outputs(rig, "Each PMT gain")

    def set_v(self, detector: str, volts: float) -> None:
        ni.tasks.hold_output(self._outputs[detector], volts, self._limit_v)

    def close(self) -> None:
        for detector in list(self._outputs):
            self.set_v(detector, 0.0)
            del self._outputs[detector]
