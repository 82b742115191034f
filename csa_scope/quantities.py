"""Numbers and powers as people write them. Tables, flags, plans and the window all read them here.

What could be read in two ways is refused.
"""

import re
import unicodedata

from csa_scope.errors import InputError

MW_PER_UNIT = {"W": 1e3, "mW": 1.0, "uW": 1e-3, "nW": 1e-6}
LARGEST = 1e100
"""Below this, no change of unit, sum or square can overflow."""
_PREFIXES = {"": "W", "m": "mW", "milli": "mW", "n": "nW", "nano": "nW"}
_PREFIXES |= dict.fromkeys(("u", "µ", "μ", "micro", "mikro"), "uW")
# Only ASCII letters may have either case: a capital µ looks like an M.
_UNIT = r"(?ai:(milli|mi[ck]ro|nano|[munµμ])[ _.-]?)?(?ai:w(?:atts?)?)"
_DIGITS = r"[-+]?(?:\d{1,3}(?:[ ']\d{3})++(?:[.,]\d*+)?|\d++(?:[.,]\d++)*+\.?|[.,]\d++)"
_QUANTITY = re.compile(rf"({_DIGITS}(?:[eE][-+]?\d{{1,3}})?) *+({_UNIT})?", re.ASCII)
PLAIN = re.compile(r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d{1,3})?", re.ASCII)
_IN_HEADER = re.compile(rf"(?:^|(?<=[\s_/,:(\[]))({_UNIT})(?=$|[\s_,;:)\]])")
# Marks of a share or an intensity; a factor before the unit; a prefix that stands apart.
_SIGNS_OF_ANOTHER_UNIT = (
    r"[%^×*\\$?\ufffd⁻²³]|\bper\b|w[)\]\s]*/|cm-?2",
    rf"\d\s*x\b|(?<![^\W_])x\s*\d|\d[eE][-+]?\d|\b10-\d|(?<![^\W_])\d[\d.,]*[\s_]+{_UNIT}\b",
    r".[\s_/(\[](?:mu|my|k|kilo|p|pico|mega|[^\w\s(\[,:/-])[\s_]w",
)
_NOT_PLAIN = re.compile("|".join(_SIGNS_OF_ANOTHER_UNIT), re.IGNORECASE)
_COMMA_ADVICE = "Write a decimal point, as in 2.5, 7.5, or put semicolons between the numbers."


class TypedList(tuple[float, ...]):
    """Numbers that keep the text that they were read from, for `list_warnings`."""

    text = ""


def unit_of(text: str) -> str | None:
    """One of W, mW, uW and nW, if the text is a spelling of it and nothing else."""
    match = re.fullmatch(_UNIT, text.strip().strip("()[]"))
    return _PREFIXES[(match[1] or "").lower()] if match else None


def header_unit(header: str) -> str | None:
    """The one plain unit of power that a column's name states, if it does.

    "Power (mW)" and "power_uW" do. "10^-3 W", "% of 2 W", "W/cm2" and "?W" do not.
    """
    units = {unit_of(match[1]) for match in _IN_HEADER.finditer(header[:200])}
    return units.pop() if len(units) == 1 and not _NOT_PLAIN.search(header[:200]) else None


def split_quantity(text: str) -> tuple[str, str | None] | None:
    """The digits, and the unit of power if there is one. None if the text is no such quantity."""
    if PLAIN.fullmatch(text):
        return text, None
    # Not NFKC, which would turn 10³ into 103.
    text = "".join(
        unicodedata.normalize("NFKC", c) if c.isspace() or c >= "\u3000" else c for c in text[:80]
    )
    match = _QUANTITY.fullmatch(text.strip().replace("−", "-").replace("’", "'"))
    return (re.sub("[ ']", "", match[1]), match[2] and unit_of(match[2])) if match else None


def to_float(digits: str, decimal: str = ".") -> float | None:
    """With this decimal mark. The other mark may only group thousands."""
    if (other := "," if decimal == "." else ".") in digits:
        if not is_grouped(digits, other):
            return None
        digits = digits.replace(other, "")
    digits = digits.replace(",", ".")
    return value if digits.count(".") < 2 and abs(value := float(digits)) < LARGEST else None


def is_grouped(digits: str, mark: str) -> bool:
    """Whether this mark could be there to group thousands."""
    return bool(re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([^\d{mark}eE]\d*)?", digits))


def read_quantity(text: str, unit: str | None = None) -> float:
    """Read one number as a person wrote it, with a decimal point or a decimal comma.

    Args:
        text: Such as "2,5" or "50 uW".
        unit: For a power: the unit to return, such as "mW". The text may then have its own.

    Raises:
        InputError: The text is no number, or could be read in two ways.
    """
    digits, own = split_quantity(text) or ("", None)
    shown = f"'{text.strip()[:40]}'"
    if "." not in digits and is_grouped(digits, ","):
        raise InputError(f"{shown} is ambiguous: write it without a comma")
    value = to_float(digits, max(".,", key=digits.rfind)) if digits else None
    if value is None or (own and not unit):
        units = f", or a power in {', '.join(MW_PER_UNIT)}" if unit else ""
        raise InputError(f"{shown} is not a number{units}")
    return converted(value, own, unit) if own and unit else value


def read_quantities(text: str, unit: str | None = None) -> tuple[float, ...]:
    """Read a list of numbers with commas, spaces or semicolons between them.

    Args:
        text: Such as "2.5, 7.5". Decimal commas need semicolons, as in "2,5; 7,5".
        unit: As for `read_quantity`.

    Raises:
        InputError: The list could be read in two ways.
    """
    text, shown = text.strip().rstrip(",;"), f"'{text.strip()[:60]}'"
    if may_have_decimal_commas(text):
        raise InputError(f"{shown} may have decimal commas. {_COMMA_ADVICE}")
    mark = next((mark for mark in ";," if mark in text), None)
    items = text.split(mark) if mark else re.split(r"\s+(?=[-+.\d])", text)
    if not mark and any(re.match(r"0\d", item) for item in items[1:]):
        raise InputError(f"{shown} may have spaces within a number. Put commas between numbers.")
    if any(re.search(r"\d\s+\d", item) for item in items):
        raise InputError(f"{shown} has two kinds of separator. {_COMMA_ADVICE}")
    if not all(map(str.strip, items)):
        raise InputError(f"A number is missing in {shown}.")
    values = TypedList(read_quantity(item, unit) for item in items)
    values.text = text
    units = {parts[1] for parts in map(split_quantity, items) if parts}
    if None in units and units - {None, unit}:
        raise InputError(f"Only some powers in {shown} have a unit. Give each its own.")
    return values


def may_have_decimal_commas(text: str) -> bool:
    """Whether commas between the numbers of a list could also stand inside them."""
    if ";" in text or not re.search(r"(?<![\d.])\d++,\d++(?!\.)", text):
        return False
    has_other_gaps = re.search(r"[\d,]\s+\d|[wW]", text)
    return bool(has_other_gaps or re.search(r"(?<![\d.])0,\d|\d,0\d", text))


def list_warnings(typed: object) -> tuple[str, ...]:
    """Warn if a list of two, as a text or from `read_quantities`, could also be one number."""
    text = typed.text if isinstance(typed, TypedList) else typed if isinstance(typed, str) else ""
    pair = re.fullmatch(r"([^\s,]++)[,\s]([\d.eE+-]++)", text := text.strip().rstrip(",;"))
    digits, _ = split_quantity(text) or ("", None)
    if not (pair and digits and (one := to_float(digits, max(".,", key=digits.rfind)))):
        return ()
    warning = (
        f"'{text}' is read as two levels, {pair[1]} and {pair[2]}. If you meant one, write "
        f"it as in {one:g}. If you meant two, '{pair[1]}, {pair[2]}' leaves no doubt."
    )
    return (warning,)


def converted(value: float, unit: str, to: str = "mW") -> float:
    """Without the rounding error that would put 0.06 W above a limit of 60 mW."""
    return value if unit == to else float(f"{value * MW_PER_UNIT[unit] / MW_PER_UNIT[to]:.14g}")
