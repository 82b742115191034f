"""One ordinary frame of a dense or diffuse object, with correlated noise and a wrong PSF.

    python benchmarks/single_frames.py [SEED] [PICTURE.png]

The peer, Richardson–Lucy with momentum, gets the same wrong PSF. It is stopped against the truth.
"""

import sys
from dataclasses import dataclass

import numpy as np
import peer
from cases import epsfs
from disturbances import OBJECTS, RADIUS, scene
from peer import error
from scipy import ndimage, signal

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


def main(seed: int, picture: str | None) -> None:
    ratios, rows = [], []
    for case in (new_frame(number, seed) for number in range(30)):
        images = [csa_scope.deconvolve(case.frame[None], case.psf[None]).image]
        images += [case.frame, peer.at_its_best(case.frame[None], case.psf[None], case.truth)[0]]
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
