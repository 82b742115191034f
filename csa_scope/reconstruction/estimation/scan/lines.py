"""Faults of whole scan lines: jitter, flicker and a wandering dark level.

A pattern that is locked to the line clock is the same fault of the columns, shared by all frames.
"""

import math

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.optics.psf import width_px
from csa_scope.reconstruction.estimation.corrections import Correction
from csa_scope.reconstruction.estimation.linear import Fault, Linear
from csa_scope.reconstruction.estimation.measurement import Measurement, Window, per_frame
from csa_scope.reconstruction.estimation.scan.zigzag import moved, widened, with_margins
from csa_scope.reconstruction.estimation.survey import Survey
from csa_scope.reconstruction.estimation.survey import survey as surveyed

_SEGMENTS = 8
_LEAST = {"gain": 0.003, "y": 0.08, "x": 0.08, "baseline": 0.15}
"""The smallest RMS that matters: as a share, in pixels, or in `_baseline_unit`."""
_BAND_PIXELS, _OVERLAP = 1 << 22, 24


def line_faults(linear: Linear, survey: Survey, doubt: float, columns: bool) -> dict[str, float]:
    """The kinds of fault that the lines show, each with a rough RMS.

    Each kind passes for some of the others, so the strongest is taken out before the next is tried.
    `doubt` multiplies the least size that counts. `columns` tests those instead of the lines.
    """
    step, side = linear.blur.sampling.step, min(linear.grid.frame)
    if side < 4 * _SEGMENTS:
        return {}
    chosen = np.sort(np.argsort(-linear.frames[:, ::4, ::4].std(axis=(1, 2)))[:4])
    # Near the edges, the sample beyond them shows.
    width = width_px(survey.measurement.psfs[survey.reference]) / step
    margin = int(np.clip(1.5 * width, 3, side // 6))
    inside = np.s_[:, margin:-margin, margin:-margin]
    predicted, left = linear.predicted(levels=chosen), linear.unexplained[chosen][inside]
    level = per_frame(step * _baseline_unit(survey) / survey.sigma[chosen], left) + 0 * predicted
    light = predicted + _haze(survey, survey.window, step)[chosen]
    every = (light, *np.gradient(predicted, step, axis=(1, 2)), level)
    bases = {kind: basis[inside] for kind, basis in zip(_LEAST, every, strict=True)}
    if columns:
        bases = {kind: bases[kind].swapaxes(1, 2) for kind in ("gain", "baseline")}
        left = left.swapaxes(1, 2)
    if _is_striped(bases["gain"], step):
        return {}
    found: dict[str, float] = {}
    while True:
        tests = {
            kind: _tested(basis, left, step, 4 if found else 8) for kind, basis in bases.items()
        }
        sure = [
            kind
            for kind, test in tests.items()
            if test[0] > _LEAST[kind] * (1 if found else doubt) / 2
        ]
        if not sure:
            return found
        kind = max(sure, key=lambda kind: tests[kind][1])
        found[kind], basis = tests[kind][0], bases.pop(kind)
        shares = (basis * left).sum(-1, keepdims=True) / ((basis**2).sum(-1, keepdims=True) + 1e-30)
        left = left - shares * basis


def _is_striped(light: Array, step: int) -> bool:
    """Whether the sample itself runs along the lines, as a line target may.

    Any error of the model is then the same all along a line, just as a fault is.
    """
    image = light.sum(axis=0)
    detail = image - ndimage.uniform_filter1d(image, 32 // step, axis=0)
    stripes = float(detail.mean(axis=1).std())
    return bool(stripes > 0.7 * detail.std() and stripes > 0.08 * abs(image.mean()))


def _tested(basis: Array, left: Array, step: int, deviations: float) -> tuple[float, float]:
    """A fault's rough RMS, or 0 if it is not sure; and a score of how well it fits the residual.

    A fault changes distant parts of a line alike. Noise and errors of the model do not.
    """
    segment = np.arange(left.shape[2]) * _SEGMENTS // left.shape[2]
    columns = np.equal.outer(segment, np.arange(_SEGMENTS)).astype(np.float32)
    apart = np.abs(np.subtract.outer(*[np.arange(_SEGMENTS)] * 2)) > 1

    def pairs(values: Array) -> float:
        return float((values @ apart * values).sum())

    scores, sizes = ((product @ columns).astype(float) for product in (basis * left, basis**2))
    if step == 1:  # what alternates from line to line lies far outside the optical band
        scores, sizes = _paired(scores), _paired(sizes)
    # What changes slowly from line to line is registration, haze or bleaching.
    slow, weight = (ndimage.uniform_filter1d(a, 32 // step, axis=1) for a in (scores, sizes))
    scores -= sizes * slow / np.maximum(weight, 1e-30)
    # One variance serves all frames, which tells flicker from a dark level even on an even sample.
    explained = pairs(scores) / math.sqrt(pairs(sizes) + 1e-30)
    damping = 1 / (sizes + sizes.mean() + 1e-30)  # no one bright object is to decide
    scores, sizes = scores * damping, sizes * damping
    if not pairs(scores) > deviations * math.sqrt(2 * pairs(scores**2)):
        return 0.0, explained
    return math.sqrt(2 * pairs(scores) / pairs(sizes)), explained


def without_line_faults(
    survey: Survey, kinds: dict[str, float], doubt: float, columns: bool
) -> Measurement:
    """Fit these faults for each line of each frame, or for each column, and remove them."""
    recorded, window = survey.measurement, survey.window
    if columns:
        survey = surveyed(recorded.turned(), window and window[::-1])
    measurement = survey.measurement
    frames = measurement.frames.copy()
    count, height, width = frames.shape
    rows = max(_BAND_PIXELS // (count * width), 6 * _OVERLAP)
    values = {kind: np.zeros((count, height)) for kind in kinds}
    for band in np.array_split(np.arange(height), math.ceil(height / rows)):
        top, bottom = max(band[0] - _OVERLAP, 0), min(band[-1] + 1 + _OVERLAP, height)
        if not (fit := _fitted(survey, np.s_[top:bottom, :], kinds, columns)):
            return recorded
        mended, fitted = fit
        frames[:, band] = (
            mended[:, band - top] * per_frame(survey.sigma, mended) + survey.noise.offset
        )
        for kind, value in fitted.items():
            values[kind][:, band] = value[:, band - top]
    rms = {}
    for kind, value in values.items():  # from the frame in which the fit has the least noise
        clearest = value[survey.sigma.argmin() if kind == "baseline" else survey.reference]
        clearest = clearest[height // 10 : -(height // 10)]  # near the edges, their errors show
        rms[kind] = min(float(clearest.std()), math.sqrt(2) * float(_paired(clearest[None]).std()))
    if not any(size > _LEAST[kind] * doubt for kind, size in rms.items()):
        return recorded
    rms = {kind: size for kind, size in rms.items() if size > _LEAST[kind]}
    unusable = widened(measurement.unusable, values["x"]) if "x" in values else measurement.unusable
    if "x" in rms or "y" in rms:  # lines at the edge have no neighbour to be put back by
        unusable = with_margins(unusable, frames.shape, [3 * ("y" in rms)] * 2, ["x" in rms] * 2)
    made = _described(rms, survey, columns)
    measurement = measurement.corrected(*made, frames=frames, unusable=unusable)
    return measurement.turned() if columns else measurement


def _baseline_unit(survey: Survey) -> float:
    """The dimmest frame's noise, or a twentieth of its light if that is more."""
    dimmest, step = survey.sigma.argmin(), survey.blur.sampling.step
    return float(survey.sigma[dimmest] * max(survey.frames[dimmest].mean() / step / 20, 1))


def _paired(values: Array) -> Array:
    return np.asarray((values[:, 1:] + values[:, :-1]) / 2)


def _haze(survey: Survey, window: Window | None, step: int) -> Array:
    """The haze that was subtracted, in the linear model's units. It flickers with the rest."""
    levels, image = survey.measurement.within(window).haze or (0, np.zeros((1, 1), np.float32))
    return np.multiply.outer(step * levels / survey.sigma, image[::step, ::step], dtype=np.float32)


def _fitted(
    survey: Survey, window: Window, kinds: dict[str, float], shared: bool
) -> tuple[Array, dict[str, Array]] | None:
    """The mended frames, and each fault's value for each line, by Gauss–Newton steps.

    With `shared`, all frames have the same values. Returns None if the fit diverges, as it does
    for faults that are too large to be linear.
    """
    linear = Linear.at(survey, 1, window)
    recorded, across = linear.frames, np.ones((linear.frames.shape[2], 1), np.float32)
    shape = (1 if shared else len(recorded), recorded.shape[1], 1)
    values = {kind: np.zeros(shape, np.float32) for kind in kinds}
    sigmas = {kind: 1.5 * size for kind, size in kinds.items()}
    level = per_frame(_baseline_unit(survey) / survey.sigma, recorded) + 0 * recorded
    # The slope across the outermost lines depends on the sample beyond them, which is fitted too.
    inward = np.minimum(row := np.arange(recorded.shape[1], dtype=np.float32), row[::-1])
    inner = np.minimum(inward / 4, 1)[:, None]

    def basis(kind: str) -> Array:
        if kind == "y":
            return np.asarray(inner * linear.predicted(dy=1))
        if kind == "gain":
            return np.asarray(linear.predicted() + _haze(survey, window, 1))
        return level if kind == "baseline" else linear.predicted(dx=1)

    for attempt in range(4):
        faults = [Fault(basis(kind), None, across, values[kind], sigmas[kind]) for kind in kinds]
        change = 0.0
        for kind, value in zip(kinds, linear.fit(faults, 16)[0], strict=True):
            # The frames cannot tell a slow change that they all share from the sample's own shape.
            value -= value.mean(axis=1, keepdims=True)
            value -= ndimage.gaussian_filter1d(value.mean(axis=0), 16, axis=0)
            change = max(change, float((value - values[kind]).std()) / _LEAST[kind])
            values[kind], sigmas[kind] = value, min(float(value.std()) + 1e-6, 3 * kinds[kind])
        mended = moved(recorded, values["x"][..., 0]) if "x" in kinds else recorded.copy()
        for kind in (kind for kind in kinds if kind != "x"):
            mended -= values[kind] * basis(kind)
        if "y" in kinds:
            mended -= (inner * values["y"]) ** 2 / 2 * linear.predicted(dy=2)
        if not np.abs(mended).max() < 2 * np.abs(recorded).max():
            return None
        if attempt == 3 or change < 1:
            break
        linear = linear.with_frames(mended)
    return mended, {kind: value[..., 0] for kind, value in values.items()}


def _described(rms: dict[str, float], survey: Survey, columns: bool) -> list[Correction]:
    found, lines = [], "columns" if columns else "lines"
    if moves := [f"{rms[axis]:.2f} px in {axis}" for axis in "xy" if axis in rms]:
        size = math.hypot(rms.get("x", 0), rms.get("y", 0))
        finding = f"Lines moved by {' and '.join(moves)} (RMS)"
        found.append(Correction("jitter", size, finding))
    if size := 100 * rms.get("gain", 0):
        finding = f"The brightness of {lines} varied by {size:.1f} % (RMS)"
        found.append(Correction("column_gain" if columns else "flicker", size, finding))
    if size := rms.get("baseline", 0) * _baseline_unit(survey):
        finding = f"The dark level of {lines} varied by {size:.3g} (RMS)"
        found.append(Correction("column_baseline" if columns else "baseline", size, finding))
    return found
