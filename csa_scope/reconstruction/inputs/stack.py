"""A stack with its ePSFs, ready to solve."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from csa_scope.arrays import Array
from csa_scope.calibration.saturation import SaturationFit, fit_frame_means
from csa_scope.errors import CalibrationError
from csa_scope.optics.pinhole import Pinhole
from csa_scope.optics.psf import Psf
from csa_scope.optics.saturation import SaturationLaw
from csa_scope.optics.sax import harmonic_psfs
from csa_scope.storage.positions import StackIndex

if TYPE_CHECKING:
    from csa_scope.hardware.rig_file import Optics

LEAST_ALPHA = 0.1
"""Below this, saturation changes the PSF by less than it can be known."""
_NORMAL = np.polynomial.hermite_e.hermegauss(7)


@dataclass(frozen=True)
class Saturation:
    """How a stack's ePSFs follow from its unsaturated PSF."""

    law: SaturationLaw
    psf: Array
    """The excitation's, without a pinhole's share."""
    psf_source: str
    alphas: Array
    powers_mw: Array | None = None
    p_sat_mw: float | None = None
    fit: SaturationFit | None = None
    harmonics: tuple[int, ...] | None = None
    """For SAX, where every α is the modulation's peak."""
    is_from_stack: bool = False
    """Whether P_sat is only a first guess, from the frames' brightness."""
    spread: float = 0.0
    """The standard deviation of log α between fluorophores in one place."""
    bend: float = 0.0
    """The law is multiplied by (1 + a) to this power."""
    pinhole: Pinhole | None = None
    z_step_um: float | None = None
    compensated_per_um: float = 0.0
    """The rise of log power per µm that a `[depth]` made, signed in the order of the planes."""
    origin: str | None = None
    """Of a run's P_sat: "plan", or its calibration's `source`. None if it is not the run's."""

    def excitation(self, a: Array) -> Array:
        """The fluorescence at local saturation `a`, from all the fluorophores."""
        if not (self.spread or self.bend):
            return self.law.excitation(a)
        rates = zip(np.exp(self.spread * _NORMAL[0]).tolist(), _NORMAL[1].tolist(), strict=True)
        total = sum(weight * self.law.excitation(a * rate) for rate, weight in rates)
        return np.asarray(total / math.sqrt(2 * math.pi) * (1 + a) ** float(self.bend))

    def detection(self, y_px: Array, x_px: Array, defocus_waves: Array) -> Array:
        """The share of the fluorescence that the pinhole passes, if there is one."""
        pinhole = self.pinhole
        return pinhole.detection(y_px, x_px, defocus_waves) if pinhole else np.ones((), np.float32)

    def unscaled_epsfs(self) -> Array:
        """Compute F(α·h) for each level, or each harmonic of it, as the detector sees it."""
        if self.harmonics:
            epsfs = harmonic_psfs(self.law, self.psf, self.alphas[0], self.harmonics)
        else:
            epsfs = self.excitation(np.multiply.outer(self.alphas, self.psf).astype(np.float32))
        return epsfs * self.pinhole.over(self.psf, self.law.photons) if self.pinhole else epsfs

    def epsfs(self) -> Array:
        """Compute the ePSFs. The top level's sums to 1, so the result keeps that frame's units."""
        epsfs = self.unscaled_epsfs()
        return np.asarray(epsfs / epsfs[self.top].sum(), np.float32)

    @property
    def top(self) -> int:
        """The level with the highest power; the last one, if there are several."""
        if self.harmonics:
            return 0
        return len(self.alphas) - 1 - int(self.alphas[::-1].argmax())


@dataclass(frozen=True)
class Recording:
    """How a stack was taken, as far as that is known."""

    simulated: bool | None = None
    wavelength_nm: float | None = None
    na: float | None = None
    dwell_us: float | None = None
    dose_mj: float | None = None
    """The light that the stack put on the field."""
    date: str | None = None
    frames_id: str | None = None
    """Of a run's stack: it ties a result to the frames that it was made from."""
    pinhole_airy_units: float | None = None
    emission_nm: float | None = None


@dataclass(frozen=True)
class Stack:
    """The frames of one field at each level, with their ePSFs."""

    name: str
    frames: Array
    """Levels × y × x, or levels × z × y × x, with zero meaning no light."""
    psfs: Array
    clipped: Array
    pixel_nm: float | None
    saturation: Saturation | None
    """None when the PSFs were given one by one."""
    dark_is_known: bool
    warnings: tuple[str, ...]
    order: str | None = None
    """"lines" or "frames" for levels that csa-scope scanned, whose sequence is therefore known."""
    bleached: float = 0.0
    """In a result: the share of the dye that the stack cost, as far as the PSFs allow for it."""
    index: StackIndex = StackIndex()  # noqa: RUF009 - it is a tuple
    psf_source: str = "one for each image"
    """Where the PSFs came from, if there is no `saturation` to say so."""
    recording: Recording = Recording()
    earlier_focus: tuple[float, ...] | None = None
    """The `focus` in the summary of an earlier stack of the series, which this one starts from."""
    aspect: float = 1.0
    """A pixel's height over its width, which is `pixel_nm`."""
    psf_fwhm_nm: float | None = None
    """Of the unsaturated PSF, if the optics or a finer image of it tell."""
    photons: int | None = None
    """How many are absorbed at once, if there is no `saturation` to say so."""

    @property
    def coarser_nm(self) -> float | None:
        """A pixel's longer side. Resolutions go by it, so they are never quoted too fine."""
        return self.pixel_nm and self.pixel_nm * max(self.aspect, 1)

    @property
    def interleaved(self) -> bool:
        return self.order == "lines"

    def within(self, window: tuple[slice, slice] | None) -> "Stack":
        if window is None:
            return self
        return replace(self, frames=self.frames[..., *window], clipped=self.clipped[..., *window])

    def plane(self, number: int) -> "Stack":
        """One plane of a volume, with the PSFs in focus."""
        saturation, psfs = self.saturation, self.psfs[:, self.psfs.shape[1] // 2]
        if saturation:
            saturation = replace(saturation, psf=saturation.psf[len(saturation.psf) // 2])
        return replace(
            self,
            frames=self.frames[:, number],
            clipped=self.clipped[:, number],
            psfs=saturation.epsfs() if saturation else psfs,
            saturation=saturation,
        )

    @property
    def is_volume(self) -> bool:
        return self.frames.ndim == 4

    @property
    def is_sax(self) -> bool:
        return bool(self.saturation and self.saturation.harmonics)


def law_of(optics: "Optics") -> SaturationLaw:
    return SaturationLaw(**optics.model_dump(include={"model", "pulse_period_ns", "lifetime_ns"}))


def ideal_psf(optics: "Optics") -> Psf:
    return Psf.ideal(optics.na, optics.wavelength_nm, law_of(optics).photons)


def rise_per_um(power_factors: Sequence[float], z_step_nm: float | None) -> float:
    """Compute the rise of log power per µm, from each plane's factor on the power."""
    if not (z_step_nm and power_factors[1:]):
        return 0.0
    return math.log(power_factors[1] / power_factors[0]) / z_step_nm * 1e3


def self_calibrated(
    frames: Array, powers_mw: Array, law: SaturationLaw, psf: Array, pinhole: Pinhole | None
) -> float:
    """P_sat from the frames' means. If they do not bend at all, it is far above the powers."""
    try:
        return fit_frame_means(frames, powers_mw, law, psf, pinhole).p_sat_mw
    except CalibrationError as error:
        yields = frames.reshape(len(frames), -1).mean(axis=1) / powers_mw**law.photons
        if np.ptp(np.log(powers_mw)) * law.photons > 1 and np.ptp(yields) < 0.05 * yields.min():
            return float(powers_mw.max() / (LEAST_ALPHA / 10) ** (1 / law.photons))
        raise CalibrationError(f"{error} Or give ‹p_sat_mw›.") from None
