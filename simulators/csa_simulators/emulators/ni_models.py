"""How NI's cards differ, from their manuals and the NI-DAQmx help."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Model:
    output_rates_hz: tuple[float, ...]
    """The fastest update with one, two, ... outputs in use."""
    single_input_hz: float
    shared_input_hz: float | None = None
    """Of all inputs together. None if each has a converter of its own."""
    inputs: int = 16
    input_ranges_v: tuple[float, ...] = (0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0)
    terminals: tuple[str, ...] = ("DIFF", "RSE", "NRSE")
    """How an input can be connected, by DAQmx's names."""
    timebase_hz: float = 100e6
    read_back: Literal["channel", "source"] | None = "channel"
    """How an output is measured: as an internal channel, or as the source of a physical one."""
    pipeline: int = 0
    """A sample can be read only after this many more clock pulses."""
    transfer: int = 1
    """Input samples reach the computer in groups of this many."""
    even_writes: bool = False
    has_watchdog: bool = True
    has_timed_lines: bool = True
    """Whether its digital lines can follow a sample clock."""
    stopping_s: float = 2e-3
    """How long the clock runs on after the command to stop."""


_SIMULTANEOUS_RANGES_V = (1.0, 2.0, 5.0, 10.0)
MODELS = {
    "6363": Model((2.86e6, 2e6, 1.54e6, 1.25e6), 2e6, 1e6),
    "6321": Model((900e3, 840e3), 250e3, 250e3, input_ranges_v=(0.2, 1.0, 5.0, 10.0)),
    "6374": Model(
        (3.3e6, 3.3e6), 3.571e6, inputs=4, input_ranges_v=_SIMULTANEOUS_RANGES_V, read_back="source"
    ),
    "usb-6366": Model(
        (3.3e6, 3.3e6),
        2e6,
        inputs=8,
        input_ranges_v=_SIMULTANEOUS_RANGES_V,
        read_back="source",
        transfer=2,
        stopping_s=1e-2,
    ),
    "6110": Model(
        (4e6, 2.5e6),
        5e6,
        inputs=4,
        input_ranges_v=(0.2, 0.5, 1.0, 2.0, 5.0, 10.0),
        terminals=("PSEUDO_DIFF",),
        timebase_hz=20e6,
        read_back="source",
        pipeline=3,
        has_watchdog=False,
        has_timed_lines=False,
    ),
    "6713": Model(
        (1e6,) * 5 + (952e3, 833e3, 740e3),
        0,
        inputs=0,
        timebase_hz=20e6,
        read_back=None,
        even_writes=True,
        has_watchdog=False,
    ),
}
