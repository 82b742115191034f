"""Whole experiments on the simulated rigs.

python benchmarks/on_the_bench.py p-sat       # P_sat for each shape of sample
python benchmarks/on_the_bench.py disturbed   # 30 % bleaching and 5 pixels of drift
python benchmarks/on_the_bench.py advice [RIG] # the advised plan against the even ramp
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from peer import error
from scipy import ndimage, optimize

import csa_scope
from csa_scope.analysis import Psf, SaturationLaw
from csa_scope.sequencer.planning.plan import PAPER_ALPHAS

SEEDS = (1, 2, 3)


def rig_with(name: str, **simulation: object):
    rig = csa_scope.load_rig(name)
    return rig.replace(simulation=rig.simulation | simulation)


def experiment(rig, plan) -> float:
    """The error, once a shift of the whole image has been allowed for."""
    with tempfile.TemporaryDirectory() as scratch:
        run = csa_scope.run_demo(Path(scratch) / "run", rig=rig, plan=plan).run
        image, truth = run.result(), tifffile.imread(run.path / "truth.ome.tif")
    shifted = lambda shift: error(ndimage.shift(image, shift), truth)  # noqa: E731
    return optimize.minimize(shifted, [0.1, 0.1], method="Powell", bounds=[(-1, 1)] * 2).fun


def p_sat() -> None:
    shapes = {"point": "beads", "line": "fibres", "sheet": "sheet", "structure": "fibres"}
    for name in ("simulated", "simulated-cw"):
        for geometry, sample in shapes.items():
            found = []
            for seed in SEEDS:
                rig = rig_with(name, sample=sample, seed=seed)
                with (
                    tempfile.TemporaryDirectory() as scratch,
                    csa_scope.Microscope(rig, calibrations=scratch) as scope,
                ):
                    fit = scope.calibrate("saturation", geometry=geometry).value
                found.append(f"{fit.p_sat_mw / rig.simulation['p_sat_mw'] - 1:+.1%}")
            print(f"{name:13} {geometry:10} {' '.join(found)}")


def disturbed() -> None:
    plan = csa_scope.load_plan("demo")
    epsfs = SaturationLaw(model="two-photon").epsfs(
        Psf.ideal(0.8, 1035, 2).sample(60, 30), plan.alphas
    )
    bleaching = -np.log(0.7) / (epsfs.sum() * plan.scan.dwell_us / 1e6)
    drift = 5 * 60 / (4 * 256 * 6.05e-3)  # nm per second, over a stack of two-way lines
    conditions = {
        "undisturbed": {"bleaching_per_s": 0, "drift_nm_per_s": (0, 0)},
        "default": {},
        "disturbed": {"bleaching_per_s": bleaching, "drift_nm_per_s": (0.8 * drift, 0.6 * drift)},
    }
    for order in ("lines", "frames"):
        errors = {
            label: np.mean(
                [
                    experiment(rig_with("simulated", seed=s, **changes), plan.replace(order=order))
                    for s in SEEDS
                ]
            )
            for label, changes in conditions.items()
        }
        listed = ", ".join(f"{label} {value:.3f}" for label, value in errors.items())
        print(f"{order:7} {listed}: {errors['disturbed'] / errors['undisturbed']:.2f} times")


def advice() -> None:
    for name in sys.argv[2:] or ("simulated", "simulated-cw"):
        p_sat_mw = csa_scope.load_rig(name).simulation["p_sat_mw"]
        pixel_nm = 60 if name == "simulated" else 23
        ramp = csa_scope.Plan(
            scan=csa_scope.Scan(size_px=160, pixel_nm=pixel_nm), p_sat_mw=p_sat_mw
        )
        cost = csa_scope.dry_run(ramp, name)
        known = csa_scope.Budget(
            brightness_mhz=90,
            field_um=160 * pixel_nm / 1e3,
            pixel_nm=pixel_nm,  # so that both are scored against the same truth
            p_sat_mw=p_sat_mw,
        )
        for label, limit in (
            ("dose", {"dose_mj": cost.dose_mj}),
            ("time", {"time_s": cost.duration_s}),
        ):
            advised = csa_scope.advise(name, known.replace(**limit))
            times = advised.cost.dose_mj / cost.dose_mj
            print(f"{name}, equal {label}: α = {advised.plan.alphas}, {times:.1f} times the dose")
            if advised.plan.alphas == PAPER_ALPHAS:
                print("  That is the ramp itself.")
                continue
            for sample in ("fibres", "pores", "beads", "target"):
                rigs = [rig_with(name, sample=sample, seed=seed) for seed in SEEDS]
                ours, theirs = (
                    np.mean([experiment(r, p) for r in rigs]) for p in (advised.plan, ramp)
                )
                print(
                    f"  {sample:7} advised {ours:.3f}, ramp {theirs:.3f}: {ours / theirs:.2f} times"
                )


if __name__ == "__main__":
    jobs = {"p-sat": p_sat, "disturbed": disturbed, "advice": advice}
    if len(sys.argv) < 2 or sys.argv[1] not in jobs:
        sys.exit(__doc__)
    jobs[sys.argv[1]]()
