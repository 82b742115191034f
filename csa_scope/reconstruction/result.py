"""A reconstructed stack, with what went into it."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

from csa_scope.arrays import Array
from csa_scope.reconstruction import checks
from csa_scope.reconstruction.deconvolve import Deconvolution, deconvolve
from csa_scope.reconstruction.stack import Stack


@dataclass(frozen=True)
class Result:
    stack: Stack
    solution: Deconvolution
    strength: float
    warnings: tuple[str, ...]

    @property
    def image(self) -> Array:
        """Float32, on the input's grid, aligned with the highest-power frame."""
        return self.solution.image

    @property
    def resolution_nm(self) -> float | None:
        period_px, pixel_nm = self.solution.resolution_px, self.stack.pixel_nm
        return period_px * pixel_nm if period_px and pixel_nm else None

    def summary(self) -> dict[str, Any]:
        """The parameters and findings, as plain values."""
        saturation = self.stack.saturation
        powers_mw = saturation.powers_mw if saturation else None
        return {
            "software": f"csa-scope {version('csa-scope')}",
            "method": "csa" if saturation else "sdi",
            "model": saturation.law.model if saturation else None,
            "psf": saturation.psf_source if saturation else "one for each image",
            "alphas": saturation.alphas.tolist() if saturation else None,
            "powers_mw": None if powers_mw is None else powers_mw.tolist(),
            "p_sat_mw": saturation.p_sat_mw if saturation else None,
            "pixel_nm": self.stack.pixel_nm,
            "shifts_px": self.solution.shifts_px.round(3).tolist(),
            "gains": self.solution.gains.round(4).tolist(),
            "strength": self.strength,
            "iterations": self.solution.iterations,
            "resolution_nm": self.resolution_nm,
            "warnings": list(self.warnings),
        }


def solve_stack(
    stack: Stack, strength: float = 1.0, progress: Callable[[int, Array], None] | None = None
) -> Result:
    solution = deconvolve(
        stack.frames,
        stack.psfs,
        strength=strength,
        reference=stack.saturation.top if stack.saturation else None,
        progress=progress,
    )
    warnings = [
        *stack.warnings,
        *checks.clipping_warnings(stack.clipped),
        *checks.sampling_warnings(stack.psfs, stack.pixel_nm, bool(stack.saturation)),
        *(checks.brightness_warnings(solution.gains) if stack.saturation else ()),
        *solution.warnings,
    ]
    return Result(stack, solution, strength, tuple(warnings))
