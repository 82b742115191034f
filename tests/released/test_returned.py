"""The keys and methods that returned.py found in a release are still there."""

import json
from pathlib import Path

import pytest

from released import returned
from released.test_interface import breaks

RELEASES = sorted(Path(__file__).parent.glob("returned-*.json"))


def test_every_method_of_a_result_takes_its_released_arguments():
    today = returned.methods()
    released = [p for path in RELEASES for p in json.loads(path.read_bytes())["methods"].items()]
    assert len(released) > 80
    for name, arguments in released:
        assert name in today
        assert not breaks(arguments.split(), today[name].split()), name


@pytest.mark.slow
def test_every_command_prints_its_released_keys():
    pytest.importorskip("multiview_stitcher")
    released = {key for path in RELEASES for key in json.loads(path.read_bytes())["json_keys"]}
    assert len(released) > 100
    assert sorted(released - set(returned.json_keys())) == []
