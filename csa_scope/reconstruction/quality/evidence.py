"""The evidence for a result: its resolution, its residuals, and the verdict on the image."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.reconstruction.estimation.measurement import FINE_WIDTH_PX, Measurement
from csa_scope.reconstruction.estimation.model import Model
from csa_scope.reconstruction.estimation.scan.noise_colour import ripple, whitened
from csa_scope.reconstruction.inputs.stack import Stack
from csa_scope.reconstruction.methods.alignment import placed_psfs
from csa_scope.reconstruction.methods.choice import analyse, corrected_stack
from csa_scope.reconstruction.methods.joint import Deconvolution
from csa_scope.reconstruction.methods.method import Method
from csa_scope.reconstruction.quality import verdict as judging
from csa_scope.reconstruction.quality.metrics import relative_error
from csa_scope.reconstruction.quality.misfit import ErrorBudget, Residuals, relative_noise
from csa_scope.reconstruction.quality.model_check import ModelCheck
from csa_scope.reconstruction.quality.resolution import (
    RingCorrelation,
    of_control,
    ring_correlations,
)

LEAST_SIDE_PX, _LEAST_JUDGED_PX = 64, 56
"""Of a field whose resolution can be measured, and of one whose edges do not pass for a misfit."""
_FELT_RESIDUAL = 0.06
"""The share of the bright parts at which a residual halves the support."""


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
    measures: judging.Measures | None = None
    is_explained: bool = False
    """Whether the model that the image was made with explains the data."""
    control: RingCorrelation | None = None
    """Of the top level deconvolved alone: the coarser of its nonlinear and its linear FRC."""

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
        if self.problems and self.is_explained:
            return "The model explains the data, but this image is not their best. Do not quote it."
        if self.measures and "shot_noise" in self.measures.failed:
            return "These data hold too little light. Do not quote this result's resolution."
        if self.problems:
            return "The model does not explain these data. Do not quote this result's resolution."
        return "The model explains the data."

    def summary(self, pixel_nm: float | None) -> dict[str, Any]:
        curves = self.correlations | ({"control": self.control} if self.control else {})
        model, periods = self.model, {name: c.period_px for name, c in curves.items()}
        return {
            "passed": self.passed,
            "verdict": self.verdict,
            "problems": list(self.problems),
            "measures": self.measures
            and {k: round(v, 4) for k, v in asdict(self.measures).items()},
            "frc_nm": {
                name: period * pixel_nm if period and pixel_nm else None
                for name, period in (periods or {"raw": None}).items()
            },
            "frc_at_limit": [name for name, c in curves.items() if c.at_limit],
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
    shown = own = Residuals.of(_placed(recorded, joint, joint.measurement), padded)
    best, part = joint, recorded.within(joint.window)
    if method.as_given or method.strength != 1:
        best, recorded = analyse(part, Method()), part
    section, whole = (_placed(recorded, best, m) for m in (best.measurement, best.unsectioned))
    if best is not joint or method.name != "csa":
        own = Residuals.of(section, best.surround)
    model = Model(whitened(best.unsectioned or best.measurement), best.window)
    budget, check = ErrorBudget.of(model, best.image), ModelCheck.of(part, best)
    weights = _weights(best, model.stats.width_px)
    solved = _in_window(best) * weights
    distance = relative_error(image * weights, solved, min(weights.shape) // 16)
    detector = {
        "smoothed": float(budget.is_smoothed),
        "echo": ripple(whole.frames[best.reference]) * (model.stats.width_px >= FINE_WIDTH_PX),
    } | ({"bend": check.bend, "cut": min(check.cut, 1)} if check else {})
    is_large = solved.ndim == 2 and min(solved.shape) >= LEAST_SIDE_PX and solved.any()
    in_section = float(section.frames.mean() / whole.frames.mean())
    is_fitted = not (section.is_coarse and len(section.frames) == 1)
    measures = judging.Measures(
        judging.disagreement(model, budget) * (min(weights.shape) >= _LEAST_JUDGED_PX),
        own.overall * in_section * is_fitted,
        judging.surprise(model, best.gains, in_section),
        max(detector.values()),
        relative_noise(whole, best.noise) if best.resolution_px else 1,
        judging.shear(judging.steady_drift_px(best), solved) / budget.solved,
        judging.softening(solved, best.resolution_px) if is_large and best.resolution_px else 0,
        distance / budget.solved if best.image.any() else 0,
    )
    del model
    causes = judging.causes(
        measures, own.misfits, best, method, max(detector, key=detector.__getitem__)
    )
    of_rig = tuple(causes[name] for name in ("nonlinearity", "surprise") if name in causes)

    stack, worst = corrected_stack(recorded, best).within(best.window), shown.worst
    section, whole = whitened(section), whitened(whole)
    if stack.is_volume:  # its resolution is the lateral one of its brightest plane
        plane = brightest_plane(image)
        whole, worst, stack = whole.plane(plane), worst[plane], stack.plane(plane)
    correlations, support = dict[str, RingCorrelation](), None
    if min(weights.shape) >= LEAST_SIDE_PX:
        correlations, support = ring_correlations(whole, section, stack, method, budget, weights)
    control = None
    if support is not None and len(whole.frames) > 1:
        control = of_control(whole, section, stack, budget, weights, best.reference)
    if support is not None:
        support *= ~stack.clipped.all(axis=0)
        support /= 1 + (ndimage.gaussian_filter(worst, 2) / _FELT_RESIDUAL) ** 4
    filters = [c.size for c in best.corrections if c.kind.startswith("filter")]
    return Evidence(
        correlations,
        shown.chi_squared,
        shown.misfits,
        worst,
        check and replace(check, problems=of_rig),
        tuple(dict.fromkeys(causes.values())),
        max(filters, default=0.0),
        support,
        budget,
        measures,
        set(measures.failed) <= {"distance"} and not (method.as_given and best.corrections),
        control,
    )


def brightest_plane(volume: Array) -> int:
    """Find a volume's brightest plane. Its ends hold outside light, and are passed over."""
    margin = len(volume) // 4
    return margin + int(volume[margin : len(volume) - margin].sum(axis=(1, 2)).argmax())


def _in_window(solution: Deconvolution) -> Array:
    return solution.image[..., *solution.window] if solution.window else solution.image


def _weights(solution: Deconvolution, width_px: float) -> Array:
    """y × x: 1, but 0 around very bright objects, which would decide everything."""
    if solution.bright is None:
        return np.ones(_in_window(solution).shape[-2:], np.float32)
    near = ndimage.maximum_filter(solution.bright[solution.window or ...] > 0, round(7 * width_px))
    return np.asarray(1 - ndimage.gaussian_filter(near.astype(np.float32), width_px))


def _placed(recorded: Stack, solution: Deconvolution, frames: Measurement | None) -> Measurement:
    """The window's frames, with nothing left to find: the PSFs hold the shifts and gains."""
    part = (frames or solution.measurement).within(solution.window)
    return replace(
        part,
        frames=part.frames - np.float32(solution.noise.offset),
        psfs=placed_psfs(corrected_stack(recorded, solution), solution),
        reference=solution.reference,
        dark_level=0.0,
        register=False,
        match_brightness=False,
    )
