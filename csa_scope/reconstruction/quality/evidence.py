"""The evidence for a result: its resolution, its residuals, and the verdict on the image."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.reconstruction.estimation.measurement import Measurement
from csa_scope.reconstruction.estimation.sample.bright import without_part
from csa_scope.reconstruction.estimation.scan.noise_colour import whitened
from csa_scope.reconstruction.estimation.survey import survey
from csa_scope.reconstruction.inputs.stack import Stack
from csa_scope.reconstruction.methods.alignment import placed_psfs
from csa_scope.reconstruction.methods.choice import analyse, corrected_stack
from csa_scope.reconstruction.methods.joint import Deconvolution
from csa_scope.reconstruction.methods.method import Method
from csa_scope.reconstruction.quality import causes
from csa_scope.reconstruction.quality.misfit import ErrorBudget, Residuals
from csa_scope.reconstruction.quality.model_check import ModelCheck
from csa_scope.reconstruction.quality.resolution import RingCorrelation, ring_correlations

LEAST_SIDE_PX = 64
"""Of a field whose resolution can be measured."""


@dataclass(frozen=True)
class Evidence:
    """A result's verdict, its resolution, and the checks behind them."""

    correlations: dict[str, RingCorrelation]
    """Of "raw", and for the csa method also of "linear" and "csa". Empty for a small field."""
    chi_squared: Array
    """For each frame, per pixel: 1 when only noise is left."""
    misfits: Array
    """For each frame: what is left beyond the noise, as a share of its signal."""
    residuals: Array
    """The smoothed residual of the worst frame, as a share of its bright parts."""
    model: ModelCheck | None
    problems: tuple[str, ...]
    """Why the image is not to be trusted, each with its likely cause."""
    noise_correlation: float = 0.0
    """Between neighbouring pixels, from a filter that was undone."""
    support: Array | None = None
    """For each pixel, from 0 to 1: how well the data support the image's fine detail there."""
    budget: ErrorBudget | None = None

    @property
    def passed(self) -> bool:
        return not self.problems

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.problems

    @property
    def resolution_px(self) -> float | None:
        """The result's ring correlation, but never finer than that of the linear solution."""
        periods = [c.period_px for name, c in self.correlations.items() if name != "raw"]
        return max(p for p in periods if p) if periods and all(periods) else None

    @property
    def is_bound(self) -> bool:
        """Whether the pixels set `resolution_px`, so that the data may hold finer detail."""
        own = [c for name, c in self.correlations.items() if name != "raw"]
        return bool(own) and all(c.at_limit for c in own)

    @property
    def verdict(self) -> str:
        if self.problems:
            return "The model does not explain these data. Do not quote this result's resolution."
        return "The model explains the data."

    def summary(self, pixel_nm: float | None) -> dict[str, Any]:
        model, periods = self.model, {name: c.period_px for name, c in self.correlations.items()}
        return {
            "passed": self.passed,
            "verdict": self.verdict,
            "problems": list(self.problems),
            "frc_nm": {
                name: period * pixel_nm if period and pixel_nm else None
                for name, period in (periods or {"raw": None}).items()
            },
            "frc_at_limit": [name for name, c in self.correlations.items() if c.at_limit],
            "noise_correlation": round(self.noise_correlation, 3),
            "chi_squared": self.chi_squared.round(3).tolist(),
            "misfits": self.misfits.round(4).tolist(),
            "alpha_factor": model.alpha_factor if model else None,
            "psf_width_factor": model.width_factor if model else None,
            "compression": model.linearity.compression if model and model.linearity else None,
        }


def gather_evidence(
    recorded: Stack, written: Deconvolution, method: Method, joint: Deconvolution
) -> Evidence:
    """Judge the image that `method` wrote, in a large field by its richest part.

    `joint` is the csa solution that it came from. The data are judged by the default solution,
    which is the best that they give, and any other image by how far it lies from that.
    """
    image, padded = _in_window(written), joint.surround.copy()
    if method.name != "csa":
        padded[tuple(map(slice, image.shape))] = image
    residuals = Residuals.of(_placed(corrected_stack(recorded, joint), joint), padded)
    best, part = joint, recorded.within(joint.window)
    if method.as_given or method.strength != 1:
        best, recorded = analyse(part, Method()), part
    stack, best_image = corrected_stack(recorded, best), _in_window(best)
    measurement, stack = _placed(stack, best), stack.within(best.window)
    white = whitened(measurement)
    if best.bright is not None:  # it would decide the resolution and the errors too
        bright = best.bright[best.window or ...]
        white = without_part(survey(white), bright)
        image, best_image = image * (bright == 0), best_image * (bright == 0)

    model, worst, budget = ModelCheck.of(part, best), residuals.worst, None
    alphas = stack.saturation.alphas if stack.saturation else np.ones(len(stack.frames))
    if stack.is_volume:  # its resolution is the lateral one of its brightest plane
        plane = brightest_plane(image)
        white, worst, stack = white.plane(plane), worst[plane], stack.plane(plane)
        problems = causes.beyond_correction(best, None, alphas)
    else:
        budget = ErrorBudget.of(seen := survey(white), best_image)
        problems = causes.beyond_correction(best, seen, alphas)
        problems += causes.of_detector(model, measurement)
    problems += causes.of_misfit(residuals, budget)
    if method.name != "csa" or best is not joint:
        problems += causes.of_method(image, best_image, budget, method, best)

    correlations: dict[str, RingCorrelation] = {}
    support = None
    if min(image.shape[-2:]) >= LEAST_SIDE_PX:
        correlations, support = ring_correlations(white, stack, method, budget)
    if support is not None:
        support *= ~stack.clipped.all(axis=0)
        support /= 1 + (ndimage.gaussian_filter(worst, 2) / causes.MOST_MISFIT) ** 4
    filters = [c.size for c in best.corrections if c.kind.startswith("filter")]
    return Evidence(
        correlations,
        residuals.chi_squared,
        residuals.misfits,
        worst,
        model,
        tuple(problems),
        max(filters, default=0.0),
        support,
        budget,
    )


def brightest_plane(volume: Array) -> int:
    """Find a volume's brightest plane. Its ends hold outside light, and are passed over."""
    margin = len(volume) // 4
    return margin + int(volume[margin : len(volume) - margin].sum(axis=(1, 2)).argmax())


def _in_window(solution: Deconvolution) -> Array:
    return solution.image[..., *solution.window] if solution.window else solution.image


def _placed(corrected: Stack, solution: Deconvolution) -> Measurement:
    """The window's frames, with nothing left to find: the PSFs hold the shifts and gains."""
    part = solution.measurement.within(solution.window)
    return replace(
        part,
        frames=part.frames - np.float32(solution.noise.offset),
        psfs=placed_psfs(corrected, solution),
        reference=solution.reference,
        dark_level=0.0,
        register=False,
        match_brightness=False,
    )
