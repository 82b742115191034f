"""Default reconstructions of disturbed stacks: their errors, verdicts, resolutions and times.

    python benchmarks/robustness.py public | new | unmodelled | mishaps | clean  [FIRST_SEED]
    python benchmarks/robustness.py cells | sections | volumes | time  [FIRST_SEED]

The ideal error is that of the same stack without its disturbance, solved with its true ePSFs. The
truth supports the period at which its ring correlation with the result falls to 1/2. Seeds below
7000 guided the design, so report on others. For sections and volumes, the peer gives the ideal.
"""

import sys
import time
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import peer
from cases import OPTICS
from cells import new_sample, new_section
from disturbances import ALPHAS, CORRECTED, UNMODELLED, aligned, clean, disturbed
from mishaps import MISHAPS
from public import public, solved
from scipy import ndimage

import csa_scope
from csa_scope.analysis import frc_resolution_px
from csa_scope.reconstruction.result import Result, solve_stack

Scored = tuple[str, str, Result, np.ndarray, float]
"""The kind, the name, the result, the truth and the ideal error."""


def of_public(pattern: str = "*") -> Iterator[Scored]:
    for case in public(f"disturbed/{pattern}"):
        name = case.folder.name
        yield name, name, case.solved(evidence=True), case.truth, case.facts["ideal_error"]


def generated(kinds: list, seeds: range) -> Iterator[Scored]:
    for kind in kinds:
        for case in (disturbed(kind, seed) for seed in seeds):
            ideal = csa_scope.deconvolve(case.calm, case.psfs, as_given=True).image
            words = "--na {} --wavelength-nm {} --pixel-nm {}".format(*OPTICS[case.model])
            words += f" --model {case.model} --alphas {','.join(map(str, ALPHAS[case.model]))}"
            result = solved(case.frames, words.split(), evidence=True)
            yield kind.__name__, case.name, result, case.truth, aligned(ideal, case.truth)[1]


def cell_like(seed: int) -> Iterator[Scored]:
    for sample in (new_sample(number, seed) for number in range(60)):
        ideal = csa_scope.deconvolve(sample.frames, sample.psfs, as_given=True).image
        result = solved(sample.frames, sample.arguments, evidence=True)
        yield sample.kind, sample.name, result, sample.truth, aligned(ideal, sample.truth)[1]


def against_the_peer(cases: Iterator[tuple[str, Result, np.ndarray, float]]) -> None:
    ratios = []
    for name, result, truth, theirs in cases:
        ratios.append(peer.error(result.image, truth) / theirs)
        print(
            f"  {name:36} {ratios[-1]:.2f}  {'passes' if result.evidence.passed else 'FAILS '}",
            *(f"{correction.kind} {correction.size:.2g}," for correction in result.corrections),
            flush=True,
        )
    print(f"Error over the peer's: geometric mean {_mean(np.array(ratios)):.3f}")


def thick(pattern: str, seed: int, count: int) -> Iterator[tuple[str, Result, np.ndarray, float]]:
    for case in public(*(f"volumes/{name}" for name in pattern.split())):
        yield case.folder.name, case.solved(True), case.truth, case.facts["peer_error"]
    kinds = ["nuclei", "neuron", "organelles", "puncta", "fibres"]
    for sample in (new_section(number, seed, kinds) for number in range(count)):
        result = solved(sample.frames, sample.arguments, evidence=True)
        yield sample.name, result, sample.truth, sample.by_peer()[1]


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
    for name, chosen, wrong in (("poor", ratios > 1.5, 1), ("good", ratios <= 1.2, 0)):
        verb = "pass" if wrong else "fail"
        print(f"Of {chosen.sum()} {name} results, {np.sum(passed[chosen] == wrong)} {verb}.")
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
    which, first = sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 7001
    if which == "time":
        times()
    elif which == "public":
        score(of_public())
    elif which == "sections":
        against_the_peer(thick("section-*", first, 20))
    elif which == "volumes":
        against_the_peer(thick("wrong-* fading", first, 0))
    elif which == "cells":
        score(cell_like(first))
    elif which == "clean":
        score(generated([clean], range(first, first + 100)))
    else:
        kinds = {"new": CORRECTED, "unmodelled": UNMODELLED, "mishaps": MISHAPS}[which]
        score(generated(kinds, range(first, first + 6)))
