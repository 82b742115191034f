"""The csa method from end to end: estimate the measurement model, then solve."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from csa_scope import notebook
from csa_scope.arrays import Array
from csa_scope.reconstruction.estimation.corrections import Correction
from csa_scope.reconstruction.estimation.estimate import estimate
from csa_scope.reconstruction.estimation.focus.fit import with_focus
from csa_scope.reconstruction.estimation.focus.model import Focus
from csa_scope.reconstruction.estimation.focus.sharpness import narrowed
from csa_scope.reconstruction.estimation.lopsided import allowing_for_bleaching
from csa_scope.reconstruction.estimation.measurement import LEAST_WIDTH_PX, Measurement, Window
from csa_scope.reconstruction.estimation.noise import Noise
from csa_scope.reconstruction.estimation.sample.bright import bright_part
from csa_scope.reconstruction.estimation.scan.noise_colour import whitened
from csa_scope.reconstruction.estimation.statistics import Statistics, measure
from csa_scope.reconstruction.methods.denoise import denoised
from csa_scope.reconstruction.solver.problem import prepare
from csa_scope.reconstruction.solver.solve import missing_light, solve
from csa_scope.reconstruction.solver.tiles import pilot_window, require_room, solve_in_tiles

Progress = Callable[[int, Array], None]


@dataclass(frozen=True)
class Deconvolution:
    """A joint deconvolution, with what was estimated on the way."""

    image: Array
    """Float32, on the frames' grid. Blurred with the reference PSF it gives the reference frame."""
    surround: Array
    """The padded object: the image with its continuation past the edges, which wraps around."""
    window: Window | None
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
    """The prior's mean weight, over a first guess from the frames' spectrum."""
    warnings: tuple[str, ...]
    measurement: Measurement
    """The frames and PSFs after all corrections."""
    bleached: float = 0.0
    """The share of the dye that the stack cost, as far as the PSFs allow for it."""
    bright: Array | None = None
    """The part of `image` that very bright objects have, if there are any. It is not judged."""
    unsectioned: Measurement | None = None
    """`measurement` before the light from out of focus was taken out, if any was."""

    @property
    def focus(self) -> Focus | None:
        """How the PSFs depart from their calibration, if they do."""
        return self.measurement.focus

    @property
    def corrections(self) -> tuple[Correction, ...]:
        return self.measurement.corrections

    def _repr_html_(self) -> str:
        pictures = {
            "Reference frame": self.measurement.frames[self.reference],
            "Result": self.image,
        }
        figures = {
            "Field": notebook.field(self.image.shape, None),
            "Finest period above the noise": self.resolution_px
            and f"{self.resolution_px:.1f} pixels",
        }
        notes = [*(correction.text for correction in self.corrections), *self.warnings]
        return notebook.card("Deconvolution", pictures, figures, notes)


def solve_jointly(
    given: Measurement,
    *,
    strength: float = 1.0,
    as_given: bool = False,
    memory_gib: float | None = None,
    focus: Focus | None = None,
    start: Deconvolution | None = None,
    progress: Progress | None = None,
) -> Deconvolution:
    """Correct the frames unless `as_given`, and deconvolve them.

    `focus` and `start` are what an earlier stack gave.
    """
    window = pilot_window(given.frames)
    if as_given:
        found, unsectioned = allowing_for_bleaching(measure(given, window)), None
    else:
        found, unsectioned = estimate(with_focus(given, start.focus if start else focus), window)
    measurement = found.measurement
    if measurement.noise_excess is not None:
        found = measure(whitened(measurement), window)
    image, padded, iterations, smoothing = _solved(found, strength, memory_gib, start, progress)
    if measurement.is_coarse:
        image = denoised(found, image, given.frames)
    elif not as_given and (narrower := narrowed(replace(found, measurement=measurement), image)):
        measurement, found = narrower, measure(whitened(narrower), window)
        image, padded, iterations, smoothing = _solved(found, strength, memory_gib, None, progress)
    if bright := None if as_given else bright_part(found, image):
        measurement = measurement.corrected(bright[1])
    return Deconvolution(
        image=image,
        surround=padded,
        window=window,
        reference=found.reference,
        shifts_px=found.alignment.shifts_px,
        gains=found.alignment.gains,
        noise=found.noise,
        resolution_px=1 / found.cutoff if found.cutoff else None,
        iterations=iterations,
        smoothing=smoothing,
        warnings=_warnings(found, given),
        measurement=measurement,
        unsectioned=unsectioned,
        bleached=measurement.bleached,
        bright=bright[0] if bright else None,
    )


def _solved(
    found: Statistics,
    strength: float,
    memory_gib: float | None,
    start: Deconvolution | None,
    progress: Progress | None,
) -> tuple[Array, Array, int, float]:
    """The image, the window's padded object, the iterations and the smoothing."""
    problem = prepare(found)
    require_room(problem, memory_gib)
    is_whole = found.window is None
    earlier = start.surround if start and is_whole and strength == 1 else None
    solution = solve(problem, progress if is_whole else None, earlier)
    if strength != 1:
        solution = solve(problem, progress if is_whole else None, None, solution.thetas / strength)
    padded, iterations = solution.padded, solution.iterations
    if is_whole:
        image = problem.blur.sampling.grid.crop(padded).copy()
    else:
        show = partial(progress, iterations) if progress else None
        image = solve_in_tiles(problem, solution.thetas, memory_gib, show)
    unit = np.float32(found.unit * missing_light(problem, padded))
    for solved in (image, padded):
        solved *= unit
    return image, padded, iterations, solution.smoothing


def _warnings(found: Statistics, given: Measurement) -> tuple[str, ...]:
    warnings = []
    if unclear := found.alignment.unclear:
        warnings.append(
            f"Frame {', '.join(str(index + 1) for index in unclear)} of {len(given.frames)} "
            "has too little in common with the others to be registered, and is taken as unshifted."
        )
    if given.dark_level is None and abs(found.noise.offset) > 1e-6 * found.sigma.min():
        warnings.append(
            f"The frames share a level of {found.noise.offset:.4g} that no light explains, which "
            "was subtracted. If you know the dark level, give it."
        )
    if found.measurement.is_coarse:
        warnings.append(
            f"Nothing can be deconvolved with a PSF under {LEAST_WIDTH_PX} pixels wide. The csa "
            "method gives the brightest frame, less only what is surely noise. It is no sharper."
        )
    if found.cutoff is None:
        warnings.append("The images show no structure above their noise.")
    return tuple(warnings)
