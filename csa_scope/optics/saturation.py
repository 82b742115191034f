"""Saturation laws: the excited fraction F(a) at local saturation a."""

from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import model_validator

from csa_scope.arrays import Array
from csa_scope.settings import Frozen, Positive


class SaturationLaw(Frozen):
    model: Literal["cw", "two-photon", "two-photon-pulsed", "measured"]
    pulse_period_ns: Positive | None = None
    lifetime_ns: Positive | None = None
    measured_photons: Literal[1, 2] = 1
    measured_terms: tuple[tuple[float, float], ...] = ()
    """Weight w and rate r of each term w·(1 − e^(−r·a)). Such a sum is smooth and monotone."""

    @model_validator(mode="after")
    def _pulsed_needs_times(self) -> Self:
        if self.model == "two-photon-pulsed" and not (self.pulse_period_ns and self.lifetime_ns):
            raise ValueError("the two-photon-pulsed model needs pulse_period_ns and lifetime_ns")
        return self

    @property
    def photons(self) -> int:
        """Photons absorbed per excitation."""
        if self.model == "measured":
            return self.measured_photons
        return 1 if self.model == "cw" else 2

    def alphas(self, powers_mw: ArrayLike, p_sat_mw: float) -> Array:
        return np.asarray((np.asarray(powers_mw, float) / p_sat_mw) ** self.photons)

    def powers_mw(self, alphas: ArrayLike, p_sat_mw: float) -> Array:
        return np.asarray(p_sat_mw * np.asarray(alphas, float) ** (1 / self.photons))

    def excitation(self, a: Array) -> Array:
        if self.model == "measured":
            terms = (weight * -np.expm1(-rate * a) for weight, rate in self.measured_terms)
            return np.asarray(sum(terms, 0 * a))
        if self.model == "cw":
            return np.asarray(a / (1 + a))
        if self.model == "two-photon":
            lifted = -np.expm1(-2 * a)
            return np.asarray(lifted / (2 + lifted))
        assert self.pulse_period_ns is not None
        assert self.lifetime_ns is not None
        left = float(np.exp(-self.pulse_period_ns / self.lifetime_ns))  # still excited next pulse
        return np.asarray((1 - left) * -np.expm1(-a) / (1 - left * np.exp(-a)))

    def epsfs(self, psf: Array, alphas: ArrayLike) -> Array:
        """F(α·h) for each α, from the unsaturated PSF h with peak 1."""
        return self.excitation(np.multiply.outer(np.asarray(alphas, psf.dtype), psf))
