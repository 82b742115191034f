"""Saturation laws: the excited fraction F(a) at local saturation a."""

from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import model_validator

from csa_scope.arrays import Array
from csa_scope.settings import Frozen, Positive


class SaturationLaw(Frozen):
    """The excited fraction F(a) of a dye at the local saturation a.

    For "cw", F = a/(1 + a). For "two-photon", F = (1 − e^(−2a))/(3 − e^(−2a)). For
    "two-photon-pulsed", F = (1 − q)(1 − e^(−a))/(1 − q·e^(−a)), with q = e^(−period/lifetime). The
    first two are from Murray and others, "Super resolution computational saturated absorption
    microscopy".
    """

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
        """Turn powers at the sample into peak saturations: α = (P/P_sat)^photons."""
        return np.asarray((np.asarray(powers_mw, float) / p_sat_mw) ** self.photons)

    def powers_mw(self, alphas: ArrayLike, p_sat_mw: float) -> Array:
        """Turn peak saturations into powers at the sample: P = P_sat·α^(1/photons)."""
        return np.asarray(p_sat_mw * np.asarray(alphas, float) ** (1 / self.photons))

    def excitation(self, a: Array) -> Array:
        """Compute F(a), for an array of any shape."""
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
        """Compute the effective PSFs ψ = F(α·h).

        Args:
            psf: The unsaturated PSF h with peak 1, as y × x or z × y × x.
            alphas: The peak saturation of each of M levels.

        Returns:
            M ePSFs, each of the shape of `psf`.
        """
        return self.excitation(np.multiply.outer(np.asarray(alphas, psf.dtype), psf))
