"""ePSFs and thin objects that several benchmarks share.

The forward model here shares no code with csa-scope.
"""

from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage, special

SHARED = Path(__file__).parents[2] / "shared"
OPTICS = {"cw": (1.4, 500, 20), "two-photon": (0.8, 1035, 60)}
"""NA, wavelength and pixel size."""
ALPHAS = {"cw": np.linspace(0.01, 4, 15), "two-photon": np.array([0.29, 0.8807, 1.81, 2.98])}


def epsfs(model: str, alphas: np.ndarray | None = None, radius: int = 96) -> np.ndarray:
    na, wavelength_nm, pixel_nm = OPTICS[model]
    r = np.hypot(*np.mgrid[-radius : radius + 1, -radius : radius + 1])
    v = 2 * np.pi * na * pixel_nm * r / wavelength_nm + 1e-9
    h = (2 * special.j1(v) / v) ** (2 if model == "cw" else 4)
    a = np.multiply.outer(ALPHAS[model] if alphas is None else alphas, h)
    return a / (1 + a) if model == "cw" else (1 - np.exp(-2 * a)) / (3 - np.exp(-2 * a))


def specimen(kind: str, side: int, random: np.random.Generator) -> np.ndarray:
    density, area = np.exp(random.uniform(-0.7, 0.7)), (side / 384) ** 2
    if kind.startswith("sted"):
        image = tifffile.imread(SHARED / f"data/objects/{kind}.tif").astype(float)
        tile = np.pad(np.rot90(image, random.integers(4)), side, "symmetric")
        y, x = random.integers(0, side, 2)
        return ndimage.gaussian_filter(tile[y : y + side, x : x + side], random.uniform(1, 1.8))
    count = round({"fibres": 100, "pores": 300, "beads": 400}[kind] * density * area)
    y, x = random.uniform(0, side, (2, count, 1))
    angle = random.uniform(0, 2 * np.pi, (count, 1))
    if kind == "fibres":
        angle = angle + random.normal(0, 0.002, (count, 1)) * np.arange(0, 280, 0.3)
        y, x = y + 0.3 * np.cumsum(np.sin(angle), 1), x + 0.3 * np.cumsum(np.cos(angle), 1)
    elif kind == "pores":
        angle, radius = angle + np.arange(8) * np.pi / 4, random.uniform(2.5, 3.2)
        y, x = y + radius * np.sin(angle), x + radius * np.cos(angle)
    image, brightness = np.zeros((side, side)), random.uniform(0.4, 1, (count, 1))
    for row in (np.floor(y), np.floor(y) + 1):
        for column in (np.floor(x), np.floor(x) + 1):
            share = brightness * (1 - abs(y - row)) * (1 - abs(x - column))
            np.add.at(image, (row.astype(int) % side, column.astype(int) % side), share)
    return ndimage.gaussian_filter(image, random.uniform(0.9, 1.4))
