"""The evidence for a result: its resolution, and how well the model explains each frame."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.reconstruction.blur import Grid, squared
from csa_scope.reconstruction.estimation.noise import noise_level, noise_levels
from csa_scope.reconstruction.estimation.noise_colour import NoiseColour, without_streaks
from csa_scope.reconstruction.inputs.stack import Stack
from csa_scope.reconstruction.methods.choice import Method, placed_psfs, plainest_frame
from csa_scope.reconstruction.methods.deconvolve import Deconvolution, deconvolve
from csa_scope.reconstruction.quality.metrics import crossing_period_px, fourier_ring_correlation
from csa_scope.reconstruction.quality.model_check import ModelCheck, check_model
from csa_scope.reconstruction.spectrum import windowed_spectra

LEAST_SIDE_PX = 64
_SMOOTHING_PX = 2.0
_FINEST_PX = 4.0
"""The halves have pixels twice as large, so they cannot show a finer period."""


@dataclass(frozen=True)
class RingCorrelation:
    cycles_per_px: Array
    correlation: Array
    period_px: float | None
    """Where it falls to 1/7. None if the halves share nothing at all."""

    @property
    def at_limit(self) -> bool:
        """It never falls that far, so the period is only a bound."""
        return self.period_px == _FINEST_PX

    @classmethod
    def of(cls, first: Array, second: Array) -> "RingCorrelation":
        frequencies, correlation = fourier_ring_correlation(first, second)
        period_px = crossing_period_px(frequencies, correlation)
        never_falls = _FINEST_PX if correlation[:3].mean() > 1 / 7 else None
        return cls(frequencies / 2, correlation, 2 * period_px if period_px else never_falls)


@dataclass(frozen=True)
class Evidence:
    correlations: dict[str, RingCorrelation]
    """Of "raw", and for the csa method also of "linear" and "csa"."""
    chi_squared: Array
    """For each frame, per pixel: 1 when only noise is left."""
    misfits: Array
    """For each frame: what is left beyond the noise, as a share of its signal."""
    residuals: Array
    """The smoothed residual of the worst frame, as a share of its bright parts."""
    model: ModelCheck | None
    problems: tuple[str, ...]
    noise_correlation: float = 0.0
    """Between neighbouring pixels."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """The problems, and what harms the image although the model holds."""
        if self.noise_correlation < 0.1 or self.correlations["raw"].at_limit:
            return self.problems  # at the limit, it may be fine detail that the pixels share
        return (
            *self.problems,
            f"The noise of neighbouring pixels is correlated ({self.noise_correlation:.2f}), as "
            "from interpolation, laser flicker or a dwell too short for the detector. The "
            "resolution allows for it, but the image is smoothed too little: raise the strength.",
        )

    @property
    def resolution_px(self) -> float | None:
        """The result's ring correlation, but never finer than that of the linear solution."""
        periods = [c.period_px for name, c in self.correlations.items() if name != "raw"]
        return max(p for p in periods if p) if periods and all(periods) else None

    @property
    def verdict(self) -> str:
        if self.problems:
            return "The model does not explain these data. Do not quote this result's resolution."
        return "The model explains the data."

    def summary(self, pixel_nm: float | None) -> dict[str, Any]:
        model = self.model
        return {
            "verdict": self.verdict,
            "frc_nm": {
                name: c.period_px * pixel_nm if c.period_px and pixel_nm else None
                for name, c in self.correlations.items()
            },
            "frc_at_limit": [name for name, c in self.correlations.items() if c.at_limit],
            "noise_correlation": round(self.noise_correlation, 3),
            "chi_squared": self.chi_squared.round(3).tolist(),
            "misfits": self.misfits.round(4).tolist(),
            "alpha_factor": model.alpha_factor if model else None,
            "psf_width_factor": model.width_factor if model else None,
            "compression": model.linearity.compression if model and model.linearity else None,
        }


def gather_evidence(stack: Stack, solution: Deconvolution, method: Method) -> Evidence | None:
    """Of a large field's richest part. None for a field too small to say anything."""
    stack = stack.within(solution.window)
    if min(stack.frames.shape[-2:]) < LEAST_SIDE_PX:
        return None
    frames, psfs = stack.frames - np.float32(solution.noise.offset), placed_psfs(stack, solution)
    chi_squared, misfits, residuals = _goodness(frames, psfs, stack.clipped, solution)
    saturation, model = stack.saturation, None
    if stack.is_volume:  # its resolution is the lateral one of its brightest plane
        plane = brightest_plane(solution.image)
        stack, frames, residuals = stack.plane(plane), frames[:, plane], residuals[plane]
        psfs = placed_psfs(stack, replace(solution, shifts_px=solution.shifts_px[:, 1:]))
    elif saturation and not saturation.harmonics:
        model = check_model(stack, saturation, solution)
    problems = list(model.problems if model else ())
    if misfits.max() > 0.06:
        problems.append(
            f"Frame {misfits.argmax() + 1} differs from the model by {misfits.max():.0%} of its "
            "signal, beyond the noise. See the residual map: the sample may have moved or changed."
        )
    plainest, colour = plainest_frame(stack, frames), NoiseColour.measure(frames)
    frames = colour.removed_from(frames)  # noise that the halves shared would pass for detail
    halves = _halves(np.array([without_streaks(frame) for frame in frames]))
    correlations = {"raw": RingCorrelation.of(*halves[:, plainest])}
    if method.name == "csa":
        small, sigmas = _halved(psfs), noise_levels(frames)
        linear = (_combined(half / sigmas, small / sigmas) for half in halves)
        correlations["linear"] = RingCorrelation.of(*linear)
    if method.name == "csa" and solution.image.ndim == 2:
        options: dict[str, Any] = {"dark_level": 0, "register": False, "match_brightness": False}
        solved = (
            deconvolve(h, small, strength=method.strength, **options) for h in _halves(frames)
        )
        correlations["csa"] = RingCorrelation.of(*(half.image for half in solved))
    return Evidence(
        correlations, chi_squared, misfits, residuals, model, tuple(problems), colour.correlation
    )


def brightest_plane(volume: Array) -> int:
    """The planes at either end also hold the light from beyond them, so they are passed over."""
    margin = len(volume) // 4
    return margin + int(volume[margin : len(volume) - margin].sum(axis=(1, 2)).argmax())


def _halves(frames: Array) -> Array:
    """The two diagonals of each 2 × 2 block: other photons, but the same centre."""
    even = frames[:, : frames.shape[1] // 2 * 2, : frames.shape[2] // 2 * 2]
    return np.array(
        [even[:, ::2, ::2] + even[:, 1::2, 1::2], even[:, ::2, 1::2] + even[:, 1::2, ::2]]
    )


def _combined(frames: Array, psfs: Array) -> Array:
    """The best linear combination at each frequency, with its noise left white.

    A ring correlation is the same after any filter, so this stands for every linear solution, but
    without the edge errors that deconvolution would give both halves alike.
    """
    grid = Grid.around(frames.shape[1:], (0, 0))
    otfs = grid.transfer(psfs)
    combined = (otfs.conj() * windowed_spectra(frames, grid)).sum(axis=0)
    return grid.crop(grid.invert(combined / np.sqrt(np.maximum(squared(otfs), 1e-30))))


def _halved(psfs: Array) -> Array:
    """The PSFs on the halves' grid, still centred."""
    radius = max(psfs.shape[1:]) // 4 * 2 + 2
    room = [(radius - side // 2, radius + 1 - side + side // 2) for side in psfs.shape[1:]]
    binning = np.outer([1, 2, 1], [1, 2, 1])[None] / 8
    return np.asarray(ndimage.convolve(np.pad(psfs, [(0, 0), *room]), binning)[:, ::2, ::2])


def _goodness(
    frames: Array, psfs: Array, clipped: Array, solution: Deconvolution
) -> tuple[Array, Array, Array]:
    grid = Grid(frames.shape[1:], solution.surround.shape)
    spectrum = grid.transform(solution.surround)
    left = 1 / (4 * np.pi * _SMOOTHING_PX**2)  # of white noise's variance, after smoothing
    least_noise = 1e-4 * float(np.abs(frames).max())
    chi_squared, misfits, worst = [], [], (-np.inf, frames[0])
    for frame, psf, mask in zip(frames, psfs, clipped, strict=True):
        predicted = grid.crop(grid.invert(grid.transfer(psf) * spectrum))
        level = max(noise_level(frame, mask), least_noise)
        residual = np.where(mask, 0, frame - predicted)
        chi_squared.append(float(np.mean(residual**2)) / level**2)
        smooth = ndimage.gaussian_filter(residual, _SMOOTHING_PX, mode="constant", axes=(-2, -1))
        excess = float(np.mean(smooth**2)) - 1.5 * left * level**2  # with room for chance
        misfits.append(np.sqrt(max(excess, 0) / max(float(np.mean(frame**2)), 1e-30)))
        shares = smooth / max(float(np.percentile(predicted, 99)), level)
        worst = max(worst, (excess / level**2, shares), key=lambda pair: pair[0])
    return np.array(chi_squared), np.array(misfits), worst[1]
