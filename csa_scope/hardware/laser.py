"""Tuning the laser, and knowing that it is ready."""

from collections.abc import Callable

from csa_scope.errors import DeviceError, LimitError
from csa_scope.hardware.protocols import Laser, LaserState

_SAME_NM = 1.0
"""A laser's reading of its own wavelength scatters by this much."""
_POLL_S = 0.25


def why_not_ready(state: LaserState, wavelength_nm: float) -> str | None:
    """Say what keeps the laser from giving pulses at this wavelength. None if nothing does."""
    if not state.is_on:
        return "The laser is off, and csa-scope never turns it on."
    if state.is_tuning:
        return "The laser is tuning."
    if abs(state.wavelength_nm - wavelength_nm) > _SAME_NM:
        return f"The laser is at {state.wavelength_nm:g} nm, and not at {wavelength_nm:g} nm."
    return None if state.is_mode_locked else "The laser is not mode-locked."


def require_ready(laser: Laser, wavelength_nm: float) -> None:
    state = laser.state()
    if why := why_not_ready(state, wavelength_nm):
        raise DeviceError(f"{why} Check it, and try again.")
    if not state.shutter_open:
        raise DeviceError("The laser's own shutter is closed. Open it at the laser.")


def present_wavelength_nm(laser: Laser, assumed_nm: float) -> float:
    """Ask the laser, which somebody may have tuned at its own panel."""
    state = laser.state()
    has_moved = not state.is_tuning and abs(state.wavelength_nm - assumed_nm) > _SAME_NM
    return float(round(state.wavelength_nm)) if has_moved else assumed_nm


def require_in_range(laser: Laser, wavelength_nm: float) -> None:
    low, high = laser.range_nm
    if not low <= wavelength_nm <= high or wavelength_nm % 1:
        raise LimitError(
            f"The laser tunes in whole nm from {low:g} to {high:g} nm, so not to "
            f"{wavelength_nm:g} nm.",
            about="wavelength",
        )


def tune(
    laser: Laser, wavelength_nm: float, timeout_s: float, wait: Callable[[float], None]
) -> None:
    """Tune the laser, and wait until it is mode-locked there."""
    require_in_range(laser, wavelength_nm)
    laser.tune(round(wavelength_nm))
    waited_s = 0.0
    while True:
        wait(_POLL_S)  # at first it may still report the state before the command
        if not (why := why_not_ready(state := laser.state(), wavelength_nm)):
            return
        if not state.is_on:
            raise DeviceError(why)
        if (waited_s := waited_s + _POLL_S) >= timeout_s:
            raise DeviceError(f"{why} That is after {timeout_s:g} s (laser.timeout_s).")
