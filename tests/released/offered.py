"""What programs read from csa-scope, as data: JSON keys, flags and the fields of results.

offered-1.json is this file's output with 3e9ce90 installed. A later release adds its own file:

python tests/released/offered.py > tests/released/offered-2.json
"""

import contextlib
import dataclasses
import inspect
import io
import json
import os
import tempfile
import typing
from pathlib import Path

import numpy as np
import pydantic
import tifffile
import typer.main

import csa_scope
from csa_scope.cli.main import app, main
from csa_scope.storage.run import Run


def flags():
    """Each flag's default, and each of its choices."""
    for name, command in typer.main.get_command(app).commands.items():
        for flag in command.params:
            words = f"csa-scope {name} {flag.opts[0]}"
            if not flag.required:
                yield f"{words} defaults to {flag.default}"
            annotation = inspect.signature(command.callback).parameters[flag.name].annotation
            yield from (f"{words} takes {choice}" for choice in _choices(annotation))


def _choices(annotation):
    for part in typing.get_args(annotation):
        yield from [part] if typing.get_origin(annotation) is typing.Literal else _choices(part)


def fields():
    """The attributes of all that the public API returns, and the defaults of its arguments."""
    public = [getattr(csa_scope, name) for name in csa_scope.__all__]
    public += [getattr(csa_scope.analysis, name) for name in csa_scope.analysis.__all__]
    waiting, seen = [*public, Run], set()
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
            if issubclass(item, pydantic.BaseModel):
                members |= {key: field.annotation for key, field in item.model_fields.items()}
            elif dataclasses.is_dataclass(item):
                members |= {field.name: field.type for field in dataclasses.fields(item)}
            waiting += members.values()
            yield from (f"{item.__name__.split('[')[0]}.{k}" for k in members if k[0] != "_")
    for item in public:
        if inspect.isclass(item) and issubclass(item, pydantic.BaseModel):
            defaults = {key: field.default for key, field in item.model_fields.items()}
        elif inspect.isfunction(item):
            defaults = {key: p.default for key, p in inspect.signature(item).parameters.items()}
        else:
            continue
        plain = {k: v for k, v in defaults.items() if isinstance(v, str | float | int)}
        yield from (f"{item.__name__}({key}={value!r})" for key, value in plain.items())


def json_keys():
    """The keys that each command prints under --json. It writes into the current folder."""
    y, x = np.mgrid[:96, :96] % 32 - 16
    beads = np.random.default_rng(0).poisson(5 + 900 * np.exp(-(x * x + y * y) / 14))
    tifffile.imwrite("beads.tif", beads.astype(np.uint16))
    rows = (f"{mw},{mw / (mw + 5) + 1e-3 * (-1) ** mw}" for mw in range(1, 30))
    Path("curve.csv").write_text("\n".join(["power_mw,signal", *rows]))
    Path("plan.toml").write_text(
        'powers_mw = [10, 20, 35]\np_sat_mw = 20\npsf = "modelled"\n[scan]\nsize_px = 64\n'
    )
    for command in (
        "acquire plan.toml --rig simulated --dry-run",
        "acquire plan.toml --rig simulated --out run",
        "doctor --rig simulated",
        "calibrate power --rig simulated",
        "calibrate dark --rig simulated",
        "calibrate phase --rig simulated",
        "calibrate saturation --rig simulated",
        "calibrate psf --rig simulated",
        "calibrate linearity --rig simulated",
        "advise --rig simulated --dose-mj 50",
        "reconstruct run --out csa.ome.tif",
        "batch run --out results --workers 1",
        "fit curve.csv --model cw",
        "psf beads.tif --pixel-nm 60",
        "info run",
        "info beads.tif",
        "export run --out raw.ome.tif",
    ):
        with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
            main([*command.split(), "--json"])
        yield from (f"{command}: {key}" for key in _keys(json.loads(out.getvalue())))
    evidence = json.loads(csa_scope.open_run("run").evidence_path().read_bytes())
    yield from (f"a run's evidence: {key}" for key in _keys(evidence))


def _keys(value):
    """Dotted paths. Of the settings that a calibration copies from the rig file, none."""
    for item in value if isinstance(value, list) else [value]:
        for key, inner in item.items() if isinstance(item, dict) else ():
            yield key
            yield from (f"{key}.{path}" for path in _keys(inner) if key != "conditions")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        os.environ["CSA_SCOPE_HOME"] = scratch
        found = {part.__name__: sorted(set(part())) for part in (flags, fields, json_keys)}
    print(json.dumps(found, indent=0, ensure_ascii=False))
