import re
from pathlib import Path

import pytest

from csa_scope import DeviceError
from support import ROOT, devices_of, rig_with


def test_the_manuals_filter_wheel_is_found_and_turns(monkeypatch):
    page = (ROOT / "docs/adding-a-device.md").read_text(encoding="utf-8")
    Path("my_wheel.py").write_text(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[1])
    (info := Path("my_wheel-1.dist-info")).mkdir()
    (info / "METADATA").write_text("Name: my-wheel\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[csa_scope.device]\nfile-wheel = my_wheel:FileWheel\n")
    monkeypatch.syspath_prepend(Path.cwd())
    wheel = {"driver": "file-wheel", "options": {"path": "wheel.txt"}}
    with devices_of(rig_with(devices={"wheel": wheel}, folder=Path.cwd())) as rig:
        rig.device.set("Filter", "red")
        with pytest.raises(DeviceError, match="green or red"):
            rig.device.set("Filter", "blue")
        assert rig.device.state() == {"Filter": "red"}
