"""Frames with their PSFs, as the solver is to explain them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from csa_scope.arrays import Array
from csa_scope.optics.psf import fwhm_px, width_px
from csa_scope.reconstruction.estimation.corrections import Correction

LEAST_WIDTH_PX = 1.3
"""Under a narrower PSF, a pixel's value depends on where within it the dye lies."""
Window = tuple[slice, slice]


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
    """What was subtracted: each level's factor, and the y × x image that it multiplies."""
    corrections: tuple[Correction, ...] = ()

    @cached_property
    def psf_width_px(self) -> float:
        """The lateral FWHM of the narrowest PSF."""
        return fwhm_px(min(self.psfs, key=width_px))

    @cached_property
    def is_coarse(self) -> bool:
        """Whether the pixels are too coarse to deconvolve, or to tell a fault from the sample."""
        return min(map(width_px, self.psfs)) < 2 and self.psf_width_px < LEAST_WIDTH_PX

    def within(self, window: Window | None) -> "Measurement":
        if window is None:
            return self
        unusable = None if self.unusable is None else self.unusable[..., *window]
        haze = self.haze and (self.haze[0], self.haze[1][window])
        return replace(self, frames=self.frames[..., *window], unusable=unusable, haze=haze)

    def plane(self, number: int) -> "Measurement":
        """One plane of a volume, with the PSFs in focus."""
        return replace(
            self,
            frames=self.frames[:, number],
            psfs=self.psfs[:, self.psfs.shape[1] // 2],
            unusable=None if self.unusable is None else self.unusable[:, number],
        )

    def turned(self) -> "Measurement":
        """Swap y and x."""
        return replace(
            self,
            frames=self.frames.swapaxes(-1, -2).copy(),
            psfs=self.psfs.swapaxes(-1, -2),
            unusable=None if self.unusable is None else self.unusable.swapaxes(-1, -2),
            haze=self.haze and (self.haze[0], self.haze[1].T),
        )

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
