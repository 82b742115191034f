"""Resolution by Fourier ring correlation (FRC), and where in the field the data support it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.reconstruction.blur import Grid, squared
from csa_scope.reconstruction.estimation.measurement import Measurement
from csa_scope.reconstruction.estimation.noise import noise_levels
from csa_scope.reconstruction.inputs.stack import Stack
from csa_scope.reconstruction.methods.joint import solve_jointly
from csa_scope.reconstruction.methods.method import Method
from csa_scope.reconstruction.methods.single_frame import plainest_frame
from csa_scope.reconstruction.quality.metrics import crossing_period_px, fourier_ring_correlation
from csa_scope.reconstruction.quality.misfit import ErrorBudget
from csa_scope.reconstruction.spectrum import Rings, windowed_spectra

_FINEST_PX = 4.0
"""The halves have pixels twice as large, so they cannot show a finer period."""
_FAINT_CONTRAST = 0.05
"""Of the local brightness. Weaker detail than this counts as none."""


@dataclass(frozen=True)
class RingCorrelation:
    """One FRC curve, and the period at which it falls to 1/7."""

    cycles_per_px: Array
    correlation: Array
    period_px: float | None
    """Where it comes within a standard error of 1/7. None if the halves share nothing at all."""

    @property
    def at_limit(self) -> bool:
        """Whether it never falls that far, so that the period is only a bound."""
        return self.period_px == _FINEST_PX

    @classmethod
    def of(cls, first: Array, second: Array, finest_px: float = 0.0) -> "RingCorrelation":
        """Correlate two halves. What they share at periods below `finest_px` is an artefact."""
        frequencies, correlation = fourier_ring_correlation(first, second)
        # A ring's standard error is taken off, or small fields would read too fine by chance.
        error = 1 / np.sqrt(2.5 * frequencies * min(first.shape) + 1)
        period_px = crossing_period_px(frequencies, correlation - error)
        if period_px is None and (correlation - error)[0] < 1 / 7:
            period_px = crossing_period_px(frequencies, correlation)
        never_falls = _FINEST_PX if correlation[:3].mean() > 1 / 7 else None
        period_px = 2 * period_px if period_px else never_falls
        return cls(frequencies / 2, correlation, period_px and max(period_px, finest_px))


def ring_correlations(
    whole: Measurement,
    section: Measurement,
    stack: Stack,
    method: Method,
    budget: ErrorBudget,
    weights: Array,
) -> tuple[dict[str, RingCorrelation], Array | None]:
    """Compute the FRCs of corrected frames with white noise, and where two solutions agree.

    The linear FRCs are of the `whole` light, since both halves share what was taken out to leave
    the `section`. The halves of a volume are not solved.
    """
    plainest, parts = plainest_frame(stack, whole.frames), _halves(whole.frames * weights)
    psf = stack.saturation.psf if stack.saturation and not stack.is_sax else whole.psfs[plainest]
    has_pinhole = stack.saturation and stack.saturation.pinhole
    limit_px = max(
        _optical_limit_px(whole.psfs[plainest] if has_pinhole else psf), budget.finest_px
    )
    found = {"raw": RingCorrelation.of(parts[0, plainest], parts[1, plainest], limit_px)}
    if method.name != "csa":
        return found, None
    psfs, sigmas = _halved(whole.psfs), noise_levels(whole.frames * weights)
    first, second = (_combined(part / sigmas, psfs / sigmas) for part in parts)
    found["linear"] = RingCorrelation.of(first, second, budget.finest_px)
    if section.frames.ndim > 3:
        return found, None
    halves = (
        replace(section, frames=f, psfs=psfs, unusable=None, order=None)
        for f in _halves(section.frames)
    )
    first, second = (
        solve_jointly(h, strength=method.strength, as_given=True).image for h in halves
    )
    weights = _halves(weights[None])[0, 0]
    found["csa"] = RingCorrelation.of(first * weights, second * weights)
    agreement = _agreement(first, second, (found["linear"].period_px or 16) / 2)
    odd = [(0, side % 2) for side in whole.frames.shape[1:]]
    return found, np.pad(agreement.repeat(2, 0).repeat(2, 1), odd, "edge")


def of_control(
    whole: Measurement,
    section: Measurement,
    stack: Stack,
    budget: ErrorBudget,
    weights: Array,
    level: int,
) -> RingCorrelation:
    """Measure one level alone as the stack is measured, and return the curve to quote."""
    whole, section = (
        Measurement(m.frames[[level]], m.psfs[[level]], dark_level=0.0) for m in (whole, section)
    )
    alone = replace(stack, saturation=None)
    found = ring_correlations(whole, section, alone, Method(), budget, weights)[0]
    return max(found["linear"], found["csa"], key=lambda curve: curve.period_px or np.inf)


def _halves(frames: Array) -> Array:
    """The two diagonals of each 2 × 2 block: other photons, but the same centre."""
    even = frames[:, : frames.shape[1] // 2 * 2, : frames.shape[2] // 2 * 2]
    return np.array(
        [even[:, ::2, ::2] + even[:, 1::2, 1::2], even[:, ::2, 1::2] + even[:, 1::2, ::2]]
    )


def _halved(psfs: Array) -> Array:
    """The PSFs on the halves' grid, still centred."""
    radius = max(psfs.shape[1:]) // 4 * 2 + 2
    room = [(radius - side // 2, radius + 1 - side + side // 2) for side in psfs.shape[1:]]
    binning = np.outer([1, 2, 1], [1, 2, 1])[None] / 8
    return np.asarray(ndimage.convolve(np.pad(psfs, [(0, 0), *room]), binning)[:, ::2, ::2])


def _combined(frames: Array, psfs: Array) -> Array:
    """The best linear combination at each frequency, with its noise left white.

    A ring correlation is the same after any filter, so this stands for every linear solution, but
    without the edge errors that deconvolution would give both halves alike.
    """
    grid = Grid.around(frames.shape[1:], (0, 0))
    otfs = grid.transfer(psfs)
    spectrum = (otfs.conj() * windowed_spectra(frames, grid)).sum(axis=0)
    return grid.crop(grid.invert(spectrum / np.sqrt(np.maximum(squared(otfs), 1e-30))))


def _optical_limit_px(psf: Array) -> float:
    """The period below which this PSF passes less than a ten-thousandth."""
    grid = Grid.around(psf.shape, np.maximum(256 - np.array(psf.shape), 0))
    rings = Rings(grid)
    transfer = rings.mean(squared(grid.transfer(psf[None])))
    return 1 / float(rings.frequencies[np.flatnonzero(transfer > 1e-8 * transfer.max())[-1]])


def _agreement(first: Array, second: Array, period_px: float) -> Array:
    """Around each pixel, from 0 to 1: the share of the fine detail that both images show."""
    a, b = (image - ndimage.gaussian_filter(image, period_px / 2) for image in (first, second))
    shared, total = (ndimage.gaussian_filter(p, period_px) for p in (2 * a * b, a * a + b * b))
    # Where neither shows any detail, they agree on that.
    light = ndimage.gaussian_filter(first + second, period_px) / 2
    faint = (_FAINT_CONTRAST * light) ** 2 + 1e-6 * float(np.percentile(total, 90)) + 1e-30
    return np.asarray(np.clip((shared + faint) / (total + faint), 0, 1))
