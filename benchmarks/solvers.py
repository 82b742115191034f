"""The default solver's CPU time beside the peer's, which is `peer.py`.

    python benchmarks/solvers.py planes    # `deconvolve` on 192² × 4, against the peer's best
    python benchmarks/solvers.py volume    # the whole command on 48 × 256², against 40 iterations

The peer is given the true PSFs and is told when to stop, and scoring it is not timed. Ours is timed
with all its estimates and choices. Needs the `bench` extra.
"""

import resource
import sys
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from itertools import count, islice
from pathlib import Path

import cells
import numpy as np
import peer
import tifffile
from large import peak_gib
from public import public

import csa_scope


def cpu_s(work: Callable[[], object], repeats: int = 3) -> float:
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        seconds.append(time.process_time() - start)
    return float(np.median(seconds))


def peer_s(frames: np.ndarray, psfs: np.ndarray, iterations: int, repeats: int = 3) -> float:
    return cpu_s(lambda: deque(islice(peer.iterates(frames, psfs), iterations), 1), repeats)


def race(stacks: Iterable[tuple[str, np.ndarray, np.ndarray, int]]) -> None:
    rows = []
    for name, frames, psfs, iterations in stacks:
        rows.append(
            (cpu_s(partial(csa_scope.deconvolve, frames, psfs)), peer_s(frames, psfs, iterations))
        )
        print(f"  {name:42} {rows[-1][0]:.3f} s / {rows[-1][1]:.3f} s ({iterations} iterations)")
    ours, theirs = np.transpose(rows)
    print(f"Ours {ours.min():.2f} to {ours.max():.2f} s, median {np.median(ours):.2f} s.", end=" ")
    print(f"Over the peer's: in all {ours.sum() / theirs.sum():.1f},", end=" ")
    print(f"median {np.median(ours / theirs):.1f}, worst {(ours / theirs).max():.1f}")


def planes() -> None:
    pairs = [(case, case.solved().stack) for case in public("samples/*[0-9]")]
    if pairs:
        race((c.folder.name, s.frames, s.psfs, c.facts["peer_iterations"]) for c, s in pairs)
    samples = (cells.new_sample(number, 11) for number in count())
    samples = islice((s for s in samples if s.alphas and s.photons >= 10), 20)
    race((s.name, s.frames, s.psfs, s.by_peer()[2]) for s in samples)


def volume() -> None:
    samples = (cells.new_volume(number, 11, (48, 256, 256)) for number in count())
    sample = next(s for s in samples if not s.alphas and s.photons >= 300)
    with tempfile.TemporaryDirectory() as folder:
        stack, out = Path(folder, "stack.tif"), Path(folder, "out.ome.tif")
        tifffile.imwrite(stack, np.uint16(sample.frames[0]), imagej=True, metadata={"axes": "ZYX"})
        flags = [*sample.arguments, "--z-step-nm", sample.z_step_nm, "--no-evidence"]
        gib, _ = peak_gib("reconstruct", stack, "--out", out, *flags)
        error = peer.error(tifffile.imread(out), sample.truth)
    ours = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    theirs = peer_s(sample.frames, sample.psfs, 40, 1)
    print(f"{sample.name}: {ours:.1f} s / {theirs:.1f} s = {ours / theirs:.2f};", end=" ")
    print(f"{gib * 2**30 / sample.truth.size:.0f} bytes a voxel; error {error:.3f}")
    print("The peer at its best: error {:.3f}, after {} iterations".format(*sample.by_peer()[1:]))


if __name__ == "__main__":
    {"planes": planes, "volume": volume}[sys.argv[1]]()
