import base64
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import csa_scope
import csa_scope.analysis
from csa_scope.calibration.saturation import fit_frame_means
from csa_scope.report import comparison, figures
from csa_scope.report.methods_text import methods_paragraph
from csa_scope.report.page import write_report
from support import quick_plan


def test_the_report_is_one_self_contained_page(demo):
    page = (demo.run.path / "report.html").read_text(encoding="utf-8")
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert len(sources) == 6
    assert all(base64.b64decode(s.split("base64,")[1]).startswith(b"\x89PNG") for s in sources)
    assert f"{demo.run.info.p_sat_mw:.4g} mW" in page


def test_the_report_says_how_the_data_were_made(demo):
    page, info = (demo.run.path / "report.html").read_text(encoding="utf-8"), demo.run.info
    dose_mj = sum(info.powers_mw) * 256**2 * 20e-6
    facts = ("1035 nm", "<td>0.8</td>", "20 µs", f"{dose_mj:.3g} mJ", f"{info.started_at:%Y-%m-%d}")
    for words in (
        *facts,
        "These data are simulated",
        "is the control",
        "None were needed",
        "with the beam parked",
    ):
        assert words in page


def test_the_line_profile_crosses_a_fibre(demo):
    result = csa_scope.reconstruct(demo.run, evidence=False)
    values = csa_scope.analysis.line_profile(result.image, *csa_scope.profile_line(result))[1]
    assert values[len(values) // 2] > max(
        np.percentile(result.image, 95), 5 * values[[0, -1]].max()
    )


def test_users_text_stays_text_and_their_line_is_drawn(demo, monkeypatch):
    result = csa_scope.reconstruct(demo.run)
    stack = replace(result.stack, name="<script>alert(1)</script>")
    result, line = replace(result, stack=stack, warnings=("a <b> & {{ 7*7 }}",)), ((9, 9), (9, 60))
    drawn = []
    draw = comparison.comparison_file
    monkeypatch.setattr(
        comparison, "comparison_file", lambda *a, **k: drawn.append(a[0].line) or draw(*a, **k)
    )
    write_report(result, "r.html", line=line)
    assert drawn == [line]
    page = Path("r.html").read_text(encoding="utf-8")
    assert "<script>" not in page
    assert "<li>a &lt;b&gt; &amp; {{ 7*7 }}</li>" in page


@pytest.mark.slow
def test_the_report_says_where_p_sat_came_from(scope, monkeypatch):
    def solved(name, imaging=None, **changes):
        plan = quick_plan(powers_mw=None, psf="modelled", **changes)
        return csa_scope.reconstruct(scope.acquire(plan, name), imaging, evidence=False)

    planned = solved("planned", p_sat_mw=20)
    assert "P_sat = 20 mW was stated in the plan" in methods_paragraph(planned)
    given = csa_scope.reconstruct("planned", csa_scope.Imaging(p_sat_mw=21), evidence=False)
    assert "P_sat = 21 mW was given with the input" in methods_paragraph(given)
    scope.acquire(quick_plan(powers_mw=(10, 20, 30, 40), psf="modelled"), "unknown")
    own = csa_scope.reconstruct("unknown", evidence=False)
    assert "this stack's own frames" in methods_paragraph(own)

    known = own.stack.saturation
    fit = fit_frame_means(own.stack.frames, known.powers_mw, known.law, known.psf)
    scope.adopt(fit)
    assert "curve that was read from a file" in methods_paragraph(solved("from a file"))
    scope._calibrator(lambda event: None).keep("saturation", fit, source="survey")  # as one ends
    drawn = []
    monkeypatch.setattr(figures, "as_data_url", drawn.append)
    write_report(solved("surveyed"), Path("r.html"))
    page = Path("r.html").read_text(encoding="utf-8")
    assert "an earlier survey stack" in page
    assert not re.search("parked|sheet", page)
    assert not [bars for figure in drawn[1:] for axes in figure.axes for bars in axes.containers]
