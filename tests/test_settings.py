from pathlib import Path

import numpy as np
import pytest

import csa_scope
from csa_scope import InputError, Plan, load_plan, load_rig
from support import ROOT

PLAN = "# µm\npowers_mw = [5, 10]\n[scan]\nsize_px = 64\n"
RIG = (ROOT / "config/rigs/simulated.toml").read_text(encoding="utf-8")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_plan_reads_the_same_from_any_editor(encoding, newline):
    Path("plan.toml").write_bytes(PLAN.replace("\n", newline).encode(encoding))
    assert load_plan("plan.toml") == Plan(powers_mw=[5, 10], scan={"size_px": [64, 64]})


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        ("timepoint = 3", "unknown key 'timepoint'; did you mean 'timepoints'?"),
        ("[scan]\ndwel_us = 3", "unknown key 'scan.dwel_us'; did you mean 'dwell_us'?"),
        ("colour = 3", "the keys here are: alphas"),
        ("powers_mw = [1, nan]", "'powers_mw[1]' should be a finite number"),
        ("powers_mw = [-1]", "'powers_mw[0]' should be greater than 0"),
        ("powers_mw = []", "at least 1"),
        ("timepoints = true", "not true or false"),
        ("alphas = [1]\npowers_mw = [1]", "not both"),
        ("[scan]\nsize_px = 100000", "between 1 and 8192"),
        ("[scan]\nsize_px = 1.5", "integer"),
        ("[scan]\nzoom = 2\npixel_nm = 50", "not both"),
        ('note = "C:\\Users\\me"', "single quotes"),
        ("# nothing", "is empty"),
        ("alphas = [1,", "not valid TOML"),
    ],
)
def test_a_bad_plan_names_its_fault(text, phrase):
    Path("plan.toml").write_text(text)
    with pytest.raises(InputError) as error:
        load_plan("plan.toml")
    assert phrase in str(error.value)
    assert "plan.toml" in str(error.value)


@pytest.mark.parametrize(
    ("old", "new", "phrase"),
    [
        ("power_mw = 60", "powr_mw = 60", "'limits.powr_mw'; did you mean 'power_mw'"),
        ("range_v", "rang_v", "'detectors[0].rang_v'; did you mean 'range_v'"),
        ("[galvos]", "[galvo]", "'galvo'; did you mean 'galvos'"),
        ("[aom]", "[aom]\noptions = {gain = 2}", "[aom.options]: unknown key 'gain'"),
        ("pmt_v = 1.8", "pmt_v = 2.5", "overload could never be seen"),
        ("ramp_top_mw = 45", "ramp_top_mw = 70", "above limits.power_mw"),
        ("p_sat_mw = 20", "psat_mw = 20", "did you mean 'p_sat_mw'"),
        ('[daq]\ndriver = "simulated"', '[daq]\ndriver = "simulted"', "no daq driver 'simulted'"),
        ('"fibres"', '"fibers"', "neither an image file nor one of: fibres"),
    ],
)
def test_a_bad_rig_file_gets_one_line(old, new, phrase):
    Path("rig.toml").write_text(RIG.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError) as error:
        csa_scope.Microscope("rig.toml")
    assert phrase in str(error.value)
    assert "\n" not in str(error.value)


def test_an_unknown_name_lists_the_bundled_ones():
    with pytest.raises(InputError, match="simulated, simulated-cw"):
        load_rig("simulation")


def test_plans_are_frozen_and_take_numpy_values():
    plan = Plan(alphas=np.linspace(1, 2, 3), scan={"size_px": np.int64(8)})
    assert (plan.alphas, plan.scan.size_px) == ((1, 1.5, 2), (8, 8))
    with pytest.raises(ValueError, match="frozen"):
        plan.timepoints = 2
    with pytest.raises(InputError, match="did you mean 'alphas'"):
        Plan(alpha=[1])


@pytest.mark.parametrize("path", sorted(ROOT.glob("config/*/*.toml")), ids=lambda path: path.stem)
def test_every_bundled_file_loads_by_name(path):
    load = load_rig if path.parent.name == "rigs" else load_plan
    assert load(path.stem) == load(path)


@pytest.mark.parametrize("path", [r"C:\temp\rig.cfg", r"C:\Users\rig.cfg", r"D:\new\b.cfg"])
def test_a_backslashed_path_in_double_quotes_is_explained(path):
    stage = f'[stage]\ndriver = "micro-manager"\noptions = {{config = "{path}"}}'
    text = (ROOT / "config/rigs/ni-one-card.toml").read_text(encoding="utf-8") + stage
    Path("rig.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match="single quotes"):
        csa_scope.load_rig("rig.toml")
    Path("rig.toml").write_text(text.replace(f'"{path}"', f"'{path}'"), encoding="utf-8")
    assert csa_scope.load_rig("rig.toml").stage.options["config"] == path


def test_a_legacy_code_page_matters_only_outside_comments():
    Path("plan.toml").write_bytes("# 20 µs\r\ntimepoints = 3".encode("cp1252"))
    assert csa_scope.load_plan("plan.toml").timepoints == 3
    Path("plan.toml").write_bytes('note = "20 µs"'.encode("cp1252"))
    with pytest.raises(InputError, match="line 1 is not UTF-8"):
        csa_scope.load_plan("plan.toml")


@pytest.mark.parametrize(
    ("content", "phrase"),
    [
        ("alphas = " + "[" * 2000 + "]" * 2000, "nests"),
        ("alphas = " + "[" * 100 + "]" * 100, "nests"),
        ("a." * 100_000 + "a = 1", "nests"),
        ("[" + '"a" . ' * 100_000 + "a]", "nests"),
        ("timepoints = " + "9" * 5000, "too large"),
        ("interval_s = 0x" + "f" * 5000, "too large"),
    ],
    ids=range(6),
)
def test_a_file_past_every_limit_is_refused_in_one_line(content, phrase, cli):
    Path("plan.toml").write_text(content)
    outcome = cli("acquire", "plan.toml", "--rig", "simulated", "--dry-run")
    assert outcome.refused(phrase)
    assert outcome.err.count("\n") == 1
