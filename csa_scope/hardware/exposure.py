"""The time that a parked beam spends on each focal spot, however that time is cut up."""

import math
from collections import Counter, deque
from itertools import product

WINDOW_LIMITS = 100
"""Light on one spot adds up over this many times `limits.parked_s`."""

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
        self._recent.append((time_s, self._cell(at_um), lit_s))
        self._lit_s[self._cell(at_um)] += lit_s  # type: ignore[assignment]
        return sum(self._lit_s[cell] for cell in self._around(at_um))

    def free_at_s(self, at_um: Place, lit_s: float) -> float:
        """The time from which the spot may have this much more."""
        around, total_s = self._around(at_um), lit_s
        for time_s, cell, earlier_s in reversed(self._recent):
            if cell in around and (total_s := total_s + earlier_s) > 1.000001 * self.limit_s:
                return time_s + self.window_s
        return -math.inf

    def _cell(self, at_um: Place) -> tuple[int, int]:
        return round(at_um[0] / self._spot_um), round(at_um[1] / self._spot_um)

    def _around(self, at_um: Place) -> set[tuple[int, int]]:
        x, y = self._cell(at_um)
        return set(product((x - 1, x, x + 1), (y - 1, y, y + 1)))
