"""The unsaturated PSF of a stretched, apodised and aberrated pupil."""

import math

import numpy as np

from csa_scope.arrays import Array
from csa_scope.optics.psf import airy

_PUPIL_RADIUS = 20
"""In samples. The PSF repeats at an Airy argument of 2π times this."""
_ROOM = 1.6
"""A PSF may be this many times narrower before its pupil leaves the grid."""


def airy_scale(psf: Array, photons: int) -> float:
    """The Airy argument v per pixel of the ideal PSF that is as wide as this one, of peak 1."""
    v, psf = np.arange(0.01, 12, 0.02), psf[len(psf) // 2] if psf.ndim == 3 else psf
    area = 2 * np.pi * 0.02 * float(v @ airy(v, photons) ** 2)
    return math.sqrt(area / float((psf**2).sum()))


def defocus_waves(psf: Array, photons: int) -> Array:
    """The RMS defocus in each plane of the ideal PSF that is as long as this one. 0 for a plane."""
    if psf.ndim == 2:
        return np.zeros(())
    waves = np.arange(-1, 1, 0.001)
    length = 0.001 * float((np.sinc(math.sqrt(12) * waves) ** (4 * photons)).sum())
    planes = float((psf.max(axis=(1, 2)) ** 2).sum())
    return (np.arange(len(psf)) - len(psf) // 2) * length / planes


def stretch_matrix(shape: Array) -> Array:
    """Takes (y, x) in the unstretched PSF to (y, x) in this one."""
    logarithms, axes = np.linalg.eigh([[shape[0], shape[2]], [shape[2], shape[1]]])
    return np.asarray(axes * np.exp(logarithms) @ axes.T)


class Pupil:
    """h = |∫P(ρ)·exp(2πi·W(ρ) + i·ρ·v) dρ|^(2·photons), with peak 1 if there is no aberration.

    A `shape` holds twelve numbers: the logarithms of the stretch along y and x, its shear, t in
    the amplitude exp(−t·ρ²), and the RMS waves of the Zernike modes of W (Noll, JOSA 66, 207):
    astigmatism, coma and trefoil (two each), spherical aberration and defocus.
    """

    def __init__(self, v: Array, photons: int, defocus: Array | float = 0.0) -> None:
        """`v` are the Airy arguments along either axis at which PSFs are wanted.

        An array of RMS waves of `defocus` gives one plane for each.
        """
        steps = math.ceil(_ROOM * _PUPIL_RADIUS)
        axis = np.arange(-steps, steps + 1) / _PUPIL_RADIUS
        self._at = np.array(np.meshgrid(axis, axis, indexing="ij"), np.float32)
        self._travel, self._photons = np.exp(1j * np.outer(v, axis)).astype(np.complex64), photons
        phases = np.multiply.outer(2 * np.pi * math.sqrt(12) * defocus, (self._at**2).sum(axis=0))
        self._planes = np.exp(1j * phases).astype(np.complex64)

    def psf(self, shape: Array) -> Array:
        taper, *waves = shape[3:].tolist()
        y, x = np.tensordot(stretch_matrix(shape).astype(np.float32), self._at, 1)
        square = x * x + y * y
        amplitude = np.clip((1 - np.sqrt(square)) * _PUPIL_RADIUS + 0.5, 0, 1)
        amplitude *= np.exp(-taper * np.minimum(square, 1.1))
        phase = math.sqrt(6) * (waves[0] * (x * x - y * y) + waves[1] * 2 * x * y)
        phase += math.sqrt(8) * (3 * square - 2) * (waves[2] * x + waves[3] * y)
        phase += math.sqrt(8) * waves[4] * x * (x * x - 3 * y * y)
        phase += math.sqrt(8) * waves[5] * y * (3 * x * x - y * y)
        phase += (math.sqrt(180) * waves[6] * (square - 1) + math.sqrt(12) * waves[7]) * square
        phase *= 2 * math.pi
        pupil = amplitude / amplitude.sum() * (np.cos(phase) + 1j * np.sin(phase))
        field = self._travel @ (pupil * self._planes) @ self._travel.T
        return np.asarray((field.real**2 + field.imag**2) ** self._photons)
