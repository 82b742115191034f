"""Why an image is not to be trusted. Each check gives sentences that name the likely cause."""

import math

import numpy as np

from csa_scope.arrays import Array
from csa_scope.optics.psf import width_px
from csa_scope.reconstruction.estimation.focus.sharpness import haze_is_defocus, looks_defocused
from csa_scope.reconstruction.estimation.measurement import Measurement
from csa_scope.reconstruction.estimation.scan.noise_colour import ripple
from csa_scope.reconstruction.estimation.survey import Survey
from csa_scope.reconstruction.methods.joint import Deconvolution
from csa_scope.reconstruction.methods.method import Method
from csa_scope.reconstruction.quality.metrics import relative_error
from csa_scope.reconstruction.quality.misfit import ErrorBudget, Residuals
from csa_scope.reconstruction.quality.model_check import ModelCheck

MOST_MISFIT = 0.06
_MOST_ADDED, _MOST_DIFFERENT = 0.23, 0.62
"""Over the expected error: what a misfit may add, and how far another image may lie from csa's."""
_MOST_SURPRISE, _MOST_SPREAD = 30.0, 3.0
_REFOCUS = "Focus, and record the stack again."


def beyond_correction(solution: Deconvolution, survey: Survey | None, alphas: Array) -> list[str]:
    """Faults that were corrected, but were so large that the image still suffers from them."""
    sizes = {correction.kind: correction.size for correction in solution.corrections}
    focus, width, alpha = solution.focus, sizes.get("psf", 1), sizes.get("alpha", 1)
    problems = []
    if solution.resolution_px is None:
        problems.append("There is no structure above the noise. Check the focus and the light.")
    elif "unsaturated" in sizes:
        if survey and looks_defocused(survey, alphas):
            problems.append(
                "The sample is out of focus: the saturation is gone, and the frames' spectrum is "
                f"that of a defocused PSF. {_REFOCUS}"
            )
    elif focus and (focus.defocus_waves > 0.09 or focus.aberration_waves > 0.13 or width > 1.5):
        problems.append(
            f"The sample is out of focus, or the optics are badly aberrated: the PSF is "
            f"{width:.2f} times as wide as given, with {focus.aberration_waves:.2f} waves of "
            f"defocus and aberration. {_REFOCUS}"
        )
    elif haze_is_defocus(solution.measurement.within(solution.window), solution.reference):
        problems.append(
            "The sample is out of focus, or the calibration is far off: what passes for haze is a "
            f"blurred copy of the sample itself. {_REFOCUS}"
        )
    elif not 0.27 < alpha < 3.3:
        problems.append(
            f"The saturation α is {alpha:.2f} times that given. The sample or its calibration was "
            "out of focus, or the powers or P_sat are far off."
        )
    elif focus and (focus.surprise > _MOST_SURPRISE or sizes.get("p_sat_spread", 1) > _MOST_SPREAD):
        problems.append(
            "The levels fit only a PSF and a dye that no rig is likely to have. The sample may be "
            f"out of focus, or may have changed during the stack. {_REFOCUS}"
        )
    elif (focus or "haze" in sizes) and _runs_one_way(solution.image[..., *solution.window or ()]):
        problems.append(
            "The levels do not fit the calibration, and parallel lines show too little to correct "
            "that. Check the focus, and calibrate the PSF and the saturation on another sample."
        )
    elif width < 0.69:
        problems.append("The PSF is far narrower than the one given. Check the pixel size and NA.")
    if (noise := sizes.get("streaks", 1) / max(1 - sizes.get("haze", 0) / 100, 0.01)) > 6:
        cause = "Out-of-focus haze" if sizes.get("haze", 0) > 60 else "Noise along the line"
        problems.append(
            f"{cause} has made the noise {math.sqrt(noise):.1f} times the sample's own."
        )
    if sizes.get("flicker", 0) > 3.5 and sizes.get("haze", 0) > 25:
        problems.append(
            "Strong flicker and haze cannot be told apart, and leave bands in the image. Steady "
            "the laser, or use a thinner sample."
        )
    if sizes.get("jitter", 0) > 0.25 * width_px(solution.measurement.psfs[solution.reference]):
        problems.append("The lines moved too far to be put back. Look for vibration.")
    return problems


def _runs_one_way(image: Array) -> bool:
    """Whether nearly all of the image's edges have one direction, by its structure tensor."""
    weak, strong = np.linalg.eigvalsh(np.cov([slope.ravel() for slope in np.gradient(image)]))[-2:]
    return bool(weak < 0.1 * strong)


def of_detector(model: ModelCheck | None, measurement: Measurement) -> list[str]:
    """Name any fault of the detector that spoils the image."""
    problems, top = list(model.problems if model else ()), measurement.reference or 0
    if width_px(measurement.psfs[top]) >= 3 and (size := ripple(measurement.frames[top])) > 0.08:
        problems.append(
            f"The noise's spectrum along the line has a ripple of {size:.0%}, from an echo or from "
            "interference that drifts. Check the detector cable's termination and shielding."
        )
    return problems


def of_misfit(residuals: Residuals, budget: ErrorBudget | None) -> list[str]:
    """Name the likely cause, if the model leaves too much unexplained."""
    if budget and budget.is_smoothed:
        return [
            "The frames show almost no noise, so noise cannot be told from detail. They may have "
            "been smoothed, denoised or enlarged. Use the raw frames."
        ]
    # What is left of a single frame shows only how much it was smoothed.
    is_large = len(residuals.misfits) > 1 and residuals.overall > MOST_MISFIT
    if not (is_large or (budget and budget.added > _MOST_ADDED * budget.expected)):
        return []
    number, size = residuals.misfits.argmax() + 1, residuals.misfits.max()
    what = f"Frame {number} differs from the model by {size:.0%} of its signal, beyond the noise"
    return [
        f"{what if size > 0.01 else 'The frames hold a pattern that distorts the image'}. See the "
        "residual map. The sample may have moved, changed or left the focus, or the detector may "
        "have picked up interference."
    ]


def of_method(
    image: Array, best_image: Array, budget: ErrorBudget | None, method: Method, best: Deconvolution
) -> list[str]:
    """Say so if another method's image lies too far from the default's."""
    border = min(image.shape[-2:]) // 16
    difference = relative_error(image, best_image, border) if best_image.any() else 0
    if difference <= _MOST_DIFFERENT * (budget.expected if budget else 0.2):
        return []
    if method.as_given and best.corrections:
        cause = " ".join(
            ["It was taken as given, with faults.", *(c.text for c in best.corrections)]
        )
    elif method.name in ("dsax", "sax"):
        cause = "This method does not deconvolve, so it keeps much of the blur and the noise."
    elif method.name == "deconv":
        cause = "One frame holds less than the whole stack."
    else:
        cause = "It is smoothed too much or too little, or was stopped too early."
    return [f"This image differs by {difference:.0%} from the one that fits the data best. {cause}"]
