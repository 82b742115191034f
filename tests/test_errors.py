import pickle
import re

import pytest

import csa_scope
from support import LEVELS, OPTICS, ROOT, result_of, saturated_stack


def test_an_error_names_its_setting_and_the_command_words_it_as_a_flag(cli):
    with pytest.raises(csa_scope.InputError) as raised:
        result_of(saturated_stack(32)[0], pixel_nm=None)
    assert pickle.loads(pickle.dumps(raised.value)).settings == ("pixel_nm",)
    outcome = cli("reconstruct", "stack.tif", "--out", "out.tif", *OPTICS[:-2], *LEVELS)
    assert outcome.refused("also give: --pixel-nm, since")


def test_only_the_command_line_names_flags_and_every_setting_has_one(cli):
    helps = " ".join(
        cli(name, "--help").out for name in re.findall(r"\b[a-z]+\b(?=  )", cli("--help").out)
    )
    for path in (ROOT / "csa_scope").rglob("*.py"):
        if "cli" not in path.parts and path.name != "errors.py":
            text = path.read_text(encoding="utf-8")
            assert not re.search(r"[ \"`]--[a-z]", text), path
            for name in re.findall(r"‹(\w+)", text):
                assert f"--{name.replace('_', '-')}" in helps, path
