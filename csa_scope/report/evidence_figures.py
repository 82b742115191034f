"""The report's figures of how far the result can be trusted."""

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from csa_scope.arrays import Array
from csa_scope.optics.psf import central_part, width_px
from csa_scope.reconstruction.quality.evidence import Evidence
from csa_scope.report.figures import CONTROL, CSA, RAW, length_unit, plot, scale_bar, show_image


def ring_correlations(evidence: Evidence, pixel_nm: float | None) -> Figure:
    figure, axes = plot((10, 3))
    step, unit = length_unit(pixel_nm)
    for curve, label, colour, dashes in (
        (evidence.correlations.get("raw"), "Raw", RAW, "-"),
        (evidence.control, "Control", CONTROL, "-"),
        (evidence.correlations.get("linear"), "Result, linear", CSA, "-"),
        (evidence.correlations.get("csa"), "Result, nonlinear", CSA, "--"),
    ):
        if curve:
            axes.plot(curve.cycles_per_px / step, curve.correlation, dashes, c=colour, label=label)
    axes.axhline(1 / 7, color="black", ls=":", lw=1, label="1/7")
    axes.set(xlabel=f"Spatial frequency (1/{unit})", ylabel="Correlation of the halves")
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def residual_map(evidence: Evidence) -> Figure:
    figure = Figure((10, 4), layout="compressed")
    axes = figure.add_subplot()
    shown = axes.imshow(100 * evidence.residuals, cmap="RdBu_r", vmin=-10, vmax=10)
    axes.set(xticks=[], yticks=[])
    figure.colorbar(shown, label="Data − model (% of the bright parts)")
    return figure


def support_map(support: Array, image: Array, pixel_nm: float | None) -> Figure:
    """The image's brightness, in the colour of its support."""
    figure, colours = Figure((10, 4.9), layout="compressed"), colormaps["RdYlBu"]
    axes = figure.add_subplot()
    brightness = np.clip(image / max(float(np.percentile(image, 99)), 1e-30), 0, 1) ** 0.5
    axes.imshow(colours(support)[..., :3] * brightness[..., None])
    axes.set_axis_off()
    scale_bar(axes, image.shape[1], pixel_nm)
    figure.colorbar(ScalarMappable(cmap=colours), ax=axes, label="Support of the fine detail")
    return figure


def given_and_fitted(given: Array, fitted: Array, pixel_nm: float | None) -> Figure:
    """Two unsaturated PSFs, and their profiles."""
    radius = min(math.ceil(1.8 * max(map(width_px, (given, fitted)))), (min(given.shape) - 1) // 2)
    figure = Figure((10, 3.2), layout="constrained")
    *panels, lines = figure.subplots(1, 3, width_ratios=(1, 1, 1.5))
    step, unit = length_unit(pixel_nm)
    at = np.arange(-radius, radius + 1) * step
    looks = (("Given", given, RAW), ("Fitted", fitted, CSA))
    for axes, (name, psf, colour) in zip(panels, looks, strict=True):
        psf = central_part(psf, radius)
        show_image(axes, np.sqrt(np.maximum(psf, 0)), pixel_nm)
        axes.set_title(name)
        lines.plot(at, psf[radius], color=colour, label=f"{name}, x")
        lines.plot(at, psf[:, radius], color=colour, ls="--", label=f"{name}, y")
    lines.set(xlabel=f"Distance ({unit})", ylabel="PSF / its peak")
    lines.spines[["top", "right"]].set_visible(False)
    lines.legend(frameon=False, fontsize=9)
    return figure
