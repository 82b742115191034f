"""The `[sequence]` of a plan: time, positions, tiles and z in useq-schema's terms.

useq-schema passes over unknown keys and has no limits, so both are checked here.
"""

import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, Field, ValidationError, model_validator

from csa_scope.settings import Frozen, Number

MAX_TIMEPOINTS, MAX_POSITIONS, MAX_PLANES = 100_000, 10_000, 2_000

_FORMS = {
    "time_plan": "two of interval, loops and duration, in seconds",
    "z_plan": "range and step; above, below and step; top, bottom and step; relative; or absolute",
    "grid_plan": "rows and columns; width and height; or top, left, bottom and right",
}
_GRIDS = ("GridRowsColumns", "GridWidthHeight", "GridFromEdges")


class StagePosition(Frozen):
    x: Number | None = None
    y: Number | None = None
    z: Number | None = None
    name: Annotated[str, Field(max_length=200)] = ""

    @model_validator(mode="before")
    @classmethod
    def _from_list(cls, given: object) -> object:
        if isinstance(given, list | tuple) and len(given) in (2, 3):
            return dict(zip("xyz", given, strict=False))
        return given


class Sequence(Frozen):
    """Lengths are in µm. A time point visits each position, each of its tiles, and each plane."""

    time_plan: dict[str, Any] | list[dict[str, Any]] | None = None
    stage_positions: Annotated[tuple[StagePosition, ...], Field(max_length=MAX_POSITIONS)] = ()
    grid_plan: dict[str, Any] | None = None
    z_plan: dict[str, Any] | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_useq(cls, given: object) -> object:
        given = _plain(given) if not isinstance(given, Sequence) else given
        if isinstance(given, dict):
            order = [axis for axis in given.pop("axis_order", "tpgz") if axis != "c"]
            if order != [axis for axis in "tpgz" if axis in order]:
                raise ValueError("is always scanned in the axis_order t, p, g, z")
        return given

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        self.times_s()
        self.planes_um()
        if self.grid_plan is not None:
            grid = _parsed("grid_plan", self.grid_plan)
            if type(grid).__name__ not in _GRIDS:
                raise ValueError(f"grid_plan takes {_FORMS['grid_plan']}")
            if not all(0 <= share < 100 for share in grid.overlap):
                raise ValueError("grid_plan's overlap is a percentage, from 0 to below 100")
            if not grid.is_relative and self.stage_positions:
                raise ValueError("a grid_plan with edges takes the place of stage_positions")
        return self

    def times_s(self) -> list[float] | None:
        if self.time_plan is None:
            return None
        plan = _parsed("time_plan", self.time_plan)
        for phase in getattr(plan, "phases", [plan]):
            interval_s = phase.interval.total_seconds() if _count(phase, "loops") > 1 else 0
            if phase.prioritize_duration and "prioritize_duration" in phase.model_fields_set:
                raise ValueError("time_plan cannot prioritize_duration: no stack is left out")
            if not (0 <= interval_s <= 1e6 and 1 <= _count(phase, "loops") <= MAX_TIMEPOINTS):
                raise ValueError(
                    f"time_plan takes 1 to {MAX_TIMEPOINTS:,} loops, 0 to 1,000,000 s apart"
                )
        is_single = getattr(plan, "loops", None) == 1
        times_s = [0.0] if is_single else [float(time_s) for time_s in plan]
        if len(times_s) > MAX_TIMEPOINTS:
            raise ValueError(f"time_plan has more than {MAX_TIMEPOINTS:,} time points")
        return times_s

    def planes_um(self) -> tuple[list[float], bool]:
        """The planes, and whether they count from each position's z."""
        if self.z_plan is None:
            return [0.0], True
        plan = _parsed("z_plan", self.z_plan)
        lengths = [getattr(plan, key, 0) for key in ("range", "above", "below")]
        span = sum(lengths) + getattr(plan, "top", 0) - getattr(plan, "bottom", 0)
        if (step := getattr(plan, "step", 1)) <= 0 or min(*lengths, span) < 0:
            raise ValueError("z_plan needs a step above 0, and a top that is not below its bottom")
        planes = [round(float(z), 9) for z in plan] if span / step <= MAX_PLANES else []
        if not 1 <= len(planes) <= MAX_PLANES:
            raise ValueError(f"z_plan must have from 1 to {MAX_PLANES:,} planes")
        return planes, plan.is_relative

    def tiles_um(self, width_um: float, height_um: float) -> tuple[list[Any], bool]:
        """The grid for a field of this size, and whether it counts from each position."""
        if self.grid_plan is None:
            return [], True
        grid = _parsed(
            "grid_plan", {"fov_width": width_um, "fov_height": height_um} | self.grid_plan
        )
        most = MAX_POSITIONS // max(len(self.stage_positions), 1)
        if not 1 <= (count := grid.num_positions()) <= most:
            raise ValueError(
                f"has {count:,} tiles; the limit is {MAX_POSITIONS:,} positions in all"
            )
        return list(grid), grid.is_relative


def _count(phase: Any, key: str) -> float:
    try:
        return float(getattr(phase, key))
    except ZeroDivisionError:  # a duration without an interval
        return math.inf


def _plain(value: Any) -> Any:
    """useq's objects as the tables that a plan file would have."""
    if isinstance(value, BaseModel):
        value = value.model_dump(mode="json", exclude_defaults=True)
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.total_seconds() if hasattr(value, "total_seconds") else value


def _parsed(key: str, given: Any) -> Any:
    import useq

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about ignored keys, which are refused below
        try:
            parsed = getattr(useq.MDASequence(**{key: given}), key)
        except (ValidationError, TypeError, OverflowError):
            parsed = None
    if parsed is None:
        raise ValueError(f"{key} takes {_FORMS[key]}")
    if problem := next(
        _problems(parsed, {"phases": given} if isinstance(given, list) else given), None
    ):
        raise ValueError(f"{key} {problem}")
    return parsed


def _problems(parsed: BaseModel, given: Mapping[str, Any]) -> Iterator[str]:
    fields = type(parsed).model_fields
    for key, value in given.items():
        if key not in fields:
            yield f"has the unknown key '{key}'; the keys here are: {', '.join(fields)}"
        elif key == "phases":
            for phase, own in zip(getattr(parsed, key), value, strict=True):
                yield from _problems(phase, own)
        else:
            found = getattr(parsed, key)
            numbers = found if isinstance(found, list | tuple) else [found]
            if isinstance(value, bool) and fields[key].annotation is not bool:
                yield f"needs a number for '{key}', not true or false"
            if any(isinstance(n, float) and not abs(n) <= 1e7 for n in numbers):
                yield f"needs a finite number of at most 1e7 for '{key}'"
