"""The saturation law and its P_sat, from a curve of signal against power."""

from dataclasses import dataclass

import numpy as np
import scipy

from csa_scope.arrays import Array
from csa_scope.calibration.geometry import Focus, Geometry
from csa_scope.errors import CalibrationError
from csa_scope.optics.pinhole import Pinhole
from csa_scope.optics.saturation import SaturationLaw
from csa_scope.settings import Frozen, Positive


class SaturationCurve(Frozen):
    """Signal against power, with its scatter."""

    powers_mw: tuple[float, ...]
    signal: tuple[float, ...]
    spread: tuple[float, ...] | None = None
    """Standard deviation of the single measurements behind each point."""
    cycles: int = 1

    @classmethod
    def from_cycles(cls, powers_mw: Array, cycles: Array) -> "SaturationCurve":
        return cls(
            powers_mw=powers_mw.tolist(),
            signal=cycles.mean(axis=0).tolist(),
            spread=cycles.std(axis=0, ddof=1).tolist(),
            cycles=len(cycles),
        )

    def smooth_errors(self) -> Array:
        """Smooth the rough error bars of a few cycles to shot plus read noise."""
        if not self.spread or not any(self.spread):
            return np.ones(len(self.signal))
        variance = np.array(self.spread) ** 2
        basis = np.c_[np.abs(self.signal), np.ones(variance.size)]
        return np.asarray(
            np.sqrt(basis @ scipy.optimize.nnls(basis, variance)[0] + 0.01 * variance.mean())
        )


class SaturationFit(Frozen):
    """A saturation law fitted to a curve: P_sat, its standard error and its 95 % interval."""

    law: SaturationLaw
    geometry: Geometry
    p_sat_mw: Positive
    p_sat_error_mw: float
    """One standard error, from the scatter of the curve alone."""
    p_sat_95_mw: tuple[float, float]
    background: float
    curve: SaturationCurve
    fitted: tuple[float, ...]
    """The fitted model at the curve's powers."""
    warnings: tuple[str, ...] = ()
    wavelength_nm: Positive | None = None
    """Of the excitation, if the file that the curve came from states one."""


@dataclass(frozen=True)
class _Data:
    powers: Array
    signal: Array
    sigma: Array
    focus: Focus
    background: bool

    def extras(self, photons: int) -> list[Array]:
        """Terms besides the focus's own signal."""
        linear = (self.powers / self.powers.max()) ** photons
        return [np.ones(linear.size)] * self.background + [linear] * self.focus.unbounded

    def summed(self, law: SaturationLaw, p_sat_mw: float) -> Array:
        shape = law.epsfs(self.focus.rates, law.alphas(self.powers, p_sat_mw)) @ self.focus.amounts
        return np.asarray(shape / shape.max())

    def linear_fit(self, law: SaturationLaw, log_p_sat: float) -> tuple[Array, Array]:
        basis = np.array([self.summed(law, np.exp(log_p_sat)), *self.extras(law.photons)]).T
        return basis, np.linalg.lstsq(basis / self.sigma[:, None], self.signal / self.sigma)[0]

    def misfit(self, fitted: Array) -> float:
        return float((((fitted - self.signal) / self.sigma) ** 2).sum())


def fit_curve(
    curve: SaturationCurve,
    law: SaturationLaw,
    focus: Focus,
    geometry: Geometry,
    *,
    background: bool,
    what: str = "The saturation curve",
) -> SaturationFit:
    """Fit the law summed over the focus. Without `background`, zero signal must mean no light."""
    # A zeroed meter scatters around nothing, so a dark reading may be slightly negative.
    powers = np.array(curve.powers_mw)
    if powers.min() < -0.02 * powers.max() or powers.max() <= 0:
        raise CalibrationError(f"{what} has a power of {powers.min():g} mW.")
    data = _Data(
        np.maximum(powers, 0), np.array(curve.signal), curve.smooth_errors(), focus, background
    )
    if np.unique(data.powers).size < (least := 3 + 2 * len(data.extras(1))):
        raise CalibrationError(f"{what} needs at least {least} different powers.")
    if law.model == "measured":
        law, p_sat_mw = _free_law(data, law.photons, what)
        log_p_sat = np.log(p_sat_mw)
    else:
        log_p_sat = _search(data, law)
    basis, terms = data.linear_fit(law, log_p_sat)
    fitted, p_sat_mw = basis @ terms, float(np.exp(log_p_sat))
    slope = (
        terms[0] * (data.summed(law, p_sat_mw * 1.001) - data.summed(law, p_sat_mw / 1.001)) / 2e-3
    )
    error, reach = _uncertainty(
        np.c_[slope, basis] / data.sigma[:, None],
        (data.signal - fitted) / data.sigma,
        any(curve.spread or ()),
    )
    alphas = law.alphas(data.powers[data.powers > 0], p_sat_mw)
    if not (terms[0] > 0 and error <= 0.25 and alphas.max() >= 0.1 and alphas.min() <= 9):
        raise _unconstrained(what, data)
    return SaturationFit(
        law=law,
        geometry=geometry,
        p_sat_mw=p_sat_mw,
        p_sat_error_mw=p_sat_mw * error,
        p_sat_95_mw=(p_sat_mw * np.exp(-reach), p_sat_mw * np.exp(reach)),
        background=terms[1] if background else 0.0,
        curve=curve,
        fitted=fitted.tolist(),
        warnings=tuple(_doubts(data, fitted, alphas, law)),
    )


def _unconstrained(what: str, data: _Data) -> CalibrationError:
    return CalibrationError(
        f"{what} does not determine P_sat: up to {data.powers.max():.3g} mW the signal is too "
        "weak, or does not both rise and bend. Use a brighter spot, or a wider range of powers."
    )


def _search(data: _Data, law: SaturationLaw) -> float:
    def misfit(log_p_sat: float) -> float:
        basis, terms = data.linear_fit(law, log_p_sat)
        return data.misfit(basis @ terms)

    # Deep saturation of the PSF's rings can mimic any curve, so the lowest power must be below it.
    lowest = np.log(data.powers[data.powers > 0].min()) - np.log(10) / law.photons
    trials = np.arange(
        max(lowest, np.log(data.powers.max()) - 12), np.log(data.powers.max()) + 5, 0.25
    )
    rough = np.array([np.inf, *map(misfit, trials), np.inf])
    dips = trials[(rough[1:-1] < rough[:-2]) & (rough[1:-1] <= rough[2:])]
    fits = [scipy.optimize.minimize_scalar(misfit, bounds=(dip - 0.25, dip + 0.25)) for dip in dips]
    return float(min(fits, key=lambda fit: fit.fun).x)


def _free_law(data: _Data, photons: int, what: str) -> tuple[SaturationLaw, float]:
    """Any smooth, rising, bending law. Its P_sat is where it has half of its unsaturated value."""
    top = data.powers.max()
    drive = (data.powers / top) ** photons
    # A term that saturates below the lowest power could not be told from a background.
    rates = np.geomspace(0.02, max(0.3 / drive[drive > 0].min(), 1), 24)
    terms = (
        -np.expm1(-np.multiply.outer(np.outer(drive, rates), data.focus.rates)) @ data.focus.amounts
    )
    extras = data.extras(photons)
    basis = np.array([*(terms / terms.max(axis=0)).T, *extras, *(-extra for extra in extras)]).T
    found = scipy.optimize.nnls(
        basis / data.sigma[:, None], data.signal / data.sigma, maxiter=5000
    )[0]
    weights = found[: rates.size] / terms.max(axis=0)

    def excess(a: float) -> float:
        return float(weights @ -np.expm1(-rates * a) - a * (weights @ rates) / 2)

    if not weights.any() or excess(1.0) > 0:
        raise _unconstrained(what, data)
    half = scipy.optimize.brentq(excess, 1e-9, 1.0)
    weights, rates = weights[weights > 0], rates[weights > 0] * half
    pairs = np.c_[weights / (weights @ rates), rates].tolist()
    law = SaturationLaw.parse(
        {"model": "measured", "measured_photons": photons, "measured_terms": pairs}, what
    )
    return law, float(top * half ** (1 / photons))


def _uncertainty(jacobian: Array, residuals: Array, weighted: bool) -> tuple[float, float]:
    """The first parameter's standard error, and the half-width of its 95 % interval.

    Without error bars, each point's own residual stands for its noise, which may vary.
    """
    inverse = np.linalg.pinv(jacobian, rcond=1e-10)
    if np.linalg.matrix_rank(jacobian) < jacobian.shape[1]:
        return np.inf, np.inf
    leverage = np.minimum(np.einsum("ij,ji->i", jacobian, inverse), 0.999)
    freedom = len(residuals) - jacobian.shape[1]
    if weighted:
        error = float(np.linalg.norm(inverse[0]) * np.linalg.norm(residuals) / np.sqrt(freedom))
    else:
        shares = inverse[0] ** 2
        error = float(np.sqrt(shares @ (residuals**2 / (1 - leverage))))
        freedom = min(
            freedom, 2.5 * shares.sum() ** 2 / (shares**2).sum()
        )  # few points may decide it
    return error, error * float(scipy.special.stdtrit(freedom, 0.975))


def _doubts(data: _Data, fitted: Array, alphas: Array, law: SaturationLaw) -> list[str]:
    doubts = []
    if alphas.max() < 0.7:
        doubts.append(f"The curve reaches only α = {alphas.max():.2g}, so P_sat is extrapolated.")
    residuals = (data.signal - fitted)[np.argsort(data.powers)]
    systematic = residuals[1:] @ residuals[:-1] > 0.5 * residuals @ residuals
    if systematic and (share := residuals.std() / np.ptp(fitted)) > 0.01:
        doubts.append(
            f"The {law.model} law misses the curve systematically, by {share:.1%} of its range. "
            "Check the model and the geometry."
        )
    return doubts


def fit_frame_means(
    frames: Array, powers_mw: Array, law: SaturationLaw, psf: Array, pinhole: Pinhole | None = None
) -> SaturationFit:
    """Fit P_sat to the frames' means. Averaging makes any sample look like a sheet of dye."""
    means = frames.reshape(len(frames), -1).mean(axis=1, dtype=float)
    spread = np.sqrt(np.abs(means))
    curve = SaturationCurve(
        powers_mw=powers_mw.tolist(), signal=means.tolist(), spread=spread.tolist()
    )
    what = "The brightness of the frames"
    focus = Focus.binned(psf, pinhole.over(psf, law.photons) if pinhole else None)
    return fit_curve(curve, law, focus, "sheet", background=False, what=what)
