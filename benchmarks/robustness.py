"""Default reconstructions of disturbed stacks: their errors, verdicts, resolutions and times.

    python benchmarks/robustness.py public | new | unmodelled | mishaps | clean | time  [FIRST_SEED]

The ideal error is that of the same stack without its disturbance, solved with its true ePSFs. The
truth supports the period at which its ring correlation with the result falls to 1/2. Seeds below
3000 guided the design, so report on others.
"""

import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
from cases import OPTICS
from disturbances import ALPHAS, CORRECTED, UNMODELLED, aligned, clean, disturbed
from mishaps import MISHAPS
from public import public
from scipy import ndimage

import csa_scope
from csa_scope.analysis import frc_resolution_px
from csa_scope.reconstruction.result import Result, solve_stack

Scored = tuple[str, str, Result, np.ndarray, float]
"""The kind, the name, the result, the truth and the ideal error."""


def solved(frames: np.ndarray, model: str) -> Result:
    na, wavelength_nm, pixel_nm = OPTICS[model]
    optics = {"na": na, "wavelength_nm": wavelength_nm, "pixel_nm": pixel_nm}
    with tempfile.TemporaryDirectory() as folder:
        tifffile.imwrite(path := Path(folder) / "stack.tif", frames, photometric="minisblack")
        imaging = csa_scope.Imaging(model=model, alphas=ALPHAS[model], **optics)
        return csa_scope.reconstruct(path, imaging)


def of_public(pattern: str = "*") -> Iterator[Scored]:
    for case in public(f"disturbed/{pattern}"):
        name = case.folder.name
        yield name, name, case.solved(evidence=True), case.truth, case.facts["ideal_error"]


def generated(kinds: list, seeds: range) -> Iterator[Scored]:
    for kind in kinds:
        for case in (disturbed(kind, seed) for seed in seeds):
            ideal = csa_scope.deconvolve(case.calm, case.psfs, as_given=True).image
            result = solved(case.frames, case.model)
            yield kind.__name__, case.name, result, case.truth, aligned(ideal, case.truth)[1]


def score(cases: Iterator[Scored]) -> None:
    by_kind, rows = defaultdict(list), []
    for kind, name, result, truth, ideal in cases:
        image, error = aligned(result.image, truth)
        scored = ndimage.gaussian_filter(1.0 * ndimage.minimum_filter(np.isfinite(truth), 25), 4)
        supported_px = frc_resolution_px(image * scored, np.nan_to_num(truth) * scored, 0.5) or 2
        quoted = (result.resolution_nm or np.inf) / result.stack.pixel_nm / supported_px
        rows.append((error / ideal, result.evidence.passed, quoted, bool(result.corrections)))
        by_kind[kind].append(rows[-1][:2])
        print(
            f"  {name:60} {error:.3f} / {ideal:.3f} = {error / ideal:.2f}  "
            f"{'passes' if result.evidence.passed else 'FAILS '}  resolution × {quoted:.2f} ",
            *(f"{correction.kind} {correction.size:.2g}," for correction in result.corrections),
            flush=True,
        )
    for kind, found in by_kind.items():
        ratios, passed = np.array(found).T
        if len(found) > 1:
            print(
                f"{kind:14} {_mean(ratios):.2f}, worst {ratios.max():.2f}; {passed.sum():.0f} pass"
            )
    ratios, passed, quoted, corrected = np.array(rows).T
    print(f"Error over the ideal: geometric mean {_mean(ratios):.3f}, worst {ratios.max():.2f}")
    print(f"Of {len(rows)}, {passed.sum():.0f} pass and {corrected.sum():.0f} have corrections.")
    print(f"The worst that passes: {ratios[passed > 0].max(initial=0):.2f}.", end=" ")
    print(
        f"The finest resolution that passes: {quoted[passed > 0].min(initial=9):.2f} of the true."
    )


def times() -> None:
    for name in ("undisturbed", "bad-day"):
        stack, seconds = next(of_public(name))[2].stack, {True: [], False: []}
        for as_given in (True, False) * 7:
            start = time.perf_counter()
            solve_stack(stack, csa_scope.Method(as_given=as_given))
            seconds[as_given].append(time.perf_counter() - start)
        plain, whole = (np.median(seconds[key]) for key in (True, False))
        print(f"{name}: {whole:.2f} s, which is {whole / plain:.1f} times the plain {plain:.3f} s")


def _mean(ratios: np.ndarray) -> float:
    return float(np.exp(np.log(ratios).mean()))


if __name__ == "__main__":
    which, first = sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 3001
    if which == "time":
        times()
    elif which == "public":
        score(of_public())
    elif which == "clean":
        score(generated([clean], range(first, first + 100)))
    else:
        kinds = {"new": CORRECTED, "unmodelled": UNMODELLED, "mishaps": MISHAPS}[which]
        score(generated(kinds, range(first, first + 6)))
