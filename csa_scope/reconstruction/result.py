"""A reconstructed stack, with what went into it."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from importlib.metadata import version
from typing import Any

import numpy as np
from scipy import ndimage

from csa_scope import notebook
from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.reconstruction.estimation.corrections import Correction
from csa_scope.reconstruction.inputs import checks
from csa_scope.reconstruction.inputs.stack import LEAST_ALPHA, Stack
from csa_scope.reconstruction.methods.choice import (
    analyse,
    apply,
    corrected_stack,
    require_suitable,
)
from csa_scope.reconstruction.methods.joint import Deconvolution
from csa_scope.reconstruction.methods.method import Method
from csa_scope.reconstruction.methods.single_frame import plainest_frame
from csa_scope.reconstruction.quality.evidence import Evidence, brightest_plane, gather_evidence
from csa_scope.reconstruction.quality.smoothing import Smoothing


@dataclass(frozen=True)
class Result:
    """A reconstruction: its image, its corrections and its evidence."""

    stack: Stack
    """As it was recorded and described."""
    corrected: Stack
    """As it was solved: with the corrected frames, and the PSFs that were used."""
    joint: Deconvolution
    """The csa method's solution, on which the others build."""
    solution: Deconvolution
    method: Method
    warnings: tuple[str, ...]
    evidence: Evidence | None = None
    smoothing: Smoothing | None = None
    """What `at_resolution` did to `image`. `solution` and `evidence` are of the unsmoothed one."""

    @property
    def image(self) -> Array:
        """The float32 image, on the input's grid and aligned with the highest-power frame."""
        return self._image

    @cached_property
    def _image(self) -> Array:
        return self._smoothed(self.solution.image)

    def _smoothed(self, image: Array) -> Array:
        return self.smoothing.apply(image) if self.smoothing else image

    def at_resolution(self, *, strict: bool = True) -> "Result":
        """Smooth the image to the quoted resolution, for claims about what is connected.

        The filter is a lateral Gaussian whose FWHM is that resolution. A volume is not smoothed
        along z. The verdict and the resolution stay those of the unsmoothed image.

        Args:
            strict: Raise `InputError` if no resolution can be quoted. If False, the copy then has
                the unsmoothed image, no `smoothing`, and a warning that names the cause.

        Returns:
            A copy, with `evidence` and `smoothing`.
        """
        method = self.method.replace(at_resolution=True)
        judged = self if self.evidence else self.with_evidence()
        assert judged.evidence
        try:
            smoothing = Smoothing.to_resolution(judged.evidence, self.stack)
        except InputError as error:
            if strict:
                raise
            return replace(judged, warnings=(*judged.warnings, str(error)))
        return replace(judged, method=method, smoothing=smoothing)

    @property
    def corrections(self) -> tuple[Correction, ...]:
        """Each fault that was found and allowed for, with its size and its remedy."""
        return self.solution.corrections

    @property
    def resolution_nm(self) -> float | None:
        """The resolution by FRC. Without evidence, where the signal sinks into the noise."""
        period_px = self.evidence.resolution_px if self.evidence else None
        if not self.stack.is_volume:  # whose shells mix the lateral and the axial frequencies
            period_px = period_px or self.solution.resolution_px
        pixel_nm = self.stack.coarser_nm
        return period_px * pixel_nm if period_px and pixel_nm else None

    @property
    def is_csa(self) -> bool:
        """Whether there is saturation in the data, without which it is ordinary deconvolution."""
        saturation = self.corrected.saturation
        return bool(saturation and saturation.alphas.max() >= LEAST_ALPHA)

    @property
    def name(self) -> str:
        """What the csa method's image of this stack may be called."""
        if self.joint.measurement.is_coarse:
            return "Denoised frame"
        if self.is_csa and not self.stack.is_sax:
            return "CSA"
        return "Joint deconvolution" if len(self.stack.frames) > 1 else "Deconvolution"

    @property
    def given_and_fitted_psf(self) -> tuple[Array, Array] | None:
        """The two unsaturated PSFs, if the stack's levels rejected the given one."""
        given, fitted = self.stack.saturation, self.corrected.saturation
        if self.solution.focus and self.is_csa and given and fitted:
            return given.psf, fitted.psf
        return None

    @property
    def best_plane(self) -> int:
        """The brightest plane near a volume's middle."""
        return brightest_plane(self.image)

    def plane(self, number: int | None = None) -> "Result":
        """One plane of a volume, by default the best. Any other result is its own plane."""
        if not self.stack.is_volume:
            return self
        number = self.best_plane if number is None else number
        if not 0 <= number < len(self.image):
            raise InputError(f"The volume has the planes 0 to {len(self.image) - 1}, not {number}.")
        joint, solution = (
            replace(whole, image=whole.image[number], shifts_px=whole.shifts_px[:, 1:])
            for whole in (self.joint, self.solution)
        )
        return replace(
            self,
            stack=self.stack.plane(number),
            corrected=self.corrected.plane(number),
            joint=joint,
            solution=solution,
        )

    def raw_frame(self) -> tuple[int, Array]:
        """The least saturated frame that is not lost in noise, moved onto the result's grid."""
        flat, offset = self.plane(), np.float32(self.solution.noise.offset)
        part = flat.stack.within(self.solution.window)
        index = plainest_frame(part, part.frames - offset)
        frame, shift = self.stack.frames[index] - offset, np.rint(self.solution.shifts_px[index])
        return index, ndimage.shift(frame, -shift, order=0, mode="nearest")

    def image_by(self, method: Method) -> Array:
        """The same stack by a method other than csa, without analysing it again."""
        if method.name == "csa":
            raise InputError("The csa method is the analysis itself: use `reconstruct`.")
        require_suitable(self.stack, method)
        return apply(self.corrected, self.joint, method)[0].image

    @property
    def has_control(self) -> bool:
        """Whether `control` differs from the result, and is cheap enough to show beside it."""
        is_joint = len(self.stack.frames) > 1 and self.method.name != "deconv"
        return is_joint and not self.stack.is_volume

    def control(self) -> Array:
        """Deconvolve the reference frame, which is the top level, alone by the same solver."""
        return self._control

    @property
    def control_method(self) -> Method:
        """The method that makes the control."""
        frame = self.joint.reference + 1
        return Method(name="deconv", frame=frame, memory_gib=self.method.memory_gib)

    @cached_property
    def _control(self) -> Array:
        return self._smoothed(apply(self.corrected, self.joint, self.control_method)[0].image)

    def with_evidence(self) -> "Result":
        """Judge the image and measure its resolution. Returns a copy with `evidence`."""
        evidence = gather_evidence(self.stack, self.solution, self.method, self.joint)
        return replace(self, evidence=evidence, warnings=(*self.warnings, *evidence.problems))

    def __repr__(self) -> str:
        field = notebook.field(self.image.shape, self.stack.pixel_nm)
        return f"<Result of {self.stack.name}: {field}>"

    def _repr_html_(self) -> str:
        summary, (number, raw) = self.summary(), self.raw_frame()
        name = self.name if self.method.name == "csa" else self.method.name
        figures = {
            "Field": notebook.field(self.image.shape, self.stack.pixel_nm),
            "α": ", ".join(f"{alpha:.3g}" for alpha in summary["alphas"] or ()),
            "P_sat": summary["p_sat_mw"] and f"{summary['p_sat_mw']:.3g} mW",
            **notebook.judgement(summary),
            "Smoothed to": self.smoothing and self.smoothing.width,
        }
        notes = [*(correction.text for correction in self.corrections), *self.warnings]
        pictures = {f"Raw, frame {number + 1}": raw, name: self.image}
        return notebook.card(self.stack.name, pictures, figures, notes, self.stack.aspect)

    def summary(self) -> dict[str, Any]:
        """The parameters and findings, as plain values."""
        saturation = self.corrected.saturation
        powers_mw = saturation.powers_mw if saturation else None
        return {
            "software": f"csa-scope {version('csa-scope')}",
            "method": self.method.name,
            "options": self.method.options,
            "model": saturation.law.model if saturation else None,
            "psf": saturation.psf_source if saturation else self.stack.psf_source,
            "alphas": saturation.alphas.tolist() if saturation else None,
            "harmonics": saturation.harmonics if saturation else None,
            "powers_mw": None if powers_mw is None else powers_mw.tolist(),
            "p_sat_mw": saturation.p_sat_mw if saturation else None,
            "pixel_nm": self.stack.pixel_nm,
            "pixel_y_nm": self.stack.pixel_nm and self.stack.pixel_nm * self.stack.aspect,
            "recording": asdict(self.stack.recording),
            "volume": self.stack.is_volume,
            "shifts_px": self.solution.shifts_px.round(3).tolist(),
            "gains": self.solution.gains.round(4).tolist(),
            "bleached": self.solution.bleached,
            "noise": asdict(self.solution.noise),
            "unit": "that of the reference frame, whose mean it keeps"
            if saturation
            else "such that the PSFs, as given, turn it into the images",
            "iterations": self.solution.iterations,
            "resolution_nm": self.resolution_nm,
            "resolution_is_bound": bool(self.evidence and self.evidence.is_bound),
            "at_resolution": self.smoothing.summary() if self.smoothing else None,
            "saturated": self.is_csa,
            "corrections": [correction.summary() for correction in self.corrections],
            "focus": list(focus.values) if (focus := self.solution.focus) else None,
            "evidence": self.evidence.summary(self.stack.coarser_nm) if self.evidence else None,
            "warnings": list(self.warnings),
        }


def solve_stack(
    stack: Stack,
    method: Method | None = None,
    progress: Callable[[int, Array], None] | None = None,
    start: Deconvolution | None = None,
) -> Result:
    """Estimate a stack's measurement model, and make its image. `start` is a warm start."""
    method = method or Method()
    if method.at_resolution:
        unsmoothed = solve_stack(stack, method.replace(at_resolution=False), progress, start)
        return unsmoothed.at_resolution(strict=False)
    require_suitable(stack, method)
    joint = analyse(stack, method, progress if method.name == "csa" else None, start)
    stack = replace(stack, bleached=joint.bleached)
    corrected = corrected_stack(stack, joint)
    solution, method = apply(corrected, joint, method, progress)
    levels = bool(stack.saturation and not stack.saturation.harmonics)
    warnings = [
        *stack.warnings,
        *checks.clipping_warnings(stack.clipped),
        *checks.stack_sampling_warnings(corrected),
        *(checks.brightness_warnings(solution.gains) if levels else ()),
        *solution.warnings,
        *(checks.saturation_warnings(corrected.saturation.alphas) if corrected.saturation else ()),
    ]
    return Result(stack, corrected, joint, solution, method, tuple(warnings))
