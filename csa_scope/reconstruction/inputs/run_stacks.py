"""Stacks from what csa-scope recorded."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from csa_scope.arrays import Array
from csa_scope.errors import InputError, listed
from csa_scope.optics.pinhole import Pinhole
from csa_scope.optics.volume import psf_volume
from csa_scope.reconstruction.inputs.imaging import Imaging
from csa_scope.reconstruction.inputs.psf_files import read_psf
from csa_scope.reconstruction.inputs.stack import (
    Recording,
    Saturation,
    Stack,
    ideal_psf,
    law_of,
    rise_per_um,
    self_calibrated,
)
from csa_scope.storage.external.formats.base import Scale, require_loadable
from csa_scope.storage.external.formats.recorded import channel_number
from csa_scope.storage.positions import Position, StackIndex
from csa_scope.storage.run.info import RunInfo
from csa_scope.storage.run.reader import Run
from csa_scope.storage.run.results import frames_id, own_parameters

_FOR_RUNS = ("p_sat_mw", "psf", "channel", "refractive_index")


class RunSource:
    """Reads the stacks of a run, with the calibrations that it stores."""

    def __init__(self, run: Run, imaging: Imaging, volume: bool | None) -> None:
        self.run, self._imaging, info = run, imaging, run.info
        if extra := imaging.given - set(_FOR_RUNS):
            raise InputError(
                f"A run knows how it was taken, so drop {listed(sorted(extra))}. "
                f"It takes only {listed(_FOR_RUNS)}."
            )
        self._detectors = [detector.name for detector in info.rig.detectors]
        self._channel = imaging.channel and channel_number(
            imaging.channel, self._detectors, run.path
        )
        if imaging.p_sat_mw and len(info.channels) > 1 and not imaging.channel:
            raise InputError("Each channel has its own P_sat, so give ‹channel› with ‹p_sat_mw›.")
        self._volume = info.volume if volume is None else volume
        if self._volume and (len(info.planes_um) < 3 or not info.z_step_nm or info.harmonics):
            raise InputError(
                "‹volume› needs stacks of levels in three or more evenly spaced planes."
            )
        self.name, self.varying, self.z_step_nm = (
            run.path.resolve().name,
            info.varying,
            info.z_step_nm,
        )
        self.files = set(filter(None, [run.path, imaging.psf]))
        self.warnings = []
        if run.status != "complete":
            self.warnings.append(
                f"The run is {run.status}, with {run.stacks_done} of {info.stacks_planned} stacks "
                f"complete. {info.message}".strip()
            )

    @cached_property
    def indices(self) -> list[StackIndex]:
        info, channel = self.run.info, self._channel
        stacks = (info.completed_by(n, self._volume) for n in range(self.run.stacks_done))
        if channel:
            return [done[0]._replace(channel=int(channel)) for done in stacks if done]
        return [index for done in stacks for index in done]

    def position(self, number: int) -> Position:
        return self.run.info.positions[number]

    def channel_name(self, number: int) -> str:
        return self._detectors[number - 1]

    def times_s(self, index: StackIndex) -> list[float]:
        planes = range(len(self.run.info.planes_um)) if index.plane is None else [index.plane]
        stacks = (self.run.frames_of(index.timepoint, index.position, plane) for plane in planes)
        return [float(np.mean([self.run.entry(n).time_s for n in frames])) for frames in stacks]

    def stack(self, index: StackIndex) -> Stack:
        run, info = self.run, self.run.info
        planes = range(len(info.planes_um)) if index.plane is None else [index.plane]
        require_loadable(f"A stack of {run.path}", (info.levels, len(planes), *info.shape), 4)
        frames = np.empty((info.levels, len(planes), *info.shape), np.float32)
        clipped, powers_mw = np.zeros(frames.shape, bool), []
        for z, plane in enumerate(planes):
            frames[:, z] = run.stack(index.timepoint, index.position, plane, index.channel)
            numbers = run.frames_of(index.timepoint, index.position, plane)
            entries = [run.entry(number) for number in numbers]
            powers_mw.append([entry.power_mw / info.power_factors[plane] for entry in entries])
            for level, (number, entry) in enumerate(zip(numbers, entries, strict=True)):
                if entry.clipped_px:
                    clipped[level, z] = run.clipped(number)[index.channel - 1]
        if index.plane is not None:
            frames, clipped = frames[:, 0], clipped[:, 0]
        name = f"{self.name} {index.label(self.varying)}".strip()
        powers = np.mean(powers_mw, axis=0)
        stack = recorded_stack(name, index, info, frames, clipped, powers, self._imaging)
        recording = replace(stack.recording, frames_id=frames_id(run, index))
        try:
            return replace(stack, recording=recording, earlier_focus=self._earlier_focus(index))
        except InputError as error:
            afresh = f"The fit could not start from the time point before. {error}"
            return replace(stack, recording=recording, warnings=(*stack.warnings, afresh))

    def _earlier_focus(self, index: StackIndex) -> tuple[float, ...] | None:
        """From the run's own result for the time point before, if it has one."""
        path = self.run.result_path(before := index._replace(timepoint=index.timepoint - 1))
        if not index.timepoint or self._imaging.psf or self._imaging.p_sat_mw or not path.is_file():
            return None
        return tuple(own_parameters(self.run, before, path).get("focus") or ()) or None


def recorded_stack(
    name: str,
    index: StackIndex,
    info: RunInfo,
    frames: Array,
    clipped: Array,
    powers_mw: Array,
    imaging: Imaging,
) -> Stack:
    """Give recorded frames their ePSFs. `powers_mw` would reach the focus without attenuation."""
    warnings, optics = list(info.calibrations.warnings), info.rig.optics
    pinhole = Pinhole.of(optics, info.pixel_nm)
    if imaging.psf:
        psf, fwhm_nm = read_psf(
            imaging.psf, frames, Scale(info.pixel_nm, info.pixel_nm, info.z_step_nm), warnings
        )
        psf = pinhole.removed_from(psf, optics.photons) if pinhole else psf
        source = str(imaging.psf)
    else:
        psf, source, fwhm_nm = _stored_psf(info, frames.shape[1:], imaging)
    if frames.mean() < 0 and np.abs(frames.mean()) > frames.std() / 10:
        raise InputError(
            f"The frames of {name} are darker than the dark level. Check the detector's polarity "
            "in the rig file."
        )
    law, record = law_of(optics), info.calibrations.saturation
    stored_mw = info.channels.get(index.channel, info.p_sat_mw if index.channel == 1 else None)
    p_sat_mw = (
        imaging.p_sat_mw or stored_mw or self_calibrated(frames, powers_mw, law, psf, pinhole)
    )
    fit = record.value if record and record.value.p_sat_mw == p_sat_mw else None
    law = fit.law if fit else law
    alphas = law.alphas(powers_mw, p_sat_mw)
    saturation = Saturation(law, psf, source, alphas, powers_mw, p_sat_mw, fit, info.harmonics)
    saturation = replace(
        saturation,
        is_from_stack=not (imaging.p_sat_mw or stored_mw),
        origin=None if imaging.p_sat_mw else record.source if record and fit else "plan",
        pinhole=pinhole,
        z_step_um=info.z_step_nm and info.z_step_nm / 1e3,
        compensated_per_um=rise_per_um(info.power_factors, info.z_step_nm),
    )
    psfs = saturation.epsfs()
    if info.harmonics:  # they alternate in sign
        signs = np.sign(psfs.sum(axis=(1, 2), keepdims=True))
        frames, psfs = frames * signs, psfs * signs
    mean_mw = powers_mw[0] / 2 if info.harmonics else powers_mw.sum()
    mean_mw *= np.mean(
        info.power_factors if index.plane is None else info.power_factors[index.plane]
    )
    order = None if info.harmonics else info.plan["order"]
    return Stack(
        name,
        frames,
        psfs,
        clipped,
        info.pixel_nm,
        saturation,
        True,
        tuple(warnings),
        order,
        index=index,
        recording=Recording(
            info.rig.is_simulated,
            optics.wavelength_nm,
            optics.na,
            info.dwell_us,
            float(mean_mw * frames[0].size * info.dwell_us / 1e6 * info.plan.get("average", 1)),
            info.started_at.isoformat(timespec="seconds"),
            pinhole_airy_units=optics.pinhole_airy_units,
            emission_nm=optics.emission_nm,
        ),
        psf_fwhm_nm=fwhm_nm,
    )


def _stored_psf(info: RunInfo, shape: Sequence[int], imaging: Imaging) -> tuple[Array, str, float]:
    """The unsaturated PSF, where it came from, and its FWHM in nm."""
    beads, optics = info.calibrations.psf, info.rig.optics
    model = info.calibrations.excitation_psf(Pinhole.of(optics)) or ideal_psf(optics)
    source = f"{beads.value.beads} beads" if beads else "Airy model"
    if beads and beads.source == "survey":
        source = "a survey stack of the sample"
    if len(shape) == 2:
        return model.sample(info.pixel_nm, max(shape), info.rotation_deg), source, model.fwhm_nm
    if (index := imaging.refractive_index or optics.refractive_index or 0) <= optics.na:
        raise InputError("A volume needs ‹refractive_index›, of the immersion and above the NA.")
    assert info.z_step_nm is not None
    psf = psf_volume(
        model,
        info.pixel_nm,
        info.z_step_nm,
        tuple(shape),
        na=optics.na,
        wavelength_nm=optics.wavelength_nm,
        refractive_index=index,
        rotation_deg=info.rotation_deg,
        vectorial=not beads,
    )
    source = f"{source}, and the Debye integral in z" if beads else "vectorial Debye integral"
    return psf, source, model.fwhm_nm
