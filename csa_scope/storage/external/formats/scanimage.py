"""ScanImage TIFFs. Channels alternate from page to page, then come frames, slices and volumes."""

import math
import re
from pathlib import Path

import numpy as np
import tifffile

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.storage.external.formats.base import ImageFile, Scale, length_nm
from csa_scope.storage.external.formats.pages import page_planes, require_whole

_SETTING = re.compile(r"^(?:scanimage\.)?(?:SI\d?|state)\.([\w.]+) ?= ?(.*)$", re.MULTILINE)
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*(?:e[-+]?\d+)?|inf)|true|false", re.IGNORECASE)
_DEFAULT_UM_PER_DEGREE = 15


class Header(dict[str, str]):
    """Versions 3, 4, 5 and those since 2016 name the same settings differently."""

    def numbers(self, *keys: str) -> list[float]:
        for key in keys:
            if found := _NUMBER.findall(self.get(key, "")):
                return [float({"true": 1, "false": 0}.get(text.lower(), text)) for text in found]
        return []

    def number(self, *keys: str, default: float = 1) -> float:
        return next(iter(self.numbers(*keys)), default)


def header_of(tiff: tifffile.TiffFile) -> Header:
    """Empty for other files, and for those that another program has saved again."""
    page = tiff.pages.first
    if tiff.is_imagej or tiff.is_ome:
        return Header()
    text = f"{page.software}\n{page.description}".replace("\r", "\n")
    return Header(_SETTING.findall(text))


def open_scanimage(path: Path, tiff: tifffile.TiffFile, header: Header) -> ImageFile:
    first, count = tiff.pages.first, len(tiff.pages)
    saved = header.numbers("hChannels.channelSave", "channelsSave")
    channels = len(saved) or max(int(header.number("acq.numberOfChannelsSave")), 1)
    if count % channels:
        raise InputError(
            f"{path} is cut short: its {count} pages are not {channels} channels each."
        )
    require_whole(tiff.pages[count - 1])
    frames, notes = count // channels, []
    slices, repeats, flyback = _layout(header, frames)
    period = slices * repeats + flyback
    if frames % period:
        notes.append(
            f"{path} has {frames} frames, which are not whole stacks of {period}, so they were "
            "read as one series. The acquisition was aborted, or split over files."
        )
        slices, repeats, flyback, period = 1, frames, 0, frames
    axes = "TZQC" if frames > period else "QZTC"
    shape = (frames // period, slices, repeats, channels, *first.shape)

    def read(number: int) -> Array:
        volume, within = divmod(number, slices * repeats * channels)
        return np.asarray(page_planes(tiff.pages[volume * period * channels + within])[0])

    assert first.dtype is not None
    scale = _scale(path, header, first.shape, notes)
    return ImageFile(path, axes + "YX", shape, first.dtype, read, scale, notes=tuple(notes))


def _layout(header: Header, frames: int) -> tuple[int, int, int]:
    """Slices, saved frames for each slice, and frames at the end of a volume to leave out."""
    slices = header.number(
        "hStackManager.actualNumSlices",
        "hStackManager.numSlices",
        "stackNumSlices",
        "acq.numberOfZSlices",
    )
    if not (1 < slices < math.inf and header.number("hStackManager.enable")):
        return 1, frames, 0
    scanned = header.number("hStackManager.framesPerSlice", "acqNumFrames", "acq.numberOfFrames")
    averaged = header.number(
        "hScan2D.logAverageFactor", "loggingAverageFactor", "acq.numAvgFramesSave", default=0
    )
    averaged = averaged or (scanned if header.number("acq.averaging", default=0) else 1)
    repeats = max(int(scanned // averaged), 1) if scanned < math.inf else 1
    is_fast = header.number("hFastZ.enable", "fastZEnable", default=0)
    if not (is_fast and "slow" not in header.get("hStackManager.stackMode", "")):
        return int(slices), repeats, 0
    if period := header.number("hStackManager.numFramesPerVolumeWithFlyback", default=0):
        imaged = header.number("hStackManager.numFramesPerVolume", default=slices)
        return int(slices), max(int(imaged // slices), 1), int(period - imaged)
    discarded = header.number("hFastZ.numDiscardFlybackFrames", "fastZNumDiscardFrames", default=0)
    return int(slices), 1, int(discarded * header.number("hFastZ.discardFlybackFrames"))


def _scale(path: Path, header: Header, shape: tuple[int, ...], notes: list[str]) -> Scale:
    step_um = header.number(
        "hStackManager.actualStackZStepSize",
        "hStackManager.stackZStepSize",
        "stackZStepSize",
        "acq.zStepSize",
        default=0,
    )
    z_nm = length_nm(abs(step_um), "um")
    corners = header.numbers("hRoiManager.imagingFovUm")
    if header.number("hRoiManager.mroiEnable", default=0):
        notes.append(f"{path} has several regions in each frame, so it has no one pixel size.")
    elif len(corners) == 8:
        if header.number("objectiveResolution") == _DEFAULT_UM_PER_DEGREE:
            notes.append(
                f"The pixel size of {path} rests on ScanImage's default objective resolution. If "
                "the rig was never calibrated, give ‹pixel_nm›."
            )
        width_um = math.dist(corners[:2], corners[2:4])
        height_um = math.dist(corners[2:4], corners[4:6])
        return Scale(
            length_nm(width_um / shape[1], "um"), length_nm(height_um / shape[0], "um"), z_nm
        )
    return Scale(z_nm=z_nm)
