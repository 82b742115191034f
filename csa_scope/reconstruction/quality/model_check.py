"""What a stack itself says about its saturation, its PSF and its detector."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from csa_scope.calibration.linearity import Linearity, measure_linearity
from csa_scope.reconstruction.estimation.measurement import Measurement
from csa_scope.reconstruction.estimation.noise import noise_level, roughness
from csa_scope.reconstruction.estimation.scan.bidirectional import without_offset_or_spikes
from csa_scope.reconstruction.estimation.scan.pixels import without_blank_lines
from csa_scope.reconstruction.inputs.stack import LEAST_ALPHA, Stack
from csa_scope.reconstruction.methods.joint import Deconvolution

_FLAT_SHARE, _SPARE_PHOTONS = 0.03, 2
"""A frame was cut off if this share lies in patches at its lowest value. So few photons may be lost
to a detector's threshold, or only seem so by chance."""


@dataclass(frozen=True)
class ModelCheck:
    """What a stack says about its own α, PSF width and detector.

    A factor is 1 where the calibration was kept, and None where the stack cannot test it.
    """

    alpha_factor: float | None
    """The α that the frames show, over the α given."""
    width_factor: float | None
    """The PSF width that they show, over the width given."""
    linearity: Linearity | None
    saturated: bool
    problems: tuple[str, ...] = ()
    """Those of the verdict's problems that concern the calibration or the detector."""
    cut: float = 0.0
    """The light that the dark parts lost by being cut off, over the top level's mean."""

    @property
    def bend(self) -> float:
        """The compression, if it is sure. A wavering light mimics a gamma, so that counts less."""
        if not (found := self.linearity) or abs(found.compression) < 4 * found.error:
            return 0.0
        return max(found.compression, -0.4 * found.compression)

    @classmethod
    def of(cls, recorded: Stack, solution: Deconvolution) -> "ModelCheck | None":
        """Check a stack of saturation levels."""
        if not (given := recorded.saturation) or given.harmonics:
            return None
        fitted = solution.measurement.saturation or given
        saturated, alpha, width = bool(fitted.alphas.max() >= LEAST_ALPHA), None, None
        if solution.measurement.given and solution.measurement.can_compare:
            alpha = float(fitted.alphas.max() / given.alphas.max())
            ratio = np.linalg.norm(fitted.psf) / np.linalg.norm(given.psf)
            width = float(ratio ** (2 / given.psf.ndim)) if saturated else None
        plane = recorded.plane(len(solution.image) // 2) if recorded.is_volume else recorded
        linearity, cut = _detector(plane.within(np.s_[:768, :768]), solution.noise.offset)
        return cls(alpha, width, linearity, saturated, cut=cut)


def _detector(recorded: Stack, offset: float) -> tuple[Linearity | None, float]:
    """How noise follows signal in the frames as recorded, since most corrections change that."""
    part = Measurement(recorded.frames - np.float32(offset), recorded.psfs, recorded.clipped)
    part, groups, flat = without_offset_or_spikes(without_blank_lines(part)), [], 0.0
    assert part.unusable is not None
    for frame, mask in zip(part.frames, part.unusable, strict=True):
        rough, usable = roughness(frame, mask)
        level = ndimage.uniform_filter(frame, 3)[1:-1, 1:-1]
        # Near zero, values that were cut off at zero would lack noise as well.
        keep = (level > 2.5 * noise_level(frame, mask)) & (True if usable is None else usable)
        groups.append((level[keep], rough[keep] ** 2 / 36))
        flat = max(flat, float(np.mean((ndimage.maximum_filter(frame, 3) == frame.min()) & ~mask)))
    if not (linearity := measure_linearity(groups)) or flat < _FLAT_SHARE:
        return linearity, 0.0
    # The dark parts have no noise, so the variance at zero is not read noise, but lost light's.
    level, variance = np.concatenate(groups, axis=1).astype(float)
    gain, floor = np.polyfit(level, variance, 1, w=(level * (level + level.mean())) ** -0.5)
    step = np.diff(np.unique(recorded.frames[-1])).min()  # rounding adds step²/12, and loses little
    lost = (floor - step**2 / 16) / (abs(gain) + 1e-30) - _SPARE_PHOTONS * gain
    return linearity, max(float(lost / part.frames.mean(axis=(1, 2)).max()), 0)
