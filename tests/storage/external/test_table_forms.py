"""Tables that lie in rows, have units in their cells, or lack a value at either end."""

from pathlib import Path

import pytest

from csa_scope import InputError, describe, fit_saturation, read_levels, read_power_table
from support import SHARED, needs_shared

VOLTS, POWERS = (0, 0.25, 0.5, 0.75, 1, 1.25), (0, 1.5, 4.5, 9.5, 16.5, 20.5)
PAIRS = list(zip(VOLTS, POWERS, strict=True))


def saved(content):
    Path("table.csv").write_text(content, encoding="utf-8")
    return "table.csv"


def in_rows(separator, *rows):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize(
    "content",
    [
        in_rows(",", ("Drive (V)", *VOLTS), ("Power (mW)", *POWERS)),
        "A sweep\n\n" + in_rows("\t", ("", "Power", "mW", *POWERS), ("", "Drive", "V", *VOLTS)),
        in_rows(";", ("Volts", *VOLTS), ("P (mW)", *POWERS)).replace(".", ","),
        in_rows(" ", [f"{v} V" for v in VOLTS], [f"{p} mW" for p in POWERS]),
        "Drive,Power\n" + "".join(f"{v} V,{p} mW\n" for v, p in PAIRS),
        "Drive Power\n" + "".join(f"{v} V {p} mW\n" for v, p in PAIRS),
        "".join(f"{p}mW;{v}V\n" for v, p in PAIRS).replace(".", ","),
        "Drive (mV),Power\n" + "".join(f"{v * 1000} mV,{p} mW\n" for v, p in PAIRS),
        "Voltage,Unit,Power (mW)\n" + "".join(f"{v * 1000},mV,{p}\n" for v, p in PAIRS),
        "Drive,P (mW)\n"
        + "".join(f"{v} V,{p}\n" if v >= 1 else f"{v * 1000} mV,{p}\n" for v, p in PAIRS),
        "Drive (V),P (mW),Monitor\n" + "".join(f"{v},{p},2 V\n" for v, p in PAIRS),
    ],
)
def test_a_power_table_reads_the_same_however_it_lies(content):
    table = read_power_table(saved(content))
    assert (table.volts, table.powers_mw) == (pytest.approx(VOLTS), POWERS)


@pytest.mark.parametrize(
    ("content", "phrase"),
    [
        (in_rows(",", ("V", *VOLTS), ("P (mW)", *POWERS)).replace("9.5", "9.S"), "line 2: '9.S'"),
        (in_rows(",", ("V", *VOLTS), ("P (mW)", *POWERS[:-1])), "line 2: ''"),
        ("Drive (V),P (mW)\n0,0\n250 mV,1\n0.5,4\n", "line 3: '250 mV'.* is not in V"),
        ("Drive,P (mW)\n0 V,0\n250,1\n0.5 V,4\n", "line 3: '250'.* unit of the others"),
        ("Drive (V),P (mW)\n0,0\n1,1 V\n2,4\n", "line 3: '1 V'.* is not a power"),
        ("Drive (V),P (W)\n0,0\n1,1e308\n2,4\n", "line 3: '1e308'"),
    ],
)
def test_a_doubtful_power_table_names_its_line(content, phrase):
    with pytest.raises(InputError, match=phrase):
        read_power_table(saved(content))


def test_a_curve_in_rows_and_with_units_in_its_signal():
    signal = [900 * p / (p + 4) for p in POWERS]
    ranged = [f"{s} cps" if s < 500 else f"{s / 1000} kcps" for s in signal]
    for rows in ((POWERS, signal), zip(POWERS, ranged, strict=True)):
        fit = fit_saturation(saved(in_rows(",", *rows)), "cw", power_unit="mW")
        assert fit.p_sat_mw == pytest.approx(4, rel=1e-4)


def test_levels_in_rows_need_their_names():
    assert read_levels(saved("Frame,2,1,3\nPower (mW),6,3,9\n")) == (3, 6, 9)
    assert read_levels(saved("Frame,1,2\nalpha,0.5,2\n"), alphas=True) == (0.5, 2)
    assert read_levels(saved("1,3,0,0,0,0\n2,6,0,0,0,0\n"), column="2", unit="mW") == (3, 6)
    assert describe(saved("a,b,c,d,e\n1,2,3,4,5\n2,3,4,5,6\n"))["columns"] == list("abcde")


def test_an_empty_first_column_is_no_decimal_comma():
    assert read_levels(saved("Level,Power (mW)\n,3\n,6\n,12\n")) == (3, 6, 12)


@pytest.mark.parametrize(
    ("content", "phrase"),
    [
        ("Level,Power (mW)\nmin,\nlow,6\nmax,9\n", "line 2: ''"),
        ("Level,Power (mW)\nmin,3\nlow,6\nmax,\n", "line 4: ''"),
        ("Level,Power (mW)\nmin,about 3\nlow,6\nmax,9\n", "line 2: 'about 3'"),
        ("Power\n**50 uW**\n1.2 mW\n2.4 mW\n", "line 2"),
    ],
)
def test_a_level_that_cannot_be_read_is_never_left_out(content, phrase):
    with pytest.raises(InputError, match=phrase):
        read_levels(saved(content), unit="mW")


def test_alphas_are_not_volts():
    with pytest.raises(InputError, match="α has no unit"):
        read_levels(saved("alpha\n1 V\n2 V\n"), alphas=True)


@needs_shared
def test_the_awkward_power_table_with_units_in_its_cells(cli):
    path = SHARED / "awkward/tables/power_cell_units.csv"
    found = cli("calibrate", "power", "--rig", "simulated", "--file", path, "--json").json
    assert found["volts"] == pytest.approx([n / 20 for n in range(19)])
    assert found["powers_mw"][::9] == [0, 35, 70]


@needs_shared
def test_the_awkward_power_table_in_rows(cli):
    path = SHARED / "awkward/tables/power_in_rows.csv"
    command = ["calibrate", "power", "--rig", "simulated", "--file", path]
    assert cli(*command).refused("'row 2'", "--power-unit")
    found = cli(*command, "--power-unit", "mW", "--json").json
    assert found["volts"] == pytest.approx([n / 20 for n in range(19)])
    assert found["powers_mw"][::9] == [0, 35, 70]


def test_a_power_table_without_names_is_the_drive_and_then_the_power():
    for rows in (PAIRS, (VOLTS, POWERS)):
        table = read_power_table(saved(in_rows(" ", *rows)), power_unit="mW")
        assert (table.volts, table.powers_mw) == (VOLTS, POWERS)
    swapped = saved(in_rows(" ", POWERS, VOLTS))
    with pytest.raises(InputError, match=r"‹power_column›: 1 \('row 1'"):
        read_power_table(swapped, power_unit="mW")
    assert read_power_table(swapped, power_column="1", power_unit="mW").volts == VOLTS
    with pytest.raises(InputError, match="column of drive voltage"):
        read_power_table(saved(in_rows(" ", [v * 1000 for v in VOLTS], POWERS)), power_unit="mW")
