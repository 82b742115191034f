"""The OME-XML of a TIFF: its scale, and the files of its set."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import tifffile

from csa_scope.storage.external.formats.base import (
    Scale,
    length_nm,
    missing_files,
    read_xml,
    require_size,
)


def scale_of(xml: str) -> Scale:
    pixels = ElementTree.fromstring(xml).find(".//{*}Pixels")
    given = {} if pixels is None else pixels.attrib
    keys = (f"PhysicalSize{axis}" for axis in "XYZ")
    return Scale(*(length_nm(given.get(key), given.get(f"{key}Unit", "µm")) for key in keys))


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
