"""Tables of numbers as people save them: CSV, TSV, .dat or xlsx."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from csa_scope import quantities
from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.storage.external.tables import TABLE_SUFFIXES as TABLE_SUFFIXES
from csa_scope.storage.external.tables.cells import OTHER_UNITS, Row, read_cells, split_cell
from csa_scope.storage.external.tables.layout import find_table, turn_upright

_UNITS = ", ".join(quantities.MW_PER_UNIT)
_MOST_DRIVE_V = 10
_OTHER_UNIT = re.compile(r"\S{0,6}W(atts?)?(/\S+)?|\S?w|%|dBm?|mu|micro|milli|[uµμmn]")


@dataclass(frozen=True)
class Table:
    source: str
    names: tuple[str, ...]
    rows: list[Row]
    numeric: list[int]
    """The columns in which most cells are numbers."""
    lines: Sequence[int] = ()
    """If the file has a row for each quantity: the line that each column stood in."""

    def find(self, pattern: str, among: Sequence[int] | None = None) -> list[int]:
        """The columns whose names match, or else those whose cells' base unit does."""
        columns = range(len(self.names)) if among is None else among
        matches = re.compile(pattern, re.IGNORECASE).search
        named = [c for c in columns if matches(self.names[c])]
        return named or [c for c in columns if matches(_base(self.unit(c))[0])]

    def unit(self, column: int, row: int = 0) -> str | None:
        """The unit that stands in a cell, or else alone in the next."""
        cells = self.rows[row][1]
        own, beside = (split_cell(_cell(cells, column)) or ("", None))[1], _cell(cells, column + 1)
        return own or (beside if beside in OTHER_UNITS else quantities.unit_of(beside))

    def choose(self, given: str | None, candidates: Sequence[int], setting: str) -> int:
        """The column that the user named or numbered, or else the only candidate."""
        if given is not None:
            names = [name.casefold() for name in self.names]
            if names.count(given.strip().casefold()) == 1:
                return names.index(given.strip().casefold())
            if given.isdecimal() and 1 <= int(given) <= len(names):
                return int(given) - 1
        elif len(candidates) == 1:
            return candidates[0]
        shown = candidates if given is None and candidates else range(len(self.names))
        choices = ", ".join(f"{column + 1} ('{self.names[column]}')" for column in shown[:20])
        raise InputError(f"{self.source}: say which column is meant with {setting}: {choices}.")

    def values(self, column: int) -> Array:
        """Read a column that is no power: in its header's unit, or else in its cells' base unit."""
        numbers, units = self._quantities(column)
        if all(_cell(cells, column + 1) in OTHER_UNITS for _, cells in self.rows):
            units = [self.unit(column, row) for row in range(len(units))]
        if not any(units):
            return np.array(numbers)
        stated = next((w for w in re.split(r"[\W_]", self.names[column]) if w in OTHER_UNITS), None)
        usual = _base(Counter(units).most_common(1)[0][0])[0]
        for row, unit in enumerate(units):
            if unit in quantities.MW_PER_UNIT:
                raise self._error(row, column, "is a power")
            if unit not in (None, stated) if stated else _base(unit)[0] != usual:
                raise self._error(row, column, f"is not in {stated or 'the unit of the others'}")
        return np.multiply(numbers, [1.0 if stated else _base(unit)[1] for unit in units])

    def as_written(self, column: int) -> Array:
        """The numbers, whatever their units."""
        return np.array(self._quantities(column)[0])

    def power_columns(self) -> list[int]:
        with_unit = [
            column
            for column in self.numeric
            if quantities.header_unit(self.names[column])
            or self.unit(column) in quantities.MW_PER_UNIT
        ]
        named = self.find(r"power|^p\b|^p_", self.numeric)
        errors = self.find(r"dev|err|std|sigma|±", self.numeric)
        return sorted({*with_unit, *named} - set(errors))

    def unnamed_sweep(self) -> tuple[list[int], list[int]]:
        """Of two columns without names: those that could be volts, and the likely power.

        That is the second, if the first goes in even steps.
        """
        if not len(self.numeric) == len(self.find(r"^(row|column) \d+$", self.numeric)) == 2:
            return [], []
        steps = np.diff(self.as_written(self.numeric[0]))
        volts = [c for c in self.numeric if abs(self.as_written(c)).max() <= _MOST_DRIVE_V]
        return volts, self.numeric[1:] if np.allclose(steps, steps[:1], 0.1, 0) else []

    def powers_mw(self, column: int, unit: str | None, setting: str = "‹power_unit›") -> Array:
        """Read a column in mW. A cell's own unit counts first, then the header's, then `unit`."""
        name = self.names[column]
        stated, given = quantities.header_unit(name), unit and quantities.unit_of(unit)
        if unit is not None and (not given or stated not in (None, given)):
            raise InputError(
                f"{setting} must be one of {_UNITS}, and agree with the header '{name}'."
            )
        numbers, units = self._quantities(column, is_power=True)
        if column + 1 not in self.numeric:
            units = [own or self._unit_beside(row, column) for row, own in enumerate(units)]
        if stated and (other := set(units) - {None, stated}):
            row = min(map(units.index, other))
            raise self._error(row, column, f"is in {units[row]}, and the header says {stated}")
        if not (default := stated or given) and None in units:
            raise InputError(
                f"{self.source}: the column '{name}' names no plain unit. Give {setting}: {_UNITS}."
            )
        factors = [quantities.MW_PER_UNIT[own or default or ""] for own in units]
        return np.asarray(np.multiply(numbers, factors))

    def _unit_beside(self, row: int, column: int) -> str | None:
        if not (text := _cell(self.rows[row][1], column + 1)):
            return None
        if not (unit := quantities.unit_of(text)) and _OTHER_UNIT.fullmatch(text):
            raise self._error(row, column, f"is in '{text}', which is none of {_UNITS}")
        return unit

    def _quantities(
        self, column: int, is_power: bool = False
    ) -> tuple[list[float], list[str | None]]:
        texts = [_cell(cells, column) for _, cells in self.rows]
        is_plain = self._decimal_mark[0] == "." and all(map(quantities.PLAIN.fullmatch, texts))
        if is_plain and abs(plain := np.array(texts, float)).max() < quantities.LARGEST:
            return plain.tolist(), [None] * len(texts)  # far faster
        numbers, units, (decimal, is_sure) = [], [], self._decimal_mark
        grouping = "," if decimal == "." else "."
        for row, text in enumerate(texts):
            digits, unit = split_cell(text) or ("", None)
            if (value := quantities.to_float(digits, decimal) if digits else None) is None:
                raise self._error(row, column, "is not a number")
            if is_power and unit in OTHER_UNITS:
                raise self._error(row, column, "is not a power")
            if is_power and not is_sure and digits.count(grouping) == 1:
                raise self._error(row, column, "could have a decimal mark or a thousands separator")
            numbers.append(value)
            units.append(unit)
        return numbers, units

    @cached_property
    def _decimal_mark(self) -> tuple[str, bool]:
        """The mark, and whether some number shows that the other one groups thousands."""

        def marked(mark: str) -> list[str]:
            cells = (cell for _, row in self.rows for cell in row if mark in cell)
            return [parts[0] for parts in map(split_cell, cells) if parts]

        if not (commas := marked(",")):
            return ".", False
        has_both = any("." in digits for digits in commas)
        if not all(quantities.is_grouped(digits, ",") for digits in commas):
            return ",", has_both
        if has_both or any(digits.count(",") > 1 for digits in commas):
            return ".", True
        if not marked("."):
            raise InputError(
                f"{self.source}: '{commas[0]}' could have a decimal comma or a thousands "
                "separator. Save the numbers without separators, with a decimal point."
            )
        return ".", False

    def _error(self, row: int, column: int, problem: str) -> InputError:
        line, cells = self.rows[row]
        line, where = (self.lines[column], "") if self.lines else (line, "column ")
        return InputError(
            f"{self.source}, line {line}: '{_cell(cells, column)[:80]}' in {where}"
            f"'{self.names[column]}' {problem}. Correct it, or delete the "
            f"{'column' if self.lines else 'row'}."
        )


def read_table(path: Path, least_columns: int = 2, least_rows: int = 5) -> Table:
    """Read a table, past its title rows, blank rows, comments and summary footer.

    One that has `least_rows` only when it is turned is read with a row for each quantity.
    """
    cells, separator = read_cells(path, least_columns)
    cells, lines = turn_upright(cells, least_columns, least_rows)
    header, rows, numeric = find_table(str(path), cells, least_columns)
    width = max(len(row) for _, row in rows)
    if separator == "," and len(header) > 1 and width > len(header):
        for line, row in rows:
            if len(row) > len(header) and row[-1].isdecimal():
                raise InputError(
                    f"{path}, line {line} has more numbers than the header has names. If it has "
                    "decimal commas, save it with semicolons or with decimal points."
                )
    word = "row" if lines[1:] else "column"
    names = tuple(_cell(header, column)[:200] or f"{word} {column + 1}" for column in range(width))
    return Table(str(path), names, rows, numeric, lines)


def _base(unit: str | None) -> tuple[str, float]:
    return OTHER_UNITS.get(unit or "", ("", 1.0))


def _cell(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""
