"""Autofocus, calibration out of focus, tracking, and the survey, on the simulated rigs.

python benchmarks/focus.py autofocus|saturation|series|survey [FIRST_SEED]
"""

import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from disturbances import aligned

import csa_scope
from csa_scope.analysis import relative_error


@contextmanager
def microscope(base="simulated", **simulation):
    rig = csa_scope.load_rig(base)
    rig = rig.replace(simulation=rig.simulation | simulation)
    with (
        tempfile.TemporaryDirectory() as folder,
        csa_scope.Microscope(rig, calibrations=folder) as scope,
    ):
        yield scope, scope._rig.shared["bench"], Path(folder)


def autofocus(seed):
    stack_mj = csa_scope.estimate(csa_scope.Plan(p_sat_mw=20), "simulated").dose_mj
    for sample in ("fibres", "beads"):
        misses, doses = [], []
        for field in range(10):
            with microscope(sample=sample, seed=seed + field) as (scope, bench, _):
                random = np.random.default_rng(seed + field)
                for _ in range(10):
                    scope.move_stage(*random.uniform(-100, 100, 2))
                    scope.move_focus(random.uniform(-5, 5))
                    before_mj = bench.dose_mj
                    try:
                        scope.autofocus()
                        misses.append(abs(bench.defocus_um) / scope.config.optics.axial_fwhm_um)
                    except csa_scope.CalibrationError:
                        misses.append(np.inf)
                    doses.append((bench.dose_mj - before_mj) / stack_mj)
        print(
            f"{sample}: {np.sum(np.array(misses) < 0.1)} of {len(misses)} within a tenth of the "
            f"axial FWHM; median {np.median(misses):.3f}, worst {max(misses):.3f}; dose at most "
            f"{max(doses):.3f} of a stack"
        )


def saturation(seed):
    for geometry in (None, "structure"):
        errors = []
        for number, z_um in enumerate((-3, -1, 1, 3)):
            with microscope(seed=seed + number, defocus_um=z_um) as (scope, bench, _):
                fit = scope.calibrate("saturation", geometry=geometry).value
                errors.append(f"{fit.p_sat_mw / bench.p_sat_mw - 1:+.1%}")
        print(f"{geometry or 'dye sheet'}, from -3, -1, 1 and 3 µm: {', '.join(errors)}")


def series(seed):
    """The last image is scored against the field that the series began with.

    The second figure of each pair is after the best shift of the whole image.
    """
    plan = csa_scope.Plan(timepoints=13, interval_s=600, scan={"size_px": 128})
    drift = {"drift_nm_per_s": (1600 / 7200, 1200 / 7200), "focus_drift_nm_per_s": 3000 / 7200}
    cases = {
        "still": ({"drift_nm_per_s": (0, 0)}, plan),
        "tracked": (drift, plan.replace(tracking={})),
        "untracked": (drift, plan),
    }
    for case_seed in range(seed, seed + 3):
        errors = {}
        for name, (simulation, own) in cases.items():
            with microscope(seed=case_seed, bleaching_per_s=5, **simulation) as (scope, bench, at):
                scope.calibrate("phase")
                run = scope.acquire(own, at / "run", reconstruct=False)
                y, x = (np.mgrid[:128, :128] - 63.5) * run.info.pixel_nm / 1e3
                truth = bench.truth(x, y, run.info.pixel_nm / 1e3, run.info.clock_start_s)
                image = csa_scope.reconstruct(run, timepoint=12, evidence=False).image
                errors[name] = np.round([relative_error(image, truth), aligned(image, truth)[1]], 3)
        ratio = errors["tracked"] / errors["still"]
        print(f"seed {case_seed}: {errors}; tracked over still {ratio.round(2)}", flush=True)


def survey(seed):
    calibrated = csa_scope.load_rig("simulated-harsh")
    bare = calibrated.replace(
        calibration=calibrated.calibration.replace(beads_at_um=None, dye_sheet_at_um=None)
    )
    for case_seed in range(seed, seed + 3):
        with tempfile.TemporaryDirectory() as folder:
            with_beads, without = (
                csa_scope.run_demo(Path(folder) / name, rig=rig, seed=case_seed)
                for name, rig in (("calibrated", calibrated), ("bare", bare))
            )
        passed = [demo.summary["evidence"]["passed"] for demo in (without, with_beads)]
        print(
            f"seed {case_seed}: P_sat {without.run.info.p_sat_mw:.2f} mW, where it is 21; error "
            f"{without.error:.3f}, calibrated {with_beads.error:.3f}; passed {passed}"
        )


if __name__ == "__main__":
    globals()[sys.argv[1]](int(sys.argv[2]) if sys.argv[2:] else 901)
