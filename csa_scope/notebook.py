"""How runs and results show themselves in Jupyter: pictures, and a table of the main figures."""

import base64
import html
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from csa_scope.arrays import Array, block_means, white_level
from csa_scope.errors import printable
from csa_scope.wording import resolutions

_MOST_SIDE_PX, _SHOWN_PX = 640, 320


def card(
    title: str,
    pictures: Mapping[str, Array],
    figures: Mapping[str, object],
    notes: Sequence[str] = (),
    aspect: float = 1.0,
) -> str:
    """Make the HTML. Figures without a value are left out, and all text is escaped."""
    shown = "".join(
        f'<figure style="display:inline-block;margin:0 8px 0 0">{_picture(image, aspect)}'
        f"<figcaption>{_text(caption)}</figcaption></figure>"
        for caption, image in pictures.items()
    )
    left = 'style="text-align:left"'
    rows = [*figures.items(), *(("Note", note) for note in notes)]
    table = "".join(
        f"<tr><th {left}>{_text(name)}</th><td {left}>{_text(value)}</td></tr>"
        for name, value in rows
        if value
    )
    return f"<div><p><b>{_text(title)}</b></p>{shown}<table>{table}</table></div>"


def field(shape: Sequence[int], pixel_nm: float | None) -> str:
    """An image's size, in words."""
    size = f"{' × '.join(map(str, shape))} pixels"
    return (
        f"{size} of {pixel_nm:.4g} nm, {shape[-1] * pixel_nm / 1e3:.3g} µm wide"
        if pixel_nm
        else size
    )


def judgement(summary: Mapping[str, Any]) -> dict[str, object]:
    """The resolution and the verdict in a result's summary."""
    quoted, verdict = resolutions(summary), (summary.get("evidence") or {}).get("verdict")
    figures = {"Resolution": quoted.get("result"), "That of the control": quoted.get("control")}
    return {**figures, "Verdict": verdict}


def _text(value: object) -> str:
    return html.escape(printable(str(value)))


def _picture(image: Array, aspect: float) -> str:
    """Linearly from zero to the 99.9th percentile. A volume shows its brightest voxels."""
    import imagecodecs
    from matplotlib import colormaps

    flat = np.nan_to_num(image).reshape(-1, *image.shape[-2:]).max(axis=0)
    flat = block_means(flat, min(math.ceil(max(flat.shape) / _MOST_SIDE_PX), *flat.shape))
    top = max(white_level(flat), 1e-30)
    png = imagecodecs.png_encode(colormaps["magma"]((flat / top).clip(0, 1), bytes=True))
    sides = np.multiply(flat.shape, (aspect, 1))
    height, width = (sides * _SHOWN_PX / sides.max()).round().astype(int)
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<img src="{source}" style="width:{width}px;height:{height}px">'
