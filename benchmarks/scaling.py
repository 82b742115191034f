"""How the time of one iteration grows with the number of levels and of pixels.

python benchmarks/scaling.py
"""

import time

import numpy as np
from cases import epsfs, specimen
from scipy import signal

import csa_scope


def timed(size: int, levels: int) -> tuple[float, float]:
    """Seconds for the whole call, and per iteration between its first and last preview."""
    random = np.random.default_rng(0)
    psfs = epsfs("two-photon", np.linspace(0.3, 3, levels), radius=32)
    whole = np.tile(specimen("fibres", 320, random), (4, 4))[: size + 64, : size + 64]
    clean = np.array([signal.fftconvolve(whole, psf, "valid") for psf in psfs]).clip(0)
    frames = random.poisson(clean * 1000 / levels / clean.mean()).astype(np.float32)
    times = []
    for _ in range(7 if size <= 512 else 2):
        marks: list[tuple[int, float]] = []
        start = time.perf_counter()
        csa_scope.deconvolve(
            frames, psfs, progress=lambda n, _, marks=marks: marks.append((n, time.perf_counter()))
        )
        iterations, seconds = np.subtract(marks[-1], marks[0])
        times.append((time.perf_counter() - start, seconds / iterations))
    total_s, iteration_s = np.median(times, axis=0)
    return float(total_s), float(iteration_s)


if __name__ == "__main__":
    base = None
    for size, levels in [(256, m) for m in (4, 15, 60)] + [(n, 4) for n in (512, 1024)]:
        total_s, iteration_s = timed(size, levels)
        scaled = iteration_s / (size**2 * np.log(size**2))
        base = base or scaled
        print(
            f"{size:4}² × {levels:2}: {total_s:6.2f} s in all, {1e3 * iteration_s:6.2f} ms an "
            f"iteration; over n·log n, {scaled / base:.2f} of the first"
        )
