"""From a surveyed stack to a small, well-scaled least-squares problem."""

from dataclasses import dataclass, replace

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.blur import Blur, Sampling
from csa_scope.reconstruction.estimation.measurement import Measurement, Window
from csa_scope.reconstruction.estimation.survey import SHIFT_ALLOWANCE_PX, Survey
from csa_scope.reconstruction.solver.compression import mixing_matrix
from csa_scope.reconstruction.solver.curvature import curvature_spectra
from csa_scope.reconstruction.solver.regularisation import Smoothness


@dataclass(frozen=True)
class Problem:
    """A few virtual frames whose noise has a mean variance of 1."""

    survey: Survey
    smoothness: Smoothness
    mixing: Array
    """Virtual frames × frames."""
    apart: Array
    """The frames with unusable pixels. They stay unmixed, and come last."""
    padding: Array
    blur: Blur
    frames: Array
    usable: Array | None
    """Which pixels of which virtual frame count, if not all."""

    def on(self, window: Window) -> "Problem":
        """The same analysis applied to another part of the field."""
        part = self.survey.measurement.within(window)
        sampling = Sampling.around(part.frames.shape[1:], self.padding, self.blur.sampling.step)
        return replace(
            self,
            blur=_mixed(self.survey.blur_on(sampling), self.mixing),
            frames=np.tensordot(self.mixing, self.survey.whitened(part, sampling), 1),
            usable=_usable(part, self.apart, len(self.mixing)),
        )


def prepare(survey: Survey) -> Problem:
    """The problem of the survey's window."""
    whole, blur = survey.measurement, survey.blur
    sampling, unusable = blur.sampling, whole.unusable
    apart = np.array([unusable is not None and unusable[i].any() for i in range(len(whole.psfs))])
    curvature = sampling.low(np.add(*curvature_spectra(sampling.grid)))
    smoothness = Smoothness.measure(survey.band, curvature)
    mixing = mixing_matrix(blur, smoothness.matched * curvature, apart)
    travel = np.ceil(np.ptp(survey.alignment.shifts_px, axis=0)).astype(int)
    padding = survey.padding + (travel if travel.max() > SHIFT_ALLOWANCE_PX else SHIFT_ALLOWANCE_PX)
    if travel.max() > SHIFT_ALLOWANCE_PX:
        grid = sampling.grid
        blur = survey.blur_on(Sampling.around(grid.frame, padding, sampling.step, grid.elongation))
    return Problem(
        survey,
        smoothness,
        mixing,
        apart,
        padding,
        _mixed(blur, mixing),
        np.tensordot(mixing, survey.frames, 1),
        _usable(whole.within(survey.window), apart, len(mixing)),
    )


def _mixed(blur: Blur, mixing: Array) -> Blur:
    return Blur(blur.sampling, np.tensordot(mixing, blur.otfs, 1))


def _usable(part: Measurement, apart: Array, count: int) -> Array | None:
    if part.unusable is None or not apart.any():
        return None
    usable = np.ones((count, *part.frames.shape[1:]), bool)
    usable[-apart.sum() :] = ~part.unusable[apart]
    return usable
