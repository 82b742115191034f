"""Leaving the stage and the focus where they were found."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from csa_scope.errors import CsaError, DeviceError
from csa_scope.hardware.rig import Rig
from csa_scope.storage.positions import Position

_log = logging.getLogger(__name__)


def locate(rig: Rig, stage: bool, focus: bool) -> Position:
    """Read the stage, the focus or both, as far as the rig has them."""
    x_um, y_um = rig.stage.position_um() if stage and rig.stage else (None, None)
    z_um = rig.focus.position_um() if focus and rig.focus else None
    return Position(x_um=x_um, y_um=y_um, z_um=z_um)


def go_to(rig: Rig, place: Position) -> None:
    """Move the stage and the focus to those coordinates of a place that are given."""
    if rig.stage and place.x_um is not None and place.y_um is not None:
        _log.info("Moving the stage to %.2f, %.2f µm", place.x_um, place.y_um)
        rig.stage.move_to_um(place.x_um, place.y_um)
        rig.stage_um = place.x_um, place.y_um
    if rig.focus and place.z_um is not None:
        _log.info("Moving the focus to %.3f µm", place.z_um)
        rig.focus.move_to_um(place.z_um)


@contextmanager
def coming_back(rig: Rig, stage: bool, focus: bool) -> Iterator[None]:
    """Return the stage and the focus afterwards, unless a lit beam would then burn a track."""
    home, earlier = locate(rig, stage, focus), ""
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
