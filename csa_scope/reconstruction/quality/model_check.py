"""What a stack itself says about its saturation, its PSF and its detector."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from csa_scope.calibration.linearity import Linearity, measure_linearity
from csa_scope.reconstruction.estimation.focus.fit import can_test
from csa_scope.reconstruction.estimation.measurement import Measurement
from csa_scope.reconstruction.estimation.noise import noise_level, roughness
from csa_scope.reconstruction.estimation.scan.pixels import without_borders
from csa_scope.reconstruction.estimation.scan.zigzag import without_zigzag_or_spikes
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
    problems: tuple[str, ...]

    @classmethod
    def of(cls, recorded: Stack, solution: Deconvolution) -> "ModelCheck | None":
        """Check one plane of saturation levels."""
        if not (given := recorded.saturation) or given.harmonics or recorded.is_volume:
            return None
        fitted = solution.focus.applied(given) if solution.focus else given
        saturated = bool(fitted.alphas.max() >= LEAST_ALPHA)
        alpha, width, problems = None, None, []
        if recorded.aspect == 1 and can_test(given, recorded.frames.shape[1:]):
            alpha = float(fitted.alphas.max() / given.alphas.max())
            width = float(np.linalg.norm(fitted.psf) / np.linalg.norm(given.psf))
        elif (least := solution.gains.min()) < 0.85 or solution.gains.max() > 1.35:
            # Bleaching makes the earlier frames brighter, so that side needs more room.
            gain = least if least < 0.85 else solution.gains.max()
            problems.append(
                f"A frame is {gain:.2f} times as bright as the saturation model predicts, and the "
                "field is too small, or its pixels too coarse or not square, to correct that. "
                "Check P_sat and the focus."
            )
        linearity = _linearity(recorded, solution.noise.offset)
        if linearity and linearity.compresses and linearity.compression > 0.05:
            problems.append(
                f"The noise flattens in the bright parts, as if the detector read "
                f"{linearity.compression:.0%} low there. A compressing detector passes for "
                "saturation: lower its gain."
            )
        return cls(alpha, width if saturated else None, linearity, saturated, tuple(problems))


def _linearity(recorded: Stack, offset: float) -> Linearity | None:
    """From the frames as recorded, since most corrections change how noise follows signal."""
    part = recorded.within(np.s_[:768, :768])
    frames = Measurement(part.frames - np.float32(offset), part.psfs, part.clipped)
    frames, groups = without_zigzag_or_spikes(without_borders(frames)), []
    assert frames.unusable is not None
    for frame, mask in zip(frames.frames, frames.unusable, strict=True):
        rough, usable = roughness(frame, mask)
        level = ndimage.uniform_filter(frame, 3)[1:-1, 1:-1]
        # Near zero, values that were cut off at zero would lack noise as well.
        keep = level > 2.5 * noise_level(frame, mask)
        keep &= True if usable is None else usable
        groups.append((level[keep], rough[keep] ** 2))
    return measure_linearity(groups)
