"""A stack with its ePSFs, ready to solve, from a run or from users' images."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from csa_scope.arrays import Array
from csa_scope.calibration.saturation import SaturationFit, fit_frame_means
from csa_scope.errors import CalibrationError, InputError
from csa_scope.hardware.rig_file import Optics
from csa_scope.optics.psf import Psf
from csa_scope.optics.saturation import SaturationLaw
from csa_scope.optics.sax import harmonic_psfs
from csa_scope.reconstruction import checks
from csa_scope.reconstruction.imaging import Imaging, flag
from csa_scope.reconstruction.measurements import fit_saturation
from csa_scope.reconstruction.psf_files import read_psf, read_psfs
from csa_scope.storage.images import read_levels
from csa_scope.storage.run import Run, RunInfo


@dataclass(frozen=True)
class Saturation:
    """How a stack's ePSFs follow from its unsaturated PSF."""

    law: SaturationLaw
    psf: Array
    psf_source: str
    alphas: Array
    powers_mw: Array | None = None
    p_sat_mw: float | None = None
    fit: SaturationFit | None = None
    harmonics: tuple[int, ...] | None = None
    """For SAX, where every α is the modulation's peak."""

    def epsfs(self) -> Array:
        """The top level's sums to 1, which keeps the result in that frame's units."""
        if self.harmonics:
            epsfs = harmonic_psfs(self.law, self.psf, self.alphas[0], self.harmonics)
        else:
            epsfs = self.law.epsfs(self.psf.astype(np.float32), self.alphas)
        return np.asarray(epsfs / epsfs[self.top].sum(), np.float32)

    @property
    def top(self) -> int:
        """The level with the highest power; the last one, if there are several."""
        if self.harmonics:
            return 0
        return len(self.alphas) - 1 - int(self.alphas[::-1].argmax())


@dataclass(frozen=True)
class Stack:
    name: str
    frames: Array
    """Levels × y × x, with zero meaning no light."""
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
    """The share of the dye that the stack cost, as far as the PSFs allow for it."""

    @property
    def interleaved(self) -> bool:
        return self.order == "lines"

    @property
    def is_sax(self) -> bool:
        return bool(self.saturation and self.saturation.harmonics)


def law_of(optics: Optics) -> SaturationLaw:
    return SaturationLaw(**optics.model_dump(include={"model", "pulse_period_ns", "lifetime_ns"}))


def ideal_psf(optics: Optics) -> Psf:
    return Psf.ideal(optics.na, optics.wavelength_nm, law_of(optics).photons)


def stack_from_run(run: Run, timepoint: int, imaging: Imaging) -> Stack:
    if extra := imaging.given - {"p_sat_mw", "psf"}:
        raise InputError(
            f"A run knows how it was taken, so drop {', '.join(sorted(map(flag, extra)))}. "
            "Only --p-sat-mw and --psf can replace its calibrations."
        )
    indices, name = run.indices(timepoint), run.path.resolve().name
    return recorded_stack(
        f"{name}, time point {timepoint}" if run.info.timepoints_planned > 1 else name,
        run.info,
        run.stack(timepoint),
        np.array([run.clipped(index)[0] for index in indices]),
        np.array([run.entries[index].power_mw for index in indices]),
        imaging,
    )


def recorded_stack(
    name: str, info: RunInfo, frames: Array, clipped: Array, powers_mw: Array, imaging: Imaging
) -> Stack:
    warnings = list(info.calibrations.warnings)
    if imaging.psf:
        psf, source = read_psf(imaging.psf, frames, info.pixel_nm, warnings), str(imaging.psf)
    else:
        beads = info.calibrations.psf
        model = beads.value.psf if beads else ideal_psf(info.rig.optics)
        psf = model.sample(info.pixel_nm, max(info.shape), info.rotation_deg)
        source = f"{beads.value.beads} beads" if beads else "Airy model"
    if frames.mean() < 0 and np.abs(frames.mean()) > frames.std() / 10:
        raise InputError(
            f"The frames of {name} are darker than the dark level. Check the detector's "
            "polarity in the rig file."
        )
    law = law_of(info.rig.optics)
    p_sat_mw = imaging.p_sat_mw or info.p_sat_mw or _self_calibrated(frames, powers_mw, law, psf)
    record = info.calibrations.saturation
    fit = record.value if record and record.value.p_sat_mw == p_sat_mw else None
    law = fit.law if fit else law
    alphas = law.alphas(powers_mw, p_sat_mw)
    saturation = Saturation(law, psf, source, alphas, powers_mw, p_sat_mw, fit, info.harmonics)
    psfs = saturation.epsfs()
    signs = np.sign(psfs.sum(axis=(1, 2), keepdims=True))  # harmonics alternate in sign
    return Stack(
        name,
        frames * signs,
        psfs * signs,
        clipped,
        info.pixel_nm,
        saturation,
        True,
        tuple(warnings),
        None if info.harmonics else info.plan["order"],
    )


def stack_from_images(paths: Sequence[Path], imaging: Imaging) -> Stack:
    image = read_levels(paths)
    frames = checks.as_stack(image.pixels, f"images in {paths[0]}") - (imaging.dark_level or 0)
    pixel_nm, warnings = imaging.pixel_nm or image.pixel_nm, []
    if image.pixel_nm and not math.isclose(image.pixel_nm, pixel_nm or 0, rel_tol=0.01):
        warnings.append(f"--pixel-nm {pixel_nm:g} overrides the file's {image.pixel_nm:g} nm.")
    elif image.pixel_nm and not math.isclose(
        image.pixel_nm, image.pixel_y_nm or image.pixel_nm, rel_tol=0.02
    ):
        raise InputError(
            f"The pixels of {paths[0]} are not square ({image.pixel_nm:g} × "
            f"{image.pixel_y_nm:g} nm). Resample the images."
        )
    if imaging.psfs:
        saturation, psfs = None, read_psfs(imaging.psfs, frames, pixel_nm)
    else:
        saturation = _saturation(frames, pixel_nm, imaging, warnings)
        psfs = saturation.epsfs()
    clipped = checks.find_clipped(image.pixels)
    known = imaging.dark_level is not None
    return Stack(paths[0].name, frames, psfs, clipped, pixel_nm, saturation, known, tuple(warnings))


def _saturation(
    frames: Array, pixel_nm: float | None, imaging: Imaging, warnings: list[str]
) -> Saturation:
    levels = imaging.alphas or imaging.powers_mw
    optics = imaging.na and imaging.wavelength_nm
    needs = {
        "--model (cw, two-photon, two-photon-pulsed or measured)": imaging.model,
        "--alphas or --powers-mw": levels,
        "--curve, for the measured model": imaging.curve or imaging.model != "measured",
        "--psf, or --na and --wavelength-nm": imaging.psf or optics,
        "--pixel-nm, since the file has no pixel size": imaging.psf or pixel_nm,
    }
    if missing := [need for need, value in needs.items() if not value]:
        raise InputError(f"To reconstruct images, also give: {'; '.join(missing)}.")
    assert levels is not None
    if len(levels) != len(frames):
        raise InputError(
            f"The input has {len(frames)} frames, but "
            f"{'--alphas' if imaging.alphas else '--powers-mw'} lists {len(levels)} levels. "
            "Give one value for each frame."
        )
    law, fit = imaging.law(), None
    if imaging.curve:
        fit = fit_saturation(imaging.curve, law, geometry=imaging.geometry)
        law = fit.law
        warnings += fit.warnings
    if imaging.psf:
        psf, source = read_psf(imaging.psf, frames, pixel_nm, warnings), str(imaging.psf)
    else:
        assert imaging.na and imaging.wavelength_nm and pixel_nm  # noqa: PT018
        model = Psf.ideal(imaging.na, imaging.wavelength_nm, law.photons)
        psf, source = model.sample(pixel_nm, max(frames.shape[1:])), "Airy model"
    if imaging.alphas:
        return Saturation(law, psf, source, np.array(levels))
    powers_mw = np.array(levels)
    p_sat_mw = fit.p_sat_mw if fit else imaging.p_sat_mw
    p_sat_mw = p_sat_mw or _self_calibrated(frames, powers_mw, law, psf)
    return Saturation(law, psf, source, law.alphas(powers_mw, p_sat_mw), powers_mw, p_sat_mw, fit)


def _self_calibrated(frames: Array, powers_mw: Array, law: SaturationLaw, psf: Array) -> float:
    try:
        return fit_frame_means(frames, powers_mw, law, psf).p_sat_mw
    except CalibrationError as error:
        raise CalibrationError(f"{error} Or give --p-sat-mw.") from None
