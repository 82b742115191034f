"""The part of a plan that goes beyond one stack: planes, tiles, positions and channels."""

import json
import re
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from qtpy.QtWidgets import QLineEdit, QPlainTextEdit, QSizePolicy

import csa_scope
from csa_scope.gui.acquire.stage_map import StageMap
from csa_scope.gui.widgets.fields import Choice, FieldError, Form, NumberField, button, check_box

if TYPE_CHECKING:
    from csa_scope.hardware.rig_file import RigConfig

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_POSITION = re.compile(rf"({_NUMBER}), *({_NUMBER})(?:, *({_NUMBER}))?(?: *# ?(.*))?")


class SeriesForm(Form):
    """Kinds of sequence that it has no fields for stay as they were loaded, shown as text."""

    def __init__(self) -> None:
        super().__init__()
        self.z_range = NumberField("z_range", blank="one plane")
        self.z_step = NumberField("z_step")
        self.z_step.setAccessibleName("The z step")
        self.ends = {
            end: NumberField(f"z_{end}", blank=end, least=None) for end in ("bottom", "top")
        }
        self.refocus = check_box("refocus", "Refocus", "Find the focus before each visit.")
        self.recentre = check_box(
            "recentre", "Re-centre", "Follow sideways drift with the mirrors."
        )
        self.most_z, self.most_xy = (
            NumberField("most_z", most=500),
            NumberField("most_xy", most=500),
        )
        self.map = StageMap()
        self.volume = check_box(
            "volume",
            "Reconstruct each z-stack as one volume",
            "With 3-D PSFs, which removes the light from other planes. Or plane by plane.",
        )
        self.length = NumberField("length", blank="no rise")
        self.deeper = Choice("deeper", {"higher z": "higher z", "lower z": "lower z"})
        self.deeper.setToolTip("Which way the focus goes deeper into the sample.")
        self.top = NumberField("top", blank="at the surface", least=None)
        self.rows = NumberField("rows", blank="1", least=1)
        self.columns = NumberField("columns", blank="1", least=1)
        self.overlap = NumberField("overlap", blank="0", least=None, most=99)
        self.overlap.setAccessibleName("The overlap")
        self.positions = QPlainTextEdit()
        self.positions.setObjectName("positions")
        self.positions.setPlaceholderText("Where the stage is. Or a line each:\nx, y, z  # name")
        self.positions.setFixedHeight(4 * self.fontMetrics().height() + 8)
        self.positions.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        self.add_here = button("Add", "Add the position that the stage is at.", lambda: None)
        self.other = QLineEdit()
        self.other.setObjectName("other")
        self.other.setReadOnly(True)
        self.other.setPlaceholderText("nothing")
        tip = "The range around the focus and the step, in µm."
        self.add("Z range", tip, self.z_range, "step", self.z_step, "µm")
        tip = "Instead: the focus at both ends, in µm. The Live tab's Set buttons fill them in."
        self.add("Or from", tip, self.ends["bottom"], "to", self.ends["top"], "µm")
        self.add_wide(self.volume)
        tip = "The power rises by e over this many µm of depth, as the light falls."
        self.add("Power × e per", tip, self.length, "µm, towards", self.deeper)
        self.add("Top plane", "Its depth below the surface, in µm.", self.top, "µm")
        tip = "Rows and columns around each position, and their overlap in %."
        self.add("Tiles", tip, self.rows, "×", self.columns, "overlap", self.overlap, "%")
        self.add("Positions", "Of the stage and the focus, in µm.", self.positions, self.add_here)
        self.add_wide(self.map)
        self.positions.textChanged.connect(self._draw_map)
        tip = "Follow the sample's drift, by at most so many µm from the planned place."
        self.add("Tracking", tip, self.refocus, self.most_z, self.recentre, self.most_xy, "µm")
        tip = "Parts of a loaded plan's sequence that have no field here. They stay as they are."
        self.add("From the file", tip, self.other, button("Drop", "Drop them.", self.other.clear))

    def values(self) -> dict[str, Any]:
        sequence: dict[str, Any] = {}
        if any(field.text().strip() for field in self.ends.values()):
            if self.z_range.optional():
                raise FieldError(self.z_range, "must be empty when both ends are given")
            bottom, top = sorted(field.value() for field in self.ends.values())
            sequence["z_plan"] = {"top": top, "bottom": bottom, "step": self.z_step.value()}
        elif self.z_range.optional():
            sequence["z_plan"] = {"range": self.z_range.value(), "step": self.z_step.value()}
        if self.rows.optional() or self.columns.optional():
            counts = (
                field.whole() if field.optional() else 1 for field in (self.rows, self.columns)
            )
            sequence["grid_plan"] = dict(zip(("rows", "columns"), counts, strict=True))
            if (overlap := self.overlap.optional()) is not None:
                sequence["grid_plan"]["overlap"] = overlap
        if positions := self._read_positions(self.positions.toPlainText()):
            sequence["stage_positions"] = positions
        try:
            other = dict(json.loads(self.other.text() or "{}"))
        except (ValueError, TypeError):
            other = {"unreadable": True}
        if twice := other.keys() & sequence.keys():
            raise csa_scope.InputError(
                f"The loaded plan has its own {twice.pop()}. Drop it, on the Series tab."
            )
        depth = None
        if self.length.optional():
            depth = {"length_um": self.length.value(), "deeper": self.deeper.value()}
            depth["top_um"] = self.top.optional() or 0
        tracking: dict[str, Any] = {
            "focus": self.refocus.isChecked(),
            "centre": self.recentre.isChecked(),
        }
        if tracks := any(tracking.values()):
            tracking |= {"max_z_um": self.most_z.value(), "max_xy_um": self.most_xy.value()}
        values = {"sequence": sequence | other, "depth": depth, "volume": self.volume.isChecked()}
        return values | {"tracking": tracking if tracks else None}

    def put(self, plan: csa_scope.Plan) -> None:
        other = plan.sequence.model_dump(mode="json", exclude_defaults=True)
        z_plan, grid = other.get("z_plan", {}), other.get("grid_plan", {})
        is_simple = z_plan.keys() in ({"range", "step"}, {"top", "bottom", "step"})
        is_simple = is_simple and all(map(_is_number, z_plan.values())) and z_plan.get("range") != 0
        z_plan = other.pop("z_plan") if is_simple else {}
        is_simple = grid.keys() - {"overlap"} == {"rows", "columns"} and all(
            map(_is_number, grid.values())
        )
        grid = other.pop("grid_plan") if is_simple else {}
        listed = other.get("stage_positions", [])
        lines = "\n".join(map(_line, listed)) if all({"x", "y"} <= p.keys() for p in listed) else ""
        if (
            not all(_POSITION.fullmatch(line) for line in lines.splitlines())
            or self._read_positions(lines) != listed
        ):
            lines = ""
        elif listed:
            del other["stage_positions"]
        self.positions.setPlainText(lines)
        self.other.setText(json.dumps(other, ensure_ascii=False) if other else "")
        self.other.setCursorPosition(0)
        for field, value in (
            (self.z_range, z_plan.get("range")),
            *((field, z_plan.get(end)) for end, field in self.ends.items()),
            (self.most_z, plan.tracking.max_z_um if plan.tracking else 10),
            (self.most_xy, plan.tracking.max_xy_um if plan.tracking else 10),
            (self.z_step, z_plan.get("step", 0.5)),
            (self.rows, grid.get("rows")),
            (self.columns, grid.get("columns")),
            (self.overlap, grid.get("overlap") if grid else 10),
            (self.length, plan.depth.length_um if plan.depth else None),
            (self.top, (plan.depth.top_um or None) if plan.depth else None),
        ):
            field.put(value)
        self.deeper.put(plan.depth.deeper if plan.depth else "higher z")
        self.volume.setChecked(plan.volume)
        self.refocus.setChecked(bool(plan.tracking and plan.tracking.focus))
        self.recentre.setChecked(bool(plan.tracking and plan.tracking.centre))

    def set_end(self, end: str, z_um: float) -> None:
        self.z_range.clear()
        self.ends[end].put(round(z_um, 3))

    def _draw_map(self) -> None:
        with suppress(csa_scope.LimitError):  # a line that is half typed
            self.map.show_positions(self._read_positions(self.positions.toPlainText()))

    def add_position(self, place: tuple[float | None, float | None, float | None]) -> None:
        known = {
            axis: round(at, 3) for axis, at in zip("xyz", place, strict=True) if at is not None
        }
        self.positions.appendPlainText(_line(known))

    def _read_positions(self, text: str) -> list[dict[str, Any]]:
        positions = []
        for number, line in enumerate(text.splitlines(), start=1):
            if not line.strip():
                continue
            if not (match := _POSITION.fullmatch(line.strip())):
                raise csa_scope.LimitError(
                    f"Line {number} of the positions is not x, y or x, y, z with decimal points.",
                    about="stage",
                )
            place = {axis: float(at) for axis, at in zip("xyz", match.groups(), strict=False) if at}
            positions.append(place | ({"name": match[4]} if match[4] else {}))
        return positions


class ChannelsField(QLineEdit):
    """Detectors with commas between them, each with any P_sat after an equals sign."""

    def __init__(self) -> None:
        super().__init__()
        self.setObjectName("channels")

    def offer(self, config: "RigConfig") -> None:
        names = [detector.name for detector in config.detectors]
        self.setPlaceholderText(
            names[0] + (f"   (or: {', '.join(names)} = 30)" if names[1:] else "")
        )

    def values(self) -> list[dict[str, Any]]:
        channels = []
        for part in filter(str.strip, self.text().split(",")):
            name, _, p_sat = (piece.strip() for piece in part.partition("="))
            channels.append({"detector": name, "p_sat_mw": p_sat or None})
        return channels

    def put(self, plan: csa_scope.Plan) -> None:
        parts = (c.detector + (f" = {c.p_sat_mw!r}" if c.p_sat_mw else "") for c in plan.channels)
        self.setText(", ".join(parts))


def _is_number(value: object) -> bool:
    return isinstance(value, int | float)


def _line(place: dict[str, Any]) -> str:
    numbers = ", ".join(repr(place[axis]).removesuffix(".0") for axis in "xyz" if axis in place)
    return numbers + (f"  # {place['name']}" if place.get("name") else "")
