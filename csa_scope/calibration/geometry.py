"""How the dye is spread over the focus.

A parked beam measures the sum of F(α·h) over that dye, which is F(α) itself only for a point.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from csa_scope.arrays import Array
from csa_scope.optics.pinhole import Pinhole
from csa_scope.optics.psf import Psf

Geometry = Literal["point", "line", "sheet", "volume", "structure"]


@dataclass(frozen=True)
class Focus:
    """Excitation rates h, and how much dye sees each, as far as a pinhole passes its light."""

    rates: Array
    amounts: Array
    unbounded: bool = False
    """One-photon light from a volume comes from any depth, which adds an unknown linear term."""

    @classmethod
    def binned(cls, rates: Array, amounts: Array | None = None, unbounded: bool = False) -> "Focus":
        rates = rates.ravel()
        dye = np.ones(rates.size) if amounts is None else amounts.ravel()
        bins = (np.cbrt(rates) * 200).astype(int)
        totals = np.bincount(bins, dye)
        kept = totals > 0
        return cls(np.bincount(bins, dye * rates)[kept] / totals[kept], totals[kept], unbounded)

    @classmethod
    def of(cls, geometry: Geometry, psf: Psf, pinhole: Pinhole | None = None) -> "Focus":
        if geometry == "point":
            return cls(np.ones(1), np.ones(1))
        if geometry == "volume":
            v, u = np.arange(0.05, 60, 0.1), np.arange(0.1, 40, 0.2)
            rho = (np.arange(200) + 0.5) / 200
            pupil = rho * (1 - psf.taper * rho**2)
            field = special.j0(np.outer(v, rho)) * pupil @ np.exp(0.5j * np.outer(rho**2, u))
            rates = np.abs(field / pupil.sum()) ** (2 * psf.photons)
            if pinhole:
                radii_nm, waves = v * psf.fwhm_nm / psf.v_per_fwhm, u / (4 * np.pi * np.sqrt(12))
                return cls.binned(rates, (v * pinhole.on(1).detection(0 * v, radii_nm, waves)).T)
            # Two-photon light from a plane falls as 1/u², so the depths beyond add this much more.
            beyond = (
                v @ (rates * u**2)[:, -60:].mean(axis=1) / u[-1] / 0.2 if psf.photons == 2 else 0
            )
            amounts = np.r_[np.repeat(v, u.size), beyond / 1e-9]
            return cls.binned(np.r_[rates.ravel(), 1e-9], amounts, unbounded=psf.photons == 1)
        image = psf.sample(psf.fwhm_nm / 10, 512)
        seen = pinhole.on(psf.fwhm_nm / 10).over(image, psf.photons) if pinhole else 1 + 0 * image
        if geometry == "line":
            image, seen = (np.r_[a[len(a) // 2], a[:, len(a) // 2]] for a in (image, seen))
        return cls.binned(image, seen)

    @property
    def typical_rate(self) -> float:
        """The mean rate of the dye that emits: 1 for a point, and less the wider it is."""
        return float(self.amounts @ self.rates**2 / (self.amounts @ self.rates))
