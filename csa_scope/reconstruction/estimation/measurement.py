"""Frames with their PSFs, as the solver is to explain them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from csa_scope.arrays import Array
from csa_scope.optics.psf import fwhm_px, width_px
from csa_scope.reconstruction.estimation.corrections import Correction
from csa_scope.reconstruction.inputs.stack import Saturation

if TYPE_CHECKING:
    from csa_scope.reconstruction.estimation.focus.model import Focus

LEAST_WIDTH_PX = 1.3
"""Under a narrower PSF, a pixel's value depends on where within it the dye lies."""
FINE_WIDTH_PX, _LEAST_WIDTHS = 3.6, 5.5
"""To compare frames, the widest PSF must be so wide, and the field so many times wider."""
Window = tuple[slice, slice]


@dataclass(frozen=True)
class Layer:
    """Dye that is out of focus."""

    psfs: Array
    weight: float
    """Its amplitude, over that of the dye in focus."""
    in_section: float = 0.0
    """How much it counts in the image: the square of the unsaturated axial response."""


@dataclass(frozen=True)
class Measurement:
    """What the solver is to explain. A correction makes a new one, and never changes its arrays."""

    frames: Array
    """Levels × y × x, or levels × z × y × x."""
    psfs: Array
    unusable: Array | None = None
    """True at pixels that get no weight."""
    reference: int | None = None
    dark_level: float | None = None
    register: bool = True
    match_brightness: bool = True
    order: str | None = None
    """"lines" or "frames" for levels that csa-scope scanned, whose sequence is therefore known."""
    noise_excess: Array | None = None
    """Levels × frequencies along x: the noise's power over its white level."""
    haze: tuple[Array, Array] | None = None
    """The light from out of focus that was taken out: each level's factor, and the reference's."""
    bleached: float = 0.0
    """The share of the dye that the stack cost, as far as the PSFs allow for it."""
    given: Saturation | None = None
    """The calibration that the PSFs came from, if it may be refined."""
    focus: "Focus | None" = None
    narrowed: float = 1.0
    """The factor on the PSFs' width, where the sample's detail was too fine for them."""
    layers: tuple[Layer, ...] = ()
    """Light from out of focus that is still in the frames."""
    corrections: tuple[Correction, ...] = ()
    unknowns: Mapping[str, int] = field(default_factory=dict)
    """The terms that are in it, by name, and how many numbers were fitted for each."""

    @cached_property
    def saturation(self) -> Saturation | None:
        """The calibration as it was refined."""
        return self.focus.applied(self.given) if self.focus and self.given else self.given

    @property
    def is_thick(self) -> bool:
        """Whether it has layers near the focus, and not only haze."""
        return len(self.layers) > 1

    @property
    def brightness(self) -> Array:
        """Each PSF's sum."""
        return np.asarray(self.psfs.reshape(len(self.psfs), -1).sum(axis=1))

    @property
    def clearest(self) -> int:
        """The frame with the most contrast."""
        return int(np.argmax([frame[..., ::5, ::5].std() for frame in self.frames]))

    @property
    def unsaturated(self) -> Array:
        """Each level's brightness without saturation, which its PSF's faint outskirts also show."""
        total = self.psfs.sum(axis=0)
        outskirts = np.abs(self.psfs[:, total < 0.003 * total.max()]).sum(axis=1)
        levels = (
            self.given.alphas if self.given else outskirts if outskirts.all() else self.brightness
        )
        return np.asarray(levels / levels.max() * self.brightness.max())

    @cached_property
    def psf_width_px(self) -> float:
        """The lateral FWHM of the narrowest PSF."""
        return fwhm_px(min(self.psfs, key=width_px))

    @cached_property
    def is_coarse(self) -> bool:
        """Whether the pixels are too coarse to deconvolve, or to tell a fault from the sample."""
        return min(map(width_px, self.psfs)) < 2 and self.psf_width_px < LEAST_WIDTH_PX

    @cached_property
    def can_compare(self) -> bool:
        """Whether there are several frames, large and fine enough to show how they differ."""
        width, masses = max(map(width_px, self.psfs)), [np.abs(psf).sum() for psf in self.psfs]
        is_light = self.match_brightness and (self.brightness / 0.9 > masses).all()  # no dark lobes
        is_fine = FINE_WIDTH_PX <= width <= min(self.frames.shape[-2:]) / _LEAST_WIDTHS
        return bool(len(masses) > 1 and is_light and is_fine)

    def within(self, window: Window | None) -> "Measurement":
        if window is None:
            return self
        unusable = None if self.unusable is None else self.unusable[..., *window]
        return replace(self, frames=self.frames[..., *window], unusable=unusable)

    def plane(self, number: int) -> "Measurement":
        """One plane of a volume, with the PSFs in focus."""
        return replace(
            self,
            frames=self.frames[:, number],
            psfs=self.psfs[:, self.psfs.shape[1] // 2],
            unusable=None if self.unusable is None else self.unusable[:, number],
            given=None,
            focus=None,
        )

    def turned(self) -> "Measurement":
        """Swap y and x of the frames, the PSFs and the mask."""
        arrays = {name: getattr(self, name) for name in ("frames", "psfs", "unusable")}
        return replace(self, **{k: a.swapaxes(-1, -2) for k, a in arrays.items() if a is not None})

    def with_term(self, name: str, unknowns: int, **changes: Any) -> "Measurement":
        """Make a copy with a term in it. No unknowns take that term out."""
        return replace(self, unknowns={**self.unknowns, name: unknowns}, **changes)

    def corrected(self, *found: Correction, **arrays: Array | None) -> "Measurement":
        """Make a copy with other arrays. Of two corrections of one kind, it lists the larger."""
        kept = {correction.kind: correction for correction in self.corrections}
        for correction in found:
            kept[correction.kind] = max(
                correction, kept.get(correction.kind, correction), key=lambda c: abs(c.size)
            )
        return replace(self, corrections=tuple(kept.values()), **arrays)  # type: ignore[arg-type]


def per_frame(values: Array, like: Array) -> Array:
    """One value for each frame, shaped to multiply a stack by."""
    return values.astype(np.float32).reshape(-1, *[1] * (like.ndim - 1))
