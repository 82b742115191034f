"""Ordinary deconvolution of one frame of a stack, by the csa method's solver."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.reconstruction.estimation.measurement import Measurement
from csa_scope.reconstruction.estimation.noise import noise_levels
from csa_scope.reconstruction.estimation.scan.noise_colour import whitened
from csa_scope.reconstruction.inputs.stack import Stack
from csa_scope.reconstruction.methods.alignment import light_of, placed_psfs, with_image
from csa_scope.reconstruction.methods.joint import Deconvolution, Progress, solve_jointly
from csa_scope.reconstruction.methods.method import Method

_USABLE_SNR = 10.0


def deconv(
    stack: Stack, joint: Deconvolution, method: Method, progress: Progress | None
) -> tuple[Deconvolution, Method]:
    """Deconvolve the method's `frame` alone, or else the plainest one."""
    frames, psfs = light_of(stack, joint), placed_psfs(stack, joint)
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
    found = with_image(joint, single.image, single.iterations)
    return replace(found, resolution_px=single.resolution_px), method.replace(frame=index + 1)


def plainest_frame(stack: Stack, frames: Array) -> int:
    """The lowest power whose bright parts stand ten times above the noise, or else the clearest."""
    bright = [np.percentile(ndimage.uniform_filter(frame, 5), 99) for frame in frames]
    snr = np.array(bright) / noise_levels(frames).ravel()
    if stack.saturation and (snr >= _USABLE_SNR).any():
        return int(np.where(snr >= _USABLE_SNR, stack.saturation.alphas, np.inf).argmin())
    return int(snr.argmax())
