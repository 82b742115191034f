"""Every JSON key, choice, default and field that a release offered is still there."""

import json
from pathlib import Path

import pytest

from released import offered


@pytest.mark.parametrize(
    "part", ["flags", "fields", pytest.param("json_keys", marks=pytest.mark.slow)]
)
def test_all_that_was_offered_still_is(part):
    releases = Path(__file__).parent.glob("offered-*.json")
    released = {entry for path in releases for entry in json.loads(path.read_bytes())[part]}
    assert len(released) > 100
    assert sorted(released - set(getattr(offered, part)())) == []
