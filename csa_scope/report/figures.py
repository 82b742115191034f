"""The report's figures. They use no pyplot state, so any thread or process can draw them."""

import base64
import io
import math
from dataclasses import replace

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from csa_scope.arrays import Array, white_level
from csa_scope.calibration.saturation import SaturationFit
from csa_scope.optics.psf import width_px
from csa_scope.reconstruction.inputs.stack import Saturation, Stack
from csa_scope.report.panels import level_name

RAW, CONTROL, CSA = "#6b7280", "#2563eb", "#c2410c"


def as_data_url(picture: Figure | bytes) -> str:
    if isinstance(picture, Figure):
        picture.savefig(buffer := io.BytesIO(), format="png", dpi=110)
        picture = buffer.getvalue()
    return "data:image/png;base64," + base64.b64encode(picture).decode()


def show_image(axes: Axes, image: Array, pixel_nm: float | None, aspect: float = 1) -> None:
    """Linearly from zero to the 99.9th percentile, with a scale bar."""
    top = max(white_level(image), 1e-30)
    axes.imshow(image, cmap="magma", vmin=0, vmax=top, aspect=aspect)
    axes.set_axis_off()
    scale_bar(axes, image.shape[1], pixel_nm)


def saturation_curve(stack: Stack, saturation: Saturation, fit: SaturationFit | None) -> Figure:
    """The calibration's curve and fit; without one, the frames' brightness against the model."""
    figure, axes = plot((10, 3.4))
    if fit:
        curve = fit.curve
        label = f"Mean ± s.d. of {curve.cycles} cycles" if curve.cycles > 1 else "Measured"
        axes.errorbar(curve.powers_mw, curve.signal, curve.spread, fmt=".", c=RAW, label=label)
        label = f"Fit: P_sat = {fit.p_sat_mw:.3g} ± {fit.p_sat_error_mw:.1g} mW"
        axes.plot(np.sort(curve.powers_mw), np.sort(fit.fitted), color=CSA, label=label)
        for number, power in enumerate(
            () if saturation.powers_mw is None else saturation.powers_mw
        ):
            axes.axvline(power, color=RAW, ls=":", lw=1, label=None if number else "Levels")
        axes.set(xlabel="Power at the sample (mW)", ylabel="Detector signal")
    else:
        means = stack.frames.reshape(len(stack.frames), -1).mean(axis=1)
        alphas = np.linspace(0, saturation.alphas.max(), 30)
        model = np.array(
            [replace(saturation, alphas=a[None]).unscaled_epsfs().sum() for a in alphas]
        )
        axes.plot(saturation.alphas, means, "o", color=RAW, label="Mean of each frame")
        label = f"{saturation.law.model} model, scaled to the top level"
        axes.plot(alphas, model * means[saturation.top] / model[-1], color=CSA, label=label)
        axes.set(xlabel="Peak saturation α", ylabel="Mean signal")
    axes.legend(loc="lower right", framealpha=1, edgecolor="none")
    return figure


def epsfs(stack: Stack) -> Figure:
    shown = np.unique(np.linspace(0, len(stack.psfs) - 1, 6).round().astype(int))
    centre = np.array(stack.psfs.shape[1:]) // 2
    radius = min(
        math.ceil(2 * max(map(width_px, stack.psfs))), (min(stack.psfs.shape[1:]) - 1) // 2
    )
    box = tuple(slice(middle - radius, middle + radius + 1) for middle in centre)
    figure = Figure((10, 4.6), layout="constrained")
    cells = figure.add_gridspec(2, len(shown), height_ratios=(1, 1.3))
    lines = figure.add_subplot(cells[1, :])
    step, unit = length_unit(stack.pixel_nm)
    for column, index in enumerate(shown):
        psf = stack.psfs[index][box] / np.abs(stack.psfs[index]).max()
        label = level_name(stack, index)
        axes = figure.add_subplot(cells[0, column])
        axes.imshow(psf, cmap="magma", vmin=0, vmax=1, aspect=stack.aspect)
        axes.set_title(label, fontsize=10)
        axes.set_axis_off()
        if not column:
            scale_bar(axes, len(psf), stack.pixel_nm)
        colour = colormaps["viridis"](0.85 * column / max(len(shown) - 1, 1))
        lines.plot(np.arange(-radius, radius + 1) * step, psf[radius], color=colour, label=label)
    lines.set(xlabel=f"x ({unit})", ylabel="ePSF / its peak")
    lines.spines[["top", "right"]].set_visible(False)
    lines.legend(frameon=False, loc="upper right")
    return figure


def plot(size: tuple[float, float]) -> tuple[Figure, Axes]:
    figure = Figure(size, layout="constrained")
    axes = figure.add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def length_unit(pixel_nm: float | None) -> tuple[float, str]:
    return (pixel_nm / 1e3, "µm") if pixel_nm else (1.0, "pixels")


def scale_bar(axes: Axes, width: int, pixel_nm: float | None) -> None:
    step, unit = length_unit(pixel_nm)
    decade = 10.0 ** math.floor(math.log10(0.3 * width * step))
    length = max(n * decade for n in (1, 2, 5) if n * decade <= 0.3 * width * step * 1.001)
    label = f"{length * 1e3:g} nm" if pixel_nm and length < 1 else f"{length:g} {unit}"
    place = (axes.transData, length / step, label, "lower right")
    bar = AnchoredSizeBar(*place, pad=0.2, borderpad=0.3, sep=3, color="white", label_top=True)
    bar.size_bar.get_children()[0].set(linewidth=2, joinstyle="bevel")
    bar.patch.set(facecolor="black", alpha=0.5, linewidth=0)
    axes.add_artist(bar)
