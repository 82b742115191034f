"""Adding up what a plan's steps cost, for estimates and dry runs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from csa_scope.hardware.exposure import FieldDoses
from csa_scope.hardware.registry import load_rig
from csa_scope.hardware.rig_file import RigConfig
from csa_scope.sequencer.planning.plan import Plan, load_plan
from csa_scope.sequencer.planning.route import Route, assumed_start, require_drives
from csa_scope.sequencer.planning.steps import placed_steps
from csa_scope.sequencer.scanning.measure import DARK_S
from csa_scope.sequencer.scanning.stacks import POWER_CHECK_INTERVAL_S

_SUMMED = ("dose_mj", "data_bytes", "frames", "stacks")


class Pace(NamedTuple):
    """One step's route, and the seconds for one check of its powers and for one of its stacks."""

    route: Route
    check_s: float
    stack_s: float

    @property
    def timepoint_s(self) -> float:
        return self.route.stacks_per_timepoint * self.stack_s + self.route.moving_s


def added_up(
    plan: Plan | str | Path,
    rig: str | Path | RigConfig,
    cost_of: Callable[[Plan, RigConfig], tuple[Any, Pace]],
) -> Any:
    """Sum the costs of a plan's steps. What cannot be summed is that of the brightest step."""
    plan, config = plan if isinstance(plan, Plan) else load_plan(plan), load_rig(rig)
    costs, paces, doses = [], [], FieldDoses(config.limits.field_dose_mj, lambda: (0, 0))
    with doses.adding_up():
        for step in placed_steps(config, plan, assumed_start(config)):
            require_drives(config, step)
            config = config.with_gain(step.gain_v).with_wavelength(step.wavelength_nm)
            cost, pace = cost_of(step, config)
            doses.foresee((cost.dose_mj or 0) / len(pace.route.positions), pace.route.places_um)
            costs.append(cost)
            paces.append(pace)
    columns = {key: [getattr(cost, key) for cost in costs] for key in vars(costs[0])}
    whole: dict[str, Any] = {
        k: None if None in v else sum(v) for k, v in columns.items() if k in _SUMMED
    }
    for key in ("warnings", "calibrations_needed"):
        whole[key] = tuple(dict.fromkeys(text for texts in columns[key] for text in texts))
    needed_s = sum(pace.timepoint_s for pace in paces)
    if any(0 < interval_s < needed_s for interval_s in np.diff(plan.times_s)):
        too_long = f"A time point takes {needed_s:.3g} s, longer than the plan's interval."
        whole["warnings"] = (*whole["warnings"], too_long)
    brightest = max(costs, key=lambda cost: max(cost.powers_mw or [0]))
    return replace(brightest, duration_s=_duration_s(paces), **whole)


def _duration_s(paces: Sequence[Pace]) -> float:
    """Play the run's clock. It starts once the first step has checked its powers."""
    clock_s, checked_s = 0.0, {0: 0.0}
    for due_s in paces[0].route.times_s:
        clock_s = max(clock_s, due_s)
        for number, pace in enumerate(paces):
            for _ in range(pace.route.stacks_per_timepoint):
                if clock_s - checked_s.get(number, -np.inf) > POWER_CHECK_INTERVAL_S:
                    clock_s = checked_s[number] = clock_s + DARK_S + pace.check_s
                clock_s += pace.timepoint_s / pace.route.stacks_per_timepoint
    return paces[0].check_s + clock_s
