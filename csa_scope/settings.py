"""Frozen, validated settings, and the TOML files they come from."""

import codecs
import difflib
import re
import tomllib
from collections.abc import Iterator, Mapping
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from csa_scope.errors import InputError
from csa_scope.quantities import read_quantities, read_quantity

MAX_SETTINGS_BYTES, _MOST_NESTED, _MOST_PROBLEMS = 1 << 20, 16, 30
# TOML's reader takes minutes over a key of very many parts.
_LONG_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){32}""")
_PATHS = " Put Windows paths in single quotes ('C:\\data'), or use forward slashes."


def _not_a_switch(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("should be a number, not true or false")
    return value


def _milliwatts(value: object) -> object:
    return read_quantity(value, "mW") if isinstance(value, str) else _not_a_switch(value)


def _list_of_milliwatts(value: object) -> object:
    return read_quantities(value, "mW") if isinstance(value, str) else value


Number = Annotated[float, BeforeValidator(_not_a_switch)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(_not_a_switch)]
NonNegative = Annotated[float, Field(ge=0), BeforeValidator(_not_a_switch)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_not_a_switch)]
Pair = tuple[Number, Number]
PowerMw = Annotated[float, Field(gt=0), BeforeValidator(_milliwatts)]
"""Milliwatts, or a text with its own unit, such as "50 uW"."""
PowersMw = Annotated[tuple[PowerMw, ...], BeforeValidator(_list_of_milliwatts)]

if TYPE_CHECKING:
    _Base = BaseModel
else:

    class _PlainErrors(type(BaseModel)):
        # Only a direct call passes through here, so nested models still report as one error.
        def __call__(cls, **values):
            try:
                return super().__call__(**values)
            except ValidationError as error:
                raise InputError(_explain(cls, error, cls.__name__)) from None

    class _Base(BaseModel, metaclass=_PlainErrors):
        pass


class Frozen(_Base):
    """Immutable settings. An unknown key, NaN or infinity raises `InputError`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def parse(cls, values: object, source: str) -> Self:
        """Validate `values`; `source` says in messages where they came from."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise InputError(_explain(cls, error, source)) from None

    def replace(self, **changes: object) -> Self:
        """A validated copy with some values changed."""
        return self.parse({**dict(self), **changes}, type(self).__name__)


def _models_in(annotation: object) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)


def _known_keys(model: type[BaseModel], table: tuple[int | str, ...]) -> list[str]:
    for name in table:
        if name in model.model_fields:
            model = next(_models_in(model.model_fields[str(name)].annotation), model)
    return list(model.model_fields)


def _dotted(location: tuple[int | str, ...]) -> str:
    return "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in location).lstrip(".")


def _explain(model: type[BaseModel], error: ValidationError, source: str) -> str:
    problems: dict[tuple[int | str, ...], str] = {}
    misspelt = set()
    for item in error.errors()[:_MOST_PROBLEMS]:
        location, key = item["loc"], _dotted(item["loc"])
        if item["type"] == "extra_forbidden":
            known = _known_keys(model, location[:-1])
            if close := difflib.get_close_matches(str(location[-1]).lower(), known, n=1):
                misspelt.add((*location[:-1], close[0]))
                problems[location] = f"unknown key '{key}'; did you mean '{close[0]}'?"
            else:
                keys = ", ".join(known) or "none"
                problems[location] = f"unknown key '{key}'; the keys here are: {keys}"
        elif item["type"] == "missing":
            problems[location] = f"'{key}' is missing"
        elif not any(other[: len(location)] == location for other in problems if location):
            reason = item["msg"].removeprefix("Value error, ").removeprefix("Input ")
            reason = reason.replace("valid tuple", "list").replace("Tuple", "list")
            got = "" if isinstance(item["input"], Mapping) else f" (got {item['input']!r:.60})"
            problems[location] = f"'{key}' {reason}{got}" if key else reason
    # A key that is only missing because it was misspelt is the same mistake.
    lines = [
        text for key, text in problems.items() if not (key in misspelt and text.endswith("missing"))
    ]
    return f"{source}: " + (lines[0] if len(lines) == 1 else "\n  " + "\n  ".join(lines))


def decode_text(raw: bytes, source: str) -> str:
    """Text as editors save it: UTF-8, or whatever a byte-order mark declares."""
    encoding = "utf-8-sig"
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{source}: line {line} is not UTF-8 text. Save it as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{source} is not UTF-8 text. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> tuple[dict[str, Any], str]:
    """The file's values, and its text."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_SETTINGS_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(raw) > MAX_SETTINGS_BYTES:
        raise InputError(f"{path} is larger than 1 MiB, the limit for a plan or rig file.")
    values, whole = _parse_toml(raw, path)
    if not values:  # as a failed save leaves it; the defaults must not stand in
        raise InputError(f"{path} is empty.")
    for key, text in _texts(values):
        # In double quotes, the \t of C:\temp is a tab. Only free text has a use for one.
        if key not in ("note", "name") and re.search(r"[\b\t\n\f\r]", text):
            raise InputError(f"{path}: '{key}' has a backslash that TOML reads as a code.{_PATHS}")
    return values, whole


def _parse_toml(raw: bytes, path: Path) -> tuple[dict[str, Any], str]:
    undecodable = None
    try:
        text = decode_text(raw, str(path))
    except InputError as error:
        if b"\0" in raw:
            raise
        # A legacy code page does no harm where only the comments have special characters.
        text, undecodable = decode_text(raw.decode("latin-1").encode(), str(path)), error
    try:
        if _LONG_KEY.search(text):
            raise RecursionError
        values = tomllib.loads(text)
        texts = list(_texts(values))
    except RecursionError:
        raise InputError(f"{path} nests its keys or lists more than {_MOST_NESTED} deep.") from None
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else ""
        shown = f" The line is: {line[:100]!a}." if line.strip() else ""
        hint = _PATHS if "\\" in line else shown
        raise undecodable or InputError(f"{path} is not valid TOML: {error}.{hint}") from None
    except ValueError:
        raise InputError(f"{path} has a whole number that is far too large.") from None
    if undecodable and not all(value.isascii() for _, value in texts):
        raise undecodable
    return values, text


def _texts(value: object, key: str = "", depth: int = 0) -> Iterator[tuple[str, str]]:
    """Each text with its key. Raises for what is nested too deeply, or beyond TOML's integers."""
    if depth > _MOST_NESTED:
        raise RecursionError
    if isinstance(value, int) and value.bit_length() > 128:
        raise ValueError
    if isinstance(value, str):
        yield key, value
    elif isinstance(value, dict):
        for name, item in value.items():
            yield from _texts(item, name, depth + 1)
    elif isinstance(value, list):
        for item in value:
            yield from _texts(item, key, depth + 1)


def find_file(name: str | Path, kind: str) -> Path:
    """The file `name`, or else the bundled `kind` ("rig" or "plan") of that name."""
    if Path(name).is_file():
        return Path(name)
    package = Path(str(resources.files("csa_scope")))
    checkout = package.parent / "config"
    folder = package / "config" if (package / "config").is_dir() else checkout
    bundled = {path.stem: path for path in (folder / f"{kind}s").glob("*.toml")}
    if str(name) not in bundled:
        raise InputError(
            f"There is no {kind} file '{name}'. Give a file, or a bundled {kind}: "
            f"{', '.join(sorted(bundled))}."
        )
    return bundled[str(name)]
