"""Unsigned values that were saved as signed, so that the brightest became negative."""

from pathlib import Path

import numpy as np

from csa_scope.arrays import Array

_LEAST_JUMP = 0.6
"""Of the type's range. A dead pixel at the type's lowest value jumps by about half of it."""


def unwrapped(plane: Array) -> tuple[Array, int]:
    """A y × x plane with its wrapped pixels restored, and how many those are.

    The type's range is added to all values below a cut. That turns a step d between neighbours on
    either side of the cut into range − d. The cut is the one that shortens the steps most.
    """
    if plane.dtype.kind != "i" or plane.dtype.itemsize > 2:
        return plane, 0
    span = 256**plane.dtype.itemsize
    if int(plane.max()) - int(plane.min()) < _LEAST_JUMP * span:
        return plane, 0
    values, changes = plane.astype(np.int32) + span // 2, np.zeros(span)
    for a, b in ((values[1:], values[:-1]), (values[:, 1:], values[:, :-1])):
        low, high = np.minimum(a, b).ravel(), np.maximum(a, b).ravel()
        cost = int(_LEAST_JUMP * span) - (high - low)
        changes += np.bincount(low, cost, span) - np.bincount(high, cost, span)
    costs = changes.cumsum()[: span // 2]
    wrapped = values <= costs.argmin()
    # If most of it would move, the signal is one that goes down, and not one that wrapped up.
    if costs.min() >= 0 or wrapped.mean() > 0.5:
        return plane, 0
    return plane + np.int32(span) * wrapped, int(wrapped.sum())


def wrap_notes(path: Path, count: int) -> list[str]:
    note = (
        f"{count} pixels of {path} had wrapped from bright to negative, as unsigned values do "
        "when they are saved as signed. They were unwrapped. Save such images as unsigned."
    )
    return [note] if count else []
