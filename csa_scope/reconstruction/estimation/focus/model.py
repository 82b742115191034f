"""The effective PSFs as a calibration and a few departures from it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.optics.psf import central_part
from csa_scope.optics.pupil import Pupil, airy_scale, stretch_matrix
from csa_scope.reconstruction.estimation.corrections import Correction
from csa_scope.reconstruction.inputs.stack import LEAST_ALPHA, Saturation

PRIOR = np.array([0.15, 0.15, 0.08, 0.3, *[0.03] * 7, 0.03, 0.5, 0.4, 0.04])
"""The standard deviation of each of a `Focus`'s values."""
_SHAPE, _WAVES, DEFOCUS, ALPHA, SPREAD, _BEND = slice(12), slice(4, 12), 11, 12, 13, 14
EVEN = [4, 5, 10, DEFOCUS, SPREAD]
"""The values whose sign makes no difference, while the others are zero."""
_LIMITS = np.array([0.45, 0.45, 0.3, 3, *[0.3] * 8, 9, 2.5, 0.5])
_NODES = 400


@dataclass(frozen=True)
class Focus:
    """How a stack departs from its calibration.

    The values are a `Pupil`'s shape, the logarithm of a factor on α, and a `Saturation`'s spread
    and bend.
    """

    values: tuple[float, ...] = (0.0,) * PRIOR.size

    @staticmethod
    def bounded(values: Array) -> Array:
        return np.asarray(np.clip(values, -_LIMITS, _LIMITS))

    @property
    def aberration_waves(self) -> float:
        return math.hypot(*self.values[_WAVES])

    @property
    def surprise(self) -> float:
        """The prior's χ², apart from α, which is often far off."""
        return float(np.sum(np.delete(self.values / PRIOR, ALPHA) ** 2))

    @property
    def defocus_waves(self) -> float:
        return abs(self.values[DEFOCUS])

    def applied(self, given: Saturation) -> Saturation:
        values = np.array(self.values)
        psf = FocusModel(given, 1.0, float(np.exp(values[:2].max()))).psf(values)
        factor = math.exp(values[ALPHA]) * float(psf.max())
        if given.alphas.max() * factor < LEAST_ALPHA:  # then nothing else is determined
            psf, values = given.psf, 0 * values
        return replace(
            given,
            psf=psf / psf.max(),
            psf_source=f"{given.psf_source}, refined from the stack",
            alphas=given.alphas * factor,
            p_sat_mw=given.p_sat_mw and given.p_sat_mw / factor ** (1 / given.law.photons),
            spread=abs(float(values[SPREAD])),
            bend=float(values[_BEND]),
        )

    def corrections(self, given: Saturation) -> list[Correction]:
        fitted, found = self.applied(given), []
        factor = float(fitted.alphas.max() / given.alphas.max())
        if fitted.alphas.max() < LEAST_ALPHA:
            finding = "The stack shows no saturation, so this is an ordinary deconvolution"
            return [Correction("unsaturated", factor, finding)]
        if abs(math.log(factor)) > 0.12 and not given.is_from_stack:
            finding = f"The saturation α was {factor:.2f} times that given"
            found.append(Correction("alpha", factor, finding))
        if fitted.spread > 0.45 or abs(fitted.bend) > 0.06:
            spread = math.exp(fitted.spread / given.law.photons)
            finding = f"The dye did not follow one law, and its P_sat spread {spread:.1f}-fold"
            found.append(Correction("p_sat_spread", spread, finding))
        ratios = np.linalg.eigvals(np.linalg.solve(_moments(given.psf), _moments(fitted.psf)))
        short, long = np.sqrt(np.sort(ratios.real)).tolist()
        size, waves = (
            max(short, long, key=lambda ratio: abs(math.log(ratio))),
            self.aberration_waves,
        )
        if abs(math.log(size)) > 0.03 or waves > 0.04 or not (found or given.is_from_stack):
            finding = (
                f"The PSF was {long:.2f} and {short:.2f} times as wide as given along its two "
                f"axes, with {waves:.2f} waves of aberration (RMS)"
            )
            found.insert(0, Correction("psf", size, finding))
        return found


def _moments(psf: Array) -> Array:
    """The covariance of the PSF's core."""
    core = np.maximum(psf - 0.2, 0)
    return np.cov(np.indices(psf.shape).reshape(2, -1), aweights=core.ravel(), bias=True)


class FocusModel:
    """The ePSFs of a `Focus`'s values, sampled every `pitch` pixels."""

    def __init__(self, given: Saturation, pitch: float, room: float = 1.0) -> None:
        self._given, radius = given, min(given.psf.shape) // 2
        steps = math.floor(radius * max(room, 1) / pitch)
        self.offsets = np.arange(-steps, steps + 1) * pitch
        scale, photons = airy_scale(given.psf, given.law.photons), given.law.photons
        self._pupil = Pupil(self.offsets * scale, photons)
        # What the given PSF has beyond an ideal one, as from beads, is stretched too.
        ideal = Pupil(np.arange(-radius, radius + 1) * scale, photons).psf(np.zeros(12))
        self._rest = (central_part(given.psf, radius) - ideal).astype(np.float32)
        self._at = np.array(np.meshgrid(self.offsets, self.offsets, indexing="ij"))
        self._heights = np.linspace(0, 1.1, _NODES + 1) ** 2

    def psf(self, values: Array) -> Array:
        at = np.tensordot(np.linalg.inv(stretch_matrix(values)), self._at, 1) + len(self._rest) // 2
        rest = ndimage.map_coordinates(self._rest, at, order=1)
        return np.asarray(np.maximum(self._pupil.psf(values[_SHAPE]) + rest, 0))

    def epsfs(self, values: Array, levels: Array) -> Array:
        """Compute groups × y × x ePSFs. `levels` is each frame's share in each group."""
        return self._looked_up(self._table(values, levels), self.psf(values))

    def derivatives(self, values: Array, levels: Array, which: Sequence[int]) -> Array:
        """Differentiate `epsfs` by each of these values."""
        psf, table = self.psf(values), self._table(values, levels)
        slope = self._looked_up(np.gradient(table, self._heights, axis=1).astype(np.float32), psf)
        ideal, found = self._pupil.psf(values[_SHAPE]), []
        for index in which:
            step = float(PRIOR[index]) / 30
            moved = values + step * (np.arange(values.size) == index)
            if index < ALPHA:
                found.append(slope * ((self._pupil.psf(moved[_SHAPE]) - ideal) / step))
            else:
                found.append(self._looked_up((self._table(moved, levels) - table) / step, psf))
        return np.array(found)

    def _table(self, values: Array, levels: Array) -> Array:
        """Groups × heights of the PSF: the fluorescence, with 1 for the largest."""
        dye = replace(self._given, spread=abs(values[SPREAD]), bend=values[_BEND])
        table = levels @ dye.excitation(
            np.outer(dye.alphas * math.exp(values[ALPHA]), self._heights)
        )
        return np.asarray(table / table.max(), np.float32)

    @staticmethod
    def _looked_up(table: Array, psf: Array) -> Array:
        place = np.minimum(np.sqrt(psf) * np.float32(_NODES / 1.1), _NODES - 0.001)
        below = place.astype(np.intp)
        share = ((place * place - below * below) / (2 * below + 1)).astype(np.float32)
        return np.asarray(table.take(below, axis=1) + np.diff(table).take(below, axis=1) * share)
