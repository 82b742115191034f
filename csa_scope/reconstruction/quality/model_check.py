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
        return cls(alpha, width, _linearity(plane, solution.noise.offset), saturated)


def _linearity(recorded: Stack, offset: float) -> Linearity | None:
    """From the frames as recorded, since most corrections change how noise follows signal."""
    part = recorded.within(np.s_[:768, :768])
    frames = Measurement(part.frames - np.float32(offset), part.psfs, part.clipped)
    frames, groups = without_offset_or_spikes(without_blank_lines(frames)), []
    assert frames.unusable is not None
    for frame, mask in zip(frames.frames, frames.unusable, strict=True):
        rough, usable = roughness(frame, mask)
        level = ndimage.uniform_filter(frame, 3)[1:-1, 1:-1]
        # Near zero, values that were cut off at zero would lack noise as well.
        keep = (level > 2.5 * noise_level(frame, mask)) & (True if usable is None else usable)
        groups.append((level[keep], rough[keep] ** 2))
    return measure_linearity(groups)
