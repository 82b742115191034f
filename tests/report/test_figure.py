import base64
import csv
import io
import json
import re
import shutil
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from matplotlib.figure import Figure
from matplotlib.image import imread

import csa_scope
from csa_scope import InputError
from csa_scope.analysis import line_profile
from csa_scope.jobs.output import About, save_one
from csa_scope.report.figures import show_image
from csa_scope.storage.positions import Position
from support import IMAGING, ROOT, quick_plan, saturated_stack

SVG = "{http://www.w3.org/2000/svg}"


def texts(path):
    return [text.text for text in ElementTree.parse(path).iter(f"{SVG}text")]


def rows(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def column(path, name):
    return np.array([float(row[name]) for row in rows(path)])


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    path = tmp_path_factory.mktemp("figure") / "stack.tif"
    tifffile.imwrite(path, saturated_stack(64)[0], photometric="minisblack")
    return csa_scope.reconstruct(path, IMAGING)


def test_the_figure_of_a_run_shows_what_the_run_stores(demo, cli):
    run = csa_scope.open_run(shutil.copytree(demo.run.path, "run"))
    stored = json.loads(run.evidence_path().read_bytes())
    turned = run.result().T.copy()  # which no solve would give
    save_one(run.result_path(), turned, stored, About(None, Position(), "PMT", []))
    control_nm = stored["evidence"]["frc_nm"].pop("control")  # as an earlier release stored it
    run.evidence_path().write_text(json.dumps(stored | {"resolution_nm": 432.0}))
    said = cli("figure", "run", "--out", "f.svg", "--line", "20,30,50,70", "--json").json
    assert said["line"] == [[20, 30], [50, 70]]
    expected = line_profile(turned, (20, 30), (50, 70), 5)[1]
    assert column("f.csv", "result") == pytest.approx(expected, rel=1e-5)
    assert column("f.csv", "distance_nm")[-1] == pytest.approx(50 * 60)
    shown = texts("f.svg")
    assert {"(a) Raw", "(b) Control", "(c) dSAX", "(d) CSA", "Resolution 432 nm"} <= set(shown)
    assert f"Resolution {control_nm:.0f} nm" in shown
    assert (shown.count("SIMULATED"), shown.count("FAILED")) == (9, 0)
    pictures = re.findall(r'base64,([^"]*)"', Path("f.svg").read_text(encoding="utf-8"))
    assert imread(io.BytesIO(base64.b64decode(pictures[0]))).shape[:2] == (256, 256)


def test_a_failed_result_is_marked_in_every_panel_and_users_text_stays_text(result):
    name = r"=1+1 $\frac{$ <b>x</b> & 脳 " + "W" * 150
    failed = replace(result.evidence, problems=("It moved.",))
    csa_scope.figure(
        replace(result, stack=replace(result.stack, name=name), evidence=failed), "f.svg"
    )
    shown = texts("f.svg")
    assert shown.count("FAILED") == 9
    assert not re.search(r"(Resolution|quote:) \d|nm wide", " ".join(shown))
    assert r"=1+1 $\frac{$ <b>x</b> & \u8133 " + "W" * 150 in "".join(shown)
    assert max(text.count("W") for text in shown) < 60  # more would leave the page
    assert {(row["name"], row["passed"]) for row in rows("f.csv")} == {(f"'{name}", "False")}


def test_a_pdf_embeds_truetype_and_no_file_is_overwritten_unasked(result):
    saved = csa_scope.figure(result, "f.pdf", zoom=((40, 30), (10, 2)))
    assert saved.zoom == ((10, 2), (40, 30))
    assert all(10 <= y < 40 and 2 <= x < 30 for y, x in saved.line)
    assert b"/FontFile2" in (pdf := Path("f.pdf").read_bytes())
    assert b"/Type3" not in pdf
    assert csa_scope.figure(result, "f.svg", zoom=saved.zoom).profile == saved.profile
    with pytest.raises(InputError, match=r"f\.csv already exists"):
        csa_scope.figure(result, "f.png")
    assert not Path("f.png").exists()
    saved = csa_scope.figure(result, "f.png", overwrite=True)
    assert saved.line == csa_scope.profile_line(result)
    assert imread("f.png").shape[1] == 2160


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"out": "f.tif"}, "SVG, PDF or PNG"),
        ({"line": ((0, 0), (64, 5))}, "y from 0 to 63"),
        ({"line": ((0, 0), (np.nan, 5))}, "leaves the field"),
        ({"line": ((5, 5), (5, 5))}, "one pixel apart"),
        ({"line": ((0, 0), (0, 40))}, "away from the edge"),
        ({"line": (1, 2, 3)}, "four numbers"),
        ({"zoom": ((5, 5), (7, 30))}, "at least 4 pixels"),
        ({"timepoint": 1}, "drop ‹timepoint›"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_file(result, options, cause):
    with pytest.raises(InputError, match=cause):
        csa_scope.figure(result, **{"out": "f.svg"} | options)
    assert not list(Path().glob("*f.*"))


@pytest.mark.slow
def test_the_step_and_the_stack_are_chosen(scope, cli):
    plan = quick_plan(p_sat_mw=20, psf="modelled")
    steps = [plan.replace(name="overview"), plan.replace(name="cell", timepoints=2)]
    run = scope.acquire(iter(steps), "run")
    figure = ("figure", "run", "--out", "f.svg")
    assert "--step from those that run has: 0 (overview), 1 (cell)" in cli(*figure).err
    assert "csa-scope batch" in cli(*figure, "--step", 1).err
    assert "timepoint 0 to 1" in cli(*figure, "--step", 1, "--timepoint", 2).err
    later = csa_scope.reconstruct(run.steps[1], timepoint=1)
    csa_scope.keep_result(run.steps[1], later, report=True)
    said = cli(*figure, "--step", 1, "--timepoint", 1, "--json").json
    expected = line_profile(later.image, *said["line"], 5)[1]
    assert column("f.csv", "result") == pytest.approx(expected, rel=1e-5)
    assert {"cell t00001", "order 2"} <= set(texts("f.svg"))


@pytest.mark.slow
def test_a_released_run_without_a_verdict_is_drawn_and_says_so(cli):
    assert cli("figure", ROOT / "tests/released/format-1/single", "--out", "f.svg").code == 0
    assert "This result has no verdict." in texts("f.svg")


def test_the_control_is_measured_as_the_result_is(result):
    """A stack of that one level is the control, and has its resolution as its own."""
    tifffile.imwrite("top.tif", result.stack.frames[-1])
    alone = csa_scope.reconstruct("top.tif", IMAGING.replace(alphas=IMAGING.alphas[-1:]))
    frc_nm = result.summary()["evidence"]["frc_nm"]
    assert frc_nm["control"] == pytest.approx(alone.resolution_nm, rel=0.03)
    assert "control" not in alone.summary()["evidence"]["frc_nm"]


def test_no_width_under_the_resolution_gets_a_number(result):
    summary = result.summary() | {"resolution_nm": 415.0}
    assert csa_scope.word_resolution(summary).startswith("Resolution to quote: 415 nm, by")
    said = csa_scope.word_widths(summary, {"Raw": 10, "dSAX": None, "CSA": 164 / 60})
    assert said.endswith("Raw 600 nm wide; dSAX no peak; CSA too narrow to measure.")
    unchecked = summary | {"evidence": None}
    for text in (csa_scope.word_resolution(unchecked), csa_scope.word_widths(unchecked, {"a": 9})):
        assert not re.search(r"\d", text)


def test_the_scale_bar_is_as_long_as_it_says():
    axes = Figure().add_subplot()
    show_image(axes, np.ones((100, 256)), 60)
    (bar,) = axes.artists
    assert bar.txt_label.get_text() == "2 µm"
    length = bar.size_bar.get_children()[0].get_window_extent().width
    assert length / axes.images[0].get_window_extent().width == pytest.approx(2 / (256 * 0.06))
