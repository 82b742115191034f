"""The words for a result's resolution, shared by the figure, the report and the window."""

import math
from collections.abc import Mapping
from typing import Any


def resolutions(summary: Mapping[str, Any]) -> dict[str, str]:
    """Word the resolutions of "raw", "control" and "result". Empty if none may be quoted."""
    evidence = summary.get("evidence") or {}
    frc_nm = evidence.get("frc_nm", {})
    if not (evidence.get("passed") and frc_nm.get("linear") and summary["resolution_nm"]):
        return {}
    bounds = evidence.get("frc_at_limit", []) + ["result"] * summary["resolution_is_bound"]
    found = {key: frc_nm.get(key) for key in ("raw", "control")}
    return {
        key: f"{nm:.0f} nm" + " or finer" * (key in bounds)
        for key, nm in (found | {"result": summary["resolution_nm"]}).items()
        if nm
    }


def word_resolution(summary: Mapping[str, Any]) -> str:
    """Say which resolution to quote, with the control's and the raw frame's, or why there is none.

    Args:
        summary: A result's `summary()`, or the evidence that a run stores.
    """
    if quoted := resolutions(summary):
        others = ", ".join(f"{key} {quoted[key]}" for key in ("control", "raw") if key in quoted)
        return (
            f"Resolution to quote: {quoted['result']}, by Fourier ring correlation"
            + f" ({others})" * bool(others)
            + "."
        )
    evidence = summary["evidence"] or {}
    causes = {
        "the result has not been checked": not evidence,
        "the result failed its verdict": not evidence.get("passed"),
        "it is measured only for the csa method": summary["method"] != "csa",
        "the pixel size is unknown": not summary["pixel_nm"],
        "the field is too small": "linear" not in evidence.get("frc_nm", ()),
        "the two halves of the pixels share no detail": True,
    }
    return f"No resolution to quote: {next(cause for cause in causes if causes[cause])}."


def word_widths(summary: Mapping[str, Any], widths_px: Mapping[str, float | None]) -> str:
    """Say how wide a profile's peak is in each image, so that no width passes for a resolution.

    A width under the resolution gets no number, since the solver's prior sets it. A result that
    failed, or has not been checked, gets none at all.

    Args:
        summary: A result's `summary()`, or the evidence that a run stores.
        widths_px: For each image's name, what `analysis.fwhm_px` gave.
    """
    if not (summary["evidence"] or {}).get("passed"):
        return "Peak widths are given only for a result that has passed."
    step, unit = (summary["pixel_nm"], "nm") if summary["pixel_nm"] else (1, "pixels")
    least = summary["resolution_nm"] or (math.inf if summary["pixel_nm"] else 0)

    def worded(width_px: float | None) -> str:
        if width_px is None:
            return "no peak"
        width = width_px * step
        return (
            f"{round(width, 0 if unit == 'nm' else 1):g} {unit} wide"
            if width >= least
            else "too narrow to measure"
        )

    listed = "; ".join(f"{name} {worded(width)}" for name, width in widths_px.items())
    return f"The peak on this line (its FWHM is not a resolution): {listed}."
