"""Smoothing an image to its quoted resolution."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.reconstruction.inputs.stack import Stack
from csa_scope.reconstruction.quality.evidence import LEAST_SIDE_PX, Evidence

_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


@dataclass(frozen=True)
class Smoothing:
    """A lateral Gaussian whose full width at half maximum is the quoted resolution.

    That width leaves 3 % of the contrast at the quoted period, and less of any finer detail.
    """

    fwhm_px: tuple[float, float]
    """Along y and x. They differ if the pixels are not square."""
    fwhm_nm: float | None

    @classmethod
    def to_resolution(cls, evidence: Evidence, stack: Stack) -> "Smoothing":
        """Make the Gaussian for this evidence. Raises `InputError` if it quotes no resolution."""
        if not evidence.passed:
            cause = "the result failed its verdict"
        elif not evidence.correlations:
            cause = f"the field has fewer than {LEAST_SIDE_PX} pixels on a side"
        elif not (period_px := evidence.resolution_px):
            cause = "the two halves of the pixels share no detail"
        else:
            along_x = period_px * max(stack.aspect, 1)
            fwhm_nm = stack.coarser_nm and period_px * stack.coarser_nm
            return cls((along_x / stack.aspect, along_x), fwhm_nm)
        raise InputError(f"The image is not smoothed: no resolution can be quoted, since {cause}.")

    def apply(self, image: Array) -> Array:
        """Smooth y × x, or each plane of z × y × x. Mirroring the edges keeps the mean."""
        sigmas = [0.0] * (image.ndim - 2) + [width / _FWHM_PER_SIGMA for width in self.fwhm_px]
        return np.asarray(ndimage.gaussian_filter(image, sigmas, mode="reflect"))

    @property
    def width(self) -> str:
        """The FWHM in words, with its unit."""
        return f"{self.fwhm_nm:.0f} nm" if self.fwhm_nm else f"{self.fwhm_px[1]:.1f} pixels"

    def summary(self) -> dict[str, Any]:
        return {
            "filter": "Gaussian, in y and x only",
            "fwhm_nm": self.fwhm_nm,
            "fwhm_px": list(self.fwhm_px),
            "text": f"Smoothed to the resolution, by a lateral Gaussian of {self.width} FWHM.",
        }
