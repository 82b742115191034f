import json
import re
from pathlib import Path

import pytest


@pytest.mark.slow
def test_the_paper_is_recomputed_and_the_differences_are_named(cli):
    rows = cli("reproduce", "--out", "paper", "--json").json["comparisons"]
    assert rows == json.loads(Path("paper/comparisons.json").read_text())

    def row(start):
        return next(row for row in rows if row["quantity"].startswith(start))

    for claim in ("κ1", "κ4", "I_sat", "MSE with noise", "Errors of CSA by csa-scope", "MSE × "):
        assert row(claim)["verdict"] == "agrees", claim
    for solver in ("csa-scope's solver", "the paper's FISTA"):
        judged = [row for row in rows if f"by {solver}" in row["quantity"]]
        assert len(judged) == 5
        assert all(row["verdict"] in ("agrees", "disagrees") for row in judged)
    for pair in (row for row in rows if row["quantity"].startswith("Errors of CSA")):
        csa, other = map(float, pair["ours"].split(", "))
        assert csa == other or (pair["verdict"] == "agrees") == (csa < other)
        assert "resol" not in pair["quantity"] + pair["paper"]
    assert row("Errors of CSA by csa-scope")["ours"] != row("Errors of CSA by the paper")["ours"]
    cutoffs = [float(n) for n in row("Cutoff at α = 4, 100, 1000")["ours"].split(", ")]
    assert cutoffs == pytest.approx([2.0, 3.4, 3.9], rel=0.1)
    page = Path("paper/index.html").read_text(encoding="utf-8")
    listed = page.split("Where we disagree")[1].split("</ul>")[0]
    assert listed.count("<li>") == sum(row["verdict"] == "disagrees" for row in rows) > 0
    assert all(source.startswith("data:") for source in re.findall(r'src="([^"]*)"', page))
    assert cli("reproduce", "--out", "paper").refused("already exists")
