"""Analysing a stack, and handing it to the chosen method."""

from collections.abc import Callable
from dataclasses import replace
from importlib import import_module

import numpy as np

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.reconstruction.estimation.focus.model import Focus
from csa_scope.reconstruction.estimation.measurement import Measurement
from csa_scope.reconstruction.inputs import checks
from csa_scope.reconstruction.inputs.stack import Stack
from csa_scope.reconstruction.methods import METHODS
from csa_scope.reconstruction.methods.joint import Deconvolution, Progress, solve_jointly
from csa_scope.reconstruction.methods.method import Method

_LEAST_RANGE = 0.3
"""Of log α. Levels that differ less cannot test their calibration."""


def require_suitable(stack: Stack, method: Method) -> None:
    """Refuse a method that cannot work on this kind of stack."""
    needs, chosen = METHODS[method.name].needs, f"‹method={method.name}›"
    if stack.is_volume and method.name != "csa":
        raise InputError(f"{chosen} works plane by plane, so give ‹volume=False› with it.")
    if needs == "harmonics" and not stack.is_sax:
        raise InputError(f'{chosen} needs a run that was recorded with mode = "sax".')
    if needs == "levels" and (stack.is_sax or not stack.saturation):
        raise InputError(f"{chosen} needs a stack of saturation levels.")


def analyse(
    stack: Stack,
    method: Method,
    progress: Callable[[int, Array], None] | None = None,
    start: Deconvolution | None = None,
) -> Deconvolution:
    """Run the csa method. The others use the corrections, shifts and gains that it finds."""
    frames, psfs = checks.as_stack(stack.frames, "images"), checks.as_stack(stack.psfs, "PSFs")
    checks.require_matching(frames, psfs)
    if stack.clipped.all():
        raise InputError("Every pixel is clipped.")
    saturation, dark_level = stack.saturation, 0.0 if stack.dark_is_known else None
    top = saturation.top if saturation else None
    # The pupil's model has square pixels.
    can_refit = (
        saturation and np.ptp(np.log(saturation.alphas)) > _LEAST_RANGE and stack.aspect == 1
    )
    unusable = checks.overexposed(frames, stack.clipped)
    return solve_jointly(
        Measurement(
            frames,
            psfs,
            unusable,
            top,
            dark_level,
            not stack.is_sax,
            order=stack.order,
            given=saturation if can_refit else None,
        ),
        strength=method.strength,
        as_given=method.as_given,
        memory_gib=method.memory_gib,
        focus=Focus(stack.earlier_focus) if stack.earlier_focus else None,
        start=start,
        progress=progress,
    )


def corrected_stack(stack: Stack, joint: Deconvolution) -> Stack:
    """The stack as it was solved: with the corrected frames, and the PSFs that were used."""
    used, saturation = joint.measurement, stack.saturation
    return replace(
        stack,
        frames=used.frames,
        psfs=used.psfs,
        clipped=stack.clipped if used.unusable is None else used.unusable,
        saturation=joint.focus.applied(saturation) if joint.focus and saturation else saturation,
        psf_fwhm_nm=None if joint.focus else stack.psf_fwhm_nm,
    )


def apply(
    stack: Stack,
    joint: Deconvolution,
    method: Method,
    progress: Callable[[int, Array], None] | None = None,
) -> tuple[Deconvolution, Method]:
    """Make the image of a corrected stack. Also returns the method, with its choices made."""
    module = import_module(f"{__package__}.{METHODS[method.name].module}")
    found: tuple[Deconvolution, Method] = getattr(module, method.name)(
        stack, joint, method, progress
    )
    return found


def csa(
    stack: Stack, joint: Deconvolution, method: Method, progress: Progress | None
) -> tuple[Deconvolution, Method]:
    """Keep the joint deconvolution, which `analyse` has made."""
    return joint, method
