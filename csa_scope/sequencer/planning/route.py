"""When and where each stack of a plan is scanned."""

import math
from dataclasses import dataclass

import numpy as np

from csa_scope.errors import InputError, LimitError
from csa_scope.hardware.rig_file import RigConfig
from csa_scope.scan.raster import Raster
from csa_scope.sequencer.planning.plan import Plan
from csa_scope.sequencer.planning.sequence import StagePosition
from csa_scope.storage.positions import Position

MAX_FRAMES = 1_000_000
_STAGE_MOVE_S, FOCUS_MOVE_S = 0.3, 0.05
"""Assumed in estimates, as on the virtual bench."""


@dataclass(frozen=True)
class Route:
    """The time points, positions and planes of a run, in the order of scanning."""

    times_s: tuple[float, ...]
    positions: tuple[Position, ...]
    planes_um: tuple[float, ...]
    power_factors: tuple[float, ...]

    @property
    def stacks_per_timepoint(self) -> int:
        return len(self.positions) * len(self.planes_um)

    @property
    def stacks(self) -> int:
        return len(self.times_s) * self.stacks_per_timepoint

    @property
    def places_um(self) -> list[tuple[float, float] | None]:
        """The stage's position at each stop. None is wherever it stands."""
        return [None if p.x_um is None else (p.x_um, p.y_um or 0) for p in self.positions]

    @property
    def moves_stage(self) -> bool:
        return any(position.x_um is not None for position in self.positions)

    @property
    def moves_focus(self) -> bool:
        return any(position.z_um is not None for position in self.positions)

    @property
    def moving_s(self) -> float:
        """The time that the drives take in each time point."""
        stage_s = _STAGE_MOVE_S * len(self.positions) * self.moves_stage
        return stage_s + FOCUS_MOVE_S * self.stacks_per_timepoint * self.moves_focus


def assumed_start(config: RigConfig) -> Position:
    """Choose a position for checking a plan without the rig: zero, or else amid the limits."""
    limits = config.limits
    spans = (*(limits.stage_um or (None, None)), limits.focus_um)
    x, y, z = (sum(span) / 2 if span and not span[0] < 0 < span[1] else 0.0 for span in spans)
    return Position(x_um=x, y_um=y, z_um=z)


def require_drives(config: RigConfig, plan: Plan) -> None:
    config.with_gain(plan.gain_v)
    if plan.wavelength_nm not in (None, config.optics.wavelength_nm) and config.laser is None:
        raise LimitError(
            f"The plan is for {plan.wavelength_nm:g} nm, and the rig is at "
            f"{config.optics.wavelength_nm:g} nm with no [laser] to tune. Tune it by hand. Then "
            "set optics.wavelength_nm, or the wavelength in the window or with `set_wavelength`.",
            about="wavelength",
        )
    if plan.moves_stage and config.stage is None:
        raise LimitError(
            "The plan moves the stage, but the rig file has no [stage].", about="stage"
        )
    if plan.moves_focus and not config.can_focus:
        raise LimitError(
            "The plan moves the focus, so the rig file needs a [focus], and limits.focus_um to "
            "keep the objective off the sample.",
            about="focus",
        )


def plan_route(config: RigConfig, plan: Plan, raster: Raster, here: Position) -> Route:
    """Work out a plan's stops, counting from `here`, and check each against the rig's limits."""
    sequence = plan.sequence
    planes_um, planes_are_relative = sequence.planes_um()
    if sequence.grid_plan is not None and raster.rotation_deg % 360:
        raise LimitError("A grid of tiles needs a scan without rotation.", about="stage")
    try:
        tiles, tiles_are_relative = sequence.tiles_um(
            *(n * raster.pixel_um for n in raster.shape[::-1])
        )
    except ValueError as error:
        raise LimitError(f"The plan's grid {error}.", about="stage") from None
    positions = []
    for number, given in enumerate(sequence.stage_positions or [StagePosition()]):
        x_um, y_um, z_um = (
            at if value is None else value
            for value, at in ((given.x, here.x_um), (given.y, here.y_um), (given.z, here.z_um))
        )
        z_um = (z_um if planes_are_relative else 0.0) if plan.moves_focus else None
        name = given.name or (f"Pos{number}" if sequence.stage_positions else "")
        if not tiles:
            place = {"x_um": x_um, "y_um": y_um} if plan.moves_stage else {}
            positions.append(Position(name=name, z_um=z_um, **place))
        for tile in tiles:
            x0, y0 = (x_um, y_um) if tiles_are_relative else (0, 0)
            label = f"{name} row {tile.grid_row} column {tile.grid_col}".strip()
            place = {"x_um": round(x0 + tile.x, 6), "y_um": round(y0 + tile.y, 6)}
            positions.append(Position(name=label, z_um=z_um, **place))
    route = Route(plan.times_s, tuple(positions), tuple(planes_um), power_factors(plan))
    if (frames := route.stacks * plan.frames_per_stack) > MAX_FRAMES:
        raise InputError(f"The plan has {frames:,} frames, and a run holds at most {MAX_FRAMES:,}.")
    require_reachable(config, route)
    return route


def require_reachable(config: RigConfig, route: Route) -> None:
    for position in route.positions:
        if position.x_um is not None and position.y_um is not None:
            config.limits.require_stage(position.x_um, position.y_um)
        if position.z_um is not None:
            for plane_um in (min(route.planes_um), max(route.planes_um)):
                config.limits.require_focus(position.z_um + plane_um)


def power_factors(plan: Plan) -> tuple[float, ...]:
    """Compute each plane's factor on the power, e^(depth/length), which offsets the attenuation."""
    planes_um = np.array(plan.sequence.planes_um()[0])
    if plan.depth is None:
        return (1.0,) * len(planes_um)
    downwards_um = planes_um * (1 if plan.depth.deeper == "higher z" else -1)
    lengths = (downwards_um - downwards_um.min() + plan.depth.top_um) / plan.depth.length_um
    return tuple(math.exp(min(length, 500)) for length in lengths)  # far past any power limit
