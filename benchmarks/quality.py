"""The default solver's error over the peer's, and the texture that it invents.

    python benchmarks/quality.py samples | volumes | cases        # the public stacks
    python benchmarks/quality.py new | coarse | new-volumes  [SEED] [PICTURE.png]

The peer is `peer.py`, given the true PSFs and stopped against the truth. For coarse pixels it is
the raw frame. `cases` has a second yardstick, the paper's FISTA at its best. The new objects are of
kinds that the solver was not tuned on. The picture has the truth, our image and the peer's.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass

import cells
import numpy as np
import peer
from matplotlib.image import imsave
from public import public
from scipy import ndimage

import csa_scope

PUBLIC = {
    "samples": ["samples/*"],
    "volumes": ["volumes/single-*", "volumes/levels-*"],
    "cases": ["cases/*"],
}
NEW = {
    "new": (cells.new_sample, 60),
    "coarse": (cells.coarse_sample, 30),
    "new-volumes": (cells.new_volume, 8),
}
LEAST_PHOTONS = 200
"""Texture is measured from this much light up."""


@dataclass(frozen=True)
class Scored:
    name: str
    image: np.ndarray
    truth: np.ndarray
    peer_error: float
    texture: float | None = None
    peer_image: np.ndarray | None = None


def false_texture(image: np.ndarray, truth: np.ndarray, width_px: float) -> float | None:
    """The RMS contrast of image over truth, where the truth is lit and even for a PSF's width."""
    side, inner = 2 * round(width_px / 2) + 1, np.s_[8:-8, 8:-8]
    darkest, brightest = ndimage.minimum_filter(truth, side), ndimage.maximum_filter(truth, side)
    even = ((brightest < 1.25 * darkest) & (darkest > truth.mean() / 2))[inner]
    ratios = image[inner][even] / truth[inner][even]
    return float(ratios.std() / ratios.mean()) if ratios.size >= 400 else None


def of_public(which: str) -> Iterator[Scored]:
    for case in public(*PUBLIC[which]):
        result, facts, name = case.solved(), case.facts, case.folder.name
        theirs, texture = facts.get("peer_error"), None
        if which == "cases":
            ratio = peer.error(result.image, case.truth) / facts["reference_error"]
            name, stack = f"{name} ({ratio:.3f} of FISTA)", result.stack
            shifts = result.solution.shifts_px
            psfs = np.array([ndimage.shift(p, s) for p, s in zip(stack.psfs, shifts, strict=True)])
            theirs = peer.at_its_best(stack.frames, psfs.clip(0), case.truth)[1]
        elif facts.get("peer_texture") and int(name.split("-")[2]) >= LEAST_PHOTONS:
            texture = false_texture(result.image, case.truth, facts["psf_width_px"])
        yield Scored(name, result.image, case.truth, theirs, texture)


def of_new(which: str, seed: int) -> Iterator[Scored]:
    make, count = NEW[which]
    for sample in (make(number, seed) for number in range(count)):
        image, texture = csa_scope.deconvolve(sample.frames, sample.psfs).image, None
        if which == "new" and sample.photons >= LEAST_PHOTONS:
            texture = false_texture(image, sample.truth, sample.psf_width_px)
        theirs, error, _ = sample.by_peer()
        yield Scored(sample.name, image, sample.truth, error, texture, theirs)


def report(scored: Iterator[Scored], picture: str | None) -> None:
    ratios, textures, columns = [], [], []
    for case in scored:
        error = peer.error(case.image, case.truth)
        ratios.append(error / case.peer_error)
        textures += [case.texture] if case.texture else []
        print(f"  {case.name:48} {error:.3f} / {case.peer_error:.3f} = {ratios[-1]:.2f}", end="")
        print(f"  texture {case.texture:.3f}" if case.texture else "", flush=True)
        if picture:
            images = (case.truth, case.image, case.peer_image)
            column = np.vstack([a[len(a) // 2] if a.ndim == 3 else a for a in map(_unit, images)])
            columns.append(column / np.percentile(_unit(case.truth), 99.5))
    print(f"Geometric mean {np.exp(np.log(ratios).mean()):.3f}, worst {max(ratios):.2f}")
    if textures:
        print(f"False texture: median {np.median(textures):.3f}, worst {max(textures):.3f}")
    if picture:
        imsave(picture, np.hstack([columns[n] for n in np.argsort(ratios)[-8:]]), 0, 1, "magma")


def _unit(image: np.ndarray) -> np.ndarray:
    return image / image.mean()


if __name__ == "__main__":
    which, seed, picture = [*sys.argv[1:], None, None][:3]
    report(of_public(which) if which in PUBLIC else of_new(which, int(seed or 11)), picture)
