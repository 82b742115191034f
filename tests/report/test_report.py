import base64
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

import csa_scope
import csa_scope.analysis
from csa_scope.report.page import write_report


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
    for words in (*facts, "These data are simulated", "is the control", "None were needed"):
        assert words in page


def test_the_line_profile_crosses_a_fibre(demo):
    result = csa_scope.reconstruct(demo.run, evidence=False)
    values = csa_scope.analysis.line_profile(result.image, *csa_scope.profile_line(result))[1]
    assert values[len(values) // 2] > max(
        np.percentile(result.image, 95), 5 * values[[0, -1]].max()
    )


def test_users_text_stays_text(demo):
    result = csa_scope.reconstruct(demo.run)
    stack = replace(result.stack, name="<script>alert(1)</script>")
    write_report(replace(result, stack=stack, warnings=("a <b> & {{ 7*7 }}",)), Path("r.html"))
    page = Path("r.html").read_text(encoding="utf-8")
    assert "<script>" not in page
    assert "<li>a &lt;b&gt; &amp; {{ 7*7 }}</li>" in page
