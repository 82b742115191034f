"""The light on each focal spot and on each field, however that light is cut up."""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import product

from csa_scope.errors import LimitError

WINDOW_LIMITS = 100
"""Light on one spot adds up over this many times `limits.parked_s`."""
_FIELD_CELL_UM = 1.0

Place = tuple[float, float]


class Exposure:
    """A record of parked light. Places within one to two spot widths count as one."""

    def __init__(self, limit_s: float, spot_um: float) -> None:
        self.limit_s, self.window_s = limit_s, WINDOW_LIMITS * limit_s
        self._spot_um = spot_um
        self._recent: deque[tuple[float, tuple[int, int], float]] = deque()
        self._lit_s = Counter[tuple[int, int]]()

    def add(self, at_um: Place, lit_s: float, time_s: float) -> float:
        """Note light that ends at this time. Returns that spot's total within the window."""
        while self._recent and self._recent[0][0] <= time_s - self.window_s:
            _, cell, earlier_s = self._recent.popleft()
            self._lit_s[cell] -= earlier_s  # type: ignore[assignment]
        self._recent.append((time_s, _cell(at_um, self._spot_um), lit_s))
        self._lit_s[_cell(at_um, self._spot_um)] += lit_s  # type: ignore[assignment]
        return sum(self._lit_s[cell] for cell in _around(at_um, self._spot_um))

    def free_at_s(self, at_um: Place, lit_s: float) -> float:
        """The time from which the spot may have this much more."""
        around, total_s = _around(at_um, self._spot_um), lit_s
        for time_s, cell, earlier_s in reversed(self._recent):
            if cell in around and (total_s := total_s + earlier_s) > 1.000001 * self.limit_s:
                return time_s + self.window_s
        return -math.inf


class FieldDoses:
    """The mJ that each field has had in one operation, against `limits.field_dose_mj`.

    A field is a position of the stage, with all its planes. Those within 1 to 2 µm count as one.
    """

    def __init__(self, limit_mj: float | None, stage_um: Callable[[], Place]) -> None:
        self.limit_mj, self._stage_um = limit_mj, stage_um
        self._mj: dict[tuple[int, int], float] = {}
        self._foreseen: dict[tuple[int, int], float] | None = None

    @contextmanager
    def adding_up(self) -> Iterator[None]:
        """Within the block, each `foresee` counts those before it."""
        self._foreseen = dict(self._mj)
        try:
            yield
        finally:
            self._foreseen = None

    def clear(self) -> None:
        self._mj = {}

    def add(self, dose_mj: float) -> None:
        """Count light that the field in view is about to get, or refuse it."""
        self._add(self._mj, self._stage_um(), dose_mj)

    def foresee(self, dose_mj: float, places_um: Iterable[Place | None] = (None,)) -> None:
        """Refuse now what `add` would refuse later. Each place gets that dose; None is here."""
        doses_mj = dict(self._mj) if self._foreseen is None else self._foreseen
        for at_um in places_um:
            self._add(doses_mj, at_um or self._stage_um(), dose_mj)

    def _add(self, doses_mj: dict[tuple[int, int], float], at_um: Place, dose_mj: float) -> None:
        if self.limit_mj is None:
            return
        total_mj = dose_mj + sum(doses_mj.get(cell, 0) for cell in _around(at_um, _FIELD_CELL_UM))
        if total_mj > 1.000001 * self.limit_mj:
            raise LimitError(
                f"One field would get {total_mj:.3g} mJ, above the limit of {self.limit_mj:g} mJ "
                "(limits.field_dose_mj). Use less power, a shorter dwell or fewer frames.",
                about="power",
            )
        cell = _cell(at_um, _FIELD_CELL_UM)
        doses_mj[cell] = doses_mj.get(cell, 0) + dose_mj


def _cell(at_um: Place, width_um: float) -> tuple[int, int]:
    return round(at_um[0] / width_um), round(at_um[1] / width_um)


def _around(at_um: Place, width_um: float) -> set[tuple[int, int]]:
    x, y = _cell(at_um, width_um)
    return set(product((x - 1, x, x + 1), (y - 1, y, y + 1)))
