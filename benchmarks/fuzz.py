"""Fuzz one of our own parsers, guided by coverage. It needs `pip install ".[fuzz]"`.

    python benchmarks/fuzz.py TARGET [SECONDS]

TARGET is quantities, tables, scanimage or journal. SECONDS is 600 by default.

A finding is an exception other than a `CsaError`, a Python warning, a value that is not finite,
or an input that takes more than 10 s. Each kind is printed once, with the file that holds its
input, and the exit status is then 1. A hang ends the run. All files go to a temporary folder.
"""

import json
import os
import sys
import tempfile
import time
import traceback
import warnings
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import atheris
import numpy as np
import tifffile

# Coverage does not see into regular expressions or `float`, so the fuzzer is given their words.
WORDS = ["1e308", "1e999", "1e-320", "9" * 40, "NaN", "Inf", "Infinity", "-1", "0", "0.5", "1e9"]
WORDS += ["1,000", "1.000,5", "1 000", "−", "²", "\uff11", "\u00a0", " W", " mW", " µW", " V", "mV"]
WORDS += ["true", "false", "null", "[]", "{}", '""', "\r", "\n", "\n\n", "# ", "Mean", "sep=;\n"]


def require_finite(value):
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            require_finite(item)
    elif isinstance(value, float | np.ndarray):
        assert np.isfinite(value).all(), f"{value} is not finite"


def try_each(*readers):
    """Each may refuse its input, or else must give finite values."""
    for read in readers:
        with suppress(csa_scope.CsaError):
            require_finite(read())


def quantities():
    from csa_scope.quantities import header_unit, list_warnings, read_quantities, read_quantity

    def read(data):
        text = data.decode(errors="replace")
        header_unit(text)
        list_warnings(text)
        for unit in (None, "mW"):
            try_each(partial(read_quantity, text, unit), partial(read_quantities, text, unit))

    return read, ["2.5, 7.5", "2,5; 7,50", "50 uW 1.2e-3 W", "1'200.5", "7,50", "Power (mW)"]


def tables():
    path = Path("table.csv")

    def read(data):
        path.write_bytes(data)
        try_each(
            lambda: csa_scope.describe(path),
            lambda: csa_scope.read_levels(path),
            lambda: csa_scope.read_levels(path, alphas=True),
            lambda: csa_scope.read_levels(path, column="2", unit="W"),
            lambda: csa_scope.read_power_table(path).model_dump(),
            lambda: csa_scope.read_power_table(path, power_unit="W").model_dump(),
        )

    volts, powers = [n / 4 for n in range(6)], [n * n for n in range(6)]
    pairs = list(zip(volts, powers, strict=True))
    return read, [
        "Title\n\nDrive (V),Power (mW)\n" + "".join(f"{v},{p}\n" for v, p in pairs) + "Mean,9\n",
        "Drive,Power\n" + "".join(f"{v} V,{p} mW\n" for v, p in pairs),
        "\n".join(" ".join(map(str, row)) for row in (volts, powers)),
        "sep=;\nFrame;Power\n;(µW)\n2;1.200,5\n1;2,5\n",
        'Name\tP\tUnit\nmin\t"3"\tuW\n# again\nmax\t6\tmW\n\nA note\n',
        "alpha\r\n0,3\r\n1,2\r\n",
        "Power (mW),2.5,10,20\n",
    ]


def scanimage():
    from csa_scope.storage.external.images import open_image

    path, pages = Path("si.tif"), np.arange(12 * 64, dtype=np.int16).reshape(12, 8, 8)
    pages[:, 3:5] = 0

    def read(data):
        """The settings, and after a form feed the table of regions."""
        settings, _, regions = data.partition(b"\f")
        tags = [(315, "s", 0, regions, True)] if regions else []
        tifffile.imwrite(path, pages, description=settings or b" ", metadata=None, extratags=tags)
        try:
            with ExitStack() as cleanup:
                image = open_image(path, cleanup)
                require_finite([vars(image.scale), image.recorded.times_s])
                require_finite([image.plane(0), image.plane(image.planes - 1)])
        except csa_scope.InputError as error:
            if error.__cause__:  # an accident in the reader, which was reported as damage
                raise error.__cause__ from None

    field = {"pixelResolutionXY": [8, 3], "sizeXY": [2, 1]}
    rois = {"RoiGroups": {"imagingRoiGroup": {"rois": [{"enable": 1, "scanfields": field}] * 2}}}
    common = (
        "hChannels.channelSave = [1;2]|hChannels.channelName = {'a' 'b'}|hBeams.powers = 20|"
        "hRoiManager.scanFramePeriod = 0.1|hScan2D.logAverageFactor = 1|objectiveResolution = 15|"
        "hRoiManager.imagingFovUm = [0 0;8 0;8 8;0 8]|hStackManager.numSlices = 2|"
    )
    variants = [
        "hStackManager.framesPerSlice = 3|hStackManager.zs = [0 2]|"
        "hStackManager.stackZStepSize = 1",
        "hFastZ.enable = true|hFastZ.numDiscardFlybackFrames = 1|hFastZ.discardFlybackFrames = 1",
        "hFastZ.enable = true|hStackManager.numFramesPerVolume = 2|"
        "hStackManager.numFramesPerVolumeWithFlyback = 3",
        "hRoiManager.mroiEnable = true",
    ]
    seeds = [
        "frameNumberAcquisition = 1\n" + "".join(f"SI.{s}\n" for s in (common + more).split("|"))
        for more in variants
    ]
    old = ("numberOfChannelsSave", "numberOfZSlices", "numberOfFrames", "averaging", "zStepSize")
    seeds += [f"{seeds[-1]}\f{json.dumps(rois)}", "".join(f"state.acq.{key}=2\r" for key in old)]
    return read, seeds


def journal():
    plan = csa_scope.Plan(
        powers_mw=(10, 30), timepoints=2, order="frames", reconstruct=False, scan={"size_px": 8}
    )
    with csa_scope.Microscope("simulated") as scope:
        path = scope.acquire(plan, "run").path / "frames.jsonl"

    def read(data):
        path.write_bytes(data)
        with suppress(csa_scope.CsaError):
            run = csa_scope.open_run(path.parent)
            try_each(
                lambda: [entry.model_dump() for entry in run.entries],
                lambda: run.stack(0),
                lambda: run.light(run.frames_done - 1),
                lambda: run.clipped(run.frames_done - 1),
            )

    whole = path.read_text()
    return read, [whole, whole[: len(whole) * 2 // 3], whole.splitlines(keepends=True)[0]]


TARGETS = {target.__name__: target for target in (quantities, tables, scanimage, journal)}


def fuzz(target, seconds):
    read, seeds = TARGETS[target]()
    Path("corpus").mkdir()
    for number, seed in enumerate(seeds):
        Path(f"corpus/seed-{number}").write_bytes(seed.encode())
    escaped = ("".join(f"\\x{byte:02x}" for byte in word.encode()) for word in WORDS)
    Path("words").write_text("".join(f'"{word}"\n' for word in escaped))
    warnings.simplefilter("error")
    found, runs, end = set(), 0, time.monotonic() + seconds

    def run(data):
        nonlocal runs
        runs += 1
        try:
            read(data)
        except Exception as error:  # noqa: BLE001 - each is a finding
            frames = traceback.extract_tb(error.__traceback__)
            last = ([f for f in frames if "csa_scope" in f.filename] or frames[:3])[-1]
            if (kind := (type(error), last.filename, last.lineno)) not in found:
                found.add(kind)
                (kept := Path(f"finding-{len(found)}").resolve()).write_bytes(data)
                print(f"{kept}: {error!r:.200} at {last.filename}:{last.lineno}", flush=True)
        if time.monotonic() > end:  # libFuzzer never returns
            print(f"{target}: {runs:,} inputs in {seconds:g} s, {len(found)} findings", flush=True)
            os._exit(bool(found))

    atheris.Setup(["fuzz", "corpus", "-dict=words", "-timeout=10", "-verbosity=0"], run)
    atheris.Fuzz()


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in TARGETS:
        sys.exit(__doc__)
    os.chdir(scratch := tempfile.mkdtemp(prefix="csa-fuzz-"))
    os.environ["CSA_SCOPE_HOME"] = os.environ["CSA_SCOPE_LOCKS"] = scratch
    with atheris.instrument_imports(include=["csa_scope"]):
        import csa_scope

        fuzz(sys.argv[1], float(sys.argv[2]) if sys.argv[2:] else 600)
