"""Stacks from users' images."""

import itertools
import math
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.optics.psf import Psf
from csa_scope.optics.volume import psf_volume
from csa_scope.reconstruction.inputs import checks
from csa_scope.reconstruction.inputs.imaging import Imaging
from csa_scope.reconstruction.inputs.measurements import fit_saturation
from csa_scope.reconstruction.inputs.psf_files import read_psf, read_psfs
from csa_scope.reconstruction.inputs.stack import Recording, Saturation, Stack, self_calibrated
from csa_scope.storage.external.levels import LevelImages
from csa_scope.storage.positions import Position, StackIndex

_ORDINARY = " For ordinary frames, each on its own, give ‹photons› in place of a model and levels."


class ImageSource:
    """Reads the stacks of users' images, with the PSFs that `Imaging` describes."""

    def __init__(
        self, paths: Sequence[Path], imaging: Imaging, volume: bool, cleanup: ExitStack
    ) -> None:
        levels = imaging.alphas or imaging.powers_mw
        expected = len(levels) if levels else len(paths) if paths[1:] else None
        self._imaging, self._volume = imaging, volume
        single = bool(imaging.photons and not (imaging.model or imaging.has_levels))
        self._images = images = LevelImages(
            paths, cleanup, expected, imaging.level_axis, imaging.channel, imaging.average, single
        )
        self._is_ordinary = not imaging.has_levels and images.levels == 1
        self.name, self.warnings = images.path.resolve().name, list[str]()
        self.files = images.files | set(filter(None, (imaging.psf, imaging.psfs, imaging.curve)))
        self._notes = [n for n in images.notes if not (imaging.pixel_nm and "‹pixel_nm›" in n)]
        self._pixel_nm = self._scale(imaging.pixel_nm, images.scale.x_nm, "‹pixel_nm›")
        self.z_step_nm = self._scale(imaging.z_step_nm, images.scale.z_nm, "‹z_step_nm›")
        x_nm, y_nm = images.scale.x_nm, images.scale.y_nm
        overridden = not math.isclose(x_nm or 0, self._pixel_nm or 0, rel_tol=0.01)
        if x_nm and y_nm and not (overridden or math.isclose(x_nm, y_nm, rel_tol=0.02)):
            raise InputError(
                f"The pixels of {images.path} are not square ({x_nm:g} × {y_nm:g} nm). Resample "
                "the images."
            )
        if volume and images.counts["Z"] < 3:
            raise InputError(
                f"‹volume› needs three or more planes besides the levels of {images.path}."
            )
        if not imaging.psfs:
            self._require_model(levels)
        if not (imaging.psfs or self._is_ordinary):
            self._law, self._fit = imaging.law(), None
            if imaging.curve:
                columns = imaging.model_dump(
                    include={"power_column", "signal_column", "power_unit"}
                )
                self._fit = fit_saturation(
                    imaging.curve, self._law, geometry=imaging.geometry, **columns
                )
                self._law = self._fit.law
                self._notes += self._fit.warnings
        self.varying = "".join(role.lower() for role, count in images.counts.items() if count > 1)
        planes = [None] if volume else range(images.counts["Z"])
        places = itertools.product(range(images.counts["T"]), range(images.counts["P"]), planes)
        self.indices = [StackIndex(*place, imaging.channel or 1) for place in places]

    def position(self, number: int) -> Position:
        return Position()

    def stack(self, index: StackIndex) -> Stack:
        imaging, warnings = self._imaging, list(self._notes)
        name = f"{self.name} {index.label(self.varying)}".strip()
        planes = range(self._images.counts["Z"]) if index.plane is None else [index.plane]
        pixels = self._images.read(index.position, index.timepoint, planes)
        pixels = pixels if index.plane is None else pixels[:, 0]
        clipped = checks.find_clipped(pixels)
        frames = checks.as_stack(pixels, f"images in {name}")
        frames -= np.float32(imaging.dark_level or 0)
        if imaging.dark_level is None and not imaging.psfs:
            checks.require_rising(frames, name)
        saturation, source = None, Stack.psf_source
        if imaging.psfs:
            psfs = read_psfs(imaging.psfs, frames, self._pixel_nm)
        elif self._is_ordinary:
            psf, source = self._psf(frames, warnings)
            psfs = np.asarray(psf / psf.sum(), np.float32)[None]
        else:
            saturation = self._saturation(frames, warnings)
            psfs = saturation.epsfs()
        known = imaging.dark_level is not None
        return Stack(
            name,
            frames,
            psfs,
            clipped,
            self._pixel_nm,
            saturation,
            known,
            tuple(warnings),
            index=index,
            psf_source=source,
            recording=Recording(wavelength_nm=imaging.wavelength_nm, na=imaging.na),
        )

    def _scale(self, given_nm: float | None, stored_nm: float | None, setting: str) -> float | None:
        if given_nm and stored_nm and not math.isclose(given_nm, stored_nm, rel_tol=0.01):
            self._notes.append(f"{setting} {given_nm:g} overrides the file's {stored_nm:g} nm.")
        return given_nm or stored_nm

    def _require_model(self, levels: tuple[float, ...] | None) -> None:
        imaging, modelled = self._imaging, not self._imaging.psf
        needs: dict[str, object] = {
            "‹model› (cw, two-photon, two-photon-pulsed or measured)": imaging.model,
            "‹alphas› or ‹powers_mw›": levels,
            "‹curve›, for the measured model": imaging.curve or imaging.model != "measured",
        }
        if self._is_ordinary:
            needs = {"‹photons› (1 or 2)": imaging.photons or imaging.model or not modelled}
        needs |= {
            "‹psf›, or ‹na› and ‹wavelength_nm›": not modelled
            or (imaging.na and imaging.wavelength_nm),
            "‹pixel_nm›, since the file has no pixel size": not modelled or self._pixel_nm,
        }
        if self._volume and modelled:
            needs["‹z_step_nm›, since the file has no z step"] = self.z_step_nm
            needs["‹refractive_index›, of the immersion"] = imaging.refractive_index
        hint = "" if self._is_ordinary or imaging.model or levels else _ORDINARY
        if missing := [need for need, value in needs.items() if not value]:
            raise InputError(f"To reconstruct images, also give: {'; '.join(missing)}.{hint}")
        if levels and len(levels) != self._images.levels:
            raise InputError(
                f"The input has {self._images.levels} frames, but "
                f"{'‹alphas›' if imaging.alphas else '‹powers_mw›'} lists {len(levels)} levels. "
                "Give one value for each frame."
            )

    def _saturation(self, frames: Array, warnings: list[str]) -> Saturation:
        imaging, law, fit = self._imaging, self._law, self._fit
        psf, source = self._psf(frames, warnings)
        if imaging.alphas:
            return Saturation(law, psf, source, np.array(imaging.alphas))
        powers_mw = np.array(imaging.powers_mw)
        p_sat_mw = fit.p_sat_mw if fit else imaging.p_sat_mw
        is_from_stack = not p_sat_mw
        p_sat_mw = p_sat_mw or self_calibrated(frames, powers_mw, law, psf)
        alphas = law.alphas(powers_mw, p_sat_mw)
        return Saturation(law, psf, source, alphas, powers_mw, p_sat_mw, fit, None, is_from_stack)

    def _psf(self, frames: Array, warnings: list[str]) -> tuple[Array, str]:
        """The unsaturated PSF, and where it came from."""
        imaging, pixel_nm, shape = self._imaging, self._pixel_nm, frames.shape[1:]
        if imaging.psf:
            return read_psf(imaging.psf, frames, pixel_nm, self.z_step_nm, warnings), str(
                imaging.psf
            )
        assert imaging.na and imaging.wavelength_nm and pixel_nm  # noqa: PT018
        model = Psf.ideal(
            imaging.na, imaging.wavelength_nm, imaging.photons or imaging.law().photons
        )
        if len(shape) == 2:
            return model.sample(pixel_nm, max(shape)), "Airy model"
        assert self.z_step_nm is not None
        optics = imaging.model_dump(include={"na", "wavelength_nm", "refractive_index"})
        return psf_volume(model, pixel_nm, self.z_step_nm, shape, **optics), "Debye integral"
