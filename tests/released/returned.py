"""What offered.py leaves out: the other commands' JSON keys, and the arguments of results' methods.

returned-1.json is this file's output with 8dc1ded installed. A later release adds its own file:

cd tests; python -m released.returned > released/returned-2.json
"""

import contextlib
import dataclasses
import inspect
import io
import json
import os
import shutil
import tempfile
import typing
from pathlib import Path
from unittest import mock

import numpy as np
import pydantic
import tifffile

import csa_scope
from csa_scope.cli.main import main
from csa_scope.storage.run import Run
from csa_simulators.emulators.rig import emulate
from released.interface import _arguments
from released.offered import _keys

STORED = Path(__file__).with_name("format-1-files")
ANSWERS = {"optics.wavelength_nm": "920", "optics.na": "0.8", "limits.aom_v": "1"}
ANSWERS |= {"limits.power_mw": "50", "shutter.options.open_level": "high"}


def methods():
    """The arguments of each method of all that the public API returns, as in interface.txt."""
    waiting = [Run, *(getattr(csa_scope, name) for name in csa_scope.__all__)]
    waiting += [getattr(csa_scope.analysis, name) for name in csa_scope.analysis.__all__]
    found, seen = {}, set()
    while waiting:
        item = waiting.pop()
        waiting += typing.get_args(item)
        item = item.fget if isinstance(item, property) else getattr(item, "func", item)
        if id(item) in seen or not getattr(item, "__module__", "").startswith("csa_scope"):
            continue
        seen.add(id(item))
        if inspect.isfunction(item):
            waiting.append(item.__annotations__.get("return"))
        elif inspect.isclass(item):
            members = {k: v for k, v in vars(item).items() if not k.startswith(("_", "model_"))}
            waiting += members.values()
            if issubclass(item, pydantic.BaseModel):
                waiting += [field.annotation for field in item.model_fields.values()]
            elif dataclasses.is_dataclass(item):
                waiting += [field.type for field in dataclasses.fields(item)]
            for key in filter(lambda key: inspect.isroutine(getattr(item, key)), members):
                name = f"{item.__name__.split('[')[0]}.{key}"
                found[name] = " ".join(_arguments(getattr(item, key)))
    return dict(sorted(found.items()))


def json_keys():
    """The keys that each command prints under --json. It writes into the current folder."""
    for name in ("judged", "cancelled"):
        shutil.copytree(STORED / name, name)
    y, x = np.mgrid[:192, :192] % 64 - 32
    beads = np.random.default_rng(0).poisson(5 + 900 * np.exp(-(x * x + y * y) / 23))
    tifffile.imwrite("beads.tif", beads.astype(np.uint16))
    rows = (f"{n / 10},{70 * np.sin(n / 7) ** 2}" for n in range(11))
    Path("power.csv").write_text("\n".join(["volts,power_mw", *rows]))
    Path("mosaic.toml").write_text(
        'powers_mw = [10, 30]\np_sat_mw = 20\npsf = "modelled"\n[scan]\nsize_px = 64\n'
        "[sequence.grid_plan]\nrows = 1\ncolumns = 2\noverlap = 40\n"
    )
    for command in (
        "doctor --rig simulated --self-test",
        "doctor --rig simulated --bundle report.zip",
        "snap --rig simulated --size 16 --zoom 40 --out snap.ome.tif",
        "autofocus --rig simulated",
        "calibrate survey --rig simulated --no-autofocus --calibrations surveyed",
        "calibrate power --rig simulated --file power.csv --calibrations adopted",
        "calibrate psf --rig simulated --file beads.tif --pixel-nm 60 --calibrations adopted",
        "info power.csv",
        "info snap.ome.tif",
        "info cancelled",
        "acquire --rig simulated --out mosaic mosaic.toml",
        "stitch mosaic --out stitched",
        "reconstruct judged --no-evidence --out csa.ome.tif",
        "demo --out demo",
    ):
        yield from _printed(command)
    with emulate(csa_scope.load_rig("ni-one-card")):
        questions = csa_scope.rig_questions(csa_scope.find_cards())
        yield from (f"init asks for {question.key}" for question in questions)
        typed = "".join(f"{ANSWERS.get(question.key, '')}\n" for question in questions)
        with mock.patch("sys.stdin", io.StringIO(typed)):
            yield from _printed("init")


def _printed(command):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
        main([*command.split(), "--json"])
    return [f"{command}: {key}" for key in _keys(json.loads(out.getvalue()))]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        os.environ["CSA_SCOPE_HOME"] = scratch
        found = {"methods": methods(), "json_keys": sorted(set(json_keys()))}
    print(json.dumps(found, indent=0, ensure_ascii=False))
