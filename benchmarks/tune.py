"""Refit the solver's constants in csa_scope/reconstruction/tuning.py, by CMA-ES.

    python benchmarks/tune.py [GENERATIONS]

It starts from the present values, and prints better ones to paste in. It uses the seeds 301 to 399,
on which no figure may be reported. Set OPENBLAS_NUM_THREADS=1; a generation takes half a minute.
"""

import sys
from dataclasses import asdict
from functools import cache
from multiprocessing import Pool

import cma
import numpy as np
from cases import error, new_case
from disturbances import Rig, clean, disturbed
from single_frames import new_frame

from csa_scope.reconstruction.estimation.estimate import estimate
from csa_scope.reconstruction.estimation.measurement import Measurement
from csa_scope.reconstruction.estimation.scan.noise_colour import whitened
from csa_scope.reconstruction.estimation.survey import survey
from csa_scope.reconstruction.solver.problem import Problem, prepare
from csa_scope.reconstruction.solver.solve import solve
from csa_scope.reconstruction.tuning import TUNING

START = asdict(TUNING)
ADDED = {
    **dict.fromkeys(("sparsity_power", "own_light", "surrounding_light", "energy"), 0.4),
    **{"background": 0.3, "dense_energy": 0.5},
}
"""The constants that move by steps of this size. The others move by factors."""
FACTORS = dict.fromkeys(("slope_weight", "isotropy", "dense_isotropy", "least_energy"), 2.0)


def nearly_known(rig: Rig) -> None:
    """What is left after a good calibration."""
    rig.stretch = np.diag(np.exp(rig.random.normal(0, 0.015, 2)))
    rig.waves[:7] = rig.random.normal(0, 0.008, 7)
    rig.alphas = rig.alphas * rig.between(0.93, 1.07)


@cache
def problems() -> list[tuple[Problem, np.ndarray]]:
    stacks = [
        (c.frames, c.psfs, c.truth) for c in (new_case(n, 301, 160, False) for n in range(28))
    ]
    pores = (new_case(number, seed, 160, False) for seed in range(302, 312) for number in (2, 3))
    stacks += [(c.frames, c.psfs, c.truth) for c in pores if c.frames[-1].mean() < 1000]
    made = [disturbed(clean, seed, 160) for seed in range(301, 315)]
    made += [disturbed(clean, seed, 96, (3000, 30_000)) for seed in range(321, 331)]
    made += [disturbed(clean, seed, 128, (15, 80)) for seed in range(331, 339)]
    stacks += [(c.frames, c.psfs, c.truth) for c in made]
    for case in (disturbed(nearly_known, seed, 160) for seed in range(341, 353)):
        believed = Rig(case.model, np.random.default_rng(), 160, case.alphas).epsfs()
        stacks.append((case.frames, believed, case.truth))
    singles = (new_frame(number, 301, 160) for number in range(50))
    stacks += [(c.frame[None], c.psf[None], c.truth) for c in singles if c.factor < 1.1]
    found = []
    for frames, psfs, truth in stacks:
        given = Measurement(frames.astype("f4"), psfs.astype("f4"), None, len(psfs) - 1, 0.0)
        found.append((prepare(survey(whitened(estimate(given, None)[0].measurement))), truth))
    return found


def constants(steps: np.ndarray) -> dict[str, float]:
    return {
        name: value + ADDED[name] * step
        if name in ADDED
        else value * np.exp(FACTORS.get(name, 0.6) * step)
        for (name, value), step in zip(START.items(), steps.tolist(), strict=True)
    }


def scores(steps: np.ndarray) -> np.ndarray:
    """Cases × (the error's logarithm, the iterations)."""
    vars(TUNING).update({name: float(value) for name, value in constants(steps).items()})
    found = []
    for problem, truth in problems():
        with np.errstate(all="ignore"):
            image, iterations, _ = solve(problem)
            found.append((np.log(error(problem.blur.sampling.grid.crop(image), truth)), iterations))
    return np.nan_to_num(found, nan=1)


def main(generations: int) -> None:
    first = scores(np.zeros(len(START)))

    def cost(found: np.ndarray) -> float:
        """A case that gets worse counts threefold, and 1 % of error is worth five iterations."""
        change = found[:, 0] - first[:, 0]
        return float(np.mean(change + 2 * np.maximum(change, 0) + found[:, 1] / 500))

    search = cma.CMAEvolutionStrategy(
        np.zeros(len(START)), 0.2, {"seed": 1, "verbose": -9, "popsize": 12}
    )
    with Pool() as pool:
        for generation in range(generations):
            trials = search.ask()
            search.tell(trials, [cost(found) for found in pool.map(scores, trials)])
            if generation % 5 == 4 or generation == generations - 1:
                found = scores(best := search.result.xfavorite)
                ratios = np.exp(found[:, 0] - first[:, 0])
                print(
                    f"Generation {generation + 1}: error × {np.exp(np.log(ratios).mean()):.3f}, at "
                    f"worst × {ratios.max():.2f}; {found[:, 1].mean():.1f} iterations",
                    {name: float(f"{value:.3g}") for name, value in constants(best).items()},
                    flush=True,
                )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 40)
