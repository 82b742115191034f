"""The report's figures. They use no pyplot state, so any thread or process can draw them."""

import base64
import io
import math
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from csa_scope.arrays import Array
from csa_scope.optics.psf import width_px
from csa_scope.reconstruction.inputs.stack import Saturation, Stack
from csa_scope.reconstruction.quality.evidence import Evidence
from csa_scope.reconstruction.result import Result

_RAW, _CSA, _MARK = "#6b7280", "#c2410c", "#22d3ee"


@dataclass(frozen=True)
class Profile:
    """A horizontal line through the image."""

    row: int
    columns: slice


def as_data_url(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def show_image(axes: Axes, image: Array, pixel_nm: float | None) -> None:
    """Linearly from zero to the 99.9th percentile, with a scale bar."""
    top = max(float(np.percentile(image, 99.9)), float(image.max()) / 10, 1e-30)
    axes.imshow(image, cmap="magma", vmin=0, vmax=top)
    axes.set_axis_off()
    _scale_bar(axes, image.shape[1], pixel_nm)


def busiest_profile(result: Result) -> Profile:
    """The stretch, eight PSF widths long, that cuts across the most structure."""
    image = result.image
    length = min(image.shape[1], max(16, round(8 * min(map(width_px, result.stack.psfs)))))
    across, along = np.abs(np.gradient(np.sqrt(np.maximum(image, 0))))
    detail = along - across  # a line that runs along a fibre says nothing about its width
    sums = np.cumsum(np.pad(detail, ((0, 0), (1, 0))), axis=1)
    score = sums[:, length:] - sums[:, :-length]
    margin = len(score) // 8
    row, start = np.unravel_index(score[margin : len(score) - margin].argmax(), score.shape)
    return Profile(int(row) + margin, slice(int(start), int(start) + length))


def comparison(result: Result, profile: Profile) -> Figure:
    index, raw = result.raw_frame()
    level = _label(result.stack, index)
    aspect = float(np.clip(raw.shape[0] / raw.shape[1], 0.2, 1.5))
    figure = Figure((10, 4.9 * aspect + 0.4), layout="constrained")
    panels = (
        (raw, f"Raw, {level}"),
        (result.image, _name(result)),
    )
    for axes, (image, title) in zip(figure.subplots(1, 2), panels, strict=True):
        ends = [profile.columns.start, profile.columns.stop - 1]
        axes.plot(ends, [profile.row] * 2, color=_MARK, linewidth=1)
        axes.set_title(title)
        show_image(axes, image, result.stack.pixel_nm)
    return figure


def line_profile(result: Result, profile: Profile) -> Figure:
    figure, axes = _plot((10, 2.8))
    step, unit = _length_unit(result.stack.pixel_nm)
    for image, label, colour in (
        (result.raw_frame()[1], "Raw", _RAW),
        (result.image, _name(result), _CSA),
    ):
        values = image[profile.row, profile.columns]
        top = np.abs(values).max() or 1
        axes.plot(np.arange(values.size) * step, values / top, color=colour, label=label)
    axes.set(xlabel=f"Distance along the line ({unit})", ylabel="Signal / its maximum")
    axes.set_ylim(bottom=min(0, axes.get_ylim()[0]))
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def saturation_curve(stack: Stack, saturation: Saturation) -> Figure:
    """The calibration's curve and fit; without one, the frames' brightness against the model."""
    figure, axes = _plot((10, 3.4))
    if fit := saturation.fit:
        curve = fit.curve
        label = f"Mean ± s.d. of {curve.cycles} cycles" if curve.cycles > 1 else "Measured"
        axes.errorbar(curve.powers_mw, curve.signal, curve.spread, fmt=".", c=_RAW, label=label)
        label = (
            f"Fit for a {fit.geometry}: P_sat = {fit.p_sat_mw:.3g} ± {fit.p_sat_error_mw:.1g} mW"
        )
        axes.plot(np.sort(curve.powers_mw), np.sort(fit.fitted), color=_CSA, label=label)
        for number, power in enumerate(
            () if saturation.powers_mw is None else saturation.powers_mw
        ):
            axes.axvline(power, color=_RAW, ls=":", lw=1, label=None if number else "Levels")
        axes.set(xlabel="Power at the sample (mW)", ylabel="Detector signal")
    else:
        law, means = saturation.law, stack.frames.mean(axis=(1, 2))
        alphas = np.linspace(0, saturation.alphas.max(), 60)
        model = np.array([law.excitation(alpha * saturation.psf).sum() for alpha in alphas])
        axes.plot(saturation.alphas, means, "o", color=_RAW, label="Mean of each frame")
        label = f"{law.model} model, scaled to the top level"
        axes.plot(alphas, model * means[saturation.top] / model[-1], color=_CSA, label=label)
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
    step, unit = _length_unit(stack.pixel_nm)
    for column, index in enumerate(shown):
        psf = stack.psfs[index][box] / np.abs(stack.psfs[index]).max()
        label = _label(stack, index)
        axes = figure.add_subplot(cells[0, column])
        axes.imshow(psf, cmap="magma", vmin=0, vmax=1)
        axes.set_title(label, fontsize=10)
        axes.set_axis_off()
        if not column:
            _scale_bar(axes, len(psf), stack.pixel_nm)
        colour = colormaps["viridis"](0.85 * column / max(len(shown) - 1, 1))
        lines.plot(np.arange(-radius, radius + 1) * step, psf[radius], color=colour, label=label)
    lines.set(xlabel=f"x ({unit})", ylabel="ePSF / its peak")
    lines.spines[["top", "right"]].set_visible(False)
    lines.legend(frameon=False, loc="upper right")
    return figure


def ring_correlations(evidence: Evidence, pixel_nm: float | None) -> Figure:
    figure, axes = _plot((10, 3))
    step, unit = _length_unit(pixel_nm)
    looks = {"raw": ("Raw", _RAW), "linear": ("Linear", "#2563eb"), "csa": ("Result", _CSA)}
    for name, curve in evidence.correlations.items():
        label, colour = looks[name]
        axes.plot(curve.cycles_per_px / step, curve.correlation, color=colour, label=label)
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


def _name(result: Result) -> str:
    method, saturation = result.method, result.stack.saturation
    levels = saturation and not saturation.harmonics
    return {
        "csa": "CSA" if result.is_csa and levels else "Joint deconvolution",
        "deconv": f"Frame {method.frame} deconvolved",
        "dsax": f"dSAX, order {method.order}",
        "sax": f"SAX, harmonic {method.order}",
        "paper": "FISTA",
        "pinv": "Pseudoinverse",
    }[method.name]


def _label(stack: Stack, index: int) -> str:
    saturation = stack.saturation
    if saturation and saturation.harmonics:
        return f"harmonic {saturation.harmonics[index]}"
    return f"α = {saturation.alphas[index]:.3g}" if saturation else f"image {index + 1}"


def _plot(size: tuple[float, float]) -> tuple[Figure, Axes]:
    figure = Figure(size, layout="constrained")
    axes = figure.add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _length_unit(pixel_nm: float | None) -> tuple[float, str]:
    return (pixel_nm / 1e3, "µm") if pixel_nm else (1.0, "pixels")


def _scale_bar(axes: Axes, width: int, pixel_nm: float | None) -> None:
    step, unit = _length_unit(pixel_nm)
    decade = 10.0 ** math.floor(math.log10(0.3 * width * step))
    length = max(n * decade for n in (1, 2, 5) if n * decade <= 0.3 * width * step * 1.001)
    label = f"{length * 1e3:g} nm" if pixel_nm and length < 1 else f"{length:g} {unit}"
    share = length / step / width
    place = {"transform": axes.transAxes, "color": "white"}
    axes.plot([0.95 - share, 0.95], [0.05, 0.05], lw=3, solid_capstyle="butt", **place)  # type: ignore[arg-type]
    axes.text(0.95, 0.07, label, ha="right", va="bottom", fontsize=9, **place)  # type: ignore[arg-type]
