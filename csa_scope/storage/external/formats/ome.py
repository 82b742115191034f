"""The OME-XML of a TIFF: its scale, how it was taken, and the files of its set."""

import json
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import tifffile

from csa_scope.storage.external.formats.base import (
    Scale,
    even_step_nm,
    length_nm,
    missing_files,
    read_xml,
    require_size,
)
from csa_scope.storage.external.formats.lasers import lit_channel, percent_passed
from csa_scope.storage.external.formats.recorded import Channel, Recorded, positive

_SECONDS = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "min": 60.0, "h": 3600.0}


def scale_of(path: Path, image: ElementTree.Element, notes: list[str]) -> Scale:
    if (pixels := image.find(".//{*}Pixels")) is None:
        return Scale()
    keys = (f"PhysicalSize{axis}" for axis in "XYZ")
    x_nm, y_nm, z_nm = (length_nm(pixels.get(key), pixels.get(f"{key}Unit", "µm")) for key in keys)
    heights = [float(p.get("PositionZ", 0)) for p in _planes_along(pixels, "Z")]
    if z_nm and len(set(heights)) == int(pixels.get("SizeZ", 1)) > 2:  # their unit is often unknown
        z_nm = even_step_nm(path, heights, notes) and z_nm
    return Scale(x_nm, y_nm, z_nm)


def recorded_in(
    root: ElementTree.Element, image: ElementTree.Element, notes: list[str]
) -> Recorded:
    """How one image was taken. The powers are those that csa-scope puts into its description."""
    if (pixels := image.find("{*}Pixels")) is None:
        return Recorded()
    try:
        own = dict(json.loads(image.findtext("{*}Description", "")))
    except (ValueError, TypeError):  # it is anyone's free text
        own = {}
    listed = pixels.findall("{*}Channel")
    powers = own.get("measured_mw") or own.get("requested_mw") or [own.get("power_mw")]
    powers = (
        powers if isinstance(powers, list) and len(powers) == len(listed) else [0] * len(listed)
    )
    channels = (
        replace(_channel(root, channel, own.get("wavelength_nm"), notes), power_mw=positive(power))
        for channel, power in zip(listed, powers, strict=True)
    )
    used = next((s.attrib for s in image.iterfind("{*}ObjectiveSettings")), {})
    lenses = root.findall("{*}Instrument/{*}Objective")
    lenses = [lens for lens in lenses if lens.get("ID") == used.get("ID")] or lenses
    return Recorded(
        tuple(channels),
        positive(lenses[0].get("LensNA") if len(lenses) == 1 else own.get("na")),
        positive(used.get("RefractiveIndex")),
        tuple(
            float(plane.attrib["DeltaT"]) * _SECONDS[unit]
            for plane in _planes_along(pixels, "T")
            if "DeltaT" in plane.attrib and (unit := plane.get("DeltaTUnit", "s")) in _SECONDS
        ),
        # A program that saves the file again keeps the description, but may invert the values.
        own if root.get("Creator", "").startswith("tifffile") else {},
    )


def _channel(
    root: ElementTree.Element, channel: ElementTree.Element, default_nm: object, notes: list[str]
) -> Channel:
    """Its light source goes first, since a converter may put a dye's peak into the excitation."""
    unit = channel.get("ExcitationWavelengthUnit", "nm")
    named_nm = length_nm(channel.get("ExcitationWavelength", default_nm), unit)
    lasers = {laser.get("ID"): laser for laser in root.iterfind("{*}Instrument/{*}Laser")}
    lines = []
    for source in channel.iterfind("{*}LightSourceSettings"):
        tuned = source if source.get("Wavelength") else lasers.get(source.get("ID"), source)
        nm = length_nm(tuned.get("Wavelength"), tuned.get("WavelengthUnit", "nm"))
        lines.append((nm or named_nm, percent_passed(source.get("Attenuation"))))
    found = lit_channel(channel.get("Name", ""), lines or [(named_nm, None)], notes, named_nm)
    # A setting is of use even where no wavelength is known.
    return replace(found, percent=positive(lines[0][1])) if len(lines) == 1 else found


def _planes_along(pixels: ElementTree.Element, axis: str) -> list[ElementTree.Element]:
    """The planes at the start of the other two axes."""
    others = [f"The{other}" for other in "TZC" if other != axis]
    found = (p for p in pixels.iterfind("{*}Plane") if all(p.get(k, "0") == "0" for k in others))
    return sorted(found, key=lambda plane: int(plane.get(f"The{axis}", 0)))


def describing(path: Path, xml: str) -> tuple[str | None, frozenset[Path], list[str]]:
    """The XML that describes this file's whole set, the files of that set, and any notes."""
    root = ElementTree.fromstring(xml)
    own_id = root.get("UUID")
    if (pointer := root.find("{*}BinaryOnly")) is not None:
        master = path.with_name(_name(pointer.get("MetadataFile", "")) or path.name)
        if not master.is_file():
            note = (
                f"{master.name}, which describes the set of {path}, is missing. It was read alone."
            )
            return None, frozenset(), [note]
        if master.suffix.lower() in (".tif", ".tiff", ".btf", ".tf2", ".tf8"):
            with tifffile.TiffFile(master) as tiff:
                root = ElementTree.fromstring(tiff.ome_metadata or xml)
        else:
            root = read_xml(master)
    for pixels in root.iterfind(".//{*}Pixels"):
        claimed = [int(pixels.get(f"Size{axis}", 1)) for axis in "TZCYX"]
        require_size(path, claimed, np.dtype(np.uint8))
    for data in root.iterfind(".//{*}TiffData"):
        count = max(int(data.get(key, 1)) for key in ("PlaneCount", "NumPlanes"))
        require_size(path, (max(count, 1), 1, 1), np.dtype(np.uint8))
    listed = list(root.iterfind(".//{*}TiffData/{*}UUID"))
    names = {_name(entry.get("FileName", path.name)) for entry in listed}
    # A file that was renamed still knows its own planes, by its identifier or by being alone.
    for entry in listed:
        name = _name(entry.get("FileName", path.name))
        is_own = len(names) == 1 or name == path.name or (own_id and entry.text == own_id)
        if is_own and (pointer is None or name == path.name):
            name, entry.text = path.name, "urn:uuid:this"
        entry.set("FileName", name)
    files = {path.with_name(entry.attrib["FileName"]) for entry in listed}
    if absent := sorted(file.name for file in files if not file.is_file()):
        raise missing_files(path, absent)
    if not listed:
        return xml, frozenset(), []
    root.set("UUID", "urn:uuid:this")
    return _text(root), frozenset(file.resolve() for file in files), []


def _name(recorded: str) -> str:
    """A set's files lie side by side, wherever they were written."""
    return recorded.replace("\\", "/").rpartition("/")[2]


def _text(root: ElementTree.Element) -> str:
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return ElementTree.tostring(root, "unicode")
