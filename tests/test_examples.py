import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import csa_scope
from support import ROOT, SHARED, bench_of, needs_shared, saturated_stack, two_photon_epsfs

PAGES = sorted(ROOT.glob("docs/*.md"))


def run_example(name, *arguments):
    command = [sys.executable, ROOT / "examples" / name, *arguments]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


@pytest.mark.slow
def test_the_acquisition_script_runs_without_a_main_guard():
    assert "shape (128, 128)" in run_example("acquire.py")


@pytest.mark.slow
def test_find_and_zoom_finds_the_cells_with_a_third_of_the_light(cli):
    assert "cell 1 at" in run_example("find_and_zoom.py")
    run = csa_scope.open_run("cells")
    overview, *cells = run.steps
    with csa_scope.Microscope(overview.info.rig) as scope:
        y_um, x_um = (np.mgrid[:600, :600] - 299.5) / 10
        bodies, count = ndimage.label(bench_of(scope).truth(x_um, y_um, 0.1, 0) > 1e-9)
    middles = np.array(ndimage.center_of_mass(bodies > 0, bodies, range(1, count + 1)))
    areas_um2 = np.bincount(bodies.ravel())[1:] / 100
    true_um = (middles[areas_um2 > 5, ::-1] - 299.5) / 10  # less is a sliver at the field's edge
    found_um = np.array([cell.field().centre_um for cell in cells])
    misses_um = np.linalg.norm(true_um[:, None] - found_um, axis=2)
    assert len(true_um) >= 10
    assert (misses_um.min(axis=1) < 1).mean() >= 0.9
    assert misses_um.min(axis=0).max() < 1  # and nothing that is no cell

    def dose_mj(plan):
        return csa_scope.estimate(plan, overview.info.rig).dose_mj

    plans = [csa_scope.Plan.parse(step.info.plan, "step") for step in run.steps]
    whole = csa_scope.Plan(scan={"size_px": 750, "pixel_nm": plans[1].scan.pixel_nm})
    share = sum(map(dose_mj, plans)) / dose_mj(whole)
    print(f"{len(cells)} of {len(true_um)} cells, with {share:.0%} of the dose")
    assert share < 1 / 3
    told = cli("info", "cells", "--json").json
    assert told["results_passed"] + told["results_failed"] == len(cells)
    assert cli("export", "cells", "--out", "raw.ome.tif").code == 0
    with tifffile.TiffFile("raw.ome.tif") as file:
        assert [image.name for image in file.series] == [step.name for step in run.steps]
    stored = cells[0].result()
    cells[0].result_path().unlink()
    again = csa_scope.batch(["cells"], workers=1)
    assert (again.done, again.failed) == ([cells[0].result_path()], {})
    assert "It is no CSA stack" in cli("figure", "cells", "--step", 0, "--out", "f.svg").err
    assert cells[0].result() == pytest.approx(stored, abs=1e-3 * float(stored.max()))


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
