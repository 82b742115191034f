"""ScanImage TIFFs. Channels alternate from page to page, then come frames, slices and volumes."""

import bisect
import itertools
import json
import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.storage.external.formats.base import (
    ImageFile,
    Scale,
    combined,
    even_step_nm,
    length_nm,
    missing_files,
)
from csa_scope.storage.external.formats.pages import page_planes, require_whole
from csa_scope.storage.external.formats.recorded import Channel, Recorded, positive

_SETTING = re.compile(r"^(?:scanimage\.)?(?:SI\d?|state)\.([\w.]+) ?= ?(.*)$", re.MULTILINE)
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*(?:e[-+]?\d+)?|inf)|true|false", re.IGNORECASE)
_PART_OF_A_LOG = re.compile(r"(.*_\d{5}_)(\d{5})(\.tiff?)")
_DEFAULT_UM_PER_DEGREE = 15
_MOST_CHANNELS, _ENDLESS = 64, 1e15


class Header(dict[str, str]):
    """Versions 3, 4, 5 and those since 2016 name the same settings differently."""

    source = ""

    def numbers(self, *keys: str) -> list[float]:
        """Those of the first setting that has any. ScanImage writes Inf for one that is not set."""
        for key in keys:
            if found := _NUMBER.findall(self.get(key, "")):
                values = [float({"true": 1, "false": 0}.get(text.lower(), text)) for text in found]
                return values if max(map(abs, values)) < _ENDLESS else []
        return []

    def number(self, *keys: str, default: float = 1) -> float:
        return next(iter(self.numbers(*keys)), default)

    def count(self, *keys: str, default: int = 1, least: int = 0, most: float = _ENDLESS) -> int:
        """A setting that says which page is which. An impossible value is refused."""
        if (value := self.number(*keys, default=default)) % 1 or not least <= value <= most:
            key = next(filter(self.numbers, keys), keys[0])
            raise InputError(
                f"The ScanImage header of {self.source} is damaged: {key} cannot be {value:g}. "
                "Copy the file again, or save its frames as a plain TIFF."
            )
        return int(value)


def header_of(tiff: tifffile.TiffFile) -> Header:
    """Empty for other files, and for those that another program has saved again."""
    page = tiff.pages.first
    if tiff.is_imagej or tiff.is_ome:
        return Header()
    text = f"{page.software}\n{page.description}".replace("\r", "\n")
    header = Header(_SETTING.findall(text))
    header.source = tiff.filehandle.name
    return header


def open_scanimage(path: Path, tiff: tifffile.TiffFile, header: Header, alone: bool) -> ImageFile:
    """Open a log with all its files. With `alone`, only this file's own frames."""
    first, notes, channels = tiff.pages.first, list[str](), _channels(header)
    parts = {path: tiff} if alone else _log(path, tiff, header)
    for file, part in parts.items():
        if len(part.pages) % len(channels):
            raise InputError(
                f"{file} is cut short: its {len(part.pages)} pages are not {len(channels)} "
                "channels each."
            )
    require_whole(tiff.pages[len(tiff.pages) - 1])
    tiffs = list(parts.values())
    starts = [0, *itertools.accumulate(len(part.pages) for part in tiffs)]
    frames = starts[-1] // len(channels)
    slices, repeats, flyback = _layout(header, frames)
    period = slices * repeats + flyback
    # A later file of a log may begin in the middle of a stack.
    skipped = -_frames_before(next(iter(parts)), header) % period if slices > 1 else 0
    volumes, rest = divmod(frames - skipped, period)
    if rest >= slices * repeats:  # it lacks only frames of the flyback
        volumes, rest = volumes + 1, 0
    if volumes < 1 or (rest and volumes == 1 and not skipped and len(parts) == 1):
        notes.append(
            f"{path} has {frames} frames, which are not whole stacks of {period}, so they were "
            "read as one series. The acquisition was aborted, or split over files."
        )
        slices, repeats, period, volumes, skipped = 1, frames, frames, 1, 0
    elif rest or skipped:
        notes.append(
            f"{rest + skipped} of the {frames} frames of {path} are not part of a whole stack, and "
            "are left out. The acquisition was aborted, or files of its log are missing."
        )

    def read(number: int) -> Array:
        volume, within = divmod(number, slices * repeats * len(channels))
        page = (skipped + volume * period) * len(channels) + within
        part = bisect.bisect(starts, page) - 1
        handle = tiffs[part].filehandle
        handle.open()
        try:
            return np.asarray(page_planes(tiffs[part].pages[page - starts[part]])[0])
        finally:
            if len(tiffs) > 1:  # a log may have more files than a program can hold open
                handle.close()

    assert first.dtype is not None
    step_s = positive(header.number("hRoiManager.scanFramePeriod", default=0) * _averaged(header))
    times = range(0, volumes * period, period) if volumes > 1 else range(repeats)
    image = ImageFile(
        path,
        "TZQCYX" if volumes > 1 else "QZTCYX",
        (volumes, slices, repeats, len(channels), *first.shape),
        first.dtype,
        read,
        _scale(path, header, first.shape, slices, notes),
        frozenset(file.resolve() for file in parts) if len(parts) > 1 else frozenset(),
        tuple(notes),
        Recorded(channels, times_s=tuple(n * step_s for n in times) if step_s else ()),
        is_line_scan=not header.number(
            "hRoiManager.scanAngleMultiplierSlow", "acq.scanAngleMultiplierSlow"
        ),
    )
    if header.number("hRoiManager.mroiEnable", default=0):
        return _regions(image, str(first.tags.valueof("Artist") or "{}"), header)
    return image


def _channels(header: Header) -> tuple[Channel, ...]:
    """Those that were saved, under ScanImage's own numbers."""
    saved = list(map(int, header.numbers("hChannels.channelSave", "channelsSave")))
    saved = saved or [n for n in range(1, 5) if header.number(f"acq.savingChannel{n}", default=0)]
    given = dict(enumerate(re.findall(r"'([^']*)'", header.get("hChannels.channelName", "")), 1))
    names = [given.get(number) or f"Channel {number}" for number in saved]
    names = names or [""] * max(header.count("acq.numberOfChannelsSave", most=_MOST_CHANNELS), 1)
    beams = list(filter(None, map(positive, header.numbers("hBeams.powers"))))
    return tuple(Channel(name, percent=beams[0] if len(beams) == 1 else None) for name in names)


def _log(path: Path, tiff: tifffile.TiffFile, header: Header) -> dict[Path, tifffile.TiffFile]:
    """The files that one acquisition was split over. Their frame numbers go on counting."""
    if not (named := _PART_OF_A_LOG.fullmatch(path.name)):
        return {path: tiff}
    others = filter(None, map(_PART_OF_A_LOG.fullmatch, (f.name for f in path.parent.iterdir())))
    parts: dict[int, tifffile.TiffFile] = {}
    for number, name in sorted((int(m[2]), m[0]) for m in others if m[1] == named[1]):
        file = path.with_name(name)
        if parts and not _frames_before(file, header):  # it is an acquisition of its own
            return {path: tiff}
        parts[number] = tiff
        if name != path.name:
            with tifffile.TiffFile(file, is_scanimage=False) as parts[number]:
                require_whole(parts[number].pages[len(parts[number].pages) - 1])
    names = {n: f"{named[1]}{n:05}{named[3]}" for n in range(min(parts), max(parts) + 1)}
    if absent := [name for number, name in names.items() if number not in parts]:
        raise missing_files(path, absent)
    return {path.with_name(names[number]): part for number, part in parts.items()}


def _frames_before(path: Path, header: Header) -> int:
    """How many frames of its acquisition were saved in earlier files."""
    with tifffile.TiffFile(path, is_scanimage=False) as tiff:
        found = re.search(r"frameNumberAcquisition ?= ?(\d{1,18})", tiff.pages.first.description)
    return max(int(found[1]) - 1, 0) // _averaged(header) if found else 0


def _averaged(header: Header) -> int:
    return max(header.count("hScan2D.logAverageFactor", "loggingAverageFactor"), 1)


def _listed_regions(described: str, has_planes: bool) -> list[tuple[int, int, float, float]]:
    """Each region's columns and rows, and its width and height in degrees."""
    rois = json.loads(described).get("RoiGroups", {}).get("imagingRoiGroup", {}).get("rois") or []
    rois = [roi for roi in (rois if isinstance(rois, list) else [rois]) if roi.get("enable", 1)]
    if has_planes and any(roi.get("discretePlaneMode") for roi in rois):
        raise ValueError("regions that change from slice to slice have no one place in the frame")
    regions = []
    for field in (roi["scanfields"] for roi in rois):
        (columns, rows), (across, down) = field["pixelResolutionXY"], field["sizeXY"]
        if columns % 1 or rows % 1 or min(columns, rows) < 1:
            raise ValueError("a region has whole pixels")
        regions.append((int(columns), int(rows), float(across), float(down)))
    return regions


def _equal_regions(image: ImageFile) -> list[tuple[int, int, float, float]]:
    """Without a table, equal regions between blank lines are beyond doubt."""
    is_lit = np.ptp([image.read(n) for n in range(min(image.planes, 16))], axis=(0, 2)) > 0
    runs = [len(list(run)) for _, run in itertools.groupby(is_lit)]
    is_plain = is_lit[0] and is_lit[-1] and len({*runs[::2]}) == len({*runs[1::2]}) == 1
    return [(image.shape[-1], rows, 0, 0) for rows in runs[::2]] if is_plain else []


def _regions(image: ImageFile, described: str, header: Header) -> ImageFile:
    """Each region as an image. They lie below each other, with the lines of the flight between."""
    height, width = image.shape[-2:]
    try:
        sizes = _listed_regions(described, "Z" in image.sizes) or _equal_regions(image)
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError):
        sizes = []  # the table is not of the shape that gives each region one place
    gap, odd = divmod(height - sum(size[1] for size in sizes), max(len(sizes) - 1, 1))
    if not sizes or gap < 0 or odd or max(sizes)[0] > width:
        refusal = (
            f"{image.path} has several regions in each frame, and does not say where each lies. "
            "Crop one out, and save it as a file of its own."
        )
        return replace(image, refusal=refusal)
    regions, top = list[ImageFile](), 0
    per_degree = header.number("objectiveResolution", default=0)
    for columns, rows, across, down in sizes:

        def read(
            number: int, box: tuple[slice, slice] = np.s_[top : top + rows, :columns]
        ) -> Array:
            return image.read(number)[box]

        x_um, y_um = across / columns * per_degree, down / rows * per_degree
        scale = Scale(length_nm(x_um, "um"), length_nm(y_um, "um"), image.scale.z_nm)
        shape, name = (*image.shape[:-2], rows, columns), f"region {len(regions) + 1}"
        regions.append(replace(image, shape=shape, read=read, scale=scale, name=name))
        top += rows + gap
    whole = combined(image.path, regions)
    note = f"{image.path} has {len(regions)} regions in each frame, which are read as positions."
    return replace(whole, notes=(*whole.notes, *[note] * (len(regions) > 1)))


def _layout(header: Header, frames: int) -> tuple[int, int, int]:
    """Slices, saved frames for each slice, and frames at the end of a volume to leave out."""
    slices = header.count(
        "hStackManager.actualNumSlices",
        "hStackManager.numSlices",
        "stackNumSlices",
        "acq.numberOfZSlices",
    )
    if not (slices > 1 and header.number("hStackManager.enable")):
        return 1, frames, 0
    scanned = header.count("hStackManager.framesPerSlice", "acqNumFrames", "acq.numberOfFrames")
    averaged = header.count(
        "hScan2D.logAverageFactor", "loggingAverageFactor", "acq.numAvgFramesSave", default=0
    )
    averaged = averaged or (scanned if header.number("acq.averaging", default=0) else 1)
    repeats = max(scanned // max(averaged, 1), 1)
    is_fast = header.number("hFastZ.enable", "fastZEnable", default=0)
    if not (is_fast and "slow" not in header.get("hStackManager.stackMode", "")):
        return slices, repeats, 0
    if header.number(whole := "hStackManager.numFramesPerVolumeWithFlyback", default=0):
        repeats = max(header.count("hStackManager.numFramesPerVolume") // slices, 1)
        return slices, repeats, header.count(whole, least=slices * repeats) - slices * repeats
    discarded = header.count("hFastZ.numDiscardFlybackFrames", "fastZNumDiscardFrames", default=0)
    return slices, 1, discarded if header.number("hFastZ.discardFlybackFrames") else 0


def _scale(
    path: Path, header: Header, shape: tuple[int, ...], slices: int, notes: list[str]
) -> Scale:
    step_um = header.number(
        "hStackManager.actualStackZStepSize",
        "hStackManager.stackZStepSize",
        "stackZStepSize",
        "acq.zStepSize",
        default=0,
    )
    z_nm = length_nm(abs(step_um), "um")
    # The step is only that of the last evenly spaced stack, if the planes were chosen one by one.
    planes_um = [z for z, _ in itertools.groupby(header.numbers("hStackManager.zs"))]
    if len(planes_um) == slices > 1:
        z_nm = even_step_nm(path, planes_um, notes)
    corners = header.numbers("hRoiManager.imagingFovUm")
    has_regions = header.number("hRoiManager.mroiEnable", default=0)
    is_default = header.number("objectiveResolution") == _DEFAULT_UM_PER_DEGREE
    if is_default and (has_regions or len(corners) == 8):
        notes.append(
            f"The pixel size of {path} rests on ScanImage's default objective resolution. If "
            "the rig was never calibrated, give ‹pixel_nm›."
        )
    if len(corners) == 8 and not has_regions:
        width_um = math.dist(corners[:2], corners[2:4])
        height_um = math.dist(corners[2:4], corners[4:6])
        return Scale(
            length_nm(width_um / shape[1], "um"), length_nm(height_um / shape[0], "um"), z_nm
        )
    return Scale(z_nm=z_nm)
