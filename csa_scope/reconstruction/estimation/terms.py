"""Terms: the ways in which a rig or a sample may depart from the ideal.

For a new fault, subclass `LinearTerm`, and list it in `estimate.TERMS`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.estimation.corrections import Correction
from csa_scope.reconstruction.estimation.faults import Design
from csa_scope.reconstruction.estimation.linear import GENEROUS, Linear
from csa_scope.reconstruction.estimation.measurement import Measurement, per_frame
from csa_scope.reconstruction.estimation.model import Model
from csa_scope.reconstruction.estimation.statistics import Statistics

Sigmas = dict[str, Array | float]
_SETTLED = 0.1
"""The relative change of a term's first fault at which its fit ends."""
_DIVERGED = 3.0
"""A fit that makes the frames this much brighter has met a fault too large to be linear."""
_BAND_SAMPLES, _OVERLAP_WIDTHS = 1 << 22, 3


class Term(ABC):
    """One departure from the ideal. It proposes, and `estimate` decides."""

    @abstractmethod
    def trials(self, model: Model) -> Iterator[Model]:
        """Fit the term to the stack as it stands, and offer one or more models with it."""

    def finished(self, stats: Statistics) -> Measurement:
        """Do what must wait until all terms are known."""
        return stats.measurement


@dataclass(frozen=True)
class Fault:
    """A change of the frames that is a `basis` image times a field of unknowns."""

    basis: Callable[[Linear], Array]
    axes: Sequence[bool | Callable[[Linear, int], Array]]
    """As for a `Design`. A function makes the matrix for a side of that many samples."""
    sigma: Array | float | None = None
    """Of the unknowns. None is measured, and the fault left out if the stack does not show it."""
    undo: Callable[[Linear, Array, Array], Array] | None = None
    """Takes a field out of frames, if that is more than subtracting basis · field."""

    def design(self, linear: Linear, sigma: Array | float, removed: Array | None = None) -> Design:
        sides = zip(self.axes, linear.frames.shape, strict=True)
        axes = [along if isinstance(along, bool) else along(linear, side) for along, side in sides]
        basis = np.broadcast_to(self.basis(linear), linear.frames.shape)
        design = Design(basis, axes, np.asarray(sigma, np.float32), np.zeros(0))
        return replace(design, removed=0 * design.gathered(basis) if removed is None else removed)


@dataclass(frozen=True)
class Fitted:
    """What was found of one `Fault`."""

    values: Array
    field: Array
    rms: Array
    """Of the field in each frame, where the frame shows it."""


class LinearTerm(Term):
    """A term that is a few `Fault`s, which are fitted together by Gauss–Newton steps."""

    is_smooth = False
    """Whether they vary so slowly that one frame could not tell them from the sample."""

    @abstractmethod
    def faults(self, model: Model) -> dict[str, Fault]:
        """Name the faults that this stack could have."""

    @abstractmethod
    def findings(self, fitted: dict[str, Fitted], stats: Statistics) -> list[Correction]:
        """Say what was found. If nothing is worth saying, nothing is corrected."""

    def constrained(self, values: Array) -> Array:
        """Take out of fitted values what the frames cannot determine."""
        return values

    def trials(self, model: Model) -> Iterator[Model]:
        faults = self.faults(model)
        if not (sigmas := self._promising(faults, model)):
            return
        faults = {name: faults[name] for name in sigmas}
        bands: list[tuple[dict[str, Fitted], float]] = []

        def change(linear: Linear) -> Array:
            mended, fitted, unknowns = self._fit(linear, faults, dict(sigmas))
            bands.append((fitted, unknowns))
            return np.asarray(mended - linear.frames)

        stats = model.stats
        frames = changed(stats, stats.blur.sampling.step if self.is_smooth else 1, change)
        fitted, unknowns = bands[len(bands) // 2]
        if fitted and (found := self.findings(fitted, stats)):
            corrected = model.measurement.corrected(*found, frames=frames)
            yield model.of(corrected.with_term(type(self).__name__, math.ceil(unknowns)))

    def _promising(self, faults: dict[str, Fault], model: Model) -> Sigmas:
        """The faults that are worth a careful fit, by a rough one.

        Each passes for some of the others, so the strongest is taken out before the next is tried.
        Only the first must earn the term's price. The misfit forgives too much to show the rest.
        """

        def tried(sigmas: Sigmas) -> tuple[float, Sigmas, Linear]:
            designs = [faults[name].design(model.linear, sigma) for name, sigma in sigmas.items()]
            every, count, solved = model.linear.fit(designs, 8, GENEROUS if self.is_smooth else 1)
            change = sum(d.basis * d.field(v) for d, v in zip(designs, every, strict=True))
            left = replace(solved, frames=solved.frames - change)
            return left.misfit + count / 4, sigmas, left

        sigmas, left = Sigmas(), model.linear
        known = {name: fault.sigma for name, fault in faults.items() if fault.sigma is not None}
        while len(sigmas) < len(faults):
            sizes = {k: _size(f, left) for k, f in faults.items() if k not in sigmas | known}
            choices = [Sigmas({name: size}) for name, size in sizes.items() if size]
            choices += [known] if known and not sigmas else []
            best = min((tried(sigmas | more) for more in choices), key=itemgetter(0), default=None)
            if not best or (not sigmas and best[0] > model.linear.misfit - model.price / 3):
                break
            _, sigmas, left = best
        return sigmas

    def _fit(
        self, linear: Linear, faults: dict[str, Fault], sigmas: Sigmas
    ) -> tuple[Array, dict[str, Fitted], float]:
        recorded, fitted = linear.frames, dict[str, Fitted]()
        for _ in range(4):
            designs = [
                fault.design(linear, sigmas[name], fitted[name].values if fitted else None)
                for name, fault in faults.items()
            ]
            every, unknowns, solved = linear.fit(designs, 20, GENEROUS if self.is_smooth else 1)
            mended, changes, axes = recorded, [], tuple(range(1, recorded.ndim))
            for (name, fault), design, values in zip(faults.items(), designs, every, strict=True):
                values = self.constrained(values).clip(-5 * design.sigma, 5 * design.sigma)
                field, weights = design.field(values), design.basis**2 + 1e-30
                if fault.undo:
                    mended = fault.undo(linear, mended, field)
                else:
                    mended = mended - design.basis * field
                rms = np.sqrt((weights * field**2).sum(axis=axes) / weights.sum(axis=axes))
                fitted[name] = Fitted(values, field, rms)
                changes.append(float((values - design.removed).std() / (values.std() + 1e-30)))
                if fault.sigma is None:
                    sigmas[name] = min(float(values.std()) + 1e-6, 2 * float(design.sigma))
            if not np.abs(mended).max() < _DIVERGED * np.abs(recorded).max():
                return recorded, {}, 0.0
            linear = replace(solved, frames=mended)
            if changes[0] < _SETTLED or not self.findings(fitted, linear.stats):
                break
        return mended, fitted, unknowns


def changed(stats: Statistics, step: int, change: Callable[[Linear], Array]) -> Array:
    """Add a `change` of the linear model's frames to the whole field, band by band."""
    frames = stats.measurement.frames.copy()
    height, overlap = frames.shape[-2], step * math.ceil(_OVERLAP_WIDTHS * stats.width_px / step)
    count = min(math.ceil(frames.size / step**2 / _BAND_SAMPLES), height // (6 * overlap) or 1)
    edges, rows = np.linspace(0, height, count + 1).round().astype(int), np.arange(height) + 0.5
    past = np.clip(0.5 + (rows - edges[:, None]) / overlap, 0, 1, dtype=np.float32)
    past[0], past[-1] = 1, 0
    for n in range(count):
        band = slice(max(edges[n] - overlap, 0), edges[n + 1] + overlap)
        linear = Linear.at(stats, step, (band, slice(None)))
        blend, steps = (past[n] - past[n + 1])[band, None], change(linear)
        for frame, small in zip(frames, steps * per_frame(stats.sigma, steps), strict=True):
            frame[..., band, :] += linear.blur.sampling.enlarge(small) * blend
    return frames


def _size(fault: Fault, linear: Linear) -> float:
    """A generous RMS of a fault, if the two colours of a chessboard agree on it. Noise does not."""
    y, x = (np.arange(side) * 6 // side for side in linear.frames.shape[-2:])
    design, is_black = fault.design(linear, 1), (y[:, None] + x) % 2 == 0
    weighted = design.basis * linear.window**2
    black, white = (design.gathered(weighted * linear.residual * c) for c in (is_black, ~is_black))
    size = design.gathered(weighted * design.basis, 2)
    agreed = 4 * black * white / (size + 0.3 * size.mean() + 1e-30)
    is_sure = agreed.sum() > 3 * np.linalg.norm(agreed)
    return 2 * math.sqrt(agreed.sum() / size.sum()) if is_sure else 0.0
