"""The data term, ½‖W(Ac − y)‖², and its ADMM split."""

import numpy as np

from csa_scope.arrays import Array
from csa_scope.reconstruction.blur import Blur
from csa_scope.reconstruction.tuning import TUNING


class DataTerm:
    """½Σ weights·(blur.forward(c) − frames)².

    The split stands for the blurred images on the whole grid. They meet the data only inside the
    frame, so the object is free to continue past the edges.
    """

    def __init__(self, blur: Blur, frames: Array, weights: Array) -> None:
        self.blur, self._frames, self.rho = blur, frames, TUNING.data_rho
        sampling = blur.sampling
        self.power = sampling.add_low(
            np.zeros(sampling.grid.radius.shape, frames.dtype), blur.power
        )
        """Σ|Ψ|² on the object's grid."""
        self._split = sampling.data.extend(frames)
        self.set_weights(weights)

    def set_weights(self, weights: Array) -> None:
        self._share = weights / (weights + self.rho)

    def back_projection(self) -> Array:
        return self.blur.gather(self._split, np.zeros(self.power.shape, self.blur.otfs.dtype))

    def pull(self, onto: Array, per: float, relaxation: float) -> Array:
        """Take the proximal step, and add ρ/`per` times its back-projection onto a spectrum."""
        inside = self.blur.sampling.data.crop(self._split)
        correction = self._frames - inside
        correction *= self._share
        inside += 2 * correction
        spectrum = self.blur.gather(self._split, onto, self.rho / per)
        self._split *= 1 - relaxation
        correction *= relaxation - 2
        inside += correction
        return spectrum

    def follow(self, spectrum: Array) -> None:
        """Update the split with the spectrum of the new, relaxed estimate."""
        self._split += self.blur.spread(spectrum)
