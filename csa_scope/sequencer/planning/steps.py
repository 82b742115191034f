"""A plan's steps, each sent to its place on the sample."""

import numpy as np

from csa_scope.hardware.rig_file import RigConfig
from csa_scope.scan.field import TO_MIRRORS
from csa_scope.sequencer.planning.plan import Plan
from csa_scope.sequencer.planning.rasters import pixel_nm_of
from csa_scope.sequencer.planning.sequence import StagePosition
from csa_scope.storage.positions import Position


def placed_steps(config: RigConfig, plan: Plan, here: Position) -> list[Plan]:
    """List a plan's steps, with each `centre_um` turned into a scan's offset or a stage position.

    If one step moves a drive, each of the others names that drive's place too.
    """
    steps = [_placed(config, step, here) for step in plan.steps()]
    named = [place for step in steps for place in step.sequence.stage_positions]
    start = dict(zip("xyz", _xyz(here), strict=True))
    start = {
        axis: start[axis] for axis in "xyz" if any(getattr(p, axis) is not None for p in named)
    }
    return [_starting_at(step, start) for step in steps] if steps[1:] and start else steps


def _xyz(here: Position) -> tuple[float, float, float]:
    return here.x_um or 0.0, here.y_um or 0.0, here.z_um or 0.0


def _placed(config: RigConfig, step: Plan, here: Position) -> Plan:
    """Use the mirrors for a scan within the rig's field, since they repeat better than a stage."""
    if step.centre_um is None:
        return step
    x_um, y_um, *z_um = step.centre_um
    scan, place = step.scan, {"z": z_um[0]} if z_um else {}
    offset_um = TO_MIRRORS[config.stage_axes] @ np.subtract((x_um, y_um), _xyz(here)[:2])
    cos, sin = np.abs([f(np.radians(scan.rotation_deg)) for f in (np.cos, np.sin)])
    size_um = np.array(scan.size_px[::-1]) * pixel_nm_of(config, scan) / 1e3
    reach_um = np.abs(offset_um) + np.array([[cos, sin], [sin, cos]]) @ size_um / 2
    if config.stage and (step.moves_stage or reach_um.max() > config.galvos.field_um / 2):
        offset_um, place = np.zeros(2), place | {"x": x_um, "y": y_um}
    places = [StagePosition(name=step.name, **place)] if place else []
    return step.replace(
        centre_um=None,
        scan=scan.replace(offset_um=offset_um.tolist()),
        sequence=step.sequence.replace(stage_positions=places),
    )


def _starting_at(step: Plan, start: dict[str, float]) -> Plan:
    places = step.sequence.stage_positions or [StagePosition(name=step.name)]
    whole = [start | place.model_dump(exclude_none=True) for place in places]
    return step.replace(sequence=step.sequence.replace(stage_positions=whole))
