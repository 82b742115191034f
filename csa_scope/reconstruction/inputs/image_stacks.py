"""Stacks from users' images."""

import itertools
import math
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from csa_scope.arrays import Array
from csa_scope.calibration.records import without_pinhole
from csa_scope.errors import InputError
from csa_scope.optics.pinhole import Pinhole
from csa_scope.optics.psf import Psf, pixel_offsets
from csa_scope.optics.volume import psf_volume
from csa_scope.reconstruction.inputs import checks
from csa_scope.reconstruction.inputs.imaging import Imaging
from csa_scope.reconstruction.inputs.measurements import fit_saturation
from csa_scope.reconstruction.inputs.psf_files import read_psf, read_psfs, resampled
from csa_scope.reconstruction.inputs.stack import (
    Recording,
    Saturation,
    Stack,
    rise_per_um,
    self_calibrated,
)
from csa_scope.storage.exported import Exported
from csa_scope.storage.external.formats.axes import MEANINGS
from csa_scope.storage.external.formats.base import Scale
from csa_scope.storage.external.levels import LevelImages
from csa_scope.storage.positions import Position, StackIndex

_ORDINARY = " For ordinary frames, each on its own, give ‹photons› in place of a model and levels."
_PINHOLE = ("pinhole_airy_units", "emission_nm")


class ImageSource:
    """Reads the stacks of users' images, with the PSFs that `Imaging` describes."""

    def __init__(
        self, paths: Sequence[Path], imaging: Imaging, volume: bool, cleanup: ExitStack
    ) -> None:
        levels = imaging.alphas or imaging.powers_mw
        expected = len(levels) if levels else len(paths) if paths[1:] else None
        single = bool(imaging.photons and not (imaging.model or imaging.has_levels))
        choice = imaging.model_dump(include={"level_axis", "channel", "average", "series"})
        self._images = images = LevelImages(paths, cleanup, expected, single=single, **choice)
        self.name, self.warnings = images.path.resolve().name, list[str]()
        self.files = images.files | set(filter(None, (imaging.psf, imaging.psfs, imaging.curve)))
        self._notes = [n for n in images.notes if not (imaging.pixel_nm and "‹pixel_nm›" in n)]
        self._volume, self._is_relative = volume, False
        self._exported = Exported.of(images.recorded.description)
        self._optics_are_given = bool(imaging.na or imaging.wavelength_nm)
        self._imaging = imaging = self._completed(imaging)
        self._laser_doubts = [note for note in images.notes if "‹wavelength_nm›" in note]
        if imaging.wavelength_nm or imaging.psf or imaging.psfs:
            self._notes = [note for note in self._notes if note not in self._laser_doubts]
        levels = imaging.alphas or imaging.powers_mw
        self._is_ordinary = not imaging.has_levels and images.levels == 1
        x_nm, self._aspect = images.scale.x_nm, images.scale.aspect
        self._pixel_nm = self._either(imaging.pixel_nm, x_nm, "pixel_nm")
        z_nm = images.scale.z_nm if volume or images.roles["Z"] == "Z" else None
        self.z_step_nm = self._either(imaging.z_step_nm, z_nm, "z_step_nm")
        if not math.isclose(x_nm or 0, self._pixel_nm or 0, rel_tol=0.01):
            self._aspect = 1.0
        elif self._aspect != 1:
            self._notes.append(
                f"The pixels of {images.path} are not square ({x_nm:g} × {images.scale.y_nm:g} "
                "nm). The result keeps them. The PSF and α are not refined from the stack, and the "
                "resolution goes by the longer side."
            )
        self._scale = Scale(
            self._pixel_nm, self._pixel_nm and self._pixel_nm * self._aspect, self.z_step_nm
        )
        self._pinhole = pinhole = Pinhole.of(imaging, self._pixel_nm or 1, self._aspect)
        self._check_axes()
        if not imaging.psfs:
            self._require_model(levels)
        if not (imaging.psfs or self._is_ordinary):
            self._law, self._fit = imaging.law(), None
            if imaging.curve:
                columns = imaging.model_dump(
                    include={"power_column", "signal_column", "power_unit"}
                )
                self._fit = fit_saturation(
                    imaging.curve, self._law, geometry=imaging.geometry, pinhole=pinhole, **columns
                )
                self._law = self._fit.law
                self._notes += self._fit.warnings
        self.varying = "".join(role.lower() for role, count in images.counts.items() if count > 1)
        planes = [None] if volume else range(images.counts["Z"])
        places = itertools.product(range(images.counts["T"]), range(images.counts["P"]), planes)
        self.indices = [StackIndex(*place, images.channel) for place in places]

    def position(self, number: int) -> Position:
        return Position()

    def channel_name(self, number: int) -> str:
        names = {channel.name for channel in self._images.level_channels}
        return names.pop() if len(names) == 1 else ""

    def times_s(self, index: StackIndex) -> list[float]:
        time_s, planes = self._images.time_s(index.timepoint), self._images.counts["Z"]
        return [] if time_s is None else [time_s] * (planes if index.plane is None else 1)

    def stack(self, index: StackIndex) -> Stack:
        imaging, warnings = self._imaging, list(self._notes)
        name = f"{self.name} {index.label(self.varying)}".strip()
        planes = range(self._images.counts["Z"]) if index.plane is None else [index.plane]
        pixels = self._images.read(index.position, index.timepoint, planes, warnings)
        pixels = pixels if index.plane is None else pixels[:, 0]
        exported = self._exported
        sign, dark = exported.sign(index.channel), imaging.dark_level
        dark = exported.dark_level(index.channel) if dark is None else dark
        pixels = -pixels if sign < 0 else pixels
        clipped = checks.find_clipped(pixels)
        frames = checks.as_stack(pixels, f"images in {name}")
        frames -= np.float32(sign * (dark or 0))
        if dark is None and not imaging.psfs:
            checks.require_rising(frames, name)
        saturation, source, fwhm_nm = None, Stack.psf_source, None
        if imaging.psfs:
            psfs = read_psfs(imaging.psfs, frames, self._scale, warnings)
        elif self._is_ordinary:
            psf, source, fwhm_nm = self._psf(frames, warnings)
            if self._pinhole and not imaging.psf:
                psf = psf * self._pinhole.over(psf, imaging.photons or imaging.law().photons)
            psfs = np.asarray(psf / psf.sum(), np.float32)[None]
        else:
            psf, origin, fwhm_nm = self._psf(frames, warnings)
            if self._pinhole and imaging.psf:
                psf = self._pinhole.removed_from(psf, self._law.photons)
            saturation = replace(
                self._saturation(frames, psf, origin),
                pinhole=self._pinhole,
                z_step_um=self.z_step_nm and self.z_step_nm / 1e3,
                compensated_per_um=rise_per_um(exported.power_factors, self.z_step_nm),
            )
            psfs = saturation.epsfs()
        return Stack(
            name,
            frames,
            psfs,
            clipped,
            self._pixel_nm,
            saturation,
            dark is not None,
            tuple(warnings),
            exported.order,
            index=index,
            psf_source=source,
            recording=Recording(**imaging.model_dump(include={"wavelength_nm", "na", *_PINHOLE})),
            aspect=self._aspect,
            psf_fwhm_nm=fwhm_nm,
            photons=imaging.law().photons if imaging.model else imaging.photons,
        )

    def _check_axes(self) -> None:
        """Refuse a volume without z, and say how the axes that are not T, Z or P are counted."""
        images, imaging = self._images, self._imaging
        others = {role: axis for role, axis in images.roles.items() if axis and axis[0] != role}
        # A z step, or a volume's PSF, says that an unknown axis is z.
        is_z = self.z_step_nm or (self._volume and (imaging.psf or imaging.psfs))
        if is_z and others.get("Z", "").startswith("Q"):
            del others["Z"]
        if self._volume and ("Z" in others or images.counts["Z"] < 3):
            named = "".join(f" Its axis {a} is {MEANINGS[a[0]]}." for a in others.values())
            remedy = " If that is z, give ‹z_step_nm›." * others.get("Z", "").startswith("Q")
            raise InputError(
                f"‹volume› needs three or more planes along z, besides the levels of {images.path}."
                f"{named}{remedy}"
            )
        self._notes += [
            f"The axis {axis} of {images.path} is {MEANINGS[axis[0]]}. Its frames are solved one "
            f"by one, and numbered as {MEANINGS[role]}."
            for role, axis in others.items()
        ]

    def _either(self, given: float | None, stored: float | None, name: str) -> float | None:
        if given and stored and not math.isclose(given, stored, rel_tol=0.01):
            unit = " nm" * name.endswith("_nm")
            self._notes.append(f"‹{name}› {given:g} overrides the file's {stored:g}{unit}.")
        return given or stored

    def _completed(self, imaging: Imaging) -> Imaging:
        """With the optics and the powers that the files hold, as far as they were not given."""
        recorded, channels = self._images.recorded, self._images.level_channels
        if imaging.psfs:
            return imaging
        wavelengths, taken = {channel.wavelength_nm for channel in channels}, dict[str, str]()
        wavelength_nm = channels[0].wavelength_nm if len(wavelengths) == 1 else None
        stored = {"na": recorded.na, "wavelength_nm": wavelength_nm}
        stored |= {"refractive_index": recorded.refractive_index} if self._volume else {}
        if self._exported.emission_nm and not imaging.emission_nm:
            own = self._exported.model_dump(include={*_PINHOLE})
            imaging, taken = imaging.replace(**own), {key: f"{own[key]:g}" for key in own}
        for name, value in () if imaging.psf and not imaging.emission_nm else stored.items():
            given = getattr(imaging, name)
            if self._either(given, value, name) and not given:
                with suppress(InputError):  # programs write such as 9999 for what they do not know
                    imaging, taken[name] = imaging.replace(**{name: value}), f"{value:g}"
        if not (imaging.alphas or imaging.powers_mw) and len(channels) == self._images.levels > 1:
            powers = [channel.power_mw for channel in channels]
            self._is_relative = not (all(powers) or imaging.p_sat_mw or imaging.curve)
            powers = [channel.percent for channel in channels] if self._is_relative else powers
            if all(powers) and len(set(powers)) > 1 and len(wavelengths) == 1:
                imaging = imaging.replace(powers_mw=powers)
                taken["powers_mw"] = ", ".join(f"{power:.4g}" for power in powers)
        p_sat_mw = self._exported.p_sat_mw if imaging.model == self._exported.model else None
        if p_sat_mw and imaging.powers_mw and not (imaging.p_sat_mw or imaging.curve):
            imaging, taken["p_sat_mw"] = imaging.replace(p_sat_mw=p_sat_mw), f"{p_sat_mw:.4g}"
        if self._is_relative and (settings := taken.pop("powers_mw", None)):
            self._notes.append(
                f"The levels are the file's laser settings, {settings} %. If the light is not "
                "proportional to them, give ‹powers_mw›."
            )
        if taken:
            values = "; ".join(f"‹{name}› {value}" for name, value in taken.items())
            self._notes.append(f"Taken from the file: {values}.")
        return imaging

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
        if imaging.emission_nm and not (modelled or self._is_ordinary):
            needs["‹na› and ‹wavelength_nm›, for the pinhole"] = self._pinhole
            needs["‹pixel_nm›, for the pinhole"] = self._pixel_nm
        if self._volume and modelled:
            needs["‹z_step_nm›, since the file has no z step"] = self.z_step_nm
            needs["‹refractive_index›, of the immersion"] = imaging.refractive_index
        hint = "" if self._is_ordinary or imaging.model or levels else _ORDINARY
        hint += "".join(f" {note}" for note in self._notes if note in self._laser_doubts)
        if missing := [need for need, value in needs.items() if not value]:
            raise InputError(f"To reconstruct images, also give: {'; '.join(missing)}.{hint}")
        if levels and len(levels) != self._images.levels:
            raise InputError(
                f"The input has {self._images.levels} frames, but "
                f"{'‹alphas›' if imaging.alphas else '‹powers_mw›'} lists {len(levels)} levels. "
                "Give one value for each frame."
            )

    def _saturation(self, frames: Array, psf: Array, source: str) -> Saturation:
        imaging, law, fit = self._imaging, self._law, self._fit
        if imaging.alphas:
            return Saturation(law, psf, source, np.array(imaging.alphas))
        powers_mw = np.array(imaging.powers_mw)
        p_sat_mw = fit.p_sat_mw if fit else imaging.p_sat_mw
        is_from_stack = not p_sat_mw
        p_sat_mw = p_sat_mw or self_calibrated(frames, powers_mw, law, psf, self._pinhole)
        alphas = law.alphas(powers_mw, p_sat_mw)
        if self._is_relative:  # so neither the powers nor P_sat are known in mW
            return Saturation(law, psf, source, alphas, is_from_stack=True)
        return Saturation(law, psf, source, alphas, powers_mw, p_sat_mw, fit, None, is_from_stack)

    def _psf(self, frames: Array, warnings: list[str]) -> tuple[Array, str, float | None]:
        """The unsaturated PSF, where it came from, and its FWHM in nm if that is known."""
        imaging, pixel_nm, shape = self._imaging, self._pixel_nm, frames.shape[1:]
        if imaging.psf:
            psf, fwhm_nm = read_psf(imaging.psf, frames, self._scale, warnings)
            return psf, str(imaging.psf), fwhm_nm
        assert imaging.na and imaging.wavelength_nm and pixel_nm  # noqa: PT018
        exported = self._exported
        if exported.psf and len(shape) == 2 and not self._optics_are_given:
            own = without_pinhole(
                exported.psf, None if exported.psf_is_excitation else self._pinhole
            )
            psf = own.sample(pixel_nm, max(shape), exported.rotation_deg)
            return psf, "its run's calibration", own.fwhm_nm
        model = Psf.ideal(
            imaging.na, imaging.wavelength_nm, imaging.photons or imaging.law().photons
        )
        finer_nm = pixel_nm * min(self._aspect, 1)
        if len(shape) == 2 and imaging.refractive_index and self._aspect == 1:
            optics = imaging.model_dump(include={"na", "wavelength_nm", "refractive_index"})
            (psf,) = psf_volume(model, pixel_nm, 1, (0, *shape), **optics, vectorial=True)
            return psf, "vectorial Debye integral", model.fwhm_nm
        if len(shape) == 2:
            y, x = pixel_offsets(len(model.sample(finer_nm, max(shape))) // 2)
            return model.at(y * pixel_nm * self._aspect, x * pixel_nm), "Airy model", model.fwhm_nm
        assert self.z_step_nm is not None
        optics = imaging.model_dump(include={"na", "wavelength_nm", "refractive_index"})
        psf = psf_volume(model, finer_nm, self.z_step_nm, shape, **optics, vectorial=True)
        if self._aspect != 1:
            steps = np.array([finer_nm, pixel_nm * self._aspect, pixel_nm]) / finer_nm
            psf = resampled(psf, np.array(psf.shape) // 2, steps, shape)
        return psf, "vectorial Debye integral", model.fwhm_nm
