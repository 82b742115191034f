"""Reading tables of numbers as people save them: CSV, TSV, .dat or xlsx."""

import csv
import math
import re
import unicodedata
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from csa_scope.arrays import Array
from csa_scope.errors import CsaError, InputError
from csa_scope.settings import decode_text

MAX_TABLE_BYTES = 16 << 20
TABLE_SUFFIXES = (".csv", ".tsv", ".dat", ".txt", ".xlsx")
MW_PER_UNIT = {"W": 1e3, "mW": 1.0, "uW": 1e-3, "nW": 1e-6}
_UNIT = re.compile(
    r"(?<![a-z])([munµμ]?|milli|micro|nano)[\s_.-]?w(?:atts?)?(?![a-z])", re.IGNORECASE
)
_MEANT_AS_NUMBER = re.compile(r"\d|^(|-|nan|-?inf\w*|n/?a)$", re.IGNORECASE)
_WORD = re.compile(r"(?!#|-?(nan|inf\w*|n/?a)$).*([^\W\d]{2}|[(\[])", re.IGNORECASE)
_SUMMARY = re.compile(
    r"\s*(#(?![a-z/]+[\d!?/]\S*$)|total|sum|mean|average|avg|median|min|max|std|count|n\b(?!/))",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Table:
    source: str
    names: tuple[str, ...]
    rows: tuple[tuple[int, tuple[str, ...]], ...]
    """Each row's line number and cells."""
    decimal_comma: bool

    def find(self, pattern: str, among: Sequence[int] | None = None) -> list[int]:
        columns = range(len(self.names)) if among is None else among
        return [c for c in columns if re.search(pattern, self.names[c], re.IGNORECASE)]

    @property
    def numeric(self) -> list[int]:
        """The columns in which most cells are numbers."""
        counts = [sum(_is_number(row[c]) for _, row in self.rows) for c in range(len(self.names))]
        return [column for column, count in enumerate(counts) if 2 * count > len(self.rows)]

    def choose(self, given: str | None, candidates: Sequence[int], flag: str) -> int:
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
        choices = ", ".join(f"{column + 1} ('{self.names[column]}')" for column in shown)
        raise InputError(f"{self.source}: say which column is meant with {flag}: {choices}.")

    def values(self, column: int) -> Array:
        found = []
        for line, row in self.rows:
            if (value := _number(row[column], self.decimal_comma)) is None:
                raise InputError(
                    f"{self.source}, line {line}: '{row[column]}' in column "
                    f"'{self.names[column]}' is not a number. Correct it, or delete the row."
                )
            found.append(value)
        return np.array(found)

    def power_columns(self) -> list[int]:
        with_unit = [c for c in self.numeric if _UNIT.search(self.names[c])]
        named = self.find(r"power|^p\b|^p_", self.numeric)
        errors = self.find(r"dev|err|std|sigma|±", self.numeric)
        return sorted({*with_unit, *named} - set(errors))

    def powers_mw(self, column: int, unit: str | None, flag: str = "--power-unit") -> Array:
        stated = None
        if match := _UNIT.search(self.names[column]):
            stated = re.sub("[µμ]|micro", "u", match[1].lower())[:1] + "W"
        if unit is not None:
            unit = re.sub("[µμ]", "u", unit)
            if unit not in MW_PER_UNIT or stated not in (None, unit):
                raise InputError(
                    f"{flag} must be one of {', '.join(MW_PER_UNIT)}, and agree with the "
                    f"header '{self.names[column]}'."
                )
        elif stated is None:
            raise InputError(
                f"{self.source}: the column '{self.names[column]}' names no unit. Give "
                f"{flag}: {', '.join(MW_PER_UNIT)}."
            )
        return self.values(column) * MW_PER_UNIT[unit or stated or ""]


def read_table(path: Path, least_columns: int = 2) -> Table:
    """Title rows, blank rows, comments and a summary footer are passed over."""
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    if path.stat().st_size > MAX_TABLE_BYTES:
        raise InputError(
            f"{path} is larger than {MAX_TABLE_BYTES >> 20} MiB, the limit for a table."
        )
    read = _sheet_cells if zipfile.is_zipfile(path) else _text_cells
    cells = read(path, least_columns)
    rows = [(n, [c.strip() for c in row]) for n, row in enumerate(cells, 1) if "".join(row).strip()]
    counts = [0 if _SUMMARY.match(row[0]) else sum(map(_is_number, row)) for _, row in rows]
    if least_columns == 1 and sum(map(bool, counts)) == 1:  # a list that is written as a row
        line, row = rows[counts.index(max(counts))]
        rows = [(line, [cell]) for cell in row if cell]
        counts = [int(_is_number(cell)) for _, (cell,) in rows]
    least = 2 if sum(count >= 2 for count in counts) > 1 else least_columns
    is_data = [count >= least for count in counts]
    if sum(is_data) < 2:
        what = "two numbers each" if least > 1 else "a number"
        raise InputError(f"{path} has no table: fewer than two rows hold {what}.")
    # A row with one number beside a gap or a typing error is data too, so that it gets reported.
    near = [
        (least == 1 or (any(map(_is_number, row)) and len(row) > 1)) and not _SUMMARY.match(row[0])
        for _, row in rows
    ]
    first, last = is_data.index(True), len(rows) - 1 - is_data[::-1].index(True)
    numbered = [
        near[n] and bool(_MEANT_AS_NUMBER.search(row[0])) for n, (_, row) in enumerate(rows)
    ]
    # Alone in its row, a header may hold digits too, but it also has a word.
    while (
        first > 1
        and numbered[first - 1]
        and not (least == 1 and _WORD.match(rows[first - 1][1][0]))
    ):
        first -= 1
    while last + 1 < len(rows) and numbered[last + 1]:
        last += 1
    above = [row for _, row in rows[:first]]
    kept = [n for n in range(first, last + 1) if near[n] or not rows[n][1][0].startswith("#")]
    body = [rows[n] for n in kept if rows[n][1] not in above]  # a header may be repeated
    width = max(len(row) for _, row in body)
    names = _names(above, width, least)
    commas = [c for _, row in body for c in row if "," in c and _is_number(c)]
    points = any("." in c and _is_number(c) for _, row in body for c in row)
    grouped = all(re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", c) for c in commas)
    if commas and grouped and not points and max(c.count(",") for c in commas) == 1:
        raise InputError(
            f"{path}: '{commas[0]}' could have a decimal comma or a thousands separator. Save "
            "the numbers without separators, with a decimal point."
        )
    padded = tuple((n, (*row, *[""] * (width - len(row)))) for n, row in body)
    return Table(str(path), names, padded, bool(commas) and not grouped)


def _names(above: list[list[str]], width: int, least: int) -> tuple[str, ...]:
    """The last row above the numbers, joined to the one before it if it holds only units."""
    headers = [[*row, *[""] * width][:width] for row in above if sum(map(bool, row)) >= least][-2:]
    if len(headers) == 2 and all(len(cell.strip("()[]")) <= 4 for cell in headers[1]):
        headers = [[f"{name} {unit}" for name, unit in zip(*headers, strict=True)]]
    header = headers[-1] if headers else [""] * width
    return tuple(name.lstrip("#% ").strip() or f"column {n}" for n, name in enumerate(header, 1))


def _number(cell: str, decimal_comma: bool) -> float | None:
    text = re.sub(r"[\s']", "", unicodedata.normalize("NFKC", cell)).replace("−", "-")
    if text.endswith(","):  # that is a separator, with an empty cell after it
        return None
    if decimal_comma:
        if "." in text and not re.fullmatch(r"[-+]?\d{1,3}(\.\d{3})+(,\d*)?", text):
            return None
        text = text.replace(".", "").replace(",", ".")
    try:
        value = float(text.replace(",", ""))
    except ValueError:
        return None
    return value if math.isfinite(value) and "_" not in text else None


def _is_number(cell: str) -> bool:
    return any(_number(cell, comma) is not None for comma in (False, True))


def _text_cells(path: Path, least: int) -> list[list[str]]:
    raw = path.read_bytes()
    try:
        text = decode_text(raw, str(path))
    except InputError:
        if b"\0" in raw:
            raise
        # The numbers are the same in every legacy code page; only a header's µ could differ, and
        # then its column has no unit and the user is asked.
        text = decode_text(raw.decode("latin-1").encode(), str(path))
        if re.search(r"[^\x00-\x7fµ]W\b", text):
            raise
    lines = text.split("\n")
    if lines[0].lower().startswith("sep="):
        lines[0] = ""
    try:
        splits = [list(csv.reader(lines, delimiter=d, skipinitialspace=True)) for d in "\t;,|"]
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}.") from None
    spaced = [re.sub(r"^[#%]\s+", "#", re.sub(r"\s+(?=[(\[])", "", line)).split() for line in lines]
    # The first separator that gives most rows two numbers; tabs and semicolons go before commas.
    for wanted in (2, least):
        scores = [sum(sum(map(_is_number, r)) >= wanted for r in s) for s in (*splits, spaced)]
        if any(scores):
            break
    rows = next(r for r, s in zip((*splits, spaced), scores, strict=True) if s >= 0.8 * max(scores))
    # Under a header of one cell, lines such as 0,35 are one column with decimal commas.
    filled = [line for line in lines if line.strip()]
    numbers = [n for n, line in enumerate(filled) if re.fullmatch(r"\s*-?\d+(,\d+)?\s*", line)]
    if least == 1 and len(numbers) > 1 and numbers[0] and "," not in filled[numbers[0] - 1]:
        return splits[0]
    return rows


def _sheet_cells(path: Path, least: int) -> list[list[str]]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(item.file_size for item in archive.infolist()) > 4 * MAX_TABLE_BYTES:
                raise InputError(f"{path} unpacks to more than {MAX_TABLE_BYTES >> 18} MiB.")
        with path.open("rb") as file:
            sheets = {
                sheet.title: [["" if v is None else str(v) for v in row] for row in sheet.values]
                for sheet in openpyxl.load_workbook(file, data_only=True).worksheets
            }
    except CsaError:
        raise
    except Exception as error:  # a damaged workbook raises all kinds
        raise InputError(f"{path} is not a readable xlsx workbook: {error}") from error
    filled = {
        n: rows
        for n, rows in sheets.items()
        if sum(sum(map(_is_number, r)) >= least for r in rows) >= least
    }
    if len(filled) > 1:
        raise InputError(f"{path} has tables on the sheets {', '.join(filled)}. Keep only one.")
    return next(iter(filled.values()), [])
