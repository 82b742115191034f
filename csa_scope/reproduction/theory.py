"""The paper's noise-free figures: constants, MTFs and cutoffs."""

from functools import cache

import numpy as np
from scipy import constants

from csa_scope.arrays import Array
from csa_scope.optics.psf import airy, pixel_offsets
from csa_scope.optics.saturation import SaturationLaw
from csa_scope.optics.sax import sax_coefficient, sax_kappa
from csa_scope.reconstruction.methods.method import Normalisation
from csa_scope.reconstruction.methods.paper import level_weights, pseudoinverse_mtf
from csa_scope.reproduction.section import Comparison, Section, add_legends, listed, plots

CW = SaturationLaw(model="cw")
_PIXELS_PER_PERIOD = 26
"""Of the diffraction limit, λ/2NA."""
_LAMBDA = 1e-3
_AXIS = "Frequency / (2NA/λ)"


@cache
def _psf() -> tuple[Array, Array]:
    """The Airy pattern, and a soft edge, since a hard one would ring at all frequencies."""
    radius = np.hypot(*pixel_offsets(448))
    edge = np.cos(np.pi / 2 * np.clip(radius / 448 * 2 - 1, 0, 1)) ** 2
    return airy(np.pi * radius / _PIXELS_PER_PERIOD, 1), edge


def _epsfs(top: float, levels: int = 15, lowest: float = 0.01) -> Array:
    psf, edge = _psf()
    return np.asarray(CW.epsfs(psf, np.linspace(top, lowest, levels)) * edge)


def _mtf(psfs: Array, lam: float = _LAMBDA) -> tuple[Array, Array]:
    frequencies, mtf = pseudoinverse_mtf(psfs, lam)
    return frequencies * _PIXELS_PER_PERIOD, mtf


def _plain_mtf(psf: Array) -> tuple[Array, Array]:
    side = 4 * len(psf)
    otf = np.abs(np.fft.rfft((psf * _psf()[1]).sum(axis=0), side))
    return np.fft.rfftfreq(side) * _PIXELS_PER_PERIOD, otf / otf[0]


def _cutoff(curve: tuple[Array, Array]) -> float:
    return float(curve[0][curve[1] >= 0.5].max())


def numbers() -> Section:
    rows = [
        Comparison.of_numbers(f"κ{order} at α = 0.4", printed, sax_kappa(0.4, order), 0.05)
        for order, printed in enumerate((0.18, 0.015, 0.0013, 1.1e-4), start=1)
    ]
    upsilon = np.sqrt(1000 / 3.8e-9 * 0.1 * 50e-6)
    i_sat = constants.h * constants.c / 500e-9 / (4e-9 * 3e-16) / 1e3
    rows.append(Comparison.of_numbers("Υ for 1000 molecules in 50 µs", 1000, upsilon, 0.2))  # noqa: RUF001
    rows.append(Comparison.of_numbers("I_sat of a typical dye, kW/cm²", 330, i_sat, 0.02))
    text = (
        "κ is a SAX harmonic's signal over the shot noise of the mean. The paper prints its "
        "coefficient as a ₂F₃ function where it is a ₃F₂; we use the closed form."
    )
    return Section("Constants", text, [], rows)


def transfer_functions() -> Section:
    figure, (count, top, sax) = plots(
        "Levels from α = 0.1 to 4", "15 levels up to α", "SAX at α = 4", x=_AXIS, y="MTF"
    )
    by_count = {n: _mtf(_epsfs(4, n, 0.1)) for n in (2, 4, 15)}
    by_top = {alpha: _mtf(_epsfs(alpha)) for alpha in (0.5, 1, 4, 16)}
    single = _mtf(_epsfs(0.001, 1))
    for axes, curves, name in ((count, by_count, "{} levels"), (top, by_top, "α = {}")):
        for key, curve in curves.items():
            axes.plot(*curve, label=name.format(key))
        axes.plot(*single, "k--", label="α → 0, deconvolved")
    for order in (1, 2, 3):
        sax.plot(*_plain_mtf(sax_coefficient(4 * _psf()[0], order)), label=f"Harmonic {order}")
    for axes in figure.axes:
        axes.plot(*_plain_mtf(_psf()[0]), "k", label="Raw")
        axes.set(xlim=(0, 6), ylim=(0, 1.05))
    counts, tops = ([_cutoff(c) for c in curves.values()] for curves in (by_count, by_top))
    rows = [
        Comparison.of_claim(
            "Cutoff with 2, 4 and 15 levels",
            "little difference",
            listed(counts),
            np.ptp(counts) < 0.3,
        ),
        Comparison.of_claim(
            "Cutoff up to α = 0.5, 1, 4, 16", "rises", listed(tops), tops == sorted(set(tops))
        ),
        Comparison.of_claim(
            "Cutoff of one unsaturated image, deconvolved",
            "below CSA's",
            f"{_cutoff(single):.2f}",
            _cutoff(single) < min(tops),
        ),
    ]
    text = (
        "The MTF of the regularised pseudoinverse, without noise. The paper does not give its λ; "
        "here λ² is 10⁻⁶ of the peak of Σ|Ψ|². A cutoff is the highest frequency at which the MTF "
        "is one half, in units of the diffraction limit. The SAX curves are not deconvolved."
    )
    return Section("MTF against level count and saturation", text, [add_legends(figure)], rows)


def asymptote() -> Section:
    figure, (curves, trend) = plots("λ² = 10⁻⁶", "Cutoff", x=_AXIS, y="MTF")
    tops = (1, 4, 10, 30, 100, 300, 1000)
    cutoffs: dict[float, list[float]] = {_LAMBDA: [], 5e-4: [], 1e-4: []}
    for top in tops:
        psfs = _epsfs(top)
        for lam, found in cutoffs.items():
            found.append(_cutoff(_mtf(psfs, lam)))
        if top in (1, 10, 100, 1000):
            curves.plot(*_mtf(psfs), label=f"α = {top}")
    curves.set(xlim=(0, 7))
    for lam, found in cutoffs.items():
        trend.semilogx(tops, found, "o-", label=f"λ² = {lam**2:.2g}")
    trend.axhline(5, color="k", ls=":", label="The paper")
    trend.set(ylim=(0, 14), xlabel="Top α", ylabel=_AXIS)
    rows = [
        Comparison.of_numbers(f"Cutoff at α = 1000, λ² = {lam**2:.2g}", 5, found[-1], 0.1)
        for lam, found in cutoffs.items()
    ]
    rows.append(
        Comparison.new(
            "Cutoff at α = 4, 100, 1000, λ² = 1e-06",
            listed(cutoffs[_LAMBDA][1::3] + cutoffs[_LAMBDA][-1:]),
        )
    )
    text = (
        "The paper finds a cutoff near five times the diffraction limit at high saturation. That "
        "figure belongs to its unstated λ rather than to the optics: a smaller λ raises it. "
        "In an experiment, noise sets λ."
    )
    return Section("The asymptotic cutoff", text, [add_legends(figure)], rows)


def normalisation_mtfs() -> dict[Normalisation, tuple[tuple[Array, Array], float]]:
    """The MTF and its cutoff for each normalisation."""
    psfs = _epsfs(4)
    names: tuple[Normalisation, ...] = ("saturation", "energy", "peak")
    curves = {name: _mtf(psfs * level_weights(psfs, name)) for name in names}
    return {name: (curve, _cutoff(curve)) for name, curve in curves.items()}
