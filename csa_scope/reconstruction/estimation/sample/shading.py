"""An α that varies smoothly over the field and with depth, from vignetting, tilt and scattering."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.estimation.corrections import Correction
from csa_scope.reconstruction.estimation.faults import EACH, SAME
from csa_scope.reconstruction.estimation.linear import Linear
from csa_scope.reconstruction.estimation.measurement import per_frame
from csa_scope.reconstruction.estimation.model import Model
from csa_scope.reconstruction.estimation.statistics import Statistics
from csa_scope.reconstruction.estimation.terms import Fault, Fitted, LinearTerm

_PRIOR = (0, 0.5, 0.2), (0.5, 0.15, 0.1), (0.2, 0.1, 0.05)
_DEPTH_PRIOR = (0.5, 0, 0), (0, 0, 0), (0, 0, 0)
"""The standard deviations of log α's Legendre coefficients along y and x, and of their change with
depth. The mean is the focus's."""
_LEAST_RANGE, _STEP = 1.2, 0.4
"""The least factor on α that is worth saying, and the step of log α between tabulated ePSFs."""


class Shading(LinearTerm):
    """Log α is a polynomial. The frames are brought to its mean, so the image shows the dye."""

    is_smooth = True

    def faults(self, model: Model) -> dict[str, Fault]:
        used, is_done = model.measurement.saturation, "Shading" in model.measurement.unknowns
        if is_done or not (model.stats.can_compare and used):  # a second fit would report its rest
            return {}
        scaled = (replace(used, alphas=used.alphas * math.exp(u)) for u in (-_STEP, 0, _STEP))
        psfs = np.array([each.unscaled_epsfs() for each in scaled])
        sums = psfs.sum(axis=tuple(range(2, psfs.ndim)), keepdims=True)
        low, mean, high = np.log(sums)
        slope, bend = (high - low) / (2 * _STEP), (high + low - 2 * mean) / (2 * _STEP**2)
        shape = (psfs[2] / sums[2] - psfs[0] / sums[0]) / (2 * _STEP)
        shape *= per_frame(model.measurement.brightness, shape)

        def basis(linear: Linear) -> Array:  # the reference's brightness could be the sample's
            brighter = (slope - slope[used.top]) * linear.predicted()
            return np.asarray(linear.through(shape) + brighter)

        def undo(linear: Linear, frames: Array, u: Array) -> Array:
            return np.asarray(frames * np.exp(-u * (slope + u * bend)) - u * linear.through(shape))

        sigmas = np.array([_PRIOR, _DEPTH_PRIOR] if psfs.ndim == 5 else _PRIOR) + 1e-6
        axes = [partial(_legendre, size - 1) for size in sigmas.shape]
        gains = Fault(Linear.predicted, [EACH] + [SAME] * sigmas.ndim, 0.02)
        return {"alpha": Fault(basis, [SAME, *axes], sigmas[None], undo), "gains": gains}

    def findings(self, fitted: dict[str, Fitted], stats: Statistics) -> list[Correction]:
        field, given, found = fitted["alpha"].field[0], stats.measurement.given, []
        planes = field.reshape(-1, *field.shape[-2:])
        if (size := math.exp(np.ptp(planes[0]))) > _LEAST_RANGE:
            finding = f"The saturation α varied {size:.1f}-fold over the field, and was evened out"
            remedy = "centre the beam, level the sample, or scan a smaller field"
            found.append(Correction("shading", size, "ratio", finding, remedy))
        left = math.exp((planes[-1] - planes[0]).mean())
        if not given or max(left, 1 / left) < _LEAST_RANGE:
            return found
        finding = f"The saturation α in the last plane was {left:.2f} of that in the first"
        remedy = "let the power follow the depth, with a plan's [depth]"
        if not given.z_step_um:
            return [*found, Correction("fading", left, "ratio", finding, remedy)]
        per_um = -math.log(left) / (len(planes) - 1) / given.z_step_um / given.law.photons
        length_um = 1 / abs(per_um + given.compensated_per_um)
        finding += f", as for an attenuation length of {length_um:.3g} µm"
        return [*found, Correction("attenuation", length_um, "µm", finding, remedy)]


def _legendre(degree: int, _: Linear, side: int) -> Array:
    return np.polynomial.legendre.legvander(np.linspace(-1, 1, side), degree).astype(np.float32)
