"""Stepping the stage and the focus, and going to a position."""

from collections.abc import Callable
from functools import partial

import csa_scope
from csa_scope.gui.backend.rig_link import RigLink, Task
from csa_scope.gui.widgets.fields import FieldError, Form, Note, NumberField, button, mark

Position = tuple[float | None, float | None, float | None]
_LARGEST_FOCUS_MOVE_UM = 200.0
"""A typing error must not drive the objective into the sample."""


class StageControls(Form):
    def __init__(self, rig: RigLink, run: Callable[[Task], None]) -> None:
        """`run` starts a task, and goes on with the live scan after it."""
        super().__init__()
        self._rig, self._run = rig, run
        self.places = [NumberField("", least=None) for _ in "XYZ"]
        self.step = NumberField("stage_step", 5, most=1e4)
        self.focus_step = NumberField("focus_step", 0.5, most=_LARGEST_FOCUS_MOVE_UM)
        self.buttons = {}
        for axis, (name, place) in enumerate(zip(("X", "Y", "Focus"), self.places, strict=True)):
            for sign, way in (("−", -1), ("+", 1)):
                self.buttons[axis, way] = button(sign, "One step.", partial(self._step, axis, way))
            tip = "The position in µm. Type another and press Enter to go there."
            self.add(name, tip, self.buttons[axis, -1], place, self.buttons[axis, 1], "µm")
            place.returnPressed.connect(partial(self._go, axis))
        self.add("XY step", "How far − and + move the stage, in µm.", self.step, "µm")
        self.add("Focus step", "How far − and + move the focus, in µm.", self.focus_step, "µm")
        self.add_wide(note := Note())
        self._note = note
        rig.connected.connect(self.read)
        rig.changed.connect(self._enable)

    def read(self) -> None:
        self._rig.start(Task("move", lambda scope: scope.position_um(), self._show))

    def _enable(self) -> None:
        config, free = self._rig.config, self._rig.is_free and self._rig.job != "live-csa"
        for axis, place in enumerate(self.places):
            present = (config.focus if axis == 2 else config.stage) is not None
            for widget in (place, self.buttons[axis, -1], self.buttons[axis, 1]):
                widget.setEnabled(free and present)
        lacking = [name for name in ("stage", "focus") if getattr(config, name) is None]
        self._note.say(f"The rig file has no {' and no '.join(lacking)}." if lacking else "")

    def _show(self, position: Position) -> None:
        for place, value in zip(self.places, position, strict=True):
            place.put(None if value is None else round(value, 3) + 0.0)

    def _step(self, axis: int, way: int) -> None:
        field = self.focus_step if axis == 2 else self.step
        self._move(axis, field, lambda now, value: now + way * value)

    def _go(self, axis: int) -> None:
        self._move(axis, self.places[axis], lambda now, value: value)

    def _move(self, axis: int, field: NumberField, aim: Callable[[float, float], float]) -> None:
        try:
            value = field.value()
        except FieldError as error:
            mark(self, error)
            return
        mark(self, None)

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

        self._run(Task("move", work, self._show))
