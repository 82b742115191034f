"""One ordinary frame of a dense or diffuse object, with correlated noise and a wrong PSF.

    python benchmarks/single_frames.py [SEED] [PICTURE.png]

Richardson–Lucy gets the same wrong PSF, and is stopped at its best against the truth.
"""

import sys
from dataclasses import dataclass

import numpy as np
from cases import epsfs, error
from disturbances import OBJECTS, RADIUS, scene
from scipy import fft, ndimage, signal

import csa_scope

DENSE = [kind for kind in OBJECTS if kind not in ("pores", "beads", "blobs")] + ["diffuse"]


@dataclass(frozen=True)
class Frame:
    name: str
    frame: np.ndarray
    psf: np.ndarray
    """As it is believed to be."""
    truth: np.ndarray
    factor: float
    """The believed PSF's width over the true one's."""


def new_frame(number: int, seed: int, size: int = 192) -> Frame:
    random = np.random.default_rng([seed, number])
    kind, model = DENSE[number % len(DENSE)], ["cw", "two-photon"][random.integers(2)]
    side = size + 2 * RADIUS
    if kind == "diffuse":
        whole = np.exp(3 * ndimage.gaussian_filter(random.normal(size=(side, side)), 2))
        whole = ndimage.gaussian_filter(whole, 2) * scene("glow", side, random) ** 0.3
    else:
        whole = scene(kind, side, random)
    whole = whole + random.uniform(0, 1) * ndimage.gaussian_filter(whole, 12)
    psf = epsfs(model, np.array([1e-3]))[0]
    photons = np.exp(random.uniform(np.log(10), np.log(1000)))
    light = signal.fftconvolve(whole, psf, "valid").clip(0)
    light *= photons / light.mean()
    waver = ndimage.gaussian_filter1d(random.normal(size=light.shape), random.uniform(1, 4))
    noise = (
        random.poisson(light)
        - light
        + random.uniform(0, 0.6) * np.sqrt(light) * waver / waver.std()
    )
    keep, factor = random.uniform(0, 0.3), 1.35 ** random.uniform(-1, 1)
    frame = signal.lfilter([1 - keep], [1, -keep], light + noise, zi=keep * light[:, :1])[0]
    believed = ndimage.map_coordinates(psf, (np.indices(psf.shape) - RADIUS) / factor + RADIUS)
    name = f"{kind}, {model}, {photons:.0f} photons, PSF × {factor:.2f}"
    return Frame(
        name, frame, believed / believed.sum(), whole[RADIUS:-RADIUS, RADIUS:-RADIUS], factor
    )


def richardson_lucy(case: Frame) -> np.ndarray:
    padded = np.pad(case.frame.clip(0), RADIUS, "symmetric").astype(np.float32)
    otf = fft.rfft2(np.roll(np.pad(case.psf, (0, len(padded) - len(case.psf))), -RADIUS, (0, 1)))
    estimate, inside = np.full_like(padded, padded.mean()), np.s_[RADIUS:-RADIUS, RADIUS:-RADIUS]
    best, otf = (np.inf, 0, padded), otf.astype(np.complex64)
    for iteration in range(1, 401):
        ratio = padded / np.maximum(fft.irfft2(otf * fft.rfft2(estimate)), 1e-6)
        estimate = estimate * fft.irfft2(otf.conj() * fft.rfft2(ratio))
        if (found := error(estimate[inside], case.truth)) < best[0]:
            best = found, iteration, estimate[inside]
        if iteration > 1.5 * best[1] + 10:
            break
    return best[2]


def main(seed: int, picture: str | None) -> None:
    ratios, rows = [], []
    for case in (new_frame(number, seed) for number in range(30)):
        images = [csa_scope.deconvolve(case.frame[None], case.psf[None]).image]
        images += [case.frame, richardson_lucy(case)]
        ours, raw, lucy = (error(image, case.truth) for image in images)
        print(f"  {case.name:58} {ours:.3f}  raw {raw:.3f}  Richardson-Lucy {lucy:.3f}")
        ratios.append((ours / raw, ours / lucy))
        rows.append([image / np.percentile(image, 99.8) for image in (case.truth, *images)])
    to_raw, to_lucy = np.array(ratios).T
    print(f"Over the raw frame: worst {to_raw.max():.2f}")
    print(f"Over Richardson-Lucy: geometric mean {np.exp(np.log(to_lucy).mean()):.3f}")
    if picture:
        from matplotlib.image import imsave

        worst = np.argsort(-to_lucy)[:8]  # rows: the truth, ours, the raw frame, Richardson-Lucy
        imsave(picture, np.hstack([np.vstack(rows[n]) for n in worst]), 0, 1, "magma")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1, sys.argv[2] if sys.argv[2:] else None)
