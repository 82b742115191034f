"""The record of each fault that was found in a stack and allowed for."""

from dataclasses import dataclass

_FILTER = "dwell longer or use a faster preamplifier, and do not smooth or interpolate"
KINDS = {
    "border": ("px", "give the frames as recorded, before any registration"),
    "lost_lines": ("count", "the digitiser lost data, so scan more slowly or free the computer"),
    "spikes": ("count", "check the detector's cable, its shielding and its high voltage"),
    "bidirectional": ("px", "calibrate the phase"),
    "hum": ("frame units", "look for a ground loop, or a power supply near the detector's cable"),
    "jitter": ("px", "look for vibration, and check the galvos' tuning"),
    "flicker": ("%", "check the laser and the AOM's driver"),
    "baseline": ("frame units", "check the preamplifier's supply and grounding"),
    "column_gain": ("%", "look for dust near an image plane, or a ripple in the AOM's drive"),
    "column_baseline": ("frame units", "keep the galvos' cables away from the detector's"),
    "filter_x": ("correlation", _FILTER),
    "filter_y": ("correlation", _FILTER),
    "streaks": ("ratio", "check the laser's and the detector's stability, or average faster scans"),
    "haze": ("%", "use a thinner sample or a smaller pinhole, and wash out free dye"),
    "bleaching": ("%", "interleave the levels line by line, or use less light"),
    "bright": ("ratio", "choose a field without aggregates"),
    "psf": ("ratio", "check the focus, the pixel size and the objective, and measure the PSF"),
    "alpha": ("ratio", "check the focus, and calibrate the saturation on this sample"),
    "p_sat_spread": ("ratio", "nothing at the rig changes this, but a freely turning dye does"),
    "unsaturated": ("ratio", "check the focus, then raise the powers or measure P_sat again"),
    "oversharpening": ("px", "check the NA and the pixel size, or measure the PSF"),
}
"""The unit of each kind's size, and its remedy at the rig."""


@dataclass(frozen=True)
class Correction:
    """One fault that was found and allowed for, with its size and its remedy at the rig."""

    kind: str
    size: float
    finding: str

    @property
    def unit(self) -> str:
        return KINDS[self.kind][0]

    @property
    def remedy(self) -> str:
        return KINDS[self.kind][1]

    @property
    def text(self) -> str:
        return f"{self.finding}: {self.remedy}."

    def summary(self) -> dict[str, object]:
        words = {key: getattr(self, key) for key in ("unit", "remedy", "text")}
        return {"kind": self.kind, "size": float(f"{self.size:.3g}"), **words}
