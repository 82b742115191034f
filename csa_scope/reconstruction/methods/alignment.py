"""What the simpler methods take from the csa method: the dark level, the shifts and the gains."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from csa_scope.arrays import Array
from csa_scope.reconstruction.inputs.stack import Stack
from csa_scope.reconstruction.methods.joint import Deconvolution


def light_of(stack: Stack, joint: Deconvolution) -> Array:
    """Subtract the dark level that the csa method found from the frames."""
    return stack.frames - np.float32(joint.noise.offset)


def placed_psfs(stack: Stack, solution: Deconvolution) -> Array:
    """The PSFs with each frame's measured shift and brightness put into them."""
    room, axes = int(np.ceil(np.abs(solution.shifts_px).max())), stack.psfs.ndim - 1
    scaled = stack.psfs * solution.gains.reshape(-1, *[1] * axes)
    padded = np.pad(scaled, ((0, 0), *[(room, room)] * axes))
    return moved(padded, solution.shifts_px, "constant")


def with_image(joint: Deconvolution, image: Array, iterations: int) -> Deconvolution:
    """Put another method's image into the csa method's solution."""
    return replace(joint, image=image.astype(np.float32), iterations=iterations, resolution_px=None)


def moved(images: Array, shifts_px: Array, edges: str) -> Array:
    """Shift each image by its own (y, x), with `ndimage.shift`'s rule for the edges."""
    pairs = zip(images, shifts_px, strict=True)
    moved = [ndimage.shift(image, s, mode=edges) if s.any() else image for image, s in pairs]
    return np.array(moved, np.float32)
