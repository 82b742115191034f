"""Joint deconvolution of several images of one object, each with its own PSF."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.reconstruction.estimation.measurement import Measurement
from csa_scope.reconstruction.inputs import checks
from csa_scope.reconstruction.methods.joint import Deconvolution, solve_jointly


def deconvolve(
    images: ArrayLike,
    psfs: ArrayLike,
    *,
    strength: float = 1.0,
    dark_level: float | None = None,
    clipped: ArrayLike | None = None,
    reference: int | None = None,
    register: bool = True,
    match_brightness: bool = True,
    start: Deconvolution | None = None,
    memory_gib: float | None = None,
    progress: Callable[[int, Array], None] | None = None,
    as_given: bool = False,
) -> Deconvolution:
    """Find the non-negative object that best explains M images, given their M PSFs.

    The PSFs are kept. Faults of the scan and the sample are corrected on a copy of the images, and
    listed in the result's `corrections`. If a PSF is under 1.3 pixels wide, the reference image is
    only denoised, with a warning.

    Args:
        images: M × Y × X, or M × Z × Y × X.
        psfs: M × y × x, or M × z × y × x, centred on index n // 2 of each axis.
        strength: Multiplies the smoothing chosen from the data.
        dark_level: The pixel value that means no light. By default 0, unless the images show
            that it is not.
        clipped: True at pixels to leave out; the shape of `images`.
        reference: The image that the result is aligned with; by default the strongest.
        register: Measure and allow for shifts between the images.
        match_brightness: Scale each PSF to its image's brightness, which allows for bleaching
            and for PSFs that were normalised one by one.
        start: The solution for an earlier stack of the same field. Beginning there saves
            iterations. It is passed over if it does not resemble these images.
        memory_gib: For the solver's own arrays. A field that needs more is solved in tiles. By
            default 0.4, or what a deep volume needs.
        progress: Called now and then with the iteration and an unscaled preview. An exception
            from it ends the work.
        as_given: Make no corrections.
    """
    frames, kernels = checks.as_stack(images, "images"), checks.as_stack(psfs, "PSFs")
    checks.require_matching(frames, kernels)
    if not 1e-3 <= strength <= 1e3:
        raise InputError(f"The strength must be between 0.001 and 1000, not {strength}.")
    if memory_gib is not None and not memory_gib > 0:
        raise InputError(f"The memory must be a positive number of GiB, not {memory_gib}.")
    if dark_level is not None and not math.isfinite(dark_level):
        raise InputError(f"The dark level must be finite, not {dark_level}.")
    if reference is not None and not 0 <= reference < len(frames):
        raise InputError(f"The reference must be an image from 0 to {len(frames) - 1}.")

    mask = None if clipped is None else np.asarray(clipped, bool)
    if mask is not None and mask.shape != frames.shape:
        raise InputError(f"`clipped` has the shape {mask.shape}, but the images {frames.shape}.")
    if mask is not None and mask.all():
        raise InputError("Every pixel is clipped.")

    given = Measurement(frames, kernels, mask, reference, dark_level, register, match_brightness)
    return solve_jointly(
        given,
        strength=strength,
        as_given=as_given,
        memory_gib=memory_gib,
        start=start,
        progress=progress,
    )
