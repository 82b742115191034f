"""Which NI channels a rig uses."""

import re
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from csa_scope.errors import InputError
from csa_scope.hardware.protocols import DriverOptions
from csa_scope.hardware.rig_file import DetectorSection, RigConfig
from csa_scope.settings import Number

# One channel each: DAQmx would read a comma or a colon as a list or a range.
Output = Annotated[str, Field(pattern=r"^[\w-]+/ao\d+$")]
Terminal = Annotated[str, Field(pattern=r"^/[\w-]+/PFI\d+$")]
TERMINAL_MODES = {"": "DEFAULT", "differential": "DIFF", "rse": "RSE", "nrse": "NRSE"}
TERMINAL_MODES["pseudo-differential"] = "PSEUDO_DIFF"


def _not_zero(value: float) -> float:
    if not value:
        raise ValueError("must not be 0")
    return value


PerVolt = Annotated[Number, AfterValidator(_not_zero)]


def card_of(channel: str) -> str:
    return channel.strip("/").split("/")[0]


class Wiring(DriverOptions):
    x: Output
    y: Output
    aom: Output
    clock_out: Terminal | None = None
    clock_in: Terminal | None = None
    """The two ends of a wire that takes the clock to a second card, in place of an RTSI cable."""
    trigger: Terminal | None = None
    """Where a start trigger's rising edge arrives."""
    trigger_counter: Annotated[str, Field(pattern=r"^ctr\d+$")] = "ctr1"
    """The counter that catches it, on the same card."""
    frame_clock: Annotated[str, Field(pattern=r"^[\w-]+/port0/line\d+$")] | None = None
    """A line that is high while a frame is scanned. Only port 0 can follow the sample clock."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len({self.x.lower(), self.y.lower(), self.aom.lower()}) < 3:
            raise ValueError("x, y and aom must be three different outputs")
        if card_of(self.x) != card_of(self.y):
            raise ValueError("x and y must be on the same card")
        if bool(self.clock_out) != bool(self.clock_in):
            raise ValueError("clock_out and clock_in go together")
        if self.clock_out and card_of(self.clock_out) != card_of(self.x):
            raise ValueError("clock_out must be on the card that has x and y")
        return self

    def clock_for(self, card: str) -> str:
        """Where that card finds the one sample clock."""
        if self.clock_in and card_of(self.clock_in) == card:
            return self.clock_in
        return f"/{card_of(self.x)}/ao/SampleClock"


def require_own_outputs(rig: RigConfig, what: str) -> None:
    """Refuse a rig in which a gain or a piezo shares its output with anything."""
    used = [rig.daq.options.get(key, key) for key in ("x", "y", "aom")]
    if rig.gain and isinstance(gains := rig.gain.options.get("outputs"), dict):
        used += gains.values()
    if rig.focus and rig.focus.driver == "ni":
        used.append(rig.focus.options.get("output"))
    names = [str(channel).lower() for channel in used]
    if twice := next((c for c in used if names.count(str(c).lower()) > 1), None):
        raise InputError(f"{what} needs an output that nothing else uses, but {twice} is shared.")


def check_detector(detector: DetectorSection) -> None:
    kind = "ctr" if detector.is_counter else "ai"
    if not re.fullmatch(rf"[\w-]+/{kind}\d+", detector.input):
        raise InputError(f"Detector '{detector.name}' needs an input such as \"Dev1/{kind}0\".")
    if detector.is_counter and not re.fullmatch(r"/[\w-]+/PFI\d+", detector.terminal):
        raise InputError(
            f"Detector '{detector.name}' needs the terminal of its pulses, such as \"/Dev1/PFI8\"."
        )
    if not detector.is_counter and detector.terminal not in TERMINAL_MODES:
        raise InputError(
            f"The terminal of detector '{detector.name}' must be one of: "
            f"{', '.join(filter(None, TERMINAL_MODES))}."
        )
