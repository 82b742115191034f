"""The ways to make one image from a stack."""

from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.reconstruction.estimation.focus.model import Focus
from csa_scope.reconstruction.estimation.measurement import Measurement
from csa_scope.reconstruction.estimation.noise import noise_levels
from csa_scope.reconstruction.estimation.scan.noise_colour import whitened
from csa_scope.reconstruction.inputs import checks
from csa_scope.reconstruction.inputs.stack import Stack
from csa_scope.reconstruction.methods import paper
from csa_scope.reconstruction.methods.dsax import dsax_weights
from csa_scope.reconstruction.methods.joint import Deconvolution, solve_jointly
from csa_scope.settings import Count, Frozen, NonNegative, Positive

Name = Literal["csa", "deconv", "dsax", "sax", "paper", "pinv"]

_OPTIONS: dict[Name, set[str]] = {
    "csa": {"strength"},
    "deconv": {"strength", "frame"},
    "dsax": {"order"},
    "sax": {"order"},
    "paper": {"lam", "iterations", "prox", "l1", "normalisation"},
    "pinv": {"lam", "normalisation"},
}
_USABLE_SNR = 10.0


class Method(Frozen):
    """A method and its options. Each field is the `reconstruct` flag of the same name."""

    name: Name = "csa"
    strength: Annotated[Positive, Field(ge=1e-3, le=1e3)] = 1.0
    """Multiplies the smoothing chosen from the data."""
    frame: Count | None = None
    """Which frame `deconv` uses, from 1; by default the lowest-power usable one."""
    order: Annotated[Count, Field(le=3)] = 3
    lam: Annotated[NonNegative, Field(le=1e3)] = 0.003
    """The paper's λ, for an operator of norm 1."""
    iterations: Annotated[Count, Field(le=100_000)] = 300
    prox: Literal["positive", "l1"] = "positive"
    l1: Annotated[Positive, Field(lt=1)] = 1e-3
    """The L1 weight, as a fraction of the one that would give an empty image."""
    normalisation: paper.Normalisation = "saturation"
    memory_gib: Positive | None = None
    """For the solver's own arrays. A field that needs more is solved in tiles."""
    as_given: bool = False
    """Keep the calibration and the frames as they are: no self-calibration, no corrections."""

    @model_validator(mode="after")
    def _options_apply(self) -> Self:
        changed = {k for k, v in self if k != "name" and v != type(self).model_fields[k].default}
        if extra := changed - _OPTIONS[self.name] - {"memory_gib", "as_given"}:
            flags = ", ".join("--lambda" if k == "lam" else f"--{k}" for k in sorted(extra))
            raise ValueError(f"{flags} would have no effect on --method {self.name}")
        if "l1" in changed and self.prox != "l1":
            raise ValueError("--l1 needs --prox l1")
        if self.name == "dsax" and self.order < 2:
            raise ValueError("dSAX is of order 2 or 3")
        return self

    @property
    def options(self) -> dict[str, object]:
        names = _OPTIONS[self.name] - ({"l1"} if self.prox != "l1" else set())
        return self.model_dump(include=names | ({"as_given"} if self.as_given else set()))


def require_suitable(stack: Stack, method: Method) -> None:
    if stack.is_volume and method.name != "csa":
        raise InputError(f"--method {method.name} works plane by plane, so give --planes with it.")
    if method.name == "sax" and not stack.is_sax:
        raise InputError('--method sax needs a run that was recorded with mode = "sax".')
    if method.name == "dsax" and (stack.is_sax or not stack.saturation):
        raise InputError("--method dsax needs a stack of saturation levels.")


def analyse(
    stack: Stack,
    method: Method,
    progress: Callable[[int, Array], None] | None = None,
    start: Deconvolution | None = None,
) -> Deconvolution:
    """The csa method. The others use the corrections, shifts and gains that it finds."""
    frames, psfs = checks.as_stack(stack.frames, "images"), checks.as_stack(stack.psfs, "PSFs")
    checks.require_matching(frames, psfs)
    if stack.clipped.all():
        raise InputError("Every pixel is clipped.")
    saturation, dark_level = stack.saturation, 0.0 if stack.dark_is_known else None
    top = saturation.top if saturation else None
    return solve_jointly(
        Measurement(
            frames, psfs, stack.clipped, top, dark_level, not stack.is_sax, order=stack.order
        ),
        strength=method.strength,
        as_given=method.as_given,
        memory_gib=method.memory_gib,
        saturation=None if stack.is_sax else saturation,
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
    )


def apply(
    stack: Stack,
    joint: Deconvolution,
    method: Method,
    progress: Callable[[int, Array], None] | None = None,
) -> tuple[Deconvolution, Method]:
    """The image of a corrected stack, and the method with any open choice filled in."""
    saturation = stack.saturation
    if method.name == "csa":
        return joint, method
    frames, gains = stack.frames - np.float32(joint.noise.offset), joint.gains[:, None, None]
    if method.name in ("dsax", "sax"):
        weights = np.eye(len(frames))[min(method.order, len(frames) - 1)]
        if saturation and method.name == "dsax":
            sigmas = noise_levels(frames).ravel() / joint.gains
            weights = dsax_weights(saturation.alphas, sigmas, method.order)
        weights /= weights @ stack.psfs.sum(axis=(1, 2))
        image = np.tensordot(weights, _moved(frames / gains, -joint.shifts_px, "nearest"), 1)
        return _instead(joint, image, 0), method

    psfs = placed_psfs(stack, joint)
    if method.name == "deconv":
        index = plainest_frame(stack, frames) if method.frame is None else method.frame - 1
        if index >= len(frames):
            raise InputError(f"There is no frame {index + 1}; the stack has {len(frames)}.")
        one = slice(index, index + 1)
        excess = joint.measurement.noise_excess
        alone = Measurement(frames[one], psfs[one], stack.clipped[one], dark_level=0.0)
        single = solve_jointly(
            whitened(replace(alone, noise_excess=None if excess is None else excess[one])),
            strength=method.strength,
            as_given=True,
            memory_gib=method.memory_gib,
            progress=progress,
        )
        found = _instead(joint, single.image, single.iterations)
        return replace(found, resolution_px=single.resolution_px), method.replace(frame=index + 1)
    factors = paper.level_weights(psfs, method.normalisation)
    if method.name == "pinv":
        image = paper.pseudoinverse(frames * factors, psfs * factors, method.lam)
        return _instead(joint, image, 0), method
    l1 = method.l1 if method.prox == "l1" else 0.0
    image = paper.fista(
        frames * factors, psfs * factors, method.lam, method.iterations, l1, progress
    )
    return _instead(joint, image, method.iterations), method


def placed_psfs(stack: Stack, solution: Deconvolution) -> Array:
    """The PSFs with each frame's measured shift and brightness put into them."""
    room, axes = int(np.ceil(np.abs(solution.shifts_px).max())), stack.psfs.ndim - 1
    scaled = stack.psfs * solution.gains.reshape(-1, *[1] * axes)
    padded = np.pad(scaled, ((0, 0), *[(room, room)] * axes))
    return _moved(padded, solution.shifts_px, "constant")


def _instead(joint: Deconvolution, image: Array, iterations: int) -> Deconvolution:
    return replace(joint, image=image.astype(np.float32), iterations=iterations, resolution_px=None)


def _moved(images: Array, shifts_px: Array, edges: str) -> Array:
    pairs = zip(images, shifts_px, strict=True)
    moved = [ndimage.shift(image, s, mode=edges) if s.any() else image for image, s in pairs]
    return np.array(moved, np.float32)


def plainest_frame(stack: Stack, frames: Array) -> int:
    """The lowest power whose bright parts stand ten times above the noise, or else the clearest."""
    bright = [np.percentile(ndimage.uniform_filter(frame, 5), 99) for frame in frames]
    snr = np.array(bright) / noise_levels(frames).ravel()
    if stack.saturation and (snr >= _USABLE_SNR).any():
        return int(np.where(snr >= _USABLE_SNR, stack.saturation.alphas, np.inf).argmin())
    return int(snr.argmax())
