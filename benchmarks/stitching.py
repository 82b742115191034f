"""Stitching on the simulated rig: how well tiles are placed, the mosaic's error, and memory.

    python benchmarks/stitching.py accuracy [--seeds 1 2] [--sample fibres] [--library]
    python benchmarks/stitching.py memory

It needs the `stitch` extra. `--library` also places the tiles by multiview-stitcher's own phase
correlation. The memory is the peak of a fresh `csa-scope stitch`, and needs Linux or macOS.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

import csa_scope
from csa_scope.analysis import relative_error


def record(out, rows, columns, seed, sample="fibres", size=256, overlap=20, **plan):
    """A mosaic with 1 µm of stage error, where each tile truly lay, and the sample's truth."""
    rig = csa_scope.load_rig("simulated")
    faults = {"seed": seed, "sample": sample, "stage_repeatability_um": 1.0}
    rig = rig.replace(simulation=dict(rig.simulation) | faults | {"drift_nm_per_s": (0, 0)})
    grid = {"grid_plan": {"rows": rows, "columns": columns, "overlap": overlap}}
    plan = csa_scope.Plan(scan={"size_px": size, "dwell_us": 5}, sequence=grid, **plan)
    with csa_scope.Microscope(rig, calibrations=out.parent / "calibrations") as scope:
        scope.calibrate("phase")  # or all tiles lie aside, by the error of galvos.lag_us
        bench, visited = scope._rig.shared["bench"], {}
        move = bench.move_stage

        def moving(x_um, y_um):
            move(x_um, y_um)
            visited[x_um, y_um] = bench._stage_um[::-1].copy()

        bench.move_stage = moving
        run = scope.acquire(plan, out)
        lay_um = np.array([visited[at.x_um, at.y_um] for at in run.info.positions])

    def truth(corner_um, shape):
        """From this stage position of a tile's first pixel."""
        pixel_um, bench._stage_um = run.info.pixel_nm / 1e3, np.zeros(2)
        y, x = (np.indices(shape) - (size - 1) / 2) * pixel_um + corner_um[:, None, None]
        return bench.truth(x, y, pixel_um, 0.0)

    return run, lay_um, truth


def misses_px(corners_px, true_px):
    misses = corners_px - true_px
    return np.hypot(*(misses - np.median(misses, axis=0)).T)


def by_library(run):
    from multiview_stitcher import msi_utils, registration, spatial_image_utils

    stage_px = np.array([(at.y_um, at.x_um) for at in run.info.positions]) * 1e3 / run.info.pixel_nm
    tiles = [
        msi_utils.get_msim_from_sim(
            spatial_image_utils.get_sim_from_array(
                run.stack(position=n)[-1], translation={"y": y, "x": x}, transform_key="stage"
            ),
            scale_factors=[],
        )
        for n, (y, x) in enumerate(stage_px)
    ]
    found = registration.register(tiles, transform_key="stage", reg_channel_index=0)
    return stage_px + [np.asarray(affine).squeeze()[:2, 2] for affine in found]


def accuracy(folder, seed, options):
    plan = {"powers_mw": (8, 16, 26, 36)}
    plan["reconstruct"] = not options.raw_only
    run, lay_um, truth = record(
        folder / "run", 4, 4, seed, options.sample, options.size, options.overlap, **plan
    )
    start = time.perf_counter()
    mosaic = csa_scope.stitch(run, raw_only=options.raw_only, overwrite=True)
    seconds, pixel_um = time.perf_counter() - start, run.info.pixel_nm / 1e3
    corners = np.array([(tile.y_px, tile.x_px) for tile in mosaic.tiles])
    matched = np.array([tile.is_registered for tile in mosaic.tiles])
    misses = misses_px(corners[matched], lay_um[matched] / pixel_um)
    line = f"seed {seed}: {matched.sum()} of 16 registered, worst {misses.max():.2f} px"
    line += f", RMS {np.sqrt(np.mean(misses**2)):.2f} px, in {seconds:.0f} s"
    if mosaic.result:
        image = tifffile.imread(mosaic.result)
        covered = np.zeros(image.shape, bool)
        for y, x in np.ceil(corners).astype(int):
            covered[y : y + options.size - 1, x : x + options.size - 1] = True
        inside = ndimage.binary_erosion(covered, iterations=8)
        whole = truth(np.median(lay_um - corners * pixel_um, axis=0), image.shape)
        error = relative_error(image * inside, whole * inside, 0)
        fields = [
            relative_error(run.result(position=n), truth(at, run.info.shape), 8)
            for n, at in enumerate(lay_um)
        ]
        line += f"; error {error:.3f}, a field's {np.mean(fields):.3f}"
        line += f", ratio {error / np.mean(fields):.2f}"
    if options.library:
        worst_px = misses_px(by_library(run), lay_um / pixel_um).max()
        line += f"; the library alone: worst {worst_px:.1f} px"
    print(line, *mosaic.warnings, sep="\n  ", flush=True)


def memory(folder):
    for rows, columns in ((4, 4), (10, 16)):
        out = folder / f"run{rows}"
        record(out, rows, columns, 1, powers_mw=(20, 36), reconstruct=False)
        command = [sys.executable, "-m", "csa_scope", "stitch", out, "--raw-only", "--overwrite"]
        # A child's peak starts at its parent's size, so a small process stands between.
        peak = "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True); "
        peak += "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
        start = time.perf_counter()
        said = subprocess.check_output([sys.executable, "-c", peak, *command], text=True).split(
            "\n"
        )
        mib = int(said[-2]) / (2**20 if sys.platform == "darwin" else 2**10)
        print(f"{said[-3]}: {mib:.0f} MiB, {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["accuracy", "memory"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--sample", default="fibres")
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--overlap", type=float, default=25)
    parser.add_argument("--raw-only", action="store_true")
    parser.add_argument("--library", action="store_true")
    parser.add_argument("--keep", type=Path, help="A new folder to keep the runs in.")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["CSA_SCOPE_HOME"] = os.environ["CSA_SCOPE_LOCKS"] = scratch
        if given.what == "memory":
            memory(given.keep or Path(scratch))
        for seed in given.seeds if given.what == "accuracy" else ():
            accuracy((given.keep or Path(scratch)) / str(seed), seed, given)
