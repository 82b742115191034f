"""Seeded scans of cell-like objects with a known truth: planes, coarse frames and volumes.

The forward model here shares no code with csa-scope. The kind of object goes by the case's
number, and all else by chance. Tune only on the `TUNING_` kinds, and report on the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import peer
from cell_objects import DRAW, Canvas
from scipy import fft, ndimage, special

TUNING_KINDS = ["cell", "organelles", "puncta", "fibres"]
HELD_OUT_KINDS = [kind for kind in DRAW if kind not in TUNING_KINDS]
TUNING_VOLUME_KINDS = ["organelles", "puncta", "fibres"]
HELD_OUT_VOLUME_KINDS = ["nuclei", "neuron"]

OPTICS = {"two-photon": (0.8, 1035.0), "cw": (1.4, 500.0)}
"""NA and wavelength."""
FWHM = {"two-photon": 0.3693, "cw": 0.5145}
"""Of the unsaturated PSF, in units of λ/NA."""
REACH = {"two-photon": 4, "cw": 8}
"""How many widths from its centre a PSF is computed."""
ALPHAS = {"two-photon": (0.29, 0.8807, 1.81, 2.98), "cw": (0.3, 1.0, 2.2, 4.0)}
WATER = 1.33


@dataclass(frozen=True)
class Sample:
    """A scan, what it shows, and the optics that made it."""

    name: str
    kind: str
    frames: np.ndarray
    """Photon counts, levels × y × x or levels × z × y × x."""
    psfs: np.ndarray
    """The true ePSFs on the scan's grid, on one scale."""
    truth: np.ndarray
    psf_width_px: float
    """The unsaturated PSF's lateral FWHM."""
    photons: float
    """Expected at the top level's 99.5th percentile."""
    model: str
    alphas: tuple[float, ...] | None
    """None for one unsaturated frame."""
    na: float
    wavelength_nm: float
    pixel_nm: float
    z_step_nm: float | None = None
    coarse: bool = False

    @property
    def arguments(self) -> list[str]:
        """Flags for `csa-scope reconstruct`. Save a volume with the axes TZYX and its z step."""
        words = f"--na {self.na} --wavelength-nm {self.wavelength_nm} --pixel-nm {self.pixel_nm}"
        if self.alphas:
            words += f" --model {self.model} --alphas {','.join(map(str, self.alphas))}"
        else:
            words += f" --photons {1 if self.model == 'cw' else 2}"
        if self.z_step_nm:
            words += f" --volume --refractive-index {WATER}" + " --level-axis T" * bool(self.alphas)
        elif self.psfs.ndim > self.frames.ndim:
            words += f" --refractive-index {WATER}"
        return words.split()

    def by_peer(self) -> tuple[np.ndarray, float, int]:
        """The peer's best image, its error and its iterations. If coarse, the raw top frame."""
        if self.coarse:
            return self.frames[-1], peer.error(self.frames[-1], self.truth), 0
        return peer.at_its_best(self.frames, self.psfs, self.truth)


def new_sample(
    number: int, seed: int, size: int = 192, kinds: Sequence[str] = HELD_OUT_KINDS
) -> Sample:
    """A plane with 1.5 to 10 pixels to the PSF's width, and 1 to 3000 photons."""
    random = np.random.default_rng([seed, number, 0])
    return _plane(kinds[number % len(kinds)], size, _spread(random, 1.5, 10), random, coarse=False)


def coarse_sample(
    number: int, seed: int, size: int = 128, kinds: Sequence[str] = HELD_OUT_KINDS
) -> Sample:
    """A plane with 0.5 to 1 pixel to the PSF's width. Its truth is the noiseless top frame."""
    random = np.random.default_rng([seed, number, 1])
    return _plane(kinds[number % len(kinds)], size, _spread(random, 0.5, 1), random, coarse=True)


def new_volume(
    number: int,
    seed: int,
    shape: tuple[int, int, int] = (24, 128, 128),
    kinds: Sequence[str] = HELD_OUT_VOLUME_KINDS,
) -> Sample:
    """A two-photon z-stack at NA 1.0 in water and 920 nm, with 10 to 3000 photons."""
    random, kind = np.random.default_rng([seed, number, 2]), kinds[number % len(kinds)]
    pixel_nm, z_step_nm = float(random.integers(90, 111)), float(random.integers(300, 401))
    alphas = ALPHAS["two-photon"] if random.uniform() < 0.5 else None
    photons, width_nm = round(_spread(random, 10, 3000), 1), FWHM["two-photon"] * 920
    reach, voxel_nm = np.array([8, 14, 14]), np.array([z_step_nm, pixel_nm, pixel_nm])
    psfs = _saturated(_debye(reach, voxel_nm, 1.0, 920) ** 2, "two-photon", alphas)
    canvas = Canvas(tuple(2 * (shape + 2 * reach)), voxel_nm / width_nm / 2, random)
    fine = _drawn(kind, canvas, 2 * reach)
    whole = ndimage.gaussian_filter(
        _binned(fine, 2), np.array([0.5, 0.17, 0.17]) * width_nm / voxel_nm
    )
    frames = _counted(_imaged(whole, psfs), photons, random)
    truth = whole[tuple(slice(n, -n) for n in reach)]
    name = f"{kind}-volume-{photons:.0f}" + "-single" * (alphas is None)
    optics = "two-photon", alphas, 1.0, 920.0, pixel_nm, z_step_nm
    return Sample(name, kind, frames, psfs, truth, width_nm / pixel_nm, photons, *optics)


def new_section(number: int, seed: int, kinds: Sequence[str] = HELD_OUT_VOLUME_KINDS) -> Sample:
    """One plane of a sample 3 to 9 µm thick, with the optics of `new_volume`.

    Its truth is the object, weighted by the square of the unsaturated axial response.
    Its `psfs` are those of three layers, 0, 0.72 and 1.44 µm from the focus.
    """
    random, kind = np.random.default_rng([seed, number, 3]), kinds[number % len(kinds)]
    pixel_nm, photons = float(random.integers(80, 111)), round(_spread(random, 30, 3000), 1)
    reach, width_nm = np.array([random.integers(4, 13), 28, 28]), FWHM["two-photon"] * 920
    voxel_nm, alphas = np.array([360, pixel_nm, pixel_nm]), ALPHAS["two-photon"]
    h = _debye(reach, voxel_nm, 1.0, 920) ** 2
    psfs, middle = _saturated(h, "two-photon", alphas), reach[0]
    canvas = Canvas(tuple(2 * ((1, 128, 128) + 2 * reach)), voxel_nm / width_nm / 2, random)
    whole = ndimage.gaussian_filter(
        _binned(_drawn(kind, canvas, 2 * reach), 2),
        np.array([0.5, 0.17, 0.17]) * width_nm / voxel_nm,
    )
    frames = _counted(_imaged(whole, psfs)[:, 0], photons, random)
    truth = np.tensordot(h[:, 28, 28] ** 2, whole, 1)[28:-28, 28:-28]
    layers = psfs[:, middle : middle + 5 : 2].swapaxes(0, 1)
    name = f"{kind}-section-{0.72 * middle:.0f}um-{photons:.0f}"
    optics = "two-photon", alphas, 1.0, 920.0, pixel_nm
    return Sample(name, kind, frames, layers, truth, width_nm / pixel_nm, photons, *optics)


def _plane(kind: str, size: int, width: float, random: np.random.Generator, coarse: bool) -> Sample:
    model = list(OPTICS)[random.integers(2)]
    alphas = ALPHAS[model] if random.uniform() < (0.5 if coarse else 0.7) else None
    photons, (na, wavelength_nm) = round(_spread(random, 1, 3000), 1), OPTICS[model]
    pixel_nm = round(FWHM[model] * wavelength_nm / na / width, 2)
    finer = int(np.ceil(5 / width)) if coarse else max(2, int(np.ceil(8 / width)))
    reach = int(np.ceil(REACH[model] * width))
    canvas = Canvas(((size + 2 * reach) * finer,) * 2, np.full(2, 1 / (width * finer)), random)
    softness = random.uniform(0.13, 0.2) * width * finer
    fine = ndimage.gaussian_filter(_drawn(kind, canvas, [reach * finer] * 2), softness)
    r = np.hypot(*np.ogrid[(slice(-reach * finer, reach * finer + 1),) * 2]) * pixel_nm / finer
    v = 2 * np.pi * na * r / wavelength_nm + 1e-9
    psfs = _saturated((2 * special.j1(v) / v) ** (2 if model == "cw" else 4), model, alphas)
    images = _imaged(fine, psfs)
    if coarse:
        clean = images[:, ::finer, ::finer]
        truth = clean[-1] * photons / np.percentile(clean[-1], 99.5)
    else:
        clean = np.array([_binned(image, finer) for image in images])
        truth = _binned(fine, finer)[reach:-reach, reach:-reach]
    frames, psfs = _counted(clean, photons, random), psfs[:, ::finer, ::finer].copy()
    name = f"{kind}-{width:.1f}px-{photons:.0f}-{model}" + "-single" * (alphas is None)
    optics = model, alphas, na, wavelength_nm, pixel_nm
    return Sample(name, kind, frames, psfs, truth, width, photons, *optics, coarse=coarse)


def _drawn(kind: str, canvas: Canvas, margins: Sequence[int]) -> np.ndarray:
    """The object, drawn again if the field within the margins would be nearly empty."""
    for _ in range(20):
        image = DRAW[kind](canvas).astype(np.float32, copy=False)
        field = image[tuple(slice(n, -n) for n in margins)]
        if np.mean(field > 0.2) > (0.05 if image.ndim == 2 else 0.002):
            break
    return image


def _spread(random: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** random.uniform())


def _debye(reach: np.ndarray, voxel_nm: np.ndarray, na: float, wavelength_nm: float) -> np.ndarray:
    """The intensity of an aplanatic focus of circularly polarised light in water, with peak 1."""
    z, y, x = (np.arange(-n, n + 1) * step for n, step in zip(reach, voxel_nm, strict=True))
    k = 2 * np.pi * WATER / wavelength_nm
    theta = (np.arange(100) + 0.5) / 100 * np.arcsin(na / WATER)
    cos, sin = np.cos(theta), np.sin(theta)
    across = k * np.multiply.outer(sin, np.hypot(y[:, None], x))
    waves = np.exp(1j * k * np.outer(z, cos)) * np.sqrt(cos) * sin
    intensity = sum(
        abs(np.tensordot(waves * factor, special.jv(order, across), 1)) ** 2
        for order, factor in enumerate((1 + cos, np.sqrt(2) * sin, 1 - cos))
    )
    return intensity / intensity.max()


def _saturated(h: np.ndarray, model: str, alphas: tuple[float, ...] | None) -> np.ndarray:
    if alphas is None:
        return h[None]
    a = np.multiply.outer(alphas, h)
    return a / (1 + a) if model == "cw" else (1 - np.exp(-2 * a)) / (3 - np.exp(-2 * a))


def _binned(image: np.ndarray, factor: int) -> np.ndarray:
    for axis in range(image.ndim):
        parts = [image[(slice(None),) * axis + (slice(i, None, factor),)] for i in range(factor)]
        image = sum(parts[1:], parts[0])
    return image / factor**image.ndim


def _imaged(image: np.ndarray, psfs: np.ndarray) -> np.ndarray:
    """The object convolved with each PSF, where the whole PSF lies on it."""
    grid = [fft.next_fast_len(n, real=True) for n in image.shape]
    valid = tuple(slice(m - 1, n) for m, n in zip(psfs.shape[1:], image.shape, strict=True))
    spectrum = fft.rfftn(image.astype(np.float32), grid)
    otfs = (fft.rfftn(psf, grid) for psf in psfs.astype(np.float32))
    return np.array([fft.irfftn(spectrum * otf, grid)[valid] for otf in otfs]).clip(0)


def _counted(clean: np.ndarray, photons: float, random: np.random.Generator) -> np.ndarray:
    return random.poisson(clean * photons / np.percentile(clean[-1], 99.5)).astype(np.float32)
