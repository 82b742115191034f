"""Saturated stacks with a known truth: the public cases, and new ones made from a seed.

The forward model here shares no code with csa-scope.
"""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile
from scipy import fft, ndimage, signal, special

SHARED = Path(__file__).parents[2] / "shared"
OPTICS = {"cw": (1.4, 500, 20), "two-photon": (0.8, 1035, 60)}
"""NA, wavelength and pixel size."""
ALPHAS = {"cw": np.linspace(0.01, 4, 15), "two-photon": np.array([0.29, 0.8807, 1.81, 2.98])}


@dataclass(frozen=True)
class Case:
    name: str
    frames: np.ndarray
    psfs: np.ndarray
    truth: np.ndarray
    reference_error: float
    """Of the paper's FISTA with the true PSFs, shifts and noise, stopped at its best."""


def epsfs(model: str, alphas: np.ndarray | None = None, radius: int = 96) -> np.ndarray:
    na, wavelength_nm, pixel_nm = OPTICS[model]
    r = np.hypot(*np.mgrid[-radius : radius + 1, -radius : radius + 1])
    v = 2 * np.pi * na * pixel_nm * r / wavelength_nm + 1e-9
    h = (2 * special.j1(v) / v) ** (2 if model == "cw" else 4)
    a = np.multiply.outer(ALPHAS[model] if alphas is None else alphas, h)
    return a / (1 + a) if model == "cw" else (1 - np.exp(-2 * a)) / (3 - np.exp(-2 * a))


def error(image: np.ndarray, truth: np.ndarray) -> float:
    x, t = (values[8:-8, 8:-8].astype(float).ravel() for values in (image, truth))
    return float(np.linalg.norm(x * (x @ t) / (x @ x) - t) / np.linalg.norm(t))


def public_cases() -> list[Case]:
    found = []
    for folder in sorted(SHARED.glob("cases/*/")):
        facts = json.loads((folder / "case.json").read_text())
        words = facts["arguments"].split()
        flags = dict(zip(words[::2], words[1::2], strict=True))
        psfs = epsfs(flags["--model"], np.array(flags["--alphas"].split(","), float))
        frames, truth = (tifffile.imread(folder / name) for name in ("stack.tif", "truth.tif"))
        found.append(Case(folder.name, frames, psfs, truth, facts["reference_error"]))
    return found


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


def new_case(number: int, seed: int, size: int = 192, reference: bool = True) -> Case:
    """Kind and optics go by the number; density, width, light, read noise and drift by chance."""
    random = np.random.default_rng([seed, number])
    kinds = ["fibres", "pores", "sted_tubulin", "fibres", "pores", "sted_actin_rings", "beads"]
    kinds = [kind for kind in kinds if SHARED.is_dir() or not kind.startswith("sted")]
    kind, model = kinds[number // 2 % len(kinds)], list(OPTICS)[number % 2]
    photons = round(float(np.exp(random.uniform(np.log(30), np.log(25_000)))))
    whole, psfs = specimen(kind, size + 192, random), epsfs(model)
    drift = np.linspace(random.uniform(-3, 3, 2) * (random.uniform() < 0.3), 0, len(psfs))
    moved = np.array([ndimage.shift(psf, shift) for psf, shift in zip(psfs, drift, strict=True)])
    clean = np.array([signal.fftconvolve(whole, psf, "valid") for psf in moved]).clip(0)
    clean *= photons / clean[-1].mean()
    read = 0.01 * (photons > 3000 and random.uniform() < 0.6) * clean.max(axis=(1, 2))
    frames = random.poisson(clean) + read[:, None, None] * random.normal(size=clean.shape)
    frames, truth = frames.clip(0).astype(np.float32), whole[96:-96, 96:-96]
    sigma = np.sqrt(clean.mean(axis=(1, 2)) + read**2)[:, None, None]
    name = f"{kind}, {model}, {photons} photons" + (", drift" if drift.any() else "")
    best = _best_fista(frames / sigma, moved / sigma, truth) if reference else np.nan
    return Case(name, frames, psfs, truth, best)


def _best_fista(frames: np.ndarray, psfs: np.ndarray, truth: np.ndarray) -> float:
    size, side, radius = len(truth), len(truth) + 128, len(psfs[0]) // 2
    basis = np.linalg.svd(psfs.reshape(len(psfs), -1), full_matrices=False)[0].T[:5]
    frames, psfs = (np.tensordot(basis, a, 1).astype(np.float32) for a in (frames, psfs))
    padded = np.pad(psfs, [(0, 0), *[(0, side - len(psfs[0]))] * 2])
    otfs = fft.rfft2(np.roll(padded, (-radius, -radius), (1, 2)))
    lipschitz = (np.abs(otfs) ** 2).sum(axis=0).max()
    estimate = ahead = np.zeros((side, side), np.float32)
    t, best = 1.0, (np.inf, 0)
    for iteration in range(1, 1001):
        residual = fft.irfft2(otfs * fft.rfft2(ahead))[:, :size, :size] - frames
        gradient = fft.irfft2((otfs.conj() * fft.rfft2(residual, (side, side))).sum(axis=0))
        previous, estimate = estimate, np.maximum(ahead - gradient / lipschitz, 0)
        t, before = (1 + (1 + 4 * t * t) ** 0.5) / 2, t
        ahead = estimate + (before - 1) / t * (estimate - previous)
        if iteration % 10 == 0:
            best = min(best, (error(estimate[:size, :size], truth), iteration))
            if iteration > 1.5 * best[1] + 20:
                break
    return best[0]
