"""Which rows of a table are its header and its numbers, and which are titles, notes or a summary.

A row that might be data counts as data. If it is not, reading it then names its line.
"""

import re
from collections import Counter
from itertools import islice, zip_longest

from csa_scope.errors import InputError
from csa_scope.quantities import header_unit, to_float, unit_of
from csa_scope.storage.external.tables.cells import Row, split_cell

_COMMENT = re.compile(r"#(?![a-z/]+[\d!?/]\S*$)", re.IGNORECASE)  # but #DIV/0! is a failed cell
_SUMMARY = re.compile(
    r"(total|sum|mean|average|avg|median|min(imum)?|max(imum)?|std(ev)?|standard deviation|count"
    r"|samples|last power reading|n(?!/))\b\D*$",
    re.IGNORECASE,
)
_NAME = re.compile("powers?|alphas?|α", re.IGNORECASE)
_MOST_TURNED = 4
_MEANT_AS_NUMBER = re.compile(r"[-+−~<>≈.,]*\d|(-|nan|-?inf\w*|n/?a|#\w.*[!?/].*)$", re.IGNORECASE)


def turn_upright(rows: list[Row], least: int, least_rows: int) -> tuple[list[Row], list[int]]:
    """Turn a table that has a row for each quantity. Also gives the line of each new column.

    It is one if it is a single row, or if it has no header and either names its rows or would
    have `least_rows` only when it is turned.
    """
    counted = ((n, len(_numbers_in(cells))) for n, (_, cells) in enumerate(rows))
    counts = dict(islice(((n, count) for n, count in counted if count >= least), _MOST_TURNED + 1))
    points = max(counts.values(), default=0)
    if points < 2 or len(counts) > _MOST_TURNED or 2 * min(counts.values()) <= points:
        return rows, []
    lines, cells = zip(*(rows[n] for n in counts), strict=True)
    has_header = min(counts) > 0 and len(rows[min(counts) - 1][1]) >= len(cells[0])
    labels = [next(filter(None, row)) for row in cells]
    named = sum(map(_names_levels, labels))
    is_turned = 0 < named < len(lines) or len(lines) < least_rows <= points
    if len(lines) > 1 and (has_header or not is_turned):
        return rows, []
    return [(lines[0], list(c)) for c in zip_longest(*cells, fillvalue="") if any(c)], list(lines)


def find_table(source: str, rows: list[Row], least: int) -> tuple[list[str], list[Row], list[int]]:
    """The columns' names, the rows of data, and the columns in which most cells are numbers."""
    shapes = [_numbers_in(cells) for _, cells in rows]
    counts, widths = Counter[tuple[int, ...]](), Counter[tuple[int, ...]]()
    for shape, (_, cells) in zip(shapes, rows, strict=True):
        if len(shape) >= least:
            counts[shape] += 2 if shape[0] == 0 or not _SUMMARY.match(cells[0]) else 1
            widths[shape] = max(widths[shape], len(cells))
    if counts.total() < 3:
        what = "two numbers each" if least > 1 else "a number"
        raise InputError(f"{source} has no table: fewer than two rows hold {what}.")
    # A meter's log has names and values above and below its table, which is wider than they are.
    usual = max(counts, key=lambda s: (len(s) > 1 and counts[s] > 2, counts[s] * widths[s] ** 2))
    first = shapes.index(usual)
    while first and _belongs_above(rows, first - 1, usual):
        first -= 1
    above = [cells for _, cells in rows[:first]]
    last = len(rows) - 1
    while last > first and _is_footer(rows, shapes, first, last, usual):
        last -= 1
    kept = [
        n
        for n in range(first, last + 1)
        if shapes[n] == usual or not (_COMMENT.match(rows[n][1][0]) or rows[n][1] in above[-9:])
    ]
    numeric = Counter[int]()
    for shape, count in Counter(shapes[n] for n in kept).items():
        numeric.update(dict.fromkeys(shape, count))
    body = [rows[n] for n in kept]
    return (
        _names(above, min(len(usual), 2)),
        body,
        sorted(column for column, count in numeric.items() if 2 * count >= len(body)),
    )


def _numbers_in(cells: list[str]) -> tuple[int, ...]:
    if cells[0][:1] == "#" and _COMMENT.match(cells[0]):
        return ()
    return tuple([column for column, cell in enumerate(cells) if split_cell(cell)])


def _names_levels(cell: str) -> bool:
    return not split_cell(cell) and bool(header_unit(cell) or _NAME.fullmatch(cell))


def _resembles(cells: list[str], usual: tuple[int, ...]) -> list[bool]:
    """For each column of numbers, whether this row has one there, perhaps mistyped."""
    return [c < len(cells) and bool(_MEANT_AS_NUMBER.match(cells[c])) for c in usual]


def _belongs_above(rows: list[Row], number: int, usual: tuple[int, ...]) -> bool:
    (line, cells), below = rows[number], rows[number + 1][0]
    if _COMMENT.match(cells[0]):
        return number > 0 and any(split_cell(cell) for cell in rows[number - 1][1][:1])
    alike = _resembles(cells, usual)
    if any(split_cell(cells[c]) for c in usual if c < len(cells)):
        return alike[0] or below - line <= 1
    # Without any number it is the header, which may begin with digits too, unless one is above it.
    upper = rows[number - 1][1] if number else []
    if all(alike) or len(upper) < len(cells) or line - rows[number - 1][0] > 1:
        return all(alike) and len(upper) == len(cells)
    own = [cells[c] for c in usual if c < len(cells) and cells[c]]
    is_header = any(len(c) <= 4 or c[0] in "([" or _names_levels(c) for c in own)
    return not is_header and any(_names_levels(upper[c]) for c in usual if c < len(upper))


def _is_footer(
    rows: list[Row], shapes: list[tuple[int, ...]], first: int, number: int, usual: tuple[int, ...]
) -> bool:
    cells = rows[number][1]
    label = cells[0] if cells[1:] else re.split("[,;:=]| (?=[-\\d])", cells[0])[0]
    if summary := _SUMMARY.match(label):
        # Levels may be named min and max. A summary repeats what the rows above it hold.
        could_be_level = shapes[number] == usual or (usual[0] and not shapes[number])
        if not could_be_level or summary[1].lower()[:3] not in ("min", "max"):
            return True
        return _value(cells, usual[-1]) in {_value(r, usual[-1]) for _, r in rows[first:number]}
    if _COMMENT.match(cells[0]):
        return True
    alike = _resembles(cells, usual)
    start = number
    while start > max(first, number - 50) and rows[start][0] - rows[start - 1][0] <= 1:
        start -= 1
    is_apart = start > max(first, number - 50) and not any(s == usual for s in shapes[start:number])
    if is_apart:  # notes, after a blank line
        return not alike[0] and shapes[number] != usual
    # One word straight after the numbers is a row that lacks its own, and no note.
    is_word = len(cells) == 1 and " " not in cells[0] and shapes[number - 1] == usual
    return not (any(alike) or is_word)


def _value(cells: list[str], column: int) -> float | None:
    parts = split_cell(cells[column]) if column < len(cells) else None
    return parts and to_float(parts[0], max(".,", key=parts[0].rfind))


def _names(above: list[list[str]], least: int) -> list[str]:
    """The last row above the numbers, joined to the one before it if it holds only units."""
    headers = [row for row in above if sum(map(bool, row)) >= least][-2:]
    if len(headers) == 2 and all(len(c.strip("()[]")) <= 4 or unit_of(c) for c in headers[1]):
        names, units = (row + [""] * (max(map(len, headers)) - len(row)) for row in headers)
        if len(names) > 1 or unit_of(units[0]) or units[0][0] in "([":
            headers = [[f"{name} {unit}" for name, unit in zip(names, units, strict=True)]]
    return [name.lstrip("#% ").strip() for name in (headers[-1] if headers else [])]
