"""Autofocus, calibration out of focus, tracking, and the survey, on the simulated rigs.

python benchmarks/focus.py MODE [FIRST_SEED]

The modes are autofocus, saturation, series, survey, thick, thick_curve and first_harsh.
`thick` also draws docs/section.png, from its first sample.
"""

import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import tifffile
from disturbances import aligned
from PIL import Image

import csa_scope
from csa_scope.analysis import relative_error

HARSH_OPTICS = {
    "sample": "fibres", "p_sat_mw": 20, "sample_p_sat_mw": 22,
    "astigmatism_waves": 0.03, "coma_waves": 0.03, "trefoil_waves": 0.02, "spherical_waves": 0.02,
    "pupil_fill_across": 1.1, "pupil_angle_deg": 30,
    "fixed_dipole_share": 0.5, "dark_state_ratio": 0.2, "bleaching_spread": 0.5,
}  # fmt: skip
FIRST_HARSH = HARSH_OPTICS | {
    "haze_ratio": 0.3,
    "galvo_lag_change_us": 10, "galvo_lag_change_at_s": 15, "galvo_jitter_nm": [18, 18],
    "laser_flicker": 0.012, "preamp_bandwidth_hz": 25e3, "hum_v": 0.001, "hum_hz": 3100,
    "spike_rate_hz": 3, "spike_photons": 1500,
}  # fmt: skip
"""A worse day than that of `simulated-harsh`."""


@contextmanager
def microscope(base="simulated", bare=False, **simulation):
    rig = csa_scope.load_rig(base)
    if bare:
        rig = rig.replace(
            calibration=rig.calibration.replace(beads_at_um=None, dye_sheet_at_um=None)
        )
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


def thick(seed):
    """A survey without beads, and then one plane. Each sample takes a few minutes to simulate."""
    for number, thickness_um in enumerate((4, 15, 3, 8)):
        own = {"seed": seed + number, "thickness_um": thickness_um}
        with microscope("simulated-thick", bare=True, **own) as (scope, bench, at):
            p_sat_mw = scope.survey().saturation.value.p_sat_mw
            plan = csa_scope.Plan(scan={"size_px": 128})
            run = scope.acquire(plan, at / "run", reconstruct=False)
            result, truth = csa_scope.reconstruct(run), section(bench, run.info)
        pictures = {"Raw, top level": result.stack.frames[-1], "Section": result.image}
        errors = " and ".join(f"{relative_error(p, truth):.3f}" for p in pictures.values())
        print(
            f"{own}: P_sat {p_sat_mw / bench.p_sat_mw - 1:+.1%}; passed {result.evidence.passed}; "
            f"{[(c.kind, round(c.size, 2)) for c in result.corrections]}; raw and section {errors}",
            flush=True,
        )
        if not number:
            draw(pictures | {"Truth": truth}, run.info.pixel_nm)


def section(bench, info):
    """The dye around z = 0, weighted by the square of the unsaturated axial response."""
    pixel_um, slab = info.pixel_nm / 1e3, bench._specimen("sample")
    y, x = (np.indices(info.shape) - (info.shape[0] - 1) / 2) * pixel_um
    responses = np.array([spot.rate[spot.radius, spot.radius] for spot in slab._spots])
    step_um = slab.z_um[1] - slab.z_um[0]
    return sum(
        response**2 * bench.truth(x, y, pixel_um, info.clock_start_s, (z_um, step_um))
        for z_um, response in zip(slab.z_um, responses / responses.max(), strict=True)
        if response > 0.03
    )


def draw(pictures, pixel_nm):
    figure, panels = plt.subplots(1, 3, figsize=(7.5, 2.75), layout="constrained")
    for panel, (title, image) in zip(panels, pictures.items(), strict=True):
        panel.imshow(image, cmap="gray", vmin=0, vmax=np.percentile(image, 99.8))
        panel.set_title(title)
        panel.set_axis_off()
    bottom, length = len(image) - 6, 2000 / pixel_nm
    panels[0].plot([6, 6 + length], [bottom, bottom], color="white", linewidth=3)
    panels[0].text(6 + length / 2, bottom - 3, "2 µm", color="white", ha="center")
    figure.canvas.draw()
    grey = Image.fromarray(np.asarray(figure.canvas.buffer_rgba())).convert("L")
    grey.save(Path(__file__).parents[1] / "docs/section.png", optimize=True)


def thick_curve(seed):
    for number, thickness_um in enumerate((0, 3, 4, 8, 15)):
        own = {"seed": seed + number, "thickness_um": thickness_um}
        with microscope("simulated-thick", **own) as (scope, bench, _):
            fit = scope.calibrate("saturation", geometry="structure").value
        print(f"{own}: P_sat {fit.p_sat_mw / bench.p_sat_mw - 1:+.1%}", flush=True)


def first_harsh(seed):
    """The first harsh rig against the kind one, and against its own optics and dye alone."""
    base, small = csa_scope.load_rig("simulated-harsh"), csa_scope.load_plan("demo")
    small = small.replace(scan=small.scan.replace(size_px=96))
    rigs = ("simulated", *(base.replace(simulation=own) for own in (HARSH_OPTICS, FIRST_HARSH)))
    cases = (*((rig, "demo") for rig in rigs), (base, small))
    for case_seed in range(seed, seed + 5):
        with tempfile.TemporaryDirectory() as folder:
            demos = [
                csa_scope.run_demo(Path(folder) / str(n), rig=rig, plan=plan, seed=case_seed)
                for n, (rig, plan) in enumerate(cases)
            ]
            kind, steady, harsh, little = (
                aligned(demo.run.result(), tifffile.imread(demo.run.path / "truth.ome.tif"))[1]
                for demo in demos
            )
        passed = [demo.summary["evidence"]["passed"] for demo in demos]
        print(
            f"seed {case_seed}: error {harsh:.3f} after the best shift, {harsh / kind:.2f} times "
            f"the kind rig's and {harsh / steady:.2f} times that of its optics and dye; passed "
            f"{passed[2]}. 96² on simulated-harsh: error {little:.3f}; passed {passed[3]}",
            flush=True,
        )


if __name__ == "__main__":
    globals()[sys.argv[1]](int(sys.argv[2]) if sys.argv[2:] else 901)
