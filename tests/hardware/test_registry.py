import re
from pathlib import Path

import pytest

import csa_scope
from support import ROOT, rig_with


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
