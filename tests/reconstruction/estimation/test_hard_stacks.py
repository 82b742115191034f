"""Stacks of benchmarks/robustness.py whose faults are hard to find or to undo."""

import importlib
from pathlib import Path

import pytest

from support import needs_shared, sizes_of

pytestmark = [needs_shared, pytest.mark.slow]


@pytest.fixture
def robustness(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "benchmarks")
    return importlib.import_module("robustness")


def scored(robustness, name, seed):
    """The result, and its error over the ideal."""
    disturb = next(each for each in robustness.CORRECTED if each.__name__ == name)
    ((*_, result, truth, ideal),) = robustness.generated([disturb], [seed])
    return result, robustness.aligned(result.image, truth)[1] / ideal


@pytest.mark.parametrize(
    ("name", "seed", "kind"),
    [("wrong_p_sat", 5001, "alpha"), ("hum", 5004, "hum"), ("shading", 5009, "shading")],
)
def test_a_fault_with_few_unknowns_is_corrected(robustness, name, seed, kind):
    result, ratio = scored(robustness, name, seed)
    assert kind in sizes_of(result)
    assert ratio < 1.15
    assert result.evidence.passed


def test_a_dim_plane_of_thick_puncta_gives_its_section(robustness):
    sample = robustness.new_section(13, 5001, ["puncta"])
    result = robustness.solved(sample.frames, sample.arguments, evidence=True)
    assert sizes_of(result).keys() == {"haze"}
    assert result.evidence.passed


@pytest.mark.parametrize(
    ("name", "seed", "kind"),
    [("warp", 6004, "motion"), ("warp", 6005, "motion"), ("baseline", 5001, "baseline")],
)
def test_a_large_fault_is_undone_and_leaves_no_false_haze(robustness, name, seed, kind):
    result, ratio = scored(robustness, name, seed)
    assert sizes_of(result).keys() == {kind}
    assert ratio < 1.4
