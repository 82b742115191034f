"""Error with default settings, over that of the paper's FISTA at its best.

    python benchmarks/quality.py [SEED]

The solver's constants were fitted and checked on seeds 101 to 111 and 301 to 399, so use any other.
"""

import sys

import numpy as np
from cases import Case, error, new_case, public_cases

import csa_scope


def score(title: str, cases: list[Case]) -> None:
    ratios = []
    for case in cases:
        found = error(csa_scope.deconvolve(case.frames, case.psfs).image, case.truth)
        ratios.append(found / case.reference_error)
        print(f"  {case.name:55} {found:.3f} / {case.reference_error:.3f} = {ratios[-1]:.2f}")
    if ratios:
        print(
            f"{title}: geometric mean {np.exp(np.log(ratios).mean()):.3f}, worst {max(ratios):.2f}"
        )


if __name__ == "__main__":
    seed = int(sys.argv[1]) if sys.argv[1:] else 1
    score("Public cases", public_cases())
    score(f"New cases, seed {seed}", [new_case(number, seed) for number in range(28)])
