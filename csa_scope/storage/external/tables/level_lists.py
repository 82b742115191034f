"""A list of levels from a table."""

from pathlib import Path

import numpy as np

from csa_scope.errors import InputError
from csa_scope.storage.external.tables.cells import OTHER_UNITS
from csa_scope.storage.external.tables.table import read_table


def read_levels(
    table: str | Path, *, alphas: bool = False, column: str | None = None, unit: str | None = None
) -> tuple[float, ...]:
    """Read a list of levels from a table, in the order of its rows or of its frame numbers.

    Args:
        table: A CSV, TSV or xlsx file.
        alphas: Read peak saturations, and not powers.
        column: The column's name, or its number from 1. Needed only if the header leaves a doubt.
        unit: "W", "mW", "uW" or "nW", if the table names none.

    Returns:
        Powers in mW, or α.
    """
    data = read_table(Path(table), least_columns=1, least_rows=2)
    counters = data.find(
        r"^(frame|image|index|number|no\.?|n|#|step)(\s*(no\.?|number|#))?$", data.numeric
    )
    others = [c for c in data.numeric if c not in counters]
    named = data.find("alpha|α", others) if alphas else data.power_columns()
    chosen = data.choose(column, named or others, "‹level_column›")
    if alphas and (unit or (chosen in data.power_columns() and chosen not in named)):
        raise InputError(f"{table}: '{data.names[chosen]}' is a power, and α has no unit.")
    if alphas and (own := data.unit(chosen)) in OTHER_UNITS:
        raise InputError(f"{table}: '{data.names[chosen]}' is in {own}, and α has no unit.")
    values = data.values(chosen) if alphas else data.powers_mw(chosen, unit, "‹level_unit›")
    if counters and chosen not in counters:
        numbers = data.values(counters[0])
        if np.unique(numbers).size < numbers.size:
            raise InputError(f"{table}: a number comes twice in '{data.names[counters[0]]}'.")
        values = values[np.argsort(numbers)]
    if values.min() <= 0:
        raise InputError(f"{table} has a level of {values.min():g}. Each must be above 0.")
    return tuple(float(f"{value:.12g}") for value in values)
