"""Joint deconvolution of several images of one object, each with its own PSF."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from csa_scope.arrays import Array
from csa_scope.errors import InputError
from csa_scope.reconstruction.estimation.measurement import Measurement
from csa_scope.reconstruction.estimation.noise import Noise
from csa_scope.reconstruction.estimation.survey import survey
from csa_scope.reconstruction.inputs import checks
from csa_scope.reconstruction.solver.problem import prepare
from csa_scope.reconstruction.solver.solve import Decisions, solve
from csa_scope.reconstruction.solver.tiles import pilot_window, require_room, solve_in_tiles


@dataclass(frozen=True)
class Deconvolution:
    image: Array
    """Float32, on the frames' grid. Blurred with the reference PSF it gives the reference frame."""
    surround: Array
    """The same with its continuation past the edges, which wraps around. It predicts the frames."""
    window: tuple[slice, slice] | None
    """For a large field: the y and x that the choices were made on, and that `surround` holds."""
    reference: int
    """The frame that the image is aligned with."""
    shifts_px: Array
    """How far each frame's content lies from the reference's, as (y, x) or (z, y, x)."""
    gains: Array
    """Each frame's brightness over what its PSF predicts from the reference."""
    noise: Noise
    resolution_px: float | None
    """The finest period at which the frames together still hold more signal than noise."""
    iterations: int
    smoothing: float
    """What the data called for, over the first guess from their spectrum."""
    warnings: tuple[str, ...]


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
) -> Deconvolution:
    """Find the non-negative object that best explains M images, given their M PSFs.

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
            default 0.6, or what a deep volume needs.
        progress: Called now and then with the iteration and an unscaled preview. An exception
            from it ends the work.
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

    window, decisions = pilot_window(frames), Decisions()
    found = survey(
        Measurement(frames, kernels, mask, reference, dark_level, register, match_brightness),
        window,
    )
    problem = prepare(found)
    require_room(problem, memory_gib)
    if window is None:
        earlier = (start.surround, start.smoothing) if start else None
        estimate, iterations, smoothing = solve(problem, strength, progress, earlier)
        image = problem.blur.sampling.grid.crop(estimate).copy()
    else:
        estimate, iterations, smoothing = solve(problem, strength, decisions=decisions)
        show = partial(progress, iterations) if progress else None
        image = solve_in_tiles(problem, decisions, strength, memory_gib, show)
    for solved in (image, estimate):
        solved *= np.float32(found.unit)
    alignment, warnings = found.alignment, []
    if alignment.unclear:
        warnings.append(
            f"Frame {', '.join(str(index + 1) for index in alignment.unclear)} of {len(frames)} "
            "has too little in common with the others to be registered, and is taken as unshifted."
        )
    if alignment.offset:
        warnings.append(
            f"The frames share a level of {alignment.offset:.4g} that no light explains, which was "
            "subtracted. If you know the dark level, give it."
        )
    if found.cutoff is None:
        warnings.append("The images show no structure above their noise.")
    return Deconvolution(
        image=image,
        surround=estimate,
        window=window,
        reference=found.reference,
        shifts_px=alignment.shifts_px,
        gains=alignment.gains,
        noise=found.noise,
        resolution_px=1 / found.cutoff if found.cutoff else None,
        iterations=iterations,
        smoothing=smoothing,
        warnings=tuple(warnings),
    )
