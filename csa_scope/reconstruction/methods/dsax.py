"""SAX and differential SAX (dSAX): the nonlinear part of a stack, without deconvolution."""

import numpy as np

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.reconstruction.estimation.noise import noise_levels
from csa_scope.reconstruction.inputs.stack import Stack
from csa_scope.reconstruction.methods.alignment import light_of, moved, with_image
from csa_scope.reconstruction.methods.joint import Deconvolution, Progress
from csa_scope.reconstruction.methods.method import Method


def dsax(
    stack: Stack, joint: Deconvolution, method: Method, progress: Progress | None
) -> tuple[Deconvolution, Method]:
    """Combine the levels so that only the term in α to the method's `order` is left."""
    assert stack.saturation is not None
    sigmas = noise_levels(light_of(stack, joint)).ravel() / joint.gains
    weights = dsax_weights(stack.saturation.alphas, sigmas, method.order)
    return _combined(stack, joint, weights), method


def sax(
    stack: Stack, joint: Deconvolution, method: Method, progress: Progress | None
) -> tuple[Deconvolution, Method]:
    """Take the harmonic of the method's `order` from a SAX run."""
    count = len(stack.frames)
    return _combined(stack, joint, np.eye(count)[min(method.order, count - 1)]), method


def _combined(stack: Stack, joint: Deconvolution, weights: Array) -> Deconvolution:
    weights = weights / (weights @ stack.psfs.sum(axis=(1, 2)))
    frames = light_of(stack, joint) / joint.gains[:, None, None]
    return with_image(
        joint, np.tensordot(weights, moved(frames, -joint.shifts_px, "nearest"), 1), 0
    )


def dsax_weights(alphas: Array, sigmas: Array, order: int) -> Array:
    """The combination of frames that cancels all powers of α below `order` with the least noise.

    It is the top coefficient of a polynomial fitted through zero at each pixel. With as many levels
    as the order, that is the usual difference of scaled images.

    Args:
        alphas: The peak saturation of each of M frames.
        sigmas: The noise of each.
        order: The power of α to keep.
    """
    if np.unique(alphas).size < order:
        raise InputError(f"dSAX of order {order} needs at least {order} different levels.")
    basis = (alphas / alphas.max())[:, None] ** np.arange(1, order + 1)
    return np.asarray((-1) ** (order - 1) * np.linalg.pinv(basis / sigmas[:, None])[-1] / sigmas)
