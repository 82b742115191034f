"""Rigs and stacks that several test modules use."""

import io
import json
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from scipy import ndimage, signal, special

import csa_scope
from csa_scope.hardware.rig import OpenDevices
from csa_scope.storage.external.levels import LevelImages

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the public data is not present")
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals or limits")

ALPHAS = (0.29, 0.8807, 1.81, 2.98)
IMAGING = csa_scope.Imaging(
    model="two-photon", alphas=ALPHAS, na=0.8, wavelength_nm=1035, pixel_nm=60
)
OPTICS = ["--model", "two-photon", "--na", "0.8", "--wavelength-nm", "1035", "--pixel-nm", "60"]
LEVELS = ["--alphas", ",".join(map(str, ALPHAS))]


def rig_with(base="simulated", **tables):
    """A bundled rig with some keys of some tables changed."""
    values = csa_scope.load_rig(base).model_dump()
    for table, changes in tables.items():
        merge = isinstance(changes, dict) and isinstance(values[table], dict)
        values[table] = values[table] | changes if merge else changes
    return type(csa_scope.load_rig(base)).parse(values, "test rig")


MICRO_MANAGER = {"driver": "micro-manager", "options": {"config": "rig.cfg", "settle_ms": 0}}
STEADY = {"drift_nm_per_s": (0, 0), "stage_repeatability_um": 0, "aom_drift": 0}


def ni_rig(**tables):
    """The simulated rig's microscope with real drivers, and short waits."""
    real = csa_scope.load_rig("ni-one-card").model_dump()
    detector = real["detectors"][0] | {"bandwidth_hz": 250e3}
    drivers = {
        "daq": real["daq"] | {"sample_rate_hz": 500e3},
        "shutter": real["shutter"] | {"opening_ms": 2},
        "meter": real["meter"] | {"settle_s": 0.006},
        "detectors": [detector],
        "stage": None,
        "focus": None,
        "calibration": {"beads_at_um": None, "dye_sheet_at_um": None},
        "simulation": STEADY,
    }
    for table, changes in tables.items():
        merge = isinstance(changes, dict) and isinstance(drivers.get(table), dict)
        drivers[table] = drivers[table] | changes if merge else changes
    return rig_with(**drivers)


def whole_ni_rig(**tables):
    """With a stage and reference samples, so that it calibrates itself."""
    places = {"beads_at_um": (250, 0), "dye_sheet_at_um": (-250, 0)}
    return ni_rig(stage=MICRO_MANAGER, focus=MICRO_MANAGER, calibration=places, **tables)


PHOTODIODE = {"driver": "ni", "options": {"input": "Dev1/ai1", "mw_per_v": 1.0, "dark_v": 0.016}}
PIEZO = {"output": "Dev1/ao3", "um_per_v": 40, "offset_um": -200, "settle_ms": 0}
WHEEL = {"driver": "micro-manager", "options": MICRO_MANAGER["options"] | {"device": "Emission"}}


OPEN_ANSWERS = {
    "optics.wavelength_nm": "1035",
    "optics.na": "0.8",
    "limits.aom_v": "2",
    "limits.power_mw": "60",
    "shutter.options.open_level": "high",
    "meter.driver": "photodiode",
    "meter.options.mw_per_v": "12.5",
    "meter.other_nm": "920",
    "meter.other_mw_per_v": "13.75",
    "aom.kind": "pockels",
    "limits.aom_min_v": "-0.3",
    "laser.driver": "chameleon",
    "laser.options.resource": "ASRL3::INSTR",
    "focus.driver": "piezo",
    "focus.options.um_per_v": "40",
    "focus.options.offset_um": "-200",
    "limits.focus_um.low": "-100",
    "limits.focus_um.high": "100",
}
"""What to tell `init` about a rig like `open_ni_rig`."""


def typed_for_init(answers):
    """Standard input that gives these answers, and the default for every other question."""
    asked = (q for q in csa_scope.rig_questions([]) if q.applies(answers))
    return io.StringIO("".join(f"{answers.get(question.key, '')}\n" for question in asked))


def open_ni_rig(laser="chameleon", **tables):
    """With a Pockels cell, a photodiode, a piezo and a laser. `devices={"wheel": WHEEL}` fits."""
    parts = {
        "aom": {"kind": "pockels"},
        "limits": {"aom_v": 2.0, "aom_min_v": -0.3},
        "meter": PHOTODIODE | {"ratios": {680: 14.5, 1300: 11.5}},
        "focus": {"driver": "ni", "options": PIEZO},
        "laser": laser and {"driver": laser, "options": {"resource": "ASRL1::INSTR"}},
        "simulation": {"laser_tuning_s": 0.05},
    }
    for table, changes in tables.items():
        merge = isinstance(changes, dict) and table in parts
        parts[table] = parts[table] | changes if merge else changes
    return ni_rig(**parts)


def after_blocks(bench, count, action):
    """Do something once the bench has played this many blocks with the shutter open."""
    run, played = bench.run, []

    def counting(outputs_v, rate_hz, stop=None):
        if bench.shutter_open:
            played.append(outputs_v.shape)
            if len(played) == count:
                action()
        return run(outputs_v, rate_hz, stop)

    bench.run = counting


def hand_meter(bench):
    """An `ask` that reads the power which reached the sample in the bench's latest block."""
    run, shown = bench.run, [0.0]

    def metering(outputs_v, rate_hz, stop=None):
        before_mj, samples = bench.dose_mj, run(outputs_v, rate_hz, stop)
        if bench.shutter_open and outputs_v.shape[1] > 100:
            shown[0] = (bench.dose_mj - before_mj) * rate_hz / outputs_v.shape[1]
        return samples

    bench.run = metering
    return lambda drive_v: shown[0]


def record_outputs(bench):
    """A list that fills with every block of X, Y and AOM volts that reaches the bench."""
    run, played = bench.run, []

    def recording(outputs_v, rate_hz, stop=None):
        played.append(outputs_v.copy())
        return run(outputs_v, rate_hz, stop)

    bench.run = recording
    return played


def quick_plan(size=32, **changes):
    """A plan that needs only the power and dark calibrations, and no worker."""
    values = {
        "powers_mw": (10, 30),
        "reconstruct": False,
        "order": "frames",
        "scan": {"size_px": size},
    }
    return csa_scope.Plan(**values | changes)


def bench_of(scope):
    return scope._rig.shared["bench"]


def airy_squared(radius=24, pixel_nm=60.0):
    y, x = np.mgrid[-radius : radius + 1, -radius : radius + 1]
    v = 2 * np.pi * 0.8 * pixel_nm * np.hypot(y, x) / 1035 + 1e-9
    return (2 * special.j1(v) / v) ** 4


def two_photon_epsfs(alphas=ALPHAS):
    decay = np.exp(-2 * np.multiply.outer(alphas, airy_squared()))
    return (1 - decay) / (3 - decay)


def line_target(size, seed=0):
    """Vertical lines across the whole field, at uneven distances."""
    places = np.random.default_rng(seed).uniform(size=size) < 0.08
    return np.tile(0.01 + ndimage.gaussian_filter1d(1.0 * places, 1), (size, 1))


def fibre_object(size, seed=0):
    random = np.random.default_rng(seed)
    y, x = np.mgrid[:size, :size]
    image = np.zeros((size, size))
    for _ in range(size // 8):
        angle, (cy, cx) = random.uniform(0, np.pi), random.uniform(0, size, 2)
        distance = (y - cy) * np.cos(angle) - (x - cx) * np.sin(angle)
        image += random.uniform(0.4, 1) * np.exp(-(distance**2) / (2 * 1.3**2))
    return image


def saturated_stack(size=96, photons=1000, shifts=None, psfs=None, seed=0):
    """Noisy frames, their PSFs, and the truth, of an object that extends past the frame."""
    psfs = two_photon_epsfs() if psfs is None else psfs
    margin, whole = 32, fibre_object(size + 64, seed)
    inside = np.s_[margin:-margin, margin:-margin]
    frames = np.array([signal.fftconvolve(whole, psf, "same") for psf in psfs])
    if shifts is not None:
        frames = np.array([ndimage.shift(f, s) for f, s in zip(frames, shifts, strict=True)])
    frames = frames[(slice(None), *inside)].clip(0)
    scale = photons / frames[-1].mean()
    noisy = np.random.default_rng(seed).poisson(frames * scale).astype(np.float32)
    return noisy, psfs, whole[inside] * scale


def sizes_of(result):
    return {correction.kind: correction.size for correction in result.corrections}


def result_of(frames, report=None, path="stack.tif", **changes):
    """Such frames, saved and reconstructed as a user would."""
    tifffile.imwrite(path, np.asarray(frames, np.float32), photometric="minisblack")
    return csa_scope.reconstruct(path, IMAGING.replace(**changes), report=report)


def levels_of(*paths, at=(0, 0, 0), **options):
    """The stack at one position, time point and plane of users' images."""
    with ExitStack() as cleanup:
        return LevelImages(list(map(Path, paths)), cleanup, **options).read(*at[:2], at[2:])[:, 0]


def start_cli(*arguments, **options):
    command = [sys.executable, "-m", "csa_scope", *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


@contextmanager
def devices_of(config):
    """A rig's drivers by kind, opened without the guard or the sequencer."""
    with ExitStack() as cleanup:
        opened = OpenDevices(config, cleanup)
        opened.raise_failures()
        yield SimpleNamespace(**{kind: device for (kind, _), device in opened.devices.items()})


class Outcome:
    def __init__(self, code, out, err):
        self.code, self.out, self.err = code, out, err

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)

    def refused(self, *phrases):
        """One message, with these phrases in it, and nothing on standard output."""
        assert self.code != 0
        assert self.out == ""
        assert self.err.count("Error") == 1, self.err
        for phrase in phrases:
            assert phrase in self.err, self.err
        return True
