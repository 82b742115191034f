"""A power is read as it was meant, or refused. It is never another value."""

from contextlib import suppress
from decimal import Decimal
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from csa_scope import InputError, Plan, load_plan, read_levels, read_quantities, read_quantity
from csa_scope.quantities import header_unit, list_warnings
from support import SHARED, needs_shared

UNITS = {
    Decimal(1000): ["W", "w", "watts", "Watt"],
    Decimal(1): ["mW", "mw", "MW", "milliwatts", "m W"],
    Decimal("1e-3"): ["uW", "µW", "μW", "UW", "microwatt", "µ W"],
    Decimal("1e-6"): ["nW", "nanowatts"],
}
SPOILT = {
    Decimal("1e-3"): ["?W", "\ufffdW", "$\\mu$W", "muW", "mu W", "ÂµW", "µW".upper(), "10^-6 W"],
    Decimal(10**6): ["kW", "k W", "1000 W", "x1000 W", "1e3 W"],
    Decimal(20): ["% of 2 W", "%"],
    Decimal("0.37"): ["W/cm2", "mW/cm²", "mW per cm2", "dBm", "mW cm-2"],
}
units = st.sampled_from(
    [(mw, text) for table in (UNITS, SPOILT) for mw, texts in table.items() for text in texts]
)
numbers = st.builds(lambda n, e: Decimal(n).scaleb(e), st.integers(1, 9999), st.integers(-4, 2))
STYLES = [
    lambda n: f"{n:f}",
    lambda n: f"{n:f}".replace(".", ","),
    lambda n: f"{n:.3E}",
    lambda n: f"{n:.3e}".replace(".", ","),
    lambda n: f"{n:,f}",
    lambda n: f"{n:,f}".replace(",", "\u202f").replace(".", ","),
    lambda n: f"{n:,f}".replace(",", "'"),
]


@settings(max_examples=400)
@given(
    values=st.lists(st.tuples(numbers, units), min_size=1, max_size=4),
    style=st.sampled_from(STYLES),
    gap=st.sampled_from(["", " ", "\u00a0"]),
    separator=st.sampled_from([",", ", ", ";", "; ", " "]),
)
def test_a_list_with_units(values, style, gap, separator):
    text = separator.join(
        style(number) + (gap or " " * unit[0].isdigit()) + unit for number, (_, unit) in values
    )
    if any(unit[0].isdigit() for _, (_, unit) in values):  # a scale belongs in a header only
        return
    with suppress(InputError):
        assert read_quantities(text, "mW") == pytest.approx([float(n * u[0]) for n, u in values])


@settings(max_examples=400)
@given(
    values=st.lists(numbers, min_size=2, max_size=4),
    unit=units,
    style=st.sampled_from(STYLES),
    header=st.sampled_from(["Power ({})", "P [{}]", "power_{}", "P/{}", "Power in {}", "Power"]),
    row=st.sampled_from(["{1}", "{0};{1}", "{0}\t{1}", '{0},"{1}"', "a{0}.tif;{1}"]),
)
def test_a_table(values, unit, style, header, row):
    cells = [style(number) + f" {unit[1]}" * (header == "Power") for number in values]
    lines = [row.format("Frame", header.format(unit[1]))]
    lines += [row.format(n, cell) for n, cell in enumerate(cells)]
    Path("levels.csv").write_text("\n".join(lines), encoding="utf-8")
    with suppress(InputError):
        assert read_levels("levels.csv") == pytest.approx([float(n * unit[0]) for n in values])
        return
    assert unit[0] not in UNITS or unit[1] not in UNITS[unit[0]] or style is not STYLES[0]


@pytest.mark.parametrize(
    ("text", "powers_mw"),
    [
        ("2,5,7,50", (2, 5, 7, 50)),
        ("2.5, 7.5,", (2.5, 7.5)),
        ("0.3,1, 3", (0.3, 1, 3)),
        ("2,5; 7,50", (2.5, 7.5)),
        ("2 5", (2, 5)),
        ("50 uW, 1.2mW, 0.06 W", (0.05, 1.2, 60)),
        ("2, 5 mW", (2, 5)),
    ],
)
def test_a_list_that_is_clear(text, powers_mw):
    assert read_quantities(text, "mW") == powers_mw == Plan(powers_mw=text).powers_mw


@pytest.mark.parametrize(
    "text",
    [
        "2,5, 7,50",
        "0,3 0,9",
        "0,5",
        "2,05",
        "2,5 mW",
        "1,200; 3",
        "50, 100 uW",
        "1 000",
        "10³",
        "1_0",
        "1e308 W",
    ],
)
def test_a_list_that_is_not(text):
    with pytest.raises(InputError):
        read_quantities(text, "mW")


@pytest.mark.parametrize(
    ("text", "one"), [("7,50", "7.5"), ("1,5,", "1.5"), ("2 500", "2500"), ("1,200.5", "1200.5")]
)
def test_two_levels_that_could_be_one_are_doubted(text, one):
    (warning,) = list_warnings(read_quantities(text, "mW"))
    assert f"write it as in {one}." in warning
    assert list_warnings(text) == (warning,)


@pytest.mark.parametrize("text", ["7, 50", "7;50", "7 50", "7.5", "0.3,1", "2,5,7", "2 W", "7,5;9"])
def test_other_lists_are_not(text):
    assert list_warnings(read_quantities(text, "mW")) == ()


def test_only_a_power_may_have_a_unit():
    with pytest.raises(InputError, match="not a number"):
        read_quantity("3 mW")
    assert Plan(powers_mw=["50 uW", 2], p_sat_mw="0.02 W") == Plan(powers_mw=[0.05, 2], p_sat_mw=20)


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ("power_1029nm_W", "W"),
        ("Power at 1035 nm (mW)", "mW"),
        ("Power 2 (uW, measured)", "uW"),
        ("P W", "W"),
        ("Power (mW or W)", None),
        ("Power (10 mW)", None),
        ("Flow", None),
    ],
)
def test_a_headers_unit(header, unit):
    assert header_unit(header) == unit


def test_acquire_says_its_powers_and_refuses_ambiguous_ones(cli):
    acquire = ["acquire", "--rig", "simulated", "--size", 8]
    assert cli(*acquire, "--powers-mw", "2,5, 7,50", "--out", "a").refused("decimal comma")
    said = cli(*acquire, "--powers-mw", "500 uW, 0.02 W", "--out", "b").err
    assert said.startswith("Powers at the sample: 0.5, 20 mW\n")
    Path("plan.toml").write_text(
        'alphas = [1, 4]\np_sat_mw = 10\nreconstruct = false\npsf = "modelled"'
    )
    assert "Powers at the sample: 10, 20 mW" in cli(*acquire, "plan.toml", "--out", "c").err


def test_a_flag_and_a_plan_warn_of_two_levels_that_could_be_one(cli):
    acquire = ["acquire", "--rig", "simulated", "--size", 8, "--json"]
    found = cli(*acquire, "--powers-mw", "7,50", "--out", "run").json
    assert "'7,50' is read as two levels" in found["warnings"][0]
    assert "'1,5' is read as two" in cli(*acquire, "--alphas", "1,5", "--dry-run").err
    for levels in ("[7,50]", '"7,50"'):
        Path("plan.toml").write_text(f"powers_mw = {levels}")
        assert load_plan("plan.toml").replace(timepoints=2).warnings == (found["warnings"][0],)
    assert Plan(powers_mw="7, 50").warnings == ()


def test_a_plan_with_split_decimals_is_doubted(cli):
    Path("plan.toml").write_text("powers_mw = [2,5, 7,50]\n[scan]\nsize_px = 16")
    found = cli("acquire", "plan.toml", "--rig", "simulated", "--size", 24, "--dry-run", "--json")
    assert "look like split decimals" in found.json["warnings"][0]
    assert load_plan("plan.toml").replace(powers_mw=[3]).warnings == ()
    for levels in ("[2,5,7,50]", "[2, 5, 7, 50]", "[\n  2,\n  5,\n]"):
        Path("plan.toml").write_text(f"powers_mw = {levels}")
        assert load_plan("plan.toml").warnings == ()


@needs_shared
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("cell_units_50", (0.05, 1.2, 2.4, 4.8)),
        ("cell_units_mixed", "line 2: '500 uW'.*header says mW"),
        ("label_rows", (3, 6, 9, 12)),
        ("thorlabs_log", (10.77, 18.76, 26.91, 34.53)),
        *((name, "‹level_unit›") for name in ("lost_mu", "replacement_mu", "latex_mu")),
        *((name, "‹level_unit›") for name in ("scaled_unit", "percent_of", "intensity")),
    ],
)
def test_the_awkward_tables(name, expected):
    path = SHARED / f"awkward/tables/{name}.csv"
    if not isinstance(expected, str):
        assert read_levels(path) == expected
        return
    with pytest.raises(InputError, match=expected):
        read_levels(path)
    if expected == "‹level_unit›":
        assert read_levels(path, unit="uW") in [(0.3, 0.6, 0.9), (0.003, 0.006, 0.009)]
