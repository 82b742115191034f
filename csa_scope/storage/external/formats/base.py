"""What every reader gives: an image whose planes are read one at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from csa_scope.arrays import Array
from csa_scope.errors import CsaError, InputError
from csa_scope.storage.external.formats.axes import letters
from csa_scope.storage.external.formats.recorded import Channel, Recorded, positive

MAX_SIDE_PX, MAX_PLANES, MAX_FILE_BYTES = 16_384, 1_000_000, 64 << 30
MAX_XML_BYTES = 512 << 20
MAX_LOADED_BYTES = 8 << 30
"""For what must be in memory at once: a stack, or an image of beads."""

_NM_PER_UNIT = {"nm": 1.0, "mm": 1e6, "cm": 1e7, "m": 1e9, "å": 0.1, "angstrom": 0.1, "pm": 1e-3}
_NM_PER_UNIT |= dict.fromkeys(("um", "µm", "μm", "\\u00b5m", "micron"), 1e3)
_PREFIXES = {"nano": 1.0, "micro": 1e3, "milli": 1e6, "centi": 1e7, "": 1e9}
_NM_PER_UNIT |= {f"{p}{unit}": nm for p, nm in _PREFIXES.items() for unit in ("meter", "metre")}


def length_nm(value: object, unit: str) -> float | None:
    """None for a unit that is no length, and for a size that is not given or not positive."""
    size = (positive(value) or 0) * _NM_PER_UNIT.get(unit.strip().lower().removesuffix("s"), 0)
    return round(size, 6) if 0 < size < math.inf else None


def even_step_nm(path: Path, planes_um: Sequence[float], notes: list[str]) -> float | None:
    """The step between two or more planes. None, with a note, unless they are evenly spaced."""
    steps = np.diff(planes_um)
    if np.allclose(steps, steps.mean(), rtol=0.1, atol=0):  # a drive's readings waver
        return length_nm(abs(steps.mean()), "um")
    notes.append(f"The planes of {path} are not evenly spaced, so it has no z step.")
    return None


@dataclass(frozen=True)
class Scale:
    x_nm: float | None = None
    y_nm: float | None = None
    z_nm: float | None = None

    @property
    def aspect(self) -> float:
        """A pixel's height over its width; exactly 1 if it is square to within 2 %."""
        ratio = self.y_nm / self.x_nm if self.x_nm and self.y_nm else 1.0
        return 1.0 if math.isclose(ratio, 1, rel_tol=0.02) else ratio

    def is_like(self, other: "Scale") -> bool:
        pairs = ((self.x_nm, other.x_nm), (self.aspect, other.aspect))
        return all(math.isclose(a or 0, b or 0, rel_tol=1e-4) for a, b in pairs)


@dataclass(frozen=True)
class ImageFile:
    """An image on disk, whose planes are read one at a time."""

    path: Path
    axes: str
    """A letter of `axes.MEANINGS` for each axis, and then YX. A section may end in ZX or ZY."""
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[int], Array]
    """A plane by its number, counting through the other axes with the last one fastest."""
    scale: Scale = Scale()
    files: frozenset[Path] = frozenset()
    """The files of its set, if it has several."""
    notes: tuple[str, ...] = ()
    recorded: Recorded = field(default_factory=Recorded)
    is_line_scan: bool = False
    """Whether its rows are one line, scanned again and again."""
    refusal: str | None = None
    """Why its planes are no pictures of one field."""
    name: str = ""
    series: tuple["ImageFile", ...] = ()
    """All the images of a file that holds several. This one joins those like the first."""
    joined: tuple["ImageFile", ...] = ()
    """Those, which follow each other along the first axis."""

    def __post_init__(self) -> None:
        require_size(self.path, self.shape, self.dtype)

    @property
    def sizes(self) -> dict[str, int]:
        """The rows, the columns, and the other axes that are longer than 1."""
        every = list(zip(self.axes, self.shape, strict=True))
        kept = [(axis, size) for axis, size in every[:-2] if size > 1] + every[-2:]
        axes = [axis for axis, _ in kept]
        return {f"{a}{i + 1}" if axes.count(a) > 1 else a: n for i, (a, n) in enumerate(kept)}

    @property
    def is_section(self) -> bool:
        """Whether it spans z and only one of y and x, as an XZ or an XZT scan does."""
        z, y, x = (self.sizes.get(axis, 1) for axis in "ZYX")
        return z > 1 and min(y, x) == 1 and not self.is_line_scan

    @property
    def channels(self) -> tuple[Channel, ...]:
        """One for each channel or colour, even if the file says nothing about them."""
        count, known = self.sizes.get("C", self.sizes.get("S", 1)), self.recorded.channels
        return known if len(known) == count else (Channel(),) * count

    def chosen(self, series: int | None) -> "ImageFile":
        """One of the file's images, from 1. With None, all those like the first."""
        images = self.series or (self,)
        if series is not None and not 1 <= series <= len(images):
            raise InputError(f"{self.path} has no ‹series={series}›; it has {len(images)}, from 1.")
        return self if series is None else images[series - 1]

    def require_picture(self) -> None:
        if self.is_line_scan:
            raise InputError(
                f"{self.path} is a line scan: its rows are time, and not y. Only images can be "
                "reconstructed."
            )
        if self.is_section:
            raise InputError(
                f"{self.path} is an axial section: it spans z and one lateral axis. Only images "
                "with y and x can be reconstructed."
            )
        if self.refusal:
            raise InputError(self.refusal)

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


def require_loadable(source: object, shape: Sequence[int], bytes_per_pixel: int) -> None:
    if (size := math.prod(shape) * bytes_per_pixel) > MAX_LOADED_BYTES:
        raise InputError(
            f"{source} would need {size / 2**30:.1f} GiB in memory at once, and the limit is "
            f"{MAX_LOADED_BYTES >> 30} GiB. Crop it."
        )


def with_axes(
    path: Path,
    names: Sequence[str],
    shape: Sequence[int],
    dtype: np.dtype[Any],
    read: Callable[[int], Array],
) -> ImageFile:
    """An image whose axes a library has named. The last two are rows and columns."""
    *others, rows, columns = names
    sizes = dict(zip(names, shape, strict=True))
    is_line = rows == "T" or (shape[-2] == sizes.get("Z", 1) == 1 and sizes.get("T", 1) > 1)
    axes = letters(others) + (rows + columns if rows == "Z" else "YX")
    return ImageFile(path, axes, tuple(shape), dtype, read, is_line_scan=is_line)


def combined(path: Path, images: Sequence[ImageFile], axis: str = "P") -> ImageFile:
    """A file's images as one. Those like the first follow each other along `axis`."""
    first = images[0]
    if len(images) == 1:
        return first
    alike = [
        image
        for image in images
        if (image.sizes, image.is_line_scan) == (first.sizes, first.is_line_scan)
        and image.scale.is_like(first.scale)
    ]
    notes = [note for image in alike for note in image.notes]
    if len(alike) < len(images):
        notes.append(
            f"{path} holds images of several sizes. Those like the first were read; ‹series› "
            "chooses another."
        )
    channels = tuple(channel for image in alike for channel in image.channels)
    dtype = np.result_type(*(image.dtype for image in alike))

    def read(number: int) -> Array:
        return alike[number // first.planes].read(number % first.planes).astype(dtype, copy=False)

    return replace(
        first,
        axes=axis + first.axes,
        shape=(len(alike), *first.shape),
        dtype=dtype,
        read=read,
        notes=tuple(dict.fromkeys(notes)),
        recorded=replace(first.recorded, channels=channels) if axis == "C" else first.recorded,
        series=tuple(images),
        joined=tuple(alike),
    )


def from_array(path: Path, array: Any, axes: Sequence[str], scale: Scale) -> ImageFile:
    """Wrap anything that is indexed like an array, with its axes in any order.

    Without both y and x, its rows are z or else time.
    """
    if len(array.shape) < 2:
        require_size(path, array.shape, array.dtype)
    spanned = [axes.index(axis) for axis in "XYZT" if axis in axes]
    if len(spanned) < 2 or axes[spanned[0]] not in "XY":
        raise InputError(
            f"{path} has the axes {''.join(axes)}, so it is not an image with y and x."
        )
    x, y = spanned[:2]
    others = [n for n in range(len(axes)) if n not in (y, x)]
    shape = tuple(array.shape[n] for n in (*others, y, x))

    def read(number: int) -> Array:
        index: list[Any] = [slice(None)] * len(axes)
        for axis, at in zip(others, np.unravel_index(number, shape[:-2]), strict=True):
            index[axis] = int(at)
        plane = np.array(array[tuple(index)])
        return plane if y < x else plane.T

    names = [axes[n] for n in (*others, y, x)]
    return replace(with_axes(path, names, shape, array.dtype, read), scale=scale)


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
