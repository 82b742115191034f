"""How long whole commands take, beside their libraries' imports and beside the first release.

    python benchmarks/start_up.py [RELEASE]

RELEASE is the commit to compare with; by default 3e9ce90. The commands take turns, and the figures
are medians.
"""

import io
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from cases import ALPHAS, epsfs, specimen
from scipy import signal

ROUNDS = 7


def seconds(folder, *arguments):
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=folder, check=True, capture_output=True
    )
    return time.perf_counter() - start


def main(scratch, release):
    root, old = Path(__file__).parent.parent, scratch / "release"
    archive = subprocess.check_output(["git", "archive", release, "csa_scope"], cwd=root)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(old, filter="data")
    random, stack = np.random.default_rng(0), scratch / "stack.tif"
    whole = specimen("fibres", 448, random)
    light = np.array([signal.fftconvolve(whole, psf, "valid") for psf in epsfs("cw")]).clip(0)
    frames = random.poisson(light * 1000 / light[-1].mean()).astype(np.uint16)
    tifffile.imwrite(stack, frames, photometric="minisblack")
    solve = ["-m", "csa_scope", "reconstruct", stack, "--out", scratch / "out.tif", "--overwrite"]
    solve += ["--model", "cw", "--alphas", ",".join(map(str, ALPHAS["cw"])), "--na", 1.4]
    solve += ["--wavelength-nm", 500, "--pixel-nm", 20]
    commands = {
        "import numpy, scipy.fft, tifffile": (root, "-c", "import numpy, scipy.fft, tifffile"),
        "info": (root, "-m", "csa_scope", "info", stack),
        f"reconstruct of {release}": (old, *solve),
        "reconstruct --as-given": (root, *solve, "--as-given"),
        "reconstruct --as-given --no-evidence": (root, *solve, "--as-given", "--no-evidence"),
        "reconstruct": (root, *solve),
    }
    rounds = [[seconds(*command) for command in commands.values()] for _ in range(ROUNDS + 1)]
    medians = np.median(rounds[1:], axis=0)  # the first round compiles
    for name, median, base in zip(commands, medians, medians[[0, 0, 2, 2, 2, 2]], strict=True):
        print(f"{name:38}{median:5.2f} s {median / base:5.2f} ×")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder), sys.argv[1] if sys.argv[1:] else "3e9ce90")
