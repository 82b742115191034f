"""The saturation power, from a parked-beam curve or from a stack's own brightness."""

from typing import Literal

import numpy as np
from scipy import optimize

from csa_scope.arrays import Array
from csa_scope.errors import CalibrationError
from csa_scope.optics.saturation import SaturationLaw
from csa_scope.settings import Frozen, Positive

Geometry = Literal["point", "line", "sheet"]


class SaturationCurve(Frozen):
    powers_mw: tuple[float, ...]
    signal: tuple[float, ...]
    spread: tuple[float, ...]
    """Standard deviation between cycles."""
    cycles: int

    @classmethod
    def from_cycles(cls, powers_mw: Array, cycles: Array) -> "SaturationCurve":
        return cls(
            powers_mw=powers_mw.tolist(),
            signal=cycles.mean(axis=0).tolist(),
            spread=cycles.std(axis=0, ddof=1).tolist(),
            cycles=len(cycles),
        )


class SaturationFit(Frozen):
    p_sat_mw: Positive
    p_sat_error_mw: float
    """One standard error, from the scatter of the curve alone."""
    geometry: Geometry
    curve: SaturationCurve
    fitted: tuple[float, ...]
    """The fitted model at the curve's powers."""


def focus_weights(psf: Array, geometry: Geometry) -> tuple[Array, Array]:
    """Excitation rates within the focus, and how much dye sees each.

    A parked beam measures the sum of F(α·h) over the dye, which is F(α) only for a point.
    """
    if geometry == "point":
        return np.ones(1), np.ones(1)
    middle = len(psf) // 2
    rates = np.r_[psf[middle], psf[:, middle]] if geometry == "line" else psf.ravel()
    bins = (np.cbrt(rates / rates.max()) * 400).astype(int)
    counts = np.bincount(bins)
    return np.bincount(bins, rates)[counts > 0] / counts[counts > 0], counts[counts > 0]


def fit_curve(
    curve: SaturationCurve, law: SaturationLaw, psf: Array, geometry: Geometry
) -> SaturationFit:
    powers, signal = np.array(curve.powers_mw), np.array(curve.signal)
    # Ten cycles give rough error bars; as weights they are smoothed to shot plus read noise.
    variance = np.array(curve.spread) ** 2
    basis = np.c_[np.abs(signal), np.ones(signal.size)]
    sigma = np.sqrt(basis @ optimize.nnls(basis, variance)[0] + 0.01 * variance.mean() + 1e-30)
    p_sat, error, fitted = _fit(powers, signal, sigma, law, focus_weights(psf, geometry))
    _require_constrained(p_sat, error, powers, law, "The saturation curve")
    return SaturationFit(
        p_sat_mw=p_sat, p_sat_error_mw=error, geometry=geometry, curve=curve, fitted=fitted.tolist()
    )


def p_sat_from_stack(frames: Array, powers_mw: Array, law: SaturationLaw, psf: Array) -> float:
    """Averaging a frame makes any sample look like a sheet, so the means are a sheet's curve."""
    if np.unique(powers_mw).size < 3:
        raise CalibrationError("Finding P_sat from a stack takes three or more different powers.")
    means = frames.reshape(len(frames), -1).mean(axis=1, dtype=float)
    sigma = np.sqrt(np.abs(means) + 0.01 * np.abs(means).max() + 1e-30)
    p_sat, error, _ = _fit(powers_mw, means, sigma, law, focus_weights(psf, "sheet"))
    _require_constrained(p_sat, error, powers_mw, law, "The brightness of the frames")
    return p_sat


def _fit(
    powers: Array,
    signal: Array,
    sigma: Array,
    law: SaturationLaw,
    focus: tuple[Array, Array],
) -> tuple[float, float, Array]:
    """P_sat, its standard error and the fitted signal. Zero signal must mean no light."""
    rates, amounts = focus

    def fitted(log_p_sat: float) -> Array:
        shape = law.epsfs(rates, law.alphas(powers, np.exp(log_p_sat))) @ amounts
        scale = (shape * signal / sigma**2).sum() / ((shape / sigma) ** 2).sum()
        return np.asarray(shape * max(scale, 0))

    def misfit(log_p_sat: float) -> float:
        return float((((fitted(log_p_sat) - signal) / sigma) ** 2).sum())

    trials = np.log(powers.max()) + np.linspace(-9, 5, 57)
    # The true minimum is narrow, and deep saturation of the PSF's rings offers broad false ones.
    rough = np.array([np.inf, *map(misfit, trials), np.inf])
    dips = trials[(rough[1:-1] < rough[:-2]) & (rough[1:-1] <= rough[2:])]
    fits = [optimize.minimize_scalar(misfit, bounds=(dip - 0.25, dip + 0.25)) for dip in dips]
    best = min(fits, key=lambda fit: fit.fun).x
    slope = (fitted(best + 1e-3) - fitted(best - 1e-3)) / 2e-3 / sigma
    scatter = misfit(best) / max(signal.size - 2, 1)
    relative = np.sqrt(scatter / (slope**2).sum()) if slope.any() else np.inf
    return float(np.exp(best)), float(np.exp(best) * relative), fitted(best)


def _require_constrained(
    p_sat: float, error: float, powers: Array, law: SaturationLaw, what: str
) -> None:
    alphas = law.alphas(powers, p_sat)
    if not error <= 0.25 * p_sat or alphas.max() < 0.1 or alphas.min() > 100:
        raise CalibrationError(
            f"{what} does not determine P_sat: up to {powers.max():.3g} mW the signal is too weak "
            "or does not bend. Use a brighter spot or higher powers."
        )
