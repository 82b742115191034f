"""Four solvers side by side on one 256² × 15 stack: time to equal error, and peak memory.

    python benchmarks/solvers.py

The target is the case's reference error, the best that the paper's FISTA reaches. The FISTAs are
given the true noise weights and are stopped as soon as they come within 1 % of it; scoring is not
timed. csa-scope is given nothing, and its whole call is timed. Needs the `bench` extra.
"""

import cProfile
import pstats
import time
import tracemalloc
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pylops
import pyproximal
from cases import Case, error, new_case, public_cases
from skimage.restoration import richardson_lucy

import csa_scope

RADIUS = 64
"""Of the PSFs that the others get, and of the margin in which they solve for the object."""
Report = Callable[[np.ndarray], None]


class Done(Exception):
    pass


def weighted(case: Case) -> tuple[np.ndarray, np.ndarray]:
    frames = case.frames.astype(float)
    sigma = np.diff(np.diff(frames, 2, 1), 2, 2).std(axis=(1, 2), keepdims=True) / 6
    keep = slice(case.psfs.shape[1] // 2 - RADIUS, case.psfs.shape[1] // 2 + RADIUS + 1)
    return frames / sigma, case.psfs[:, keep, keep] / sigma


def lipschitz(psfs: np.ndarray) -> float:
    return float((psfs.sum(axis=(1, 2)) ** 2).sum())


def literal(case: Case, report: Report) -> None:
    """As the paper has it: images and PSFs each concatenated into one tall array, complex FFTs."""
    frames, psfs = weighted(case)
    side = frames.shape[1] + 2 * RADIUS
    margin, rest = (RADIUS, RADIUS), (0, side - psfs.shape[1])
    data = np.vstack(np.pad(frames, ((0, 0), margin, margin)))
    seen = np.vstack(np.pad(np.ones_like(frames), ((0, 0), margin, margin)))
    tall = np.vstack(np.pad(psfs, ((0, 0), rest, rest)))
    otf = np.fft.fft2(np.roll(tall, (-RADIUS, -RADIUS), (0, 1)))
    estimate = ahead = np.zeros((side, side))
    t = 1.0
    for _ in range(1000):
        blurred = np.fft.ifft2(otf * np.fft.fft2(ahead, data.shape)).real
        gradient = np.fft.ifft2(otf.conj() * np.fft.fft2(seen * (blurred - data))).real[:side]
        previous, estimate = estimate, np.maximum(ahead - gradient / lipschitz(psfs), 0)
        before, t = t, (1 + np.sqrt(1 + 4 * t * t)) / 2
        ahead = estimate + (before - 1) / t * (estimate - previous)
        report(estimate[RADIUS:-RADIUS, RADIUS:-RADIUS])


def with_pylops(case: Case, report: Report) -> None:
    frames, psfs = weighted(case)
    size = frames.shape[1]
    crop = pylops.Pad((size, size), ((RADIUS, RADIUS),) * 2).H
    shape = (size + 2 * RADIUS,) * 2
    blurs = [pylops.signalprocessing.Convolve2D(shape, h, offset=(RADIUS, RADIUS)) for h in psfs]
    pyproximal.optimization.primal.ProximalGradient(
        pyproximal.L2(
            pylops.VStack([crop @ blur for blur in blurs], forceflat=True), frames.ravel()
        ),
        pyproximal.Box(lower=0),
        np.zeros(np.prod(shape)),
        tau=1 / lipschitz(psfs),
        niter=1000,
        acceleration="fista",
        callback=lambda x: report(x.reshape(shape)[RADIUS:-RADIUS, RADIUS:-RADIUS]),
    )


def with_skimage(case: Case, report: Report, iterations: int = 1000) -> None:
    """On the summed frames, mirrored at the edges. It cannot be watched, so it reports once."""
    summed = np.pad(case.frames.sum(axis=0, dtype=float), RADIUS, "symmetric")
    psf = case.psfs.sum(axis=0)
    image = richardson_lucy(summed, psf / psf.sum(), iterations, clip=False)
    report(image[RADIUS:-RADIUS, RADIUS:-RADIUS])


def ours(case: Case, report: Report) -> None:
    report(csa_scope.deconvolve(case.frames, case.psfs).image)


def race(solver: Callable[[Case, Report], None], case: Case) -> tuple[float, float]:
    """Seconds until the target, or else until its lowest error; and that error."""
    best, start = (np.inf, 0.0), time.perf_counter()

    def report(image: np.ndarray) -> None:
        nonlocal best, start
        now = time.perf_counter()
        best = min(best, (error(image, case.truth), now - start))
        if best[0] <= 1.01 * case.reference_error or now - start > 1.5 * best[1] + 5:
            raise Done
        start += time.perf_counter() - now

    with suppress(Done):
        solver(case, report)
    return best[1], best[0]


def peak_mib(solver: Callable[..., None], case: Case) -> float:
    """Of arrays, over a few iterations: it is measured apart, since tracing slows a solver."""
    calls = iter(range(3))

    def report(image: np.ndarray) -> None:
        if next(calls, None) is None:
            raise Done

    tracemalloc.start()
    with suppress(Done):
        solver(case, report, *([3] if solver is with_skimage else []))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def main() -> None:
    case = next((c for c in public_cases() if c.name == "fibres-15"), None) or new_case(0, 1, 256)
    print(f"{case.name}: target error {case.reference_error:.3f}")
    first_s = race(ours, case)[0]
    results = {"csa_scope.deconvolve": (*sorted(race(ours, case) for _ in range(9))[4], ours)}
    for name, solver in (
        ("PyLops + PyProximal FISTA", with_pylops),
        ("The paper, transcribed", literal),
        ("scikit-image Richardson-Lucy", with_skimage),
    ):
        results[name] = (*race(solver, case), solver)
    for name, (seconds, found, solver) in results.items():
        print(
            f"{name:30} {seconds:8.3f} s {seconds / results['csa_scope.deconvolve'][0]:6.0f} x  "
            f"error {found:.3f}{'' if found <= 1.01 * case.reference_error else ' (missed)':9} "
            f"{peak_mib(solver, case):5.0f} MiB"
        )
    with cProfile.Profile() as profile:
        ours(case, lambda image: None)
    stats = pstats.Stats(profile).get_stats_profile()
    in_fft = sum(f.tottime for name, f in stats.func_profiles.items() if "pocketfft" in name)
    print(
        f"Ours is the median of 9 calls; the first, with imports, took {first_s:.3f} s. "
        f"{in_fft / stats.total_tt:.0%} of it is spent in FFTs."
    )


if __name__ == "__main__":
    main()
