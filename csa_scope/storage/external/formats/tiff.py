"""TIFF files that describe themselves: OME-TIFF, ImageJ, Micro-Manager stacks, LSM, and plain."""

import math
from contextlib import ExitStack
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.storage.external.formats import lsm, ome, scanimage
from csa_scope.storage.external.formats.axes import letters
from csa_scope.storage.external.formats.base import (
    ImageFile,
    Scale,
    combined,
    from_array,
    length_nm,
    require_size,
)
from csa_scope.storage.external.formats.pages import (
    as_planes,
    damage_reported,
    page_planes,
    require_whole,
)
from csa_scope.storage.external.formats.recorded import Recorded, positive

_AXES = str.maketrans("RMHL", "PPLQ")
"""tifffile's tile, mosaic, lifetime and exposure."""
_LSM_TAG = 34412
_MOST_PRINTED_DPI = 2400
_STRAIGHT_LINE, _UNCALIBRATED = 0, 20
"""ImageJ's numbers for its calibration functions."""


def open_tiff(path: Path, cleanup: ExitStack, alone: bool = False) -> ImageFile:
    """Open a TIFF with the rest of its set. With `alone`, only this file's own planes."""
    with damage_reported(path):
        # For ScanImage, tifffile guesses the pages from the size, and may lose the last.
        # That is needed only beyond 2 GiB, where old versions wrote offsets that overflow.
        options: dict[str, Any] = {"is_scanimage": False} if path.stat().st_size < 1 << 31 else {}
        # Zeiss's older TIFFs have the tag of an LSM, but neither its content nor its thumbnails.
        options["is_lsm"] = False
        tiff = cleanup.enter_context(tifffile.TiffFile(path, **options))
        first = tiff.pages.first
        if isinstance(first.tags.valueof(_LSM_TAG), dict) and tiff.pages.is_multipage:
            tiff = cleanup.enter_context(tifffile.TiffFile(path))
        require_size(path, first.shaped[2:4], first.dtype or np.dtype(object))
        if header := scanimage.header_of(tiff):
            return scanimage.open_scanimage(path, tiff, header, alone)
        xml, files, notes = tiff.ome_metadata, frozenset[Path](), list[str]()
        if xml and not alone:
            xml, files, notes = ome.describing(path, xml)
        if alone or xml != tiff.ome_metadata:
            options = {"omexml": xml}
            if alone or xml is None:
                options = {"is_ome": False, "is_mmstack": False, "is_ndtiff": False}
            tiff = cleanup.enter_context(tifffile.TiffFile(path, is_lsm=tiff.is_lsm, **options))
        _require_claims(path, tiff)
        root, images = ElementTree.fromstring(xml or "<OME/>"), []
        for alike, described in _images(tiff, root):
            image, own_notes = _from_series(path, tiff, alike), list(notes)
            if tiff.is_mmstack and not alone:
                files |= {Path(page.parent.filehandle.path) for page in alike[0].pages if page}
            scale = _scale(tiff, alike[0].keyframe, ome.scale_of(path, described, own_notes))
            if xml:
                recorded = ome.recorded_in(root, described, own_notes)
            else:
                recorded = _recorded(tiff, image.sizes.get("T", 0), own_notes)
            image = replace(image, scale=scale, files=files, recorded=recorded, notes=(*own_notes,))
            images.append(_calibrated(image, tiff.imagej_metadata or {}))
        return combined(path, images)


def _images(
    tiff: tifffile.TiffFile, root: ElementTree.Element
) -> list[tuple[list[Any], ElementTree.Element]]:
    """The series that make up each image, and the element of the OME-XML that describes it."""
    found, described = tiff.series, root.findall("{*}Image") or [root]
    if found[0].kind == "ome":
        if len(described) != len(found):  # tifffile leaves out images that have no pixels
            named = {image.get("Name", ""): image for image in reversed(described)}
            described = [named.get(series.name, described[0]) for series in found]
        return [([series], image) for series, image in zip(found, described, strict=True)]
    alike: dict[object, list[Any]] = {}  # planes that were appended one at a time are series too
    for series in found[:1] if tiff.is_lsm else found:  # its second series is a thumbnail
        alike.setdefault((series.shape, series.dtype), []).append(series)
    return [(group, described[0]) for group in alike.values()]


def _require_claims(path: Path, tiff: tifffile.TiffFile) -> None:
    """tifffile makes room for all that a header claims, before it looks for any of it."""
    first, counts = tiff.pages.first, []
    if tiff.is_mmstack:
        summary = (tiff.micromanager_metadata or {}).get("Summary", {})
        counts = [int(summary.get(key, 1)) for key in ("Positions", "Frames", "Slices", "Channels")]
    elif described := tiff.imagej_metadata:
        counts = [int(described.get(key, 1)) for key in ("frames", "slices", "channels")]
    assert first.dtype is not None
    require_size(path, [*(max(count, 1) for count in counts), *first.shaped[2:4]], first.dtype)


def _from_series(path: Path, tiff: tifffile.TiffFile, alike: list[Any]) -> ImageFile:
    first = alike[0]
    axes, shape = first.axes.translate(_AXES), first.shape
    if first.kind == "ome" and "P" in first.axes:  # there it is a phase
        axes = "".join("H" if a == "P" else b for a, b in zip(first.axes, axes, strict=True))
    if first.keyframe.description.startswith("BoundingBox "):  # Amira's mark of a volume
        axes = axes.replace("I", "Z")
    if len(alike) > 1:
        axes, shape = "Q" + axes, (len(alike), *shape)
    shaped = first.keyframe.shaped
    if axes.endswith("YXS") and shape[-3:] == shaped[2:]:
        axes, shape = axes[:-3] + "SYX", (*shape[:-3], shape[-1], *shape[-3:-1])
    elif not (axes.endswith("YX") and (*shape[-2:], 1) == shaped[2:]):  # its pages are not planes
        if math.prod(shape) * first.dtype.itemsize > 1 << 30:
            raise InputError(f"{path} is above 1 GiB, the limit unless y and x are its last axes.")
        whole = np.array([series.asarray() for series in alike]).reshape(shape)
        return replace(from_array(path, whole, axes, Scale()), name=first.name)
    require_size(path, shape, first.dtype)
    per_page = first.keyframe.size // math.prod(shape[-2:])
    per_series = first.size // first.keyframe.size
    for series in alike:
        if series.is_truncated:
            if (series.dataoffset or 0) + series.nbytes > tiff.filehandle.size:
                raise InputError(f"{path} is cut short: some of its pixels are missing.")
        elif len(series) != per_series or series[-1] is None:
            raise InputError(f"{path} is cut short, or files of its set are missing.")
        else:
            require_whole(series[-1])

    @lru_cache(maxsize=1)
    def page(number: int) -> Array:
        series, index = alike[number // per_series], number % per_series
        if not series.is_truncated:
            return page_planes(series[index])
        tiff.filehandle.seek((series.dataoffset or 0) + index * series.keyframe.nbytes)
        stored = tiff.byteorder + first.dtype.char
        return as_planes(tiff.filehandle.read_array(stored, series.keyframe.size), shaped)

    def read(number: int) -> Array:
        with damage_reported(path):
            return np.asarray(page(number // per_page)[number % per_page])

    return ImageFile(path, letters(axes[:-2]) + "YX", shape, first.dtype, read, name=first.name)


def _recorded(tiff: tifffile.TiffFile, times: int, notes: list[str]) -> Recorded:
    if tiff.is_lsm and (settings := tiff.lsm_metadata):
        return lsm.recorded_in(settings, notes)
    described = tiff.imagej_metadata or {}
    step_s = described.get("tunit", "sec") in ("s", "sec") and positive(described.get("finterval"))
    return Recorded(times_s=tuple(n * step_s for n in range(times)) if step_s else ())


def _scale(tiff: tifffile.TiffFile, page: Any, scale: Scale) -> Scale:
    """`scale` is that of the OME-XML."""
    described = tiff.imagej_metadata or {}
    if tiff.is_lsm and (settings := tiff.lsm_metadata):
        return Scale(*(length_nm(settings[f"VoxelSize{axis}"], "m") for axis in "XYZ"))
    if tiff.is_micromanager and (own := page.tags.valueof(51123)) and "PixelSizeUm" in own:
        # An uncalibrated objective has 0 here, and 1 µm in the other places.
        summary = (tiff.micromanager_metadata or {}).get("Summary", {})
        pixel_nm = length_nm(own["PixelSizeUm"], "um")
        return Scale(pixel_nm, pixel_nm, length_nm(abs(summary.get("z-step_um", 0)), "um"))
    if scale.x_nm:
        return scale
    unit = str(described.get("unit", ""))
    z_nm = length_nm(abs(described.get("spacing", 0)), str(described.get("zunit", unit)))
    across, down = (1 / count if count else 0 for count in page.resolution)
    if length_nm(1, unit) and unit != "cm":
        return Scale(length_nm(across, unit), length_nm(down, described.get("yunit", unit)), z_nm)
    cm_per_unit = 1.0 if unit == "cm" else {2: 2.54, 3: 1.0}.get(page.resolutionunit, 0)
    if across * cm_per_unit * (_MOST_PRINTED_DPI + 1) >= 2.54:
        return Scale()
    return Scale(length_nm(across * cm_per_unit, "cm"), length_nm(down * cm_per_unit, "cm"), z_nm)


def _calibrated(image: ImageFile, described: dict[str, Any]) -> ImageFile:
    """ImageJ holds signed data as unsigned, and stores the offset as a straight line."""
    function = described.get("cf", _UNCALIBRATED)
    if function == _UNCALIBRATED or image.dtype.kind != "u":
        return image
    if function != _STRAIGHT_LINE:
        note = f"{image.path} has a curved ImageJ calibration, which was not applied."
        return replace(image, notes=(*image.notes, note))
    offset, slope = float(described.get("c0", 0)), float(described.get("c1", 1))
    is_signed = (offset, slope, image.dtype.itemsize) == (-32768, 1, 2)
    dtype = np.dtype(np.int16 if is_signed else np.float32)
    return replace(
        image, dtype=dtype, read=lambda n: (offset + slope * image.read(n)).astype(dtype)
    )
