"""The verdict: a few measured quantities against their limits. Causes explain it afterwards."""

import math
from dataclasses import asdict, dataclass

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.reconstruction.estimation.focus.model import ALPHA, DEFOCUS, PRIOR
from csa_scope.reconstruction.estimation.model import Model
from csa_scope.reconstruction.inputs.stack import LEAST_ALPHA
from csa_scope.reconstruction.methods.joint import Deconvolution
from csa_scope.reconstruction.methods.method import Method
from csa_scope.reconstruction.quality.misfit import ErrorBudget

_PLAIN_MISFIT = 0.3
"""The χ² for each resolved value below which a misfit never fails, since it may be chance."""
_GAINS_WEIGHT, _FOCUS_WEIGHTS = 0.7, np.r_[[1] * DEFOCUS, 1.5, 1, 0.25, 0.25]
"""How much these count in the surprise. Wrong powers and fixed dipoles do an image little harm, and
a defocus does much, even once it is known."""
_VOLUME_WEIGHT = 0.4
"""That of a volume's focus. It cannot be out of focus, and shows its PSF far better."""
_LEAST_ERROR = 0.08
"""Of a linear solution. One of a smooth sample seems better, since it hides what it has lost."""
_BLOCKS, _FILLED = 6, 0.6
"""The blocks along each side of a field whose sharpness is compared from place to place, and their
least mean weight. A lone cell that does not fill the field is sharpest in the middle by nature."""
_TRACE = 0.005
"""The loss of light at the top level that an unsaturated stack may show. One that is merely out of
focus keeps a trace of its saturation."""


@dataclass(frozen=True)
class Measures:
    """What the verdict rests on. Each is 0 for a perfect stack."""

    disagreement: float
    """The error that the levels' disagreement adds to the image, over the error without it."""
    residual: float
    """The share of the light that the written image does not predict, beyond the noise."""
    surprise: float
    """The χ² of the fitted PSF, α and brightness against the calibration."""
    nonlinearity: float
    """How far the noise departs from that of a raw, linear detector. 1 for smoothed frames."""
    shot_noise: float
    """The relative noise of a focal spot, where the light is. 1 if there is no structure."""
    shear: float
    """The error that a steady drift makes within each frame, over the image's own."""
    softening: float
    """How far the log power of the finest detail surely falls from the middle to the corners."""
    distance: float
    """Of another method's image from the default's, over the default's own error."""

    @property
    def failed(self) -> list[str]:
        return [name for name, value in asdict(self).items() if value > getattr(LIMITS, name)]


LIMITS = Measures(0.13, 0.045, 16.0, 0.08, 0.25, 0.9, 0.2, 0.62)
"""Chosen on benchmarks/robustness.py, so that errors above 1.5 times the ideal fail."""


def disagreement(model: Model, budget: ErrorBudget) -> float:
    """Measure how much the levels disagree with each other, by what that does to the image."""
    share = budget.added / math.hypot(budget.expected, _LEAST_ERROR)
    # In a small field, a misfit that is too small to pay for any term would otherwise fail.
    plainness = max(model.linear.misfit - 2 * model.price, 0) / (model.resolved + 1)
    doubt = plainness / _PLAIN_MISFIT
    return min(share, doubt * LIMITS.disagreement) if doubt < 1 else share


def steady_drift_px(solution: Deconvolution) -> Array:
    """Measure the y and x by which the sample moved from each level of a plane to the next."""
    steps, measurement = np.diff(solution.shifts_px, axis=0), solution.measurement
    is_scanned = measurement.given and measurement.order != "lines" and steps.shape[1] == 2
    return np.median(steps, axis=0) if is_scanned and len(steps) > 1 else np.zeros(2)


def shear(drift_px: Array, image: Array) -> float:
    """Measure the relative error of an image whose rows moved by `drift_px` from first to last."""
    change = np.tensordot(drift_px, np.gradient(image, axis=(-2, -1)), 1) if drift_px.any() else 0
    return float(np.linalg.norm(change) / math.sqrt(12) / (np.linalg.norm(image) + 1e-30))


def softening(image: Array, period_px: float) -> float:
    """Measure a blur that grows towards the corners, which all levels share and so cannot show.

    In each block, the power of the detail near `period_px` is compared with that of coarser
    detail. A sample's own variety makes the blocks scatter, so three standard errors come off.
    """
    image, (rows, columns) = image / image.max(), np.array(image.shape) // _BLOCKS
    fine, middle, coarse = (ndimage.gaussian_filter(image, period_px / n) for n in (8, 4, 2))
    bands = np.array([image - fine, middle - coarse])[:, : rows * _BLOCKS, : columns * _BLOCKS]
    powers = (bands**2).reshape(2, _BLOCKS, rows, _BLOCKS, columns).mean(axis=(2, 4), dtype=float)
    detail, structure = powers.reshape(2, -1) + 1e-30
    ratios = np.log(np.maximum(detail / structure, 0.01 * detail.sum() / structure.sum()))
    radii = np.add.outer(*[np.linspace(-1, 1, _BLOCKS) ** 2 / 2] * 2).ravel()
    trust = structure / (structure + 0.3 * structure.mean())  # an empty block tells nothing
    if trust.mean() < _FILLED:
        return 0.0
    (slope, _), covariance = np.polyfit(radii, ratios, 1, w=np.sqrt(trust), cov=True)
    return max(-float(slope) - 3 * math.sqrt(covariance[0, 0]), 0.0)


def surprise(model: Model, gains: Array, in_section: float) -> float:
    """Measure how unlikely the fitted model is, for a rig that was calibrated.

    Layers can take up a wrong power or dark level. That then shows in the `gains` of the section,
    which are the less exact the smaller its share of the light is.
    """
    focus, given = model.measurement.focus, model.measurement.given
    total = max(model.brightness_misfit(), in_section * model.brightness_misfit(gains))
    total *= _GAINS_WEIGHT / len(gains)
    total += 2 * (math.log(model.measurement.narrowed) / PRIOR[0]) ** 2
    if focus and given:
        squares = _FOCUS_WEIGHTS * (focus.values / PRIOR) ** 2
        if focus.applied(given).alphas.max() < LEAST_ALPHA:
            yields = model.stats.alignment.gains * model.measurement.brightness / given.alphas
            loss = yields[given.alphas.argmin()] / yields[given.top] - 1
            squares[ALPHA] = (max(loss, 0) / _TRACE) ** 2
        squares[ALPHA] *= not given.is_from_stack
        total += float(squares.sum()) * (_VOLUME_WEIGHT if given.psf.ndim == 3 else 1)
    return float(total)


def causes(
    measures: Measures, misfits: Array, best: Deconvolution, method: Method, detector: str
) -> dict[str, str]:
    """Say for each measure that failed what most likely caused it, and what to do about it."""
    sentences = {
        "shot_noise": "There is no structure above the noise. Check the focus and the light."
        if measures.shot_noise == 1
        else "There is too little light: the noise of a whole focal spot is "
        f"{measures.shot_noise:.0%} of its light. Dwell longer, or average more frames.",
        "nonlinearity": _OF_DETECTOR[detector].format(measures.nonlinearity),
        "surprise": _of_calibration(best),
        "disagreement": _of_misfit(misfits),
        "residual": _of_misfit(misfits),
        "shear": f"The sample drifted by {math.hypot(*steady_drift_px(best)):.1f} px for each "
        "frame, and so each frame is sheared. Let the stage settle, or scan faster.",
        "softening": "The image grows blurred towards its corners, where it lacks the resolution "
        "of its middle. The field may be curved: scan a smaller one.",
        "distance": f"This image is far from the one that fits best. {_of_method(method, best)}",
    }
    return {name: sentence for name, sentence in sentences.items() if name in measures.failed}


_OF_DETECTOR = {
    "smoothed": "The frames show almost no noise, so noise cannot be told from detail. They may "
    "have been smoothed, denoised or enlarged. Use the raw frames.",
    "echo": "The noise's spectrum along the line has a ripple of {:.0%}, from an echo or from "
    "interference that drifts. Check the detector cable's termination and shielding.",
    "bend": "The noise does not follow the light as a linear detector's does. A compressing "
    "detector passes for saturation: lower its gain. If the frames have had a gamma, use the raw "
    "ones.",
    "cut": "Faint light was cut off or rounded away, since the dark parts have no noise. Raise the "
    "detector's offset until no pixel reads zero, and keep all the digitiser's bits.",
}


def _of_calibration(best: Deconvolution) -> str:
    if (focus := best.focus) and (focus.aberration_waves > 0.09 or focus.values[ALPHA] < -2):
        return (
            "The sample is out of focus, or the optics are badly aberrated: the levels show far "
            "less saturation than was calibrated. Focus, and record the stack again."
        )
    gain = max(best.gains, key=lambda gain: abs(math.log(gain)))
    why = " The field is too small, or its pixels too coarse, to correct that."
    return (
        f"The levels are far from the calibration. One is {gain:.2f} times as bright as the model "
        f"predicts.{why * (not best.measurement.can_compare)} Check the focus, the powers and "
        "their order, the pixel size and P_sat."
    )


def _of_misfit(misfits: Array) -> str:
    number, size = misfits.argmax() + 1, misfits.max()
    what = f"Frame {number} differs from the model by {size:.0%} of its signal, beyond the noise."
    if len(misfits) == 1:
        return f"{what} Check the NA, the pixel size and ‹dark_level›."
    return (
        f"{what if size > 0.01 else 'The levels disagree in a way that distorts the image.'} If "
        "the residual map shows the sample, it moved, changed or left the focus: interleave the "
        "levels line by line. If it shows stripes, check the laser and the detector's cable. If it "
        "is even, give ‹dark_level›."
    )


def _of_method(method: Method, best: Deconvolution) -> str:
    if method.as_given and best.corrections:
        return " ".join(
            ["It was taken as given, with faults.", *(c.text for c in best.corrections)]
        )
    if method.name in ("dsax", "sax"):
        return "This method does not deconvolve, so it keeps much of the blur and the noise."
    if method.name == "deconv":
        return "One frame holds less than the whole stack."
    return "It is smoothed too much or too little, or was stopped too early."
