"""Plans: what to record, as data."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import tomli_w
from pydantic import Field, PrivateAttr, model_validator

from csa_scope.hardware.protocols import Value
from csa_scope.hardware.rig_file import WavelengthNm
from csa_scope.quantities import list_warnings, may_have_decimal_commas
from csa_scope.scan.pixels import HARMONICS
from csa_scope.scan.raster import Scan, Side
from csa_scope.sequencer.planning.sequence import MAX_TIMEPOINTS, Sequence
from csa_scope.settings import (
    Count,
    Frozen,
    NonNegative,
    Number,
    Positive,
    PowerMw,
    PowersMw,
    find_file,
    read_toml,
)
from csa_scope.storage.external.tables.level_lists import read_levels
from csa_scope.storage.external.tables.table import TABLE_SUFFIXES
from csa_scope.storage.files import require_free, write_text

PAPER_ALPHAS = (0.29, 0.8807, 1.81, 2.98)

Levels = Annotated[tuple[Positive, ...], Field(min_length=1, max_length=64)]
Name = Annotated[str, Field(max_length=200)]
Centre = Annotated[tuple[Number, ...], Field(min_length=2, max_length=3)]
Gain = NonNegative | dict[str, NonNegative]
MAX_REGIONS = 200


class Channel(Frozen):
    detector: str
    """Its name in the rig file."""
    p_sat_mw: PowerMw | None = None
    """Of its dye. By default the first detector's is the plan's, and others are found per stack."""


class Depth(Frozen):
    """Power that rises with depth, so that each level's α stays the same in the focus."""

    length_um: Positive
    """The travel of the focus over which the light that reaches it falls by e."""
    deeper: Literal["higher z", "lower z"]
    top_um: NonNegative = 0.0
    """How far the shallowest plane lies below the surface."""


class Tracking(Frozen):
    """Following the sample's drift, before each visit to a position."""

    focus: bool = True
    """Refocus. A z-stack keeps its distance from the sharpest plane."""
    centre: bool = True
    """Re-centre the scan, with the mirrors."""
    max_z_um: Annotated[Positive, Field(le=500)] = 10.0
    max_xy_um: Annotated[Positive, Field(le=500)] = 10.0
    """The furthest that each may go from the planned place."""


class Region(Frozen):
    """One of a plan's regions. Its keys are those of `Plan` and `Scan`, and None is the plan's."""

    name: Name = ""
    centre_um: Centre | None = None
    size_px: tuple[Side, Side] | Side | None = None
    pixel_nm: Positive | None = None
    dwell_us: Positive | None = None
    rotation_deg: Number | None = None
    alphas: Levels | None = None
    powers_mw: PowersMw | None = None
    p_sat_mw: PowerMw | None = None
    wavelength_nm: WavelengthNm | None = None
    devices: dict[str, dict[str, Value]] | None = None
    gain_v: Gain | None = None


class Plan(Frozen):
    """A series of multi-power stacks. With no levels given, it uses the CSA paper's four."""

    alphas: Levels | None = None
    """Peak saturation of each level, in the order of scanning."""
    powers_mw: Annotated[PowersMw, Field(min_length=1, max_length=64)] | None = None
    """Instead of `alphas`: power at the sample."""
    mode: Literal["stack", "sax"] = "stack"
    """With "sax", the power swings between zero and the one level, and harmonics are recorded."""
    order: Literal["lines", "frames"] = "lines"
    """Scan each line at every level before the next, or each level as a whole frame."""
    scan: Scan = Scan()
    timepoints: Annotated[Count, Field(le=MAX_TIMEPOINTS)] = 1
    interval_s: Annotated[NonNegative, Field(le=1e6)] = 0.0
    """From the start of one time point to the start of the next. A longer one is not cut short."""
    sequence: Sequence = Sequence()
    """A `useq.MDASequence`, or its time_plan, stage_positions, grid_plan and z_plan as a table."""
    depth: Depth | None = None
    tracking: Tracking | None = None
    average: Annotated[Count, Field(le=1000)] = 1
    """Scan each stack this many times, and store the mean."""
    gain_v: Gain | None = None
    """The first PMT's control voltage, or several by name. By default they stay as they are."""
    trigger: Literal["first", "each"] | None = None
    """Wait in the dark for a start trigger before the first time point, or before each."""
    trigger_timeout_s: Annotated[Positive, Field(le=1e6)] = 600.0
    channels: Annotated[tuple[Channel, ...], Field(max_length=8)] = ()
    """The detectors to reconstruct; by default the first. All are recorded."""
    volume: bool = False
    """Reconstruct each z-stack as one volume, and not plane by plane."""
    p_sat_mw: PowerMw | None = None
    """A known saturation power, in place of the saturation calibration."""
    psf: Literal["measured", "modelled"] = "measured"
    reconstruct: bool = True
    note: Annotated[str, Field(max_length=10_000)] = ""
    name: Name = ""
    """Names it as a step of a run."""
    centre_um: Centre | None = None
    """In place of the scan's offset: its x and y on the sample, and perhaps the focus.

    The mirrors go there if the scan then lies within the rig's field. Otherwise the stage does.
    """
    wavelength_nm: WavelengthNm | None = None
    """The laser is tuned to it first."""
    devices: dict[str, dict[str, Value]] = Field(default_factory=dict)
    """Settings of the rig file's named devices, such as `{"wheel": {"Label": "GFP"}}`."""
    regions: Annotated[tuple[Region, ...], Field(max_length=MAX_REGIONS)] = ()
    """Each becomes a step of the run. At each time point they are scanned in turn."""
    _warnings: tuple[str, ...] = PrivateAttr(())

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.alphas and self.powers_mw:
            raise ValueError("give the levels as alphas or as powers_mw, not both")
        if self.mode == "sax" and len(self.alphas or self.powers_mw or ()) != 1:
            raise ValueError('mode = "sax" takes exactly one level, the peak of the modulation')
        if self.sequence.time_plan is not None and (self.timepoints > 1 or self.interval_s):
            raise ValueError("give timepoints and interval_s, or sequence.time_plan, not both")
        if len({channel.detector for channel in self.channels}) < len(self.channels):
            raise ValueError("names a detector twice in its channels")
        if self.volume:
            steps = np.diff(self.sequence.planes_um()[0])
            if steps.size < 2 or not steps[0] or not np.allclose(steps, steps[0], 0.01, 0):
                raise ValueError("a volume needs a z_plan of at least three evenly spaced planes")
            if self.mode == "sax":
                raise ValueError('a volume needs mode = "stack"')
        if self.centre_um and (self.sequence.stage_positions or any(self.scan.offset_um)):
            raise ValueError("give centre_um, or stage_positions and scan.offset_um, not both")
        given = [step._settings for step in self.steps()] if self.regions else [set[str]()]
        if partly := sorted(set.union(*given) - set.intersection(*given)):
            raise ValueError(f"give {partly[0]} in the plan or in every region, not only in some")
        return self

    @property
    def _settings(self) -> set[str]:
        """Those that it changes on the rig. A region that lacks one would get the last region's."""
        keys = {key for key in ("wavelength_nm", "gain_v") if getattr(self, key) is not None}
        return keys | {f"devices.{name}.{key}" for name, own in self.devices.items() for key in own}

    def steps(self) -> Iterator["Plan"]:
        """Yield the plan itself, or a plan for each of its regions. Only the first one waits."""
        if not self.regions:
            yield self
        for number, region in enumerate(self.regions):
            own: dict[str, Any] = region.model_dump(exclude_none=True)
            scan = {key: own.pop(key) for key in Scan.model_fields if key in own}
            scan |= {"zoom": None} if region.pixel_nm else {}
            scan |= {"offset_um": (0, 0)} if region.centre_um else {}
            own |= {"name": region.name or f"region {number}", "regions": ()}
            if region.alphas or region.powers_mw:
                own = {"alphas": None, "powers_mw": None} | own
            own["devices"] = self.devices | {
                name: self.devices.get(name, {}) | settings
                for name, settings in own.get("devices", {}).items()
            }
            if number:
                own |= {"timepoints": len(self.times_s), "interval_s": 0, "trigger": None}
                own["sequence"] = self.sequence.replace(time_plan=None)
            own["scan"] = dict(self.scan) | scan
            yield Plan.parse(dict(self) | own, f"the region '{own['name']}'")

    @model_validator(mode="wrap")
    @classmethod
    def _doubted(cls, values: object, validate: Callable[[object], Self]) -> Self:
        plan = validate(values)
        if isinstance(values, dict):
            for key in ("alphas", "powers_mw"):
                plan._warnings += list_warnings(values.get(key))
        return plan

    def replace(self, **changes: object) -> Self:
        """A validated copy with some values changed."""
        copy = super().replace(**changes)
        if (copy.alphas, copy.powers_mw) == (self.alphas, self.powers_mw):
            copy._warnings = copy._warnings or self._warnings
        return copy

    @property
    def warnings(self) -> tuple[str, ...]:
        """Doubts about how its levels were written."""
        return self._warnings

    @property
    def levels(self) -> int:
        return len(self.powers_mw or self.alphas or PAPER_ALPHAS)

    @property
    def frames_per_stack(self) -> int:
        return len(HARMONICS) if self.mode == "sax" else self.levels

    @property
    def times_s(self) -> tuple[float, ...]:
        """When each time point is due."""
        return tuple(
            self.sequence.times_s() or (n * self.interval_s for n in range(self.timepoints))
        )

    @property
    def moves_stage(self) -> bool:
        listed = any((p.x, p.y) != (None, None) for p in self.sequence.stage_positions)
        return listed or self.sequence.grid_plan is not None

    @property
    def moves_focus(self) -> bool:
        listed = any(position.z is not None for position in self.sequence.stage_positions)
        return (
            listed
            or self.sequence.z_plan is not None
            or bool(self.tracking and self.tracking.focus)
        )

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the plan as the TOML that `load_plan` and `acquire` read.

        Args:
            path: The file.
            overwrite: Replace it if it exists.
        """
        require_free(Path(path), overwrite)
        values = self.model_dump(mode="json", exclude_none=True)
        values["sequence"] = self.sequence.model_dump(mode="json", exclude_defaults=True)
        kept = {key: value for key, value in values.items() if value not in ({}, [])}
        write_text(Path(path), tomli_w.dumps(kept))


def load_plan(plan: str | Path) -> Plan:
    """Read and check a plan.

    Args:
        plan: A TOML file, or the name of a bundled plan such as "z-stack".
    """
    path = find_file(plan, "plan")
    values, text = read_toml(path)
    for key in ("alphas", "powers_mw"):
        if isinstance(name := values.get(key), str) and Path(name).suffix.lower() in TABLE_SUFFIXES:
            values[key] = read_levels(path.parent / name, alphas=key == "alphas")
    loaded = Plan.parse(values, f"Plan {plan}")
    listed = re.search(
        r"^[ \t]*+(?:alphas|powers_mw)[ \t]*=[ \t]*\[([\d\s.,]*)\]", text, re.MULTILINE
    )
    if listed:
        loaded._warnings = list_warnings(listed[1])
    if listed and may_have_decimal_commas(listed[1].replace("\n", "").strip()):
        loaded._warnings = (
            f"The levels [{' '.join(listed[1].split())}] in {path.name} look like split decimals. "
            f"They are read as {loaded.levels} levels. If you meant fewer, write decimal points.",
        )
    return loaded
