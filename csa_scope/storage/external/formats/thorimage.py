"""ThorImage experiments: a TIFF for each plane, or one raw file, beside Experiment.xml."""

import itertools
import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import tifffile

from csa_scope.errors import InputError
from csa_scope.storage.external.formats import ome
from csa_scope.storage.external.formats.base import (
    ImageFile,
    Scale,
    combined,
    from_array,
    length_nm,
    missing_files,
    read_xml,
    require_size,
)
from csa_scope.storage.external.formats.pages import damage_reported, from_files
from csa_scope.storage.external.formats.recorded import Channel, Recorded

_PLANE = re.compile(r"Chan([A-D])_(\d+_\d+)_(\d+)_(\d+)(\.tiff?)")
"""Channel, well and tile, z, and time."""
_RAW = re.compile(r"Image_\d+_\d+\.raw")
_EXPERIMENT = "Experiment.xml"
_LINE_MODES = ("2", "3", "4")
"""After a square and a rectangle: a kymograph, a line and a polyline."""


def open_thorimage(path: Path) -> ImageFile | None:
    """Open an experiment from its folder, or from any of its files. None for anything else."""
    is_member = _PLANE.fullmatch(path.name) or _RAW.fullmatch(path.name)
    if not (path.is_dir() or is_member or path.name == _EXPERIMENT):
        return None
    folder = path if path.is_dir() else path.parent
    names = sorted(file.name for file in folder.iterdir())
    planes = [match for name in names if (match := _PLANE.fullmatch(name))]
    raws = [path.name] if is_member else [name for name in names if _RAW.fullmatch(name)]
    if planes and path.suffix != ".raw":
        return _from_planes(path, folder, planes)
    images = [replace(_from_raw(folder / name), name=name) for name in raws]
    return combined(folder, images) if images else None


def _from_planes(path: Path, folder: Path, planes: list[re.Match[str]]) -> ImageFile | None:
    model = planes[0]
    with damage_reported(folder / model[0]), tifffile.TiffFile(folder / model[0]) as tiff:
        xml = tiff.ome_metadata
        if tiff.pages.is_multipage:  # newer versions write whole OME-TIFFs
            return None
    root = ElementTree.fromstring(xml or "<OME/>")
    claimed = root.find(".//{*}Pixels")
    sizes = {} if claimed is None else {axis: int(claimed.get(f"Size{axis}", 1)) for axis in "TZC"}
    scale, channels = ome.scale_of(path, root, []), {match[1] for match in planes}
    experiment = ElementTree.Element("")
    if (folder / _EXPERIMENT).is_file():
        experiment = read_xml(folder / _EXPERIMENT)
        scale = scale if scale.x_nm else _scale(experiment)
        if not sizes or sizes["C"] > len(channels):
            channels |= {name[-1] for name in _channels(experiment)}
    if sizes.get("C", 1) > len(channels):
        raise missing_files(path, [f"all of {sizes['C'] - len(channels)} of its channels"])
    tiles = sorted({match[2] for match in planes})
    depth, times = (max(int(match[group]) for match in planes) for group in (3, 4))
    depth, times = max(depth, sizes.get("Z", 1)), max(times, sizes.get("T", 1))
    sizes = {"P": len(tiles), "T": times, "Z": depth, "C": len(channels)}
    require_size(path, (*sizes.values(), 1, 1), np.dtype(np.uint8))
    found = {(m[2], int(m[4]), int(m[3]), m[1]): m[0] for m in planes}
    digits, pages = len(model[3]), []
    for key in itertools.product(tiles, range(1, times + 1), range(1, depth + 1), sorted(channels)):
        tile, t, z, channel = key
        expected = f"Chan{channel}_{tile}_{z:0{digits}}_{t:0{digits}}{model[5]}"
        pages.append((folder / found.get(key, expected), 0))
    names = [f"Chan{letter}" for letter in sorted(channels)]
    return _described(from_files(path, sizes, pages, scale), experiment, names)


def _from_raw(path: Path) -> ImageFile:
    """Unsigned 16-bit planes: channels fastest, then z with its flyback frames, then time."""
    if not path.with_name(_EXPERIMENT).is_file():
        raise missing_files(path, [_EXPERIMENT])
    experiment = read_xml(path.with_name(_EXPERIMENT))

    def setting(element: str, key: str, default: int = 0) -> int:
        found = experiment.find(element)
        return default if found is None else int(found.get(key, default))

    depth, flyback = 1, 0
    if setting("Streaming", "zFastEnable"):
        depth, flyback = setting("ZStage", "steps", 1), setting("Streaming", "flybackFrames")
    plane = setting("LSM", "pixelY"), setting("LSM", "pixelX")
    volume = (depth + flyback, max(len(_channels(experiment)), 1), *plane)
    require_size(path, volume, np.dtype("<u2"))
    times, rest = divmod(path.stat().st_size, 2 * int(np.prod(volume)))
    if rest or not times:
        raise InputError(f"{path} is cut short, or does not match its {_EXPERIMENT}.")
    mapped = np.memmap(path, "<u2", "r", shape=(times, *volume))
    image = from_array(path, mapped[:, :depth], "TZCYX", _scale(experiment))
    image = _described(image, experiment, _channels(experiment))
    if times < (planned := setting("Timelapse", "timepoints")):
        return replace(image, notes=(f"{path} has {times} of its {planned} time points.",))
    return image


def _described(image: ImageFile, experiment: ElementTree.Element, names: list[str]) -> ImageFile:
    scan = next((element.attrib for element in experiment.iterfind("LSM")), {})
    recorded = Recorded(tuple(map(Channel, names)))
    return replace(image, recorded=recorded, is_line_scan=scan.get("areaMode") in _LINE_MODES)


def _channels(experiment: ElementTree.Element) -> list[str]:
    names = (element.get("name", "") for element in experiment.iterfind("Wavelengths/Wavelength"))
    return [name for name in names if re.fullmatch("Chan[A-D]", name)]


def _scale(experiment: ElementTree.Element) -> Scale:
    scan, stage = (experiment.find(name) for name in ("LSM", "ZStage"))
    given = {} if scan is None else scan.attrib
    x_nm, y_nm = (
        length_nm(given.get(key, given.get("pixelSizeUM")), "um")
        for key in ("pixelWidthUM", "pixelHeightUM")
    )
    step_um = "" if stage is None else stage.get("stepSizeUM", "").lstrip("-")
    return Scale(x_nm, y_nm, length_nm(step_um, "um"))
