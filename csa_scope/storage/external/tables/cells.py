"""A text file or a workbook as rows of cells."""

import csv
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path

from csa_scope.errors import CsaError, InputError
from csa_scope.quantities import may_have_decimal_commas, split_quantity, unit_of
from csa_scope.settings import decode_text

MAX_TABLE_BYTES, MAX_COLUMNS, MAX_WORKBOOK_CELLS = 16 << 20, 2000, 300_000
_SAMPLE_LINES = 300
_PREFIXES = {"": 1.0, "k": 1e3, "M": 1e6, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6}
_BASES = ("V", "Hz", "cps", "counts")
OTHER_UNITS = {p + base: (base, factor) for p, factor in _PREFIXES.items() for base in _BASES}
"""Those of drives and detectors: each one's base unit, and how many of that it is."""

Row = tuple[int, list[str]]
"""A line's number, and its cells up to the last that holds anything."""


def read_cells(path: Path, least: int) -> tuple[list[Row], str]:
    """The rows that are not blank, and their separator. `least` is how many numbers a row has."""
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    if path.stat().st_size > MAX_TABLE_BYTES:
        raise InputError(
            f"{path} is larger than {MAX_TABLE_BYTES >> 20} MiB, the limit for a table."
        )
    if zipfile.is_zipfile(path):
        return _sheet_rows(path, least), ""
    lines = _text(path).split("\n")
    if lines[0].lower().startswith("sep="):
        lines[0] = ""
    try:
        separator = _separator([line for line in lines if line.strip()], least)
        rows = _rows(path, _split(lines, separator))
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}.") from None
    is_list = len(rows) < 3 and sum(_count(cells) > 1 for _, cells in rows) < 2
    if separator == "," and is_list and may_have_decimal_commas(lines[rows[-1][0] - 1]):
        rows = [(line, [lines[line - 1]]) for line, _ in rows] if least == 1 else rows
    return rows, separator


def split_cell(text: str) -> tuple[str, str | None] | None:
    """As `split_quantity`, but the unit may also be one of `OTHER_UNITS`."""
    if not text.endswith(_BASES):
        return split_quantity(text)
    unit = max(filter(text.endswith, OTHER_UNITS), key=len)
    parts = split_quantity(text.removesuffix(unit))
    return (parts[0], unit) if parts and not parts[1] else None


def _rows(path: Path, cells: Iterable[Sequence[str]]) -> list[Row]:
    rows = []
    for line, row in enumerate(cells, 1):
        kept = [cell.strip() for cell in row]
        while kept and not kept[-1]:
            kept.pop()
        if len(kept) > MAX_COLUMNS:
            raise InputError(f"{path}, line {line}: a table may have {MAX_COLUMNS} columns.")
        if kept:
            rows.append((line, kept))
    return rows


def _count(row: Sequence[str]) -> int:
    """How many cells are numbers. A comma at the start ends an empty cell, as in ",3"."""
    return sum(cell[:1] != "," and split_cell(cell.strip()) is not None for cell in row[:50])


def _text(path: Path) -> str:
    raw = path.read_bytes()
    try:
        return decode_text(raw, str(path))
    except InputError:
        if b"\0" in raw:
            raise
        # The numbers are the same in every legacy code page. A µ that is not has no plain unit.
        return decode_text(raw.decode("latin-1").encode(), str(path))


def _split(lines: list[str], separator: str) -> Iterable[list[str]]:
    if separator != " ":
        return csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return map(_words, lines)


def _words(line: str) -> list[str]:
    """A unit stays with the name or the number before it."""
    words: list[str] = []
    for word in re.sub(r"^[#%]\s+", "#", line).split():
        is_unit = word[0] in "([" or (word[-1] in "WwSsTt" and unit_of(word))
        if words and (is_unit or (word in OTHER_UNITS and split_quantity(words[-1]))):
            words[-1] += f" {word}"
        else:
            words.append(word)
    return words


def _separator(lines: list[str], least: int) -> str:
    """The first that gives most rows two numbers, or else one. Tabs and semicolons go first."""
    lines = [line[:2000] for line in lines[:: 1 + len(lines) // _SAMPLE_LINES]]
    # Under a header of one cell, lines such as 0,35 are one column with decimal commas.
    alone = [n for n, line in enumerate(lines) if split_quantity(line.strip())]
    if least == 1 and alone and alone[0] and "," not in lines[alone[0] - 1]:
        header = _words(lines[alone[0] - 1])
        if any("," in lines[n] for n in alone) or not _count(header):
            return "\t" if 2 * len(alone) >= len(lines) - alone[0] - 1 > -1 else _best(lines, 1)
    return _best(lines, least)


def _best(lines: list[str], least: int) -> str:
    counts = {mark: list(map(_count, _split(lines, mark))) for mark in "\t;,| "}
    for wanted in (2, least):
        scores = {mark: sum(n >= wanted for n in found) for mark, found in counts.items()}
        # Two words of a title or a footer may be numbers, but then few lines are like that.
        if 2 * max(scores.values()) > max(sum(map(bool, found)) for found in counts.values()):
            break
    return next(mark for mark in scores if scores[mark] >= 0.8 * max(scores.values()))


def _sheet_rows(path: Path, least: int) -> list[Row]:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(item.file_size for item in archive.infolist()) > 4 * MAX_TABLE_BYTES:
                raise InputError(f"{path} unpacks to more than {MAX_TABLE_BYTES >> 18} MiB.")
        with path.open("rb") as file, warnings.catch_warnings():
            import openpyxl

            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            sheets = {}
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # formatting alone can make a sheet claim a million rows
                sheets[sheet.title] = _rows(path, _limited(path, sheet.values))
    except CsaError:
        raise
    except Exception as error:  # a damaged workbook raises all kinds
        raise InputError(f"{path} is not a readable xlsx workbook: {error}") from error
    filled = {
        name: rows
        for name, rows in sheets.items()
        if sum(_count(cells) >= least for _, cells in rows) >= least
    }
    if len(filled) > 1:
        raise InputError(f"{path} has tables on the sheets {', '.join(filled)}. Keep only one.")
    return next(iter(filled.values()), [])


def _limited(path: Path, values: Iterable[Sequence[object]]) -> Iterable[list[str]]:
    count = 0
    for row in values:
        if (count := count + len(row)) > MAX_WORKBOOK_CELLS:
            raise InputError(
                f"{path} has a sheet of more than {MAX_WORKBOOK_CELLS:,} cells. Save it as CSV."
            )
        yield ["" if value is None else str(value) for value in row]
