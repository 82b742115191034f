"""Experiments larger than one frame.

    python benchmarks/large.py field     # 2560² × 4 in tiles: memory, and the gap to one piece
    python benchmarks/large.py series    # memory for 10 and for 100 time points
    python benchmarks/large.py volume    # a thick sample, as a volume and plane by plane

Memory is the peak resident size of a command's processes together. Needs the `bench` extra.
"""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import tifffile
from cases import ALPHAS, OPTICS, epsfs, specimen
from peer import error
from scipy import ndimage, signal

import csa_scope
from csa_scope.analysis import relative_error
from csa_scope.reconstruction.solver import tiles


def peak_gib(*arguments: object) -> tuple[float, float]:
    """The memory and the seconds of one csa-scope command."""
    command = [sys.executable, "-m", "csa_scope", *map(str, arguments)]
    start, peak = time.perf_counter(), 0
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.01)
        assert process.wait() == 0, command
    return peak / 2**30, time.perf_counter() - start


def gap(image: np.ndarray, other: np.ndarray) -> str:
    return f"{np.linalg.norm(image - other) / np.linalg.norm(other):.2%}"


def field(folder: Path) -> None:
    for model, kind in (("two-photon", "fibres"), ("cw", "pores")):
        random, alphas = np.random.default_rng(0), np.linspace(0.3, ALPHAS[model][-1], 4)
        # Like cells on a slide: bright here, dim there, and empty in between.
        cells = ndimage.zoom(random.normal(0.5, 0.6, (8, 8)), 2752 / 8).clip(0)
        whole = specimen(kind, 2752, random) * cells
        clean = np.array([signal.fftconvolve(whole, p, "valid") for p in epsfs(model, alphas)])
        frames = random.poisson(clean.clip(0) * 200 / clean[-1].mean()).astype(np.uint16)
        tifffile.imwrite(stack := folder / "stack.tif", frames, photometric="minisblack")
        optics = dict(zip(("na", "wavelength_nm", "pixel_nm"), OPTICS[model], strict=True))
        flags = [f"--{key.replace('_', '-')}={value}" for key, value in optics.items()]
        flags += [f"--model={model}", f"--alphas={','.join(map(str, alphas))}", "--overwrite"]
        images = {}
        for name, more in (("tiled", []), ("in one piece", ["--memory-gib=20"])):
            out = folder / "csa.ome.tif"
            gib, seconds = peak_gib("reconstruct", stack, "--out", out, *flags, *more)
            images[name] = tifffile.imread(out)
            score = error(images[name], whole[96:-96, 96:-96])
            print(f"{model}, {name}: {gib:.2f} GiB, {seconds:.0f} s, error {score:.4f}")
        tiles.PILOT_PIXELS, usual = 1 << 40, tiles.PILOT_PIXELS
        imaging = csa_scope.Imaging(model=model, alphas=alphas, **optics)
        unguided = csa_scope.reconstruct(stack, imaging, evidence=False).image
        tiles.PILOT_PIXELS = usual
        print(
            f"  tiled against one piece: {gap(*images.values())}; against one piece with its "
            f"choices made on the whole field: {gap(images['tiled'], unguided)} (error "
            f"{error(unguided, whole[96:-96, 96:-96]):.4f})"
        )


def series(folder: Path) -> None:
    rig = csa_scope.load_rig("simulated")
    text = (rig.folder / "simulated.toml").read_text() + "bleaching_per_s = 0\n"
    (folder / "rig.toml").write_text(text)
    on_rig = ["--rig", folder / "rig.toml", "--calibrations", folder / "calibrations"]
    peak_gib("calibrate", "saturation", *on_rig)
    for count in (10, 100):
        run = folder / f"run{count}"
        commands = {
            "acquire": [*on_rig, "--out", run, "--timepoints", count],
            "reconstruct": [run, "--out", folder / f"{count}.tif", "--workers", 2],
            "batch": [run, "--out", folder / f"batch{count}"],
            "export": [run, "--out", folder / f"raw{count}.tif"],
        }
        peaks = {name: peak_gib(name, *arguments) for name, arguments in commands.items()}
        shown = (f"{name} {1024 * gib:.0f} MiB ({s:.0f} s)" for name, (gib, s) in peaks.items())
        print(f"{count} time points of 256² × 4: {', '.join(shown)}")


def volume(folder: Path) -> None:
    plan = csa_scope.load_plan("z-stack")
    for seed in range(3):
        rig = csa_scope.load_rig("simulated-thick")
        rig = rig.replace(simulation=rig.simulation | {"seed": seed, "drift_nm_per_s": (0, 0)})
        with csa_scope.Microscope(rig, calibrations=folder / f"calibrations{seed}") as scope:
            scope.calibrate("phase")  # or the whole image would lie 1.5 pixels off the truth
            run = scope.acquire(plan, folder / f"run{seed}")
            info, bench = run.info, scope._rig.shared["bench"]
            pixel_um, step_um = info.pixel_nm / 1e3, info.z_step_nm / 1e3
            y, x = np.meshgrid(
                *((np.arange(n) - (n - 1) / 2) * pixel_um for n in info.shape), indexing="ij"
            )
            truth = np.array([bench.truth(x, y, pixel_um, 0, (z, step_um)) for z in info.planes_um])
        csa_scope.reconstruct(run, out=(out := folder / f"planes{seed}.tif"), volume=False)
        raw = np.array([run.stack(plane=z)[0] for z in range(len(truth))])
        images = {"volume": run.result(), "plane by plane": tifffile.imread(out), "raw": raw}
        print(
            f"seed {seed}:",
            ", ".join(f"{n} {relative_error(i, truth):.3f}" for n, i in images.items()),
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        {"field": field, "series": series, "volume": volume}[sys.argv[1]](Path(scratch))
