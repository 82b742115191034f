"""Moving the stage and the focus within their limits, and leaving them where they were found."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from csa_scope.errors import CsaError, DeviceError, InputError, LimitError
from csa_scope.hardware.rig import Rig
from csa_scope.storage.positions import Position

_log = logging.getLogger(__name__)


def locate(rig: Rig, stage: bool, focus: bool) -> Position:
    """Read the stage, the focus or both, as far as the rig has them."""
    x_um = y_um = None
    if stage and rig.stage:
        x_um, y_um = rig.monitor.stage_um = rig.stage.position_um()
    z_um = rig.focus.position_um() if focus and rig.focus else None
    return Position(x_um=x_um, y_um=y_um, z_um=z_um)


def go_to(rig: Rig, place: Position) -> None:
    """Move the stage and the focus to those coordinates of a place that are given.

    Every move of a drive passes here. Neither moves unless both stay within their limits.
    """
    _require_within_limits(rig, place)
    if rig.stage and place.x_um is not None and place.y_um is not None:
        _log.info("Moving the stage to %.2f, %.2f µm", place.x_um, place.y_um)
        rig.stage.move_to_um(place.x_um, place.y_um)
        rig.monitor.stage_um = place.x_um, place.y_um
    if rig.focus and place.z_um is not None:
        _log.info("Moving the focus to %.3f µm", place.z_um)
        rig.focus.move_to_um(place.z_um)


def starting_place(rig: Rig, stage: bool, focus: bool) -> Position:
    """Read where the drives are, and refuse to leave a place that they could not come back to."""
    here = locate(rig, stage, focus)
    try:
        _require_within_limits(rig, here)
    except LimitError as error:
        raise LimitError(
            f"{error} It is there now, and could not come back. Move it within the limits first.",
            about=error.about,
        ) from None
    return here


def _require_within_limits(rig: Rig, place: Position) -> None:
    if place.x_um is not None and place.y_um is not None:
        if rig.stage is None:
            raise InputError("The rig file has no [stage].")
        rig.config.limits.require_stage(place.x_um, place.y_um)
    if place.z_um is not None:
        if rig.focus is None:
            raise InputError("The rig file has no [focus].")
        rig.config.limits.require_focus(place.z_um)


@contextmanager
def coming_back(rig: Rig, stage: bool, focus: bool) -> Iterator[None]:
    """Return the stage and the focus afterwards, unless a lit beam would then burn a track."""
    home, earlier = starting_place(rig, stage, focus), ""
    try:
        yield
    except CsaError as error:
        earlier = f"{error}\n"
        raise
    finally:
        try:
            if not rig.guard.doubt:
                go_to(rig, home)
        except DeviceError as error:
            values = zip("xyz", (home.x_um, home.y_um, home.z_um), strict=True)
            place = ", ".join(f"{axis} = {at:.1f}" for axis, at in values if at is not None)
            raise DeviceError(
                f"{earlier}{error} The sample may not be back in place; it came from {place} µm."
            ) from error
