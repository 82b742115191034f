"""Asking NI's cards what they have. Nothing here reserves a card or changes an output."""

from dataclasses import dataclass
from typing import Any

import nidaqmx
from nidaqmx.constants import TaskMode
from nidaqmx.system import PhysicalChannel, System, WatchdogTask

from csa_drivers.ni.wiring import TERMINAL_MODES, Wiring
from csa_scope.errors import DeviceError
from csa_scope.hardware.protocols import Card
from csa_scope.hardware.rig_file import RigConfig

_NO_WATCHDOG = -200662


@dataclass(frozen=True)
class NiCard(Card):
    has_watchdog: bool


def local_cards() -> list[Card]:
    return [
        NiCard(
            device.name,
            device.product_type,
            tuple(device.ao_physical_chans.channel_names),
            inputs := tuple(device.ai_physical_chans.channel_names),
            lines := tuple(device.do_lines.channel_names),
            tuple(sorted(set(map(abs, device.ai_voltage_rngs)))) if inputs else (),
            device.ai_max_single_chan_rate if inputs else 0,
            bool(lines) and _has_watchdog(device),
        )
        for device in System.local().devices
    ]


def _has_watchdog(device: Any) -> bool:
    """Try a watchdog task without starting it, since DAQmx has no property for this."""
    try:
        with WatchdogTask(device.name) as task:
            task.control(TaskMode.TASK_VERIFY)
    except nidaqmx.DaqError as error:
        # Only a plain no gives up the protection. Opening the shutter's driver reports the rest.
        return bool(error.error_code != _NO_WATCHDOG)
    return True


def require_supported(wiring: Wiring, rig: RigConfig) -> None:
    """Refuse a detector's terminal or a frame clock that its card does not have."""
    for detector in (d for d in rig.detectors if d.terminal and not d.is_counter):
        modes = {mode.name for mode in PhysicalChannel(detector.input).ai_term_cfgs}
        offered = [word for word, mode in TERMINAL_MODES.items() if mode in modes]
        if detector.terminal not in offered:
            raise DeviceError(
                f"The input {detector.input} of detector '{detector.name}' cannot be "
                f"{detector.terminal}. Set its terminal to: {' or '.join(offered)}."
            )
    if (line := wiring.frame_clock) and not PhysicalChannel(line).do_samp_clk_supported:
        raise DeviceError(
            f"{line} cannot follow the sample clock. Remove daq.options.frame_clock, or use a "
            "card with timed digital outputs."
        )
