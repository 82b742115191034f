"""What the object's own spectrum says about a PSF that no second level can check.

The frames' spectrum over the PSF's is the object's. That of a real sample falls towards the edge of
the band. If it does not, the PSF is too wide, and deconvolving by it would draw a mesh.
"""

import math

import numpy as np

from csa_scope.arrays import Array
from csa_scope.optics.psf import width_px
from csa_scope.reconstruction.blur import Grid
from csa_scope.reconstruction.estimation.corrections import Correction
from csa_scope.reconstruction.estimation.measurement import Measurement
from csa_scope.reconstruction.estimation.survey import Survey
from csa_scope.reconstruction.spectrum import windowed_spectra

_SPARSE_SLOPE, _DENSE_SLOPE, _MARGIN = 1.5, -2.3, 1.5
"""Of log power against log frequency: the highest that is believed, and how far below it to aim."""
_TRACE = 0.01
"""The share of the top level's light that saturation takes, above which it is there."""


def object_spectrum(survey: Survey) -> tuple[Array, Array, Array]:
    """Cycles per PSF width, the object's power there, and the frequencies in each ring."""
    band, width = survey.band, width_px(survey.measurement.psfs[survey.reference])
    step = survey.blur.sampling.step
    heard = (band.snr > 2) & (band.rings.frequencies / step < (survey.cutoff or 0))
    heard[np.flatnonzero(heard)[-1:]] = False  # the window leaks the others' power into the last
    power = band.snr[heard] * band.floor[heard] / band.transfer[heard]
    return band.rings.frequencies[heard] / step * width, power, band.rings.counts[heard]


def excess_width(survey: Survey, image: Array) -> tuple[float, Correction] | None:
    """The σ in pixels of the Gaussian by which the PSF is too wide, if the frames share one PSF."""
    psfs = survey.measurement.psfs
    if (
        psfs.ndim > 3
        or np.ptp(
            np.log([width_px(psf) for psf in psfs[:: 1 + len(psfs) // 4]] + [width_px(psfs[-1])])
        )
        > 0.03
    ):
        return None
    cycles, power, counts = object_spectrum(survey)
    if np.count_nonzero(upper := cycles > 0.38) < 4 or cycles[-1] < 0.6:
        return None
    cycles, weights = cycles[upper], np.sqrt(counts[upper])
    slope, square = (
        np.polyfit(np.log(cycles), y, 1, w=weights)[0] for y in (np.log(power[upper]), cycles**2)
    )
    density = float(image.mean() ** 2 / max(np.mean(image**2), 1e-30)) ** 2
    most = _SPARSE_SLOPE + (_DENSE_SLOPE - _SPARSE_SLOPE) * min(density / 0.6, 1)
    if slope < most:
        return None
    width = width_px(psfs[survey.reference])
    sigma = min(math.sqrt(0.6 * (slope - most + _MARGIN) / square) / (2 * math.pi), 0.28) * width
    finding = (
        "The frames hold finer detail than the given PSF makes likely, so the image was "
        f"smoothed by σ = {sigma:.1f} px"
    )
    return sigma, Correction("oversharpening", sigma, finding)


def haze_is_defocus(measurement: Measurement, reference: int) -> bool:
    """Whether the haze that was subtracted is a slightly blurred copy of the sample itself.

    The rings of a defocused PSF are too dim to saturate, and so pass for haze. Real haze comes
    from other structures, or from so far away that it shares little detail with the frame.
    """
    if measurement.haze is None:
        return False
    images = np.array([measurement.haze[1], measurement.frames[reference]])
    grid = Grid.around(images.shape[1:], (0, 0))
    cycles = grid.radius * width_px(measurement.psfs[reference])
    haze, frame = windowed_spectra(images, grid)[:, (cycles > 0.1) & (cycles < 0.35)]
    shared, (own, seen) = np.vdot(frame, haze).real, np.linalg.norm([haze, frame], axis=1)
    return bool(shared > 0.7 * own * seen and shared > 0.08 * seen**2)


def looks_defocused(survey: Survey, alphas: Array) -> bool:
    """Whether the spectrum of an unsaturated stack is that of a sample out of focus.

    It then has nulls well inside the band. Or it falls steeply, as a diffuse sample's also does,
    while the levels keep a trace of the saturation that they would have had in focus.
    """
    cycles, power, _ = object_spectrum(survey)
    inner = power[(cycles > 0.12) & (cycles < 0.9)]
    if not inner.size:
        return False
    coarse, fine = np.exp(np.interp((0.15, 0.4), cycles, np.log(power)))
    has_nulls = (inner / np.minimum.accumulate(inner)).max() > 4
    if has_nulls or np.unique(alphas).size < 3:
        return bool(has_nulls)
    bend, slope, _ = np.polyfit(alphas / alphas.max(), survey.measurement.frames.mean((1, 2)), 2)
    return bool(-bend > _TRACE * slope and coarse > 20 * fine)
