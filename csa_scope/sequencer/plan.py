"""Plans: what to record, as data."""

from pathlib import Path
from typing import Annotated, Literal, Self

import tomli_w
from pydantic import Field, model_validator

from csa_scope.scan.pixels import HARMONICS
from csa_scope.scan.raster import Scan
from csa_scope.settings import Count, Frozen, NonNegative, Positive, find_file, read_toml
from csa_scope.storage.files import require_free, write_text

PAPER_ALPHAS = (0.29, 0.8807, 1.81, 2.98)
MAX_TIMEPOINTS = 100_000

Levels = Annotated[tuple[Positive, ...], Field(min_length=1, max_length=64)]


class Plan(Frozen):
    """A series of multi-power stacks. With no levels given, it uses the CSA paper's four."""

    alphas: Levels | None = None
    """Peak saturation of each level, in the order of scanning."""
    powers_mw: Levels | None = None
    """Instead of `alphas`: power at the sample."""
    mode: Literal["stack", "sax"] = "stack"
    """With "sax", the power swings between zero and the one level, and harmonics are recorded."""
    order: Literal["lines", "frames"] = "lines"
    """Scan each line at every level before the next, or each level as a whole frame."""
    scan: Scan = Scan()
    timepoints: Annotated[Count, Field(le=MAX_TIMEPOINTS)] = 1
    interval_s: Annotated[NonNegative, Field(le=1e6)] = 0.0
    """From the start of one stack to the start of the next. A longer stack is not cut short."""
    p_sat_mw: Positive | None = None
    """A known saturation power, in place of the saturation calibration."""
    psf: Literal["measured", "modelled"] = "measured"
    reconstruct: bool = True
    note: Annotated[str, Field(max_length=10_000)] = ""

    @model_validator(mode="after")
    def _one_kind_of_level(self) -> Self:
        if self.alphas and self.powers_mw:
            raise ValueError("give the levels as alphas or as powers_mw, not both")
        if self.mode == "sax" and len(self.alphas or self.powers_mw or ()) != 1:
            raise ValueError('mode = "sax" takes exactly one level, the peak of the modulation')
        return self

    @property
    def levels(self) -> int:
        return len(self.powers_mw or self.alphas or PAPER_ALPHAS)

    @property
    def frames_per_stack(self) -> int:
        return len(HARMONICS) if self.mode == "sax" else self.levels

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the plan as the TOML that `load_plan` and `acquire` read."""
        require_free(Path(path), overwrite)
        write_text(Path(path), tomli_w.dumps(self.model_dump(mode="json", exclude_none=True)))


def load_plan(plan: str | Path) -> Plan:
    """Read a TOML plan, or a bundled plan by name."""
    return Plan.parse(read_toml(find_file(plan, "plan")), f"Plan {plan}")
