"""Runs of steps, and the files of a rig with a Pockels cell and a laser. They are never edited.

`regions` was recorded from `plan.toml`, and `script` from a list of plans. `rig-init.toml` is what
`init` wrote.
"""

import json
import shutil
import tomllib
from datetime import UTC, datetime
from pathlib import Path

import pytest

import csa_scope
from released.test_format_1 import assert_kept

STORED = Path(__file__).with_name("format-2")
STEPS = {
    "regions": [("near", (3, -2), -1.8064), ("far", (400, 5), -0.4393)],
    "script": [("two", (1, 2), -1.2506)],
}


@pytest.mark.parametrize("name", STEPS)
def test_a_run_of_steps(name):
    run = csa_scope.open_run(STORED / name)
    assert run.status == "complete"
    for part in (run, *run.steps):
        stored = json.loads((part.path / "run.json").read_bytes())
        assert_kept(stored, part.info.model_dump(mode="json"))
    for step, (step_name, centre_um, total) in zip(run.steps, STEPS[name], strict=True):
        assert (step.name, step.field().centre_um) == (step_name, centre_um)
        assert step.frame(0).sum(dtype=float) == pytest.approx(total, abs=1e-4)


@pytest.mark.parametrize("wavelength_nm", [1035, 920])
def test_each_wavelength_finds_its_power_table(wavelength_nm):
    shutil.copytree(STORED / "calibrations", "calibrations")
    stored = [json.loads(path.read_bytes()) for path in sorted(Path("calibrations").iterdir())]
    for path, record in zip(sorted(Path("calibrations").iterdir()), stored, strict=True):
        record["taken_at"] = datetime.now(UTC).isoformat().replace("+00:00", "Z")
        path.write_text(json.dumps(record))
    with csa_scope.Microscope(STORED / "rig.toml", calibrations="calibrations") as scope:
        scope.set_wavelength(wavelength_nm)
        found = scope.calibrations.power.model_dump(mode="json")
    (own,) = (r for r in stored if r["conditions"]["optics.wavelength_nm"] == wavelength_nm)
    assert_kept(own, found)


@pytest.mark.parametrize("name", ["rig", "rig-init", "plan"])
def test_the_rig_files_and_the_plan(name):
    path, load = STORED / f"{name}.toml", getattr(csa_scope, f"load_{name.split('-')[0]}")
    stored, opened = tomllib.loads(path.read_text("utf-8")), load(path).model_dump(mode="json")
    if ratios := stored.get("meter", {}).get("ratios"):
        stored["meter"]["ratios"] = {str(float(nm)): ratio for nm, ratio in ratios.items()}
    assert_kept(stored, opened)
