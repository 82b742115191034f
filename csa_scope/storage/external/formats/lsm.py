"""How a Zeiss LSM file was taken, from the settings that tifffile has parsed."""

import re
from typing import Any

from csa_scope.storage.external.formats.lasers import lit_channel
from csa_scope.storage.external.formats.recorded import Recorded, positive


def recorded_in(lsm: dict[str, Any], notes: list[str]) -> Recorded:
    """The channels follow each other track by track, and each track has its own lasers."""
    scan, count = lsm.get("ScanInformation", {}), lsm["DimensionChannels"]
    lines = []
    for track in scan.get("Tracks", ()):
        if track.get("Acquire") and not track.get("IsBleachTrack"):
            lasers = track.get("IlluminationChannels", ())
            lit = [(own.get("Wavelength"), own["Power"]) for own in lasers if own.get("Power")]
            lines += [lit for own in track.get("DetectionChannels", ()) if own.get("Acquire")]
    if len(lines) != count:  # a spectral detector gives many channels
        lines = [[line for lit in lines for line in lit]] * count
    names = [*lsm.get("ChannelColors", {}).get("ColorNames", ()), *[""] * count]
    # The NA is only in the objective's name, such as "Plan-Apochromat 63x/1.4 Oil".
    na = re.search(r"x\s*/\s*(\d[.,]\d+)", scan.get("Objective", ""), re.IGNORECASE)
    return Recorded(
        tuple(lit_channel(name, lit, notes) for name, lit in zip(names, lines, strict=False)),
        positive(na and na[1].replace(",", ".")),
        times_s=tuple(lsm.get("TimeStamps", ())),
    )
