"""From a surveyed stack to a small, well-scaled least-squares problem."""

from dataclasses import dataclass, replace

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.blur import Blur, Sampling
from csa_scope.reconstruction.estimation.measurement import Measurement, Window
from csa_scope.reconstruction.estimation.survey import SHIFT_ALLOWANCE_PX, Survey
from csa_scope.reconstruction.solver.compression import compression_matrix
from csa_scope.reconstruction.solver.curvature import curvature_spectra
from csa_scope.reconstruction.solver.regularisation import Regularisation


@dataclass(frozen=True)
class Problem:
    """A few compressed channels whose noise has a mean variance of 1."""

    survey: Survey
    regularisation: Regularisation
    compression: Array
    """Compressed channels × frames."""
    apart: Array
    """The frames with unusable pixels. They stay uncompressed, and come last."""
    padding: Array
    blur: Blur
    frames: Array
    usable: Array | None
    """Which pixels of which compressed channel count, if not all."""

    def on(self, window: Window) -> "Problem":
        """The same analysis applied to another part of the field."""
        part = self.survey.measurement.within(window)
        sampling = Sampling.around(part.frames.shape[1:], self.padding, self.blur.sampling.step)
        return replace(
            self,
            blur=_compressed(self.survey.blur_on(sampling), self.compression),
            frames=np.tensordot(self.compression, self.survey.whitened(part, sampling), 1),
            usable=_usable(part, self.apart, len(self.compression)),
        )


def prepare(survey: Survey) -> Problem:
    """Set up the least-squares problem for the survey's window."""
    whole, blur = survey.measurement, survey.blur
    sampling, unusable = blur.sampling, whole.unusable
    apart = np.array([unusable is not None and unusable[i].any() for i in range(len(whole.psfs))])
    curvature = sampling.low(np.add(*curvature_spectra(sampling.grid)))
    regularisation = Regularisation.measure(survey.band, curvature)
    compression = compression_matrix(blur, regularisation.matched * curvature, apart)
    travel = np.ceil(np.ptp(survey.alignment.shifts_px, axis=0)).astype(int)
    padding = survey.padding + (travel if travel.max() > SHIFT_ALLOWANCE_PX else SHIFT_ALLOWANCE_PX)
    if travel.max() > SHIFT_ALLOWANCE_PX:
        grid = sampling.grid
        blur = survey.blur_on(Sampling.around(grid.frame, padding, sampling.step, grid.elongation))
    return Problem(
        survey,
        regularisation,
        compression,
        apart,
        padding,
        _compressed(blur, compression),
        np.tensordot(compression, survey.frames, 1),
        _usable(whole.within(survey.window), apart, len(compression)),
    )


def _compressed(blur: Blur, compression: Array) -> Blur:
    return Blur(blur.sampling, np.tensordot(compression, blur.otfs, 1))


def _usable(part: Measurement, apart: Array, count: int) -> Array | None:
    if part.unusable is None or not apart.any():
        return None
    usable = np.ones((count, *part.frames.shape[1:]), bool)
    usable[-apart.sum() :] = ~part.unusable[apart]
    return usable
