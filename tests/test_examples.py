import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import tifffile

import csa_scope
from support import ROOT, SHARED, needs_shared, saturated_stack, two_photon_epsfs

PAGES = sorted(ROOT.glob("docs/*.md"))


def run_example(name, *arguments):
    command = [sys.executable, ROOT / "examples" / name, *arguments]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


@pytest.mark.slow
def test_the_acquisition_script_runs_without_a_main_guard():
    assert "shape (128, 128)" in run_example("acquire.py")


@needs_shared
@pytest.mark.slow
def test_joint_deconvolution_of_real_airyscan_data_is_sharper_than_their_sum():
    said = run_example("airyscan.py", SHARED / "data/multi_psf/airyscan_32_detectors.tif")
    summed_nm, linear_nm, default_nm = map(int, re.findall(r"1/2 at (\d+) nm", said))
    assert max(linear_nm, default_nm) < 0.95 * summed_nm


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_the_manual_works_as_written(page, cli):
    """Blocks marked `sh`, `python` and `toml` are run; `console` ones need a real rig."""
    tifffile.imwrite("stack.tif", saturated_stack()[0], photometric="minisblack")
    tifffile.imwrite("psfs.tif", two_photon_epsfs(), photometric="minisblack")
    for block in blocks(page, "toml"):
        Path("plan.toml").write_text(block, encoding="utf-8")
        csa_scope.load_plan("plan.toml")
    for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        outcome = cli(*shlex.split(line)[1:])
        assert outcome.code == 0, f"{line}\n{outcome.err}"
    for block in blocks(page, "python"):
        exec(block, {})


@pytest.mark.parametrize("page", [ROOT / "README.md", *PAGES], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for name, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / name if name else page
        assert target.exists(), name
        if heading:
            found = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in found]
