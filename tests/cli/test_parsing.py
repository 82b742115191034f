import os
import re
import subprocess
import sys
import warnings

import pytest
import tifffile

import csa_scope
from support import ALPHAS, OPTICS, saturated_stack, start_cli


@pytest.fixture(autouse=True)
def stack(isolated):
    tifffile.imwrite("stack.tif", saturated_stack(64)[0], photometric="minisblack")


def test_a_list_may_be_typed_with_spaces(cli):
    levels = ", ".join(map(str, ALPHAS)).split()
    found = cli(
        "reconstruct", "--alphas", *levels, "stack.tif", "--out", "o.tif", *OPTICS, "--json"
    )
    assert found.json["alphas"] == list(ALPHAS)


def test_the_help_is_grouped_by_topic(cli):
    assert re.search(r"Reconstruct:\n +reconstruct .*\n +batch ", cli("--help").out)
    assert len(re.findall(r"^\w.*:$", cli("reconstruct", "--help").out, re.MULTILINE)) > 3


def test_a_shell_completes_commands():
    asked = {
        "_CSA_SCOPE_COMPLETE": "complete_bash",
        "COMP_WORDS": "csa-scope rec",
        "COMP_CWORD": "1",
    }
    assert start_cli(env=os.environ | asked).communicate()[0].split() == ["reconstruct"]


@pytest.mark.filterwarnings("default")
def test_a_librarys_warning_goes_to_the_log_only(cli, monkeypatch):
    def describe(path, series):
        warnings.warn("a library's own words", stacklevel=1)
        return {"sizes": {}, "warnings": []}

    monkeypatch.setattr(csa_scope, "describe", describe)
    assert cli("info", "stack.tif").err == ""
    logs = csa_scope.home_folder().rglob("*.log")
    assert any("a library's own words" in log.read_text("utf-8") for log in logs)


def test_info_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "csa_scope", "info", "stack.tif"]
    said = subprocess.run(command, check=True, capture_output=True, text=True).stderr
    loaded = set(re.findall(r"\| +(\w+)$", said, re.MULTILINE))
    assert "tifffile" in loaded
    assert not loaded & {"scipy", "zarr", "matplotlib", "rich", "PySide6"}
