"""Stepping the stage and the focus, and going to a position."""

from collections.abc import Callable
from functools import partial

from qtpy.QtCore import Signal

import csa_scope
from csa_scope.gui.backend.rig_link import RigLink, Task
from csa_scope.gui.widgets.fields import Form, NumberField, Reading, button, marking

Position = tuple[float | None, float | None, float | None]
_UNKNOWN = (None, None, None)
_LARGEST_FOCUS_MOVE_UM = 200.0
"""A typing error must not drive the objective into the sample."""


class StageControls(Form):
    located = Signal(object)
    position_added = Signal(object)
    end_set = Signal(str, float)
    """ "top" or "bottom", and the focus there."""

    def __init__(self, rig: RigLink, run: Callable[[Task], None]) -> None:
        """`run` starts a task, and goes on with the live scan after it."""
        super().__init__()
        self._rig, self._run = rig, run
        self._position: Position = _UNKNOWN
        self.places = [Reading(partial(self._go, axis)) for axis in range(3)]
        self.step = NumberField("stage_step", 5, most=1e4)
        self.focus_step = NumberField("focus_step", 0.5, most=_LARGEST_FOCUS_MOVE_UM)
        self.buttons = {}
        for axis, (name, place) in enumerate(zip(("X", "Y", "Focus"), self.places, strict=True)):
            for sign, way in (("−", -1), ("+", 1)):
                self.buttons[axis, way] = button(sign, "One step.", partial(self._step, axis, way))
            tip = "The position in µm. Type another and press Enter to go there."
            self.add(name, tip, self.buttons[axis, -1], place, self.buttons[axis, 1], "µm")
        tip = "How far − and + move the stage, and the focus, in µm."
        self.add("Steps", tip, self.step, "focus", self.focus_step, "µm")
        tip = "Find the sharpest plane nearby, at low power."
        self.autofocus = button("Autofocus", tip, self._autofocus)
        tip = "Add this place to the plan's positions."
        self.add_here = button("Add position", tip, partial(self.read, self.position_added.emit))
        self.ends = {
            end: button(
                f"Set {end}",
                f"Make this plane the {end} of the plan's z-stack.",
                partial(self.read, partial(self._set_end, end)),
            )
            for end in ("top", "bottom")
        }
        self.add_wide(self.autofocus, self.add_here)
        self.add_wide(*self.ends.values())
        self.centre_um: Callable[[], tuple[float, float]] = lambda: (0.0, 0.0)
        """Where in the field the autofocus looks."""
        rig.disturbed.connect(self.read)
        rig.changed.connect(self._enable)

    def read(self, then: Callable[[Position], object] = lambda position: None) -> None:
        def done(position: Position) -> None:
            self._show(position)
            then(position)

        self._run(Task("move", lambda scope: scope.position_um(), done))

    def go_to(self, x_um: float, y_um: float) -> None:
        """Move the stage, and leave the focus."""

        def work(scope: csa_scope.Microscope) -> Position:
            scope.move_stage(x_um, y_um)
            return scope.position_um()

        if self.places[0].isEnabled():
            self._run(Task("move", work, self._show))

    def _set_end(self, end: str, position: Position) -> None:
        self.end_set.emit(end, position[2])
        self.foot.say(f"The z-stack's {end} is at {position[2]:g} µm.")

    def _autofocus(self) -> None:
        def work(scope: csa_scope.Microscope) -> tuple[float, Position]:
            return scope.autofocus(offset_um=centre_um).moved_um, scope.position_um()

        def done(found: tuple[float, Position]) -> None:
            self._show(found[1])
            self.foot.say(f"In focus, after a move of {found[0]:+.2f} µm.", "good")

        centre_um = self.centre_um()
        self.foot.say("")
        self._run(Task("focus", work, done))

    def _enable(self) -> None:
        config, free = self._rig.config, self._rig.is_free and self._rig.job != "live-csa"
        if self._rig.job == "connect":
            self._show(_UNKNOWN)
            self.foot.say("")
        for axis, place in enumerate(self.places):
            present = (config.focus if axis == 2 else config.stage) is not None
            for widget in (place, self.buttons[axis, -1], self.buttons[axis, 1]):
                widget.setEnabled(free and present)
        self.add_here.setEnabled(free and config.stage is not None)
        for widget in (self.autofocus, *self.ends.values()):
            widget.setEnabled(free and config.can_focus)
        needs = {"[stage]": config.stage, "[focus]": config.focus}
        needs["limits.focus_um"] = config.can_focus or not config.focus  # type: ignore[assignment]
        if lacking := [name for name, present in needs.items() if not present]:
            self.foot.say(f"The rig file has no {' and no '.join(lacking)}.")

    def _show(self, position: Position) -> None:
        if position != self._position and self.foot.property("tone") == "good":
            self.foot.say("")  # "In focus" was said of another place
        self._position = position
        for place, value in zip(self.places, position, strict=True):
            place.show_reading(None if value is None else round(value, 3) + 0.0)
        self.located.emit(position)

    def _step(self, axis: int, way: int) -> None:
        field = self.focus_step if axis == 2 else self.step
        self._move(axis, field, lambda now, value: now + way * value)

    def _go(self, axis: int) -> None:
        self._move(axis, self.places[axis], lambda now, value: value)

    def _move(self, axis: int, field: NumberField, aim: Callable[[float, float], float]) -> None:
        def work(scope: csa_scope.Microscope) -> Position:
            # Read again, since somebody may have used the joystick.
            place = [at or 0.0 for at in scope.position_um()]
            before, place[axis] = place[axis], aim(place[axis], value)
            if axis < 2:
                scope.move_stage(place[0], place[1])
            elif abs(place[2] - before) > _LARGEST_FOCUS_MOVE_UM:
                raise csa_scope.LimitError(
                    f"The focus is at {before:g} µm. To protect the objective, it moves at most "
                    f"{_LARGEST_FOCUS_MOVE_UM:g} µm at a time."
                )
            else:
                scope.move_focus(place[2])
            return scope.position_um()

        with marking(self):
            value = field.value()
            self._run(Task("move", work, self._show))
