import re
from pathlib import Path

import pytest

import csa_scope
from support import ROOT, quick_plan, rig_with


def test_the_manuals_driver_is_found_when_it_is_installed_after_a_first_search(monkeypatch):
    rig = rig_with(meter={"driver": "file", "options": {"path": "power.txt"}}, folder=Path.cwd())
    with pytest.raises(csa_scope.InputError, match="no meter driver 'file'"):
        csa_scope.Microscope(rig)
    page = (ROOT / "docs/adding-a-device.md").read_text(encoding="utf-8")
    Path("my_lab.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    (info := Path("my_lab-1.dist-info")).mkdir()
    (info / "METADATA").write_text("Name: my-lab\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[csa_scope.meter]\nfile = my_lab:FileMeter\n")
    Path("power.txt").write_text("1.5")
    monkeypatch.syspath_prepend(Path.cwd())
    with csa_scope.Microscope(rig) as scope:
        assert scope._rig.meter.read_mw() == 1.5


def test_a_plug_in_that_counts_photons_is_treated_as_a_counter(monkeypatch):
    Path("my_counter.py").write_text("from csa_drivers.pmt import CountingPmt as Spad\n")
    (info := Path("my_counter-1.dist-info")).mkdir()
    (info / "METADATA").write_text("Name: my-counter\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[csa_scope.detector]\nspad = my_counter:Spad\n")
    monkeypatch.syspath_prepend(Path.cwd())
    text = (ROOT / "config/rigs/simulated.toml").read_text(encoding="utf-8")
    text = re.sub(r"\[\[detectors]][^\[]*", '[[detectors]]\ndriver = "counter"\n', text)
    text = text.replace("[limits]", "[limits]\npmt_mhz = 200")
    Path("built-in.toml").write_text(text, encoding="utf-8")
    Path("rig.toml").write_text(text.replace('"counter"', '"spad"'), encoding="utf-8")
    stacks = []
    for name in ("rig.toml", "built-in.toml"):
        with csa_scope.Microscope(name, calibrations=f"of-{len(stacks)}") as scope:
            plan = quick_plan(powers_mw=[scope.config.low_power_mw])
            stacks.append(scope.acquire(plan, f"run{len(stacks)}").stack())
    assert stacks[0].max() > 3
    assert (stacks[0] == stacks[1]).all()
    rig = csa_scope.load_rig("rig.toml")
    assert rig.detectors[0].driver == "spad"
    denied = rig_with(detectors=[rig_with().detectors[0].replace(driver="spad")])
    with pytest.raises(csa_scope.InputError, match="needs counts_photons = true"):
        csa_scope.Microscope(denied)
