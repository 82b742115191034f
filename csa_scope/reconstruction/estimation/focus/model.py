"""The effective PSFs as a calibration and a few departures from it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.optics.pupil import Pupil, airy_scale, defocus_waves, stretch_matrix
from csa_scope.reconstruction.estimation.corrections import Correction
from csa_scope.reconstruction.estimation.measurement import Layer
from csa_scope.reconstruction.inputs.stack import LEAST_ALPHA, Saturation

PRIOR = np.array([0.15, 0.15, 0.08, 0.3, *[0.03] * 7, 0.03, 0.5, 0.4, 0.04])
"""The standard deviation of each of a `Focus`'s values."""
LIMITS = np.array([0.45, 0.45, 0.3, 3, *[0.3] * 8, 9, 2.5, 0.5])
_SHAPE, _WAVES, DEFOCUS, ALPHA, SPREAD, _BEND = slice(12), slice(4, 12), 11, 12, 13, 14
EVEN = [4, 5, 10, DEFOCUS, SPREAD]
"""The values whose sign makes no difference in a plane, while the others are zero."""
LAYER_WAVES = np.array([0.1, 0.2])
"""The RMS defocus of the layers of a thick sample. Above and below the focus look alike."""
_LEAST = {"alpha": 1.13, "width": 1.04, "waves": 0.035, "spread": 0.45, "bend": 0.06}
"""The smallest departures that are worth saying."""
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
        return np.asarray(np.clip(values, -LIMITS, LIMITS))

    @property
    def defocus_waves(self) -> float:
        return abs(self.values[DEFOCUS])

    @property
    def aberration_waves(self) -> float:
        return math.hypot(*self.values[_WAVES])

    @property
    def surprise(self) -> float:
        """The prior's χ², apart from α, which is often far off."""
        return float(np.sum(np.delete(self.values / PRIOR, ALPHA) ** 2))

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
        fitted, found, changes = self.applied(given), [], []
        factor = float(fitted.alphas.max() / given.alphas.max())
        if fitted.alphas.max() < LEAST_ALPHA:
            finding = "The stack shows no saturation, so this is an ordinary deconvolution"
            remedy = "check the focus, then raise the powers or measure P_sat again"
            return [Correction("unsaturated", factor, "ratio", finding, remedy)]
        ratios = np.linalg.eigvals(np.linalg.solve(_moments(given.psf), _moments(fitted.psf)))
        short, *_, long = np.sqrt(np.sort(ratios.real)).tolist()
        if (size := long if long * short > 1 else short) ** np.sign(size - 1) > _LEAST["width"]:
            changes.append(f"was {short:.2f} to {long:.2f} times as wide as given")
        if self.aberration_waves > _LEAST["waves"]:
            changes.append(f"had {self.aberration_waves:.2f} waves of aberration (RMS)")
        if changes:
            remedy = "check the focus, the pixel size and the objective, and measure the PSF"
            found.append(
                Correction("psf", size, "ratio", f"The PSF {', and '.join(changes)}", remedy)
            )
        if max(factor, 1 / factor) > _LEAST["alpha"] and not given.is_from_stack:
            finding = f"The saturation α was {factor:.2f} times that given"
            remedy = "check the focus, and calibrate the saturation on this sample"
            found.append(Correction("alpha", factor, "ratio", finding, remedy))
        if fitted.spread > _LEAST["spread"] or abs(fitted.bend) > _LEAST["bend"]:
            spread = math.exp(fitted.spread / given.law.photons)
            finding = f"The dye did not follow one law, and its P_sat spread {spread:.1f}-fold"
            remedy = "nothing at the rig changes this, but a freely turning dye does"
            found.append(Correction("p_sat_spread", spread, "ratio", finding, remedy))
        return found


def _moments(psf: Array) -> Array:
    """The covariance of the PSF's core."""
    core = np.maximum(psf - 0.2, 0).ravel()
    moments = np.cov(np.indices(psf.shape).reshape(psf.ndim, -1), aweights=core, bias=True)
    return np.asarray(moments + np.eye(psf.ndim) / 12)


def near_layers(used: Saturation) -> tuple[Layer, ...]:
    """Make the layers of a thick sample, with as much dye in each as there is in focus."""
    model, middle = FocusModel(used, 1.0, waves=LAYER_WAVES), min(used.psf.shape) // 2
    psfs = model.psf(np.zeros(PRIOR.size))
    epsfs = used.excitation(np.multiply.outer(used.alphas, psfs)) * model.detection
    epsfs = (epsfs / used.unscaled_epsfs()[used.top].sum()).astype(np.float32)
    responses = (psfs * model.detection)[:, middle, middle]
    return tuple(Layer(epsfs[:, n], 1.0, float(r**2)) for n, r in enumerate(responses))


class FocusModel:
    """The ePSFs of a `Focus`'s values, sampled every `pitch` pixels.

    `room` widens them. `waves` asks for ideal planes of this defocus, in place of the given PSF's.
    """

    def __init__(
        self, given: Saturation, pitch: float, room: float = 1.0, waves: Array | None = None
    ) -> None:
        self._given, photons = given, given.law.photons
        steps = math.floor(min(given.psf.shape[-2:]) // 2 * max(room, 1) / pitch)
        self.offsets = np.arange(-steps, steps + 1) * pitch
        self._at = np.array(np.meshgrid(self.offsets, self.offsets, indexing="ij"))
        scale, own = airy_scale(given.psf, photons), defocus_waves(given.psf, photons)
        self._pupil = Pupil(self.offsets * scale, photons, own if waves is None else waves)
        self.detection = given.detection(self._at[0], self._at[1], own if waves is None else waves)
        # What the given PSF has beyond an ideal one, as from beads, is stretched too.
        middle = np.array(given.psf.shape[-2:])[:, None, None] // 2
        ideal = Pupil(self.offsets * scale, photons, own).psf(np.zeros(12))
        self._rest = (_sampled(given.psf, self._at + middle) - ideal) * (waves is None)
        self._pitch, self._heights = pitch, np.linspace(0, 1.1, _NODES + 1) ** 2

    def psf(self, values: Array) -> Array:
        at = np.tensordot(np.linalg.inv(stretch_matrix(values)), self._at, 1)
        rest = _sampled(self._rest, at / self._pitch + len(self.offsets) // 2)
        return np.asarray(np.maximum(self._pupil.psf(values[_SHAPE]) + rest, 0))

    def epsfs(self, values: Array, levels: Array) -> Array:
        """Compute an ePSF for each group of frames. `levels` is each frame's share in each."""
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
        return np.array(found, np.float32).reshape(-1, *slope.shape)

    def _table(self, values: Array, levels: Array) -> Array:
        """Groups × heights of the PSF: the fluorescence, with 1 for the largest."""
        dye = replace(self._given, spread=abs(values[SPREAD]), bend=values[_BEND])
        rates = np.outer(dye.alphas * math.exp(values[ALPHA]), self._heights)
        table = levels @ dye.excitation(rates)
        return np.asarray(table / table.max(), np.float32)

    def _looked_up(self, table: Array, psf: Array) -> Array:
        place = np.minimum(np.sqrt(psf) * np.float32(_NODES / 1.1), _NODES - 0.001)
        below = place.astype(np.intp)
        share = ((place * place - below * below) / (2 * below + 1)).astype(np.float32)
        epsfs = table.take(below, axis=1) + np.diff(table).take(below, axis=1) * share
        return np.asarray(epsfs * self.detection)


def _sampled(psf: Array, at: Array) -> Array:
    """Interpolate each plane of a PSF at these y and x."""
    planes = [
        ndimage.map_coordinates(p, at, "f4", order=3) for p in psf.reshape(-1, *psf.shape[-2:])
    ]
    return np.reshape(planes, psf.shape[:-2] + at.shape[1:])
