"""What every reader gives: an image whose planes are read one at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from csa_scope.arrays import Array
from csa_scope.errors import CsaError, InputError

MAX_SIDE_PX, MAX_PLANES, MAX_FILE_BYTES = 16_384, 1_000_000, 64 << 30
MAX_XML_BYTES = 512 << 20

_NM_PER_UNIT = {"nm": 1.0, "mm": 1e6, "cm": 1e7, "m": 1e9, "å": 0.1, "angstrom": 0.1, "pm": 1e-3}
_NM_PER_UNIT |= dict.fromkeys(("um", "µm", "μm", "\\u00b5m", "micron"), 1e3)
_PREFIXES = {"nano": 1.0, "micro": 1e3, "milli": 1e6, "centi": 1e7, "": 1e9}
_NM_PER_UNIT |= {f"{p}{unit}": nm for p, nm in _PREFIXES.items() for unit in ("meter", "metre")}


def length_nm(value: object, unit: str) -> float | None:
    """None for a unit that is no length, and for a size that is not given or not positive."""
    try:
        size = float(str(value)) * _NM_PER_UNIT.get(unit.strip().lower().removesuffix("s"), 0)
    except ValueError:
        return None
    return round(size, 6) if 0 < size < math.inf else None


@dataclass(frozen=True)
class Scale:
    x_nm: float | None = None
    y_nm: float | None = None
    z_nm: float | None = None


@dataclass(frozen=True)
class ImageFile:
    """An image on disk, whose planes are read one at a time."""

    path: Path
    axes: str
    """One letter for each axis, ending in YX. P is positions, S colours, and Q of unknown kind."""
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[int], Array]
    """A plane by its number, counting through the other axes with the last one fastest."""
    scale: Scale = Scale()
    files: frozenset[Path] = frozenset()
    """The files of its set, if it has several."""
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        require_size(self.path, self.shape, self.dtype)

    @property
    def sizes(self) -> dict[str, int]:
        """The axes that are longer than 1. Like ImageJ, it calls a lone unnamed axis Z."""
        kept = [(a, n) for a, n in zip(self.axes, self.shape, strict=True) if n > 1 or a in "YX"]
        letters = [axis for axis, _ in kept]
        if letters.count("Q") == 1 and "Z" not in letters:
            letters[letters.index("Q")] = "Z"
        names = [f"{a}{i + 1}" if letters.count(a) > 1 else a for i, a in enumerate(letters)]
        return {name: size for name, (_, size) in zip(names, kept, strict=True)}

    @property
    def planes(self) -> int:
        return math.prod(self.shape[:-2])

    def plane(self, number: int) -> Array:
        with damage_named(self.path):
            plane = np.asarray(self.read(number))
        if plane.shape != self.shape[-2:]:
            raise InputError(f"The planes of {self.path} differ in size.")
        return plane


def require_size(path: Path, shape: Sequence[int], dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "uifb":
        raise InputError(f"{path} holds {dtype} values, not real numbers.")
    if len(shape) < 2:
        raise InputError(f"{path} has the shape {tuple(shape)}, which is not an image.")
    size = math.prod(shape) * dtype.itemsize
    too_many = math.prod(shape[:-2]) > MAX_PLANES or max(shape[-2:]) > MAX_SIDE_PX
    if min(shape) < 1 or too_many or size > MAX_FILE_BYTES:
        raise InputError(
            f"{path} claims {' × '.join(map(str, shape))} pixels ({size / 2**30:.1f} GiB). An "
            f"image must have some, and the limits are {MAX_SIDE_PX} pixels a side, "
            f"{MAX_PLANES:,} planes and {MAX_FILE_BYTES >> 30} GiB."
        )


def from_array(path: Path, array: Any, axes: str, scale: Scale) -> ImageFile:
    """Wrap anything that is indexed like an array, with its axes in any order."""
    if len(array.shape) < 2:
        require_size(path, array.shape, array.dtype)
    y, x = axes.index("Y"), axes.index("X")
    others = [n for n in range(len(axes)) if n not in (y, x)]
    shape = tuple(array.shape[n] for n in (*others, y, x))

    def read(number: int) -> Array:
        index: list[Any] = [slice(None)] * len(axes)
        for axis, at in zip(others, np.unravel_index(number, shape[:-2]), strict=True):
            index[axis] = int(at)
        plane = np.array(array[tuple(index)])
        return plane if y < x else plane.T

    return ImageFile(path, "".join(axes[n] for n in others) + "YX", shape, array.dtype, read, scale)


def missing_files(path: Path, names: Sequence[str]) -> InputError:
    shown = ", ".join(names[:3]) + (f" and {len(names) - 3} more" if names[3:] else "")
    return InputError(
        f"{path} belongs to a set, of which these files are missing: {shown}. Put them back "
        "beside it, under those names."
    )


def read_xml(path: Path) -> ElementTree.Element:
    if path.stat().st_size > MAX_XML_BYTES:
        raise InputError(f"{path} is larger than {MAX_XML_BYTES >> 20} MiB, the limit for XML.")
    with damage_named(path):
        return ElementTree.parse(path).getroot()


@contextmanager
def damage_named(path: Path) -> Iterator[None]:
    """Turn a reader's errors into an `InputError` that names the file."""
    try:
        yield
    except (CsaError, MemoryError):
        raise
    except PermissionError as error:
        raise InputError(f"Cannot read {error.filename or path}: {error.strerror}.") from error
    except Exception as error:  # codecs and parsers raise all kinds on a damaged file
        raise InputError(
            f"{path} is damaged or cut short, or is not an image that csa-scope reads: {error}"
        ) from error
