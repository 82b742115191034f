"""What a stack itself says about its saturation, its PSF and its detector."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from csa_scope.arrays import Array
from csa_scope.calibration.linearity import Linearity, measure_linearity
from csa_scope.optics.psf import pixel_offsets, width_px
from csa_scope.reconstruction.blur import Grid, squared
from csa_scope.reconstruction.estimation.noise import noise_level, noise_levels, roughness
from csa_scope.reconstruction.inputs.stack import Saturation, Stack
from csa_scope.reconstruction.methods.deconvolve import Deconvolution
from csa_scope.reconstruction.spectrum import Rings, windowed_means, windowed_spectra

LEAST_ALPHA = 0.1
"""Below this, saturation changes the PSF by less than it can be known."""
_LARGEST_SIDE = 384
_LEAST_PSF_WIDTHS = 11
"""In a smaller field, the window blurs the spectra so much that any PSF seems too wide."""


@dataclass(frozen=True)
class ModelCheck:
    alpha_factor: float | None
    """The α that the frames' brightness shows, over the α used."""
    width_factor: float | None
    """The PSF width with which the frames agree best, over the width used."""
    linearity: Linearity | None
    saturated: bool
    problems: tuple[str, ...]


def check_model(stack: Stack, saturation: Saturation, solution: Deconvolution) -> ModelCheck:
    frames = stack.frames - np.float32(solution.noise.offset)
    problems, top = [], float(saturation.alphas.max())
    alpha_factor = width_factor = None
    if np.unique(saturation.alphas).size > 1 and not stack.clipped.any():
        alpha_factor = _alpha_factor(frames, saturation, solution)
    saturated = top * min(alpha_factor or 1, 1) >= LEAST_ALPHA
    # Bleaching from frame to frame looks like more saturation, so that side needs more room.
    alpha_is_off = alpha_factor and not 1 / 1.35 < alpha_factor < (
        1.35 if stack.interleaved else 1.7
    )
    if not saturated:
        problems.append(
            f"The stack shows no saturation (top α below {LEAST_ALPHA}), so the result is an "
            "ordinary deconvolution, and not CSA super-resolution."
        )
    elif alpha_factor and alpha_is_off:
        p_sat = ""
        if saturation.p_sat_mw:
            seen_mw = saturation.p_sat_mw / alpha_factor ** (1 / saturation.law.photons)
            p_sat = f" (P_sat = {seen_mw:.3g} mW against {saturation.p_sat_mw:.3g} mW)"
        problems.append(
            f"The frames' brightness gives {alpha_factor:.2f} times the α that was used{p_sat}. "
            "The saturation is wrong" + ("." if stack.interleaved else ", or the sample bleached.")
        )
    is_roomy = min(frames.shape[1:]) >= _LEAST_PSF_WIDTHS * width_px(saturation.psf)
    if saturated and alpha_factor and is_roomy:
        alphas = saturation.alphas * (alpha_factor if alpha_is_off else 1)
        width_factor, error = _width_factor(frames, saturation, alphas, solution)
        if abs(np.log(width_factor)) > max(0.11, 4 * error):
            problems.append(
                f"The frames agree best with a PSF {width_factor:.2f} times as wide as the one "
                "used. Check the PSF and the pixel size."
            )
    linearity = _linearity(frames, stack.clipped)
    if linearity and linearity.compresses and linearity.compression > 0.05:
        problems.append(
            f"The noise flattens in the bright parts, as if the detector read "
            f"{linearity.compression:.0%} low there. A compressing detector passes for saturation: "
            "lower its gain."
        )
    return ModelCheck(alpha_factor, width_factor, linearity, saturated, tuple(problems))


def _alpha_factor(frames: Array, saturation: Saturation, solution: Deconvolution) -> float | None:
    """The gains say how bright each frame is over the model, with shifts and edges allowed for."""

    def log_sums(log_factor: float) -> Array:
        epsfs = saturation.law.epsfs(saturation.psf, saturation.alphas * np.exp(log_factor))
        return np.asarray(np.log(epsfs.sum(axis=(1, 2))))

    means = frames.mean(axis=(1, 2))
    sigmas = noise_levels(frames).ravel() / np.sqrt(frames[0].size)
    if np.count_nonzero(usable := means > 40 * sigmas) < 2:
        return None
    weights = np.where(usable, 1 / ((sigmas / np.maximum(means, 1e-30)) ** 2 + 0.005**2), 0)
    seen = np.log(solution.gains) + log_sums(0)

    def misfit(log_factor: float) -> float:
        difference = seen - log_sums(log_factor)
        return float(weights @ (difference - np.average(difference, weights=weights)) ** 2)

    found = optimize.minimize_scalar(misfit, bounds=(-9, 3), options={"xatol": 0.005})
    # Levels that are all alike, or all far from saturation, cannot tell one α from another.
    tells = abs(misfit(0) - found.fun) > 25 or min(misfit(0.5), misfit(-0.5)) - found.fun > 9
    return float(np.exp(found.x)) if tells else None


def _width_factor(
    frames: Array, saturation: Saturation, alphas: Array, solution: Deconvolution
) -> tuple[float, float]:
    """The factor, and the error of its logarithm.

    Whatever the object, the spectra of two frames are in the ratio of their transfer functions.
    """
    sides = np.minimum(frames.shape[1:], _LARGEST_SIDE)
    top, left = (frames.shape[1:] - sides) // 2
    frames = frames[:, top : top + sides[0], left : left + sides[1]]
    grid = Grid.around(sides, (0, 0))
    frames = frames / noise_levels(frames)
    spectra, rings = windowed_spectra(frames, grid), Rings(grid)
    snr = rings.spread(rings.mean(squared(spectra)) - len(frames))
    band = (snr > 2) & (grid.radius > 4 / sides.min()) & (grid.radius < 0.4)
    if band.sum() < 20:
        return 1.0, np.inf
    aligned = [grid.shifted(s, -d) for s, d in zip(spectra, solution.shifts_px, strict=True)]
    # Far above the noise, the window's own errors take over.
    data = np.array(aligned)[:, band] / np.sqrt(1 + snr[band] / 1000)
    means, radius = windowed_means(frames, grid), len(saturation.psf) // 2
    at = np.array(np.broadcast_arrays(*pixel_offsets(radius)))

    def misfit(log_width: float) -> float:
        psf = ndimage.map_coordinates(saturation.psf, at / np.exp(log_width) + radius, order=3)
        epsfs = saturation.law.epsfs(np.maximum(psf, 0).astype(np.float32), alphas)
        otfs = grid.transfer(epsfs)[:, band] * (means / epsfs.sum(axis=(1, 2)))[:, None]
        for _ in range(4):  # each frame's own brightness is free, so bleaching does not matter
            fitted = otfs * (otfs.conj() * data).sum(axis=0) / np.maximum(squared(otfs), 1e-30)
            power = np.maximum((np.abs(fitted) ** 2).sum(1), 1e-30)  # a blank frame has none
            otfs *= ((fitted.conj() * data).real.sum(1) / power)[:, None]
        return float(squared(data - fitted).sum())

    # The transfer functions' zeros make local minima, so the whole range is scanned.
    step = 0.07
    trials = step * np.arange(-6, 7)
    costs = np.array([misfit(trial) for trial in trials])
    best = int(np.clip(costs.argmin(), 1, trials.size - 2))
    before, here, after = costs[best - 1 : best + 2]
    if (bend := before - 2 * here + after) <= 0:
        error = step if np.ptp(costs) > 0.1 * costs.min() else np.inf
        return float(np.exp(trials[costs.argmin()])), error
    log_width = trials[best] + step * np.clip((before - after) / bend / 2, -1, 1)
    # Through the window, about a third of the frequencies are independent.
    return float(np.exp(log_width)), float(step * np.sqrt(3 * here / data.size / bend))


def _linearity(frames: Array, clipped: Array) -> Linearity | None:
    groups = []
    for frame, mask in zip(frames[:, :768, :768], clipped[:, :768, :768], strict=True):
        rough, usable = roughness(frame, mask)
        level = ndimage.uniform_filter(frame, 3)[1:-1, 1:-1]
        # Near zero, values that were cut off at zero would lack noise as well.
        keep = level > 2.5 * noise_level(frame, mask)
        keep &= True if usable is None else usable
        groups.append((level[keep], rough[keep] ** 2))
    return measure_linearity(groups)
