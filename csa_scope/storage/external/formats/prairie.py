"""Prairie View scans: an XML file lists sequences, their frames, and a TIFF for each channel."""

from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

from csa_scope.errors import InputError
from csa_scope.storage.external.formats.base import (
    ImageFile,
    Scale,
    even_step_nm,
    length_nm,
    read_xml,
)
from csa_scope.storage.external.formats.pages import from_files
from csa_scope.storage.external.formats.recorded import Channel, Recorded, positive


def open_prairie(path: Path) -> ImageFile | None:
    """Open a scan from its folder, its XML file, or any of its TIFFs. None for anything else."""
    if path.is_dir():
        candidates = sorted(path.glob("*.xml"))
    elif "_Cycle" in path.name and path.suffix != ".xml":
        candidates = [path.with_name(path.name.rpartition("_Cycle")[0] + ".xml")]
    else:
        candidates = [path] * (path.suffix == ".xml")
    scans = [file for file in candidates if file.is_file() and _is_scan(file)]
    if len(scans) > 1:
        raise InputError(f"{path} holds several scans. Give one: {scans[0].name}, for example.")
    return _read(path, scans[0]) if scans else None


def _is_scan(file: Path) -> bool:
    with file.open("rb") as opened:
        return b"<PVScan" in opened.read(1024).replace(b"\0", b"")


def _read(path: Path, listing: Path) -> ImageFile:
    root, notes = read_xml(listing), []
    sequences = [s for s in root.iterfind("Sequence") if s.find("Frame/File") is not None]
    if not sequences:
        raise InputError(f"{listing} lists no images.")
    frames = [sequence.findall("Frame[File]") for sequence in sequences]
    if len(frames) > 1 and len(frames[-1]) < len(frames[0]):
        notes.append(f"The last cycle of {listing} was not finished, and is left out.")
        frames.pop()
    channels = {len(frame.findall("File")) for cycle in frames for frame in cycle}
    if len({len(cycle) for cycle in frames}) > 1 or len(channels) > 1:
        raise InputError(
            f"The cycles of {listing} differ in their frames or channels. Give the TIFFs of the "
            "levels one by one instead."
        )
    if sequences[0].get("bidirectionalZ") == "True":
        frames = [cycle[:: -1 if number % 2 else 1] for number, cycle in enumerate(frames)]
    kind = sequences[0].get("type", "")
    axes = (
        "PZ" if "Atlas" in kind else "TZ" if "ZSeries" in kind else "QT" if frames[0][1:] else "TQ"
    )
    sizes = {axes[0]: len(frames), axes[1]: len(frames[0]), "C": channels.pop()}
    pages = [
        (listing.with_name(Path(file.attrib["filename"]).name), int(file.get("page", 1)) - 1)
        for cycle in frames
        for frame in cycle
        for file in _files(frame)
    ]
    x_nm, y_nm, z_nm = (length_nm(_setting(root, "micronsPerPixel", a), "um") for a in "XYZ")
    heights = [_height_um(frame) for frame in frames[0]]
    if "Z" in sizes and len(set(heights)) == len(heights) > 1 and None not in heights:
        z_nm = even_step_nm(path, [height or 0 for height in heights], notes)
    tuned = root.iterfind("PVStateShard/PVStateValue[@key='laserWavelength']/IndexedValue")
    wavelengths = {positive(laser.get("value")) for laser in tuned} - {None}
    wavelength_nm = wavelengths.pop() if len(wavelengths) == 1 else None
    timed = frames[0] if axes[1] == "T" else [cycle[0] for cycle in frames]
    recorded = Recorded(
        # Its laser power is the Pockels cell's drive, to which the light is not proportional.
        tuple(Channel(file.get("channelName", ""), wavelength_nm) for file in _files(frames[0][0])),
        positive(_setting(root, "objectiveLensNA")),
        times_s=tuple(float(at) for frame in timed if (at := frame.get("absoluteTime"))),
    )
    image = from_files(path, sizes, pages, Scale(x_nm, y_nm, z_nm), notes)
    return replace(image, recorded=recorded, is_line_scan="linescan" in kind.lower())


def _files(frame: Element) -> list[Element]:
    return sorted(frame.findall("File"), key=lambda file: int(file.get("channel", 0)))


def _height_um(frame: Element) -> float | None:
    """The sum of the focus motor and any piezo."""
    drives = frame.findall(".//*[@key='positionCurrent']/*[@index='ZAxis']/SubindexedValue")
    return sum(float(drive.get("value", 0)) for drive in drives) if drives else None


def _setting(root: Element, key: str, axis: str = "") -> str | None:
    """Before version 5.2, each axis of a setting was a key of its own."""
    queries = [
        f".//*[@key='{key}']/IndexedValue[@index='{axis}Axis']",
        f".//*[@key='{key}_{axis}Axis']",
    ]
    for query in queries if axis else [f".//*[@key='{key}']"]:
        if (found := root.find(query)) is not None:
            return found.get("value")
    return None
