from pathlib import Path

import numpy as np
import openpyxl
import pytest

from csa_scope import InputError, fit_saturation, load_plan, read_levels, read_power_table
from support import SHARED, needs_shared

POWERS = np.array([-0.001, 0.05, 0.1, 0.2, 0.35, 0.5, 0.8, 1.2, 2.0])
ROWS = [(p, round(10 + 900 * max(p, 0) / (max(p, 0) + 0.4), 4)) for p in POWERS.tolist()]


def text(header="Power (mW),Signal", separator=",", rows=ROWS, scale=1):
    lines = [separator.join((f"{p * scale:g}", str(s))) for p, s in rows]
    return "\n".join([header, *lines]) + "\n"


@pytest.mark.parametrize(
    "content",
    [
        text().encode(),
        text().replace("\n", "\r\n").encode("utf-8-sig"),
        text("Power [µW]\tSignal", "\t", scale=1e3).encode("utf-16"),
        text("Power/µW,Signal", scale=1e3).encode("cp1252"),
        text("power_W,counts", scale=1e-3).encode(),
        text("Leistung (mW);Signal", ";").replace(".", ",").encode(),
        ("sep=;\n" + text("P in mW;Signal", ";")).encode(),
        ("Dye 7, 3 May\n\n" + text().replace("0.35", "\n0.35") + "Mean,431.2\n").encode(),
        ("# comment\n" + text("# power (mW)  signal", "   ")).encode(),
        text("power_m_w,signal").encode(),
        text("Power (microwatts),Signal", scale=1e3).encode(),
        text("Power,Signal\nmW,V").encode(),
        text(rows=ROWS[::-1]).encode(),
    ],
)
def test_a_curve_reads_the_same_however_it_was_saved(content):
    Path("curve.csv").write_bytes(content)
    assert fit_saturation("curve.csv", "cw").p_sat_mw == pytest.approx(0.4, rel=1e-4)


def test_a_workbook():
    book = openpyxl.Workbook()
    for row in [("A title",), (), (None, "Power (mW)", "Counts"), *((None, *row) for row in ROWS)]:
        book.active.append(row)
    book.save("curve.xlsx")
    assert fit_saturation("curve.xlsx", "cw").p_sat_mw == pytest.approx(0.4, rel=1e-4)


@pytest.mark.parametrize(
    ("content", "phrase"),
    [
        (text("Power,Signal"), "‹power_unit›"),
        (text().replace("-0.001", ""), "line 2: ''"),
        (text().replace("-0.001", "#DIV/0!"), "line 2: '#DIV/0!'"),
        (text().replace("\n2,", "\nn/a,"), "line 10: 'n/a'"),
        (text().replace("0.35", "0.3S"), "line 6: '0.3S'"),
        (text().replace(f",{ROWS[-1][1]}", ","), "line 10: ''"),
        ("Set (mW),Read (mW),Signal\n1,1,2\n2,2,3\n", "‹power_column›: 1 ('Set (mW)'), 2"),
        ("P (mW);Signal\n1;1,200\n2;2,300\n", "decimal comma or a thousands separator"),
        ("nothing here\n", "has no table"),
    ],
)
def test_a_doubtful_table_names_the_choice(content, phrase):
    Path("curve.csv").write_text(content)
    with pytest.raises(InputError) as error:
        fit_saturation("curve.csv", "cw")
    assert phrase in str(error.value)


def test_fit_says_which_geometry_it_assumed_and_refuses_a_straight_line(cli):
    Path("curve.csv").write_text(text())
    assert (
        "taken to be a point"
        in cli("fit", "curve.csv", "--model", "cw", "--json").json["warnings"][0]
    )
    assert (
        cli("fit", "curve.csv", "--model", "cw", "--geometry", "point", "--json").json["warnings"]
        == []
    )
    Path("line.csv").write_text(text(rows=[(p, 5 * p + (-1) ** p / 10) for p in range(1, 12)]))
    assert cli("fit", "line.csv", "--model", "cw").refused("does not determine P_sat")


@needs_shared
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_the_real_saturation_curve(cli, suffix):
    arguments = ["fit", SHARED / f"data/curves/saturation_qudi_hira.{suffix}", "--model", "cw"]
    assert cli(*arguments).refused("--power-column")
    found = cli(*arguments, "--power-column", "Power", "--power-unit", "uW", "--json").json
    assert (found["p_sat_mw"], found["p_sat_error_mw"]) == pytest.approx((0.167, 0.006), abs=1e-3)


@needs_shared
def test_the_real_pockels_curves_give_rising_tables(cli):
    curves = SHARED / "data/curves"
    table = read_power_table(curves / "pockels_2022.csv")
    assert table.volts[-1] == pytest.approx(1.077, abs=0.03)
    volts = table.volts_for(np.array([200.0, 900, 1500]))
    authors_fit = 1733.6 * np.cos(np.radians(83.2249 * volts + 90.4054)) ** 2
    assert authors_fit == pytest.approx([200, 900, 1500], rel=0.04)
    arguments = [
        "calibrate",
        "power",
        "--rig",
        "simulated",
        "--file",
        curves / "pockels_3_wavelengths.csv",
    ]
    assert cli(*arguments).refused("--power-column", "power_1029nm_W")
    assert cli(*arguments, "--power-column", "power_1029nm_W", "--json").json["powers_mw"][0] == 0


@pytest.mark.parametrize(
    "content",
    [
        "Power (mW)\n2.5\n10\n20.25\n",
        "Levels of 3 May\n\nP [µW]\n2500\n\n10000\n20250\nMean,10916\n",
        "Leistung (mW)\r\n2,5\r\n10\r\n20,25\r\n",
        "Frame;Power (W)\n3;0,02025\n1;0,0025\n2;0,01\n",
        "file,power_mW,note\na.tif,2.5,low\nb.tif,10,\nc.tif,20.25,top\n",
        "Power (mW),\n2.5,\n10,\n20.25,\n",
        "Power (mW),2.5,10,20.25\n",
        "Level,Power (mW)\nmin,2.5\nmean,10\nmax,20.25\n",
        "file,P (mW)\nsummer.tif,2.5\nb.tif,10\nmax1.tif,20.25\nMean,10.9\nMin,2.5\nMax,20.25\n",
        "Power,Unit\n2500,uW\n10,mW\n0.02025,W\n",
        "Power\n2,5 mW\n10 mW\n20,25 mW\n",
        "Power\nmW\n2.5\n10\n20.25\n\nMeasured under the objective\n",
        "Frame P (mW)\n1 2.5\n# again\n2 10\n3 20.25\n",
        "PM100D  SN:P0  -- Sensor: S121C\n"
        + "".join(f"22.03.2021 12:08:20,230 \t{w}E-03\tW\n" for w in ("2,5", "10,0", "20,25")),
        "Wavelength,1035\n\nSamples ,Date (MM/dd/yyyy) ,Power (W),\n"
        + "".join(f"{n},03/22/2021, {w}E-03,\n" for n, w in enumerate((2.5, 10, 20.25))),
    ],
)
def test_a_list_of_levels_reads_the_same_however_it_was_saved(content):
    Path("levels.csv").write_text(content, encoding="utf-8", newline="")
    assert read_levels("levels.csv") == (2.5, 10, 20.25)


@pytest.mark.parametrize(
    ("content", "options", "phrase"),
    [
        ("2.5\n10\n", {}, "‹level_unit›"),
        ("Set (mW),Read (mW)\n1,2\n3,4\n", {}, "‹level_column›"),
        ("P (mW)\n1\n2.S\n3\n", {}, "line 3: '2.S'"),
        ("P (mW)\n1.O\n2\n3\n", {}, "line 2: '1.O'"),
        ("P (mW)\n1\n2\n3.O\n", {}, "line 4: '3.O'"),
        ("P (mW)\nNaN\n2\n3\n", {}, "line 2: 'NaN'"),
        ("P (mW)\n#DIV/0!\n2\n3\n", {"unit": "mW"}, "line 2: '#DIV/0!'"),
        ("Frame,P (mW)\n1,\n2,\n3,\n", {}, "‹level_column›"),
        ("P (mW)\n1\n2\nthree\n", {}, "line 4: 'three'"),
        ("Frame,P (mW)\n1,3\n2,6\nlast,9\n", {}, "line 4: 'last'"),
        ("Frame,P (mW)\nfirst,3\n2,6\n3,9\n", {}, "line 2: 'first'"),
        ("Name,P (mW)\na,3\nb,6\nc,\n", {}, "line 4: ''"),
        ("Frame,P (mW)\n1,2,5\n2,7,5\n", {}, "decimal commas"),
        ("Frame;P (mW)\n1;0,5\n2;1.250\n", {}, "thousands separator"),
        ("2,5, 7,50\n", {"unit": "mW"}, "no table"),
        ("P,Unit\n3,dBm\n6,dBm\n", {"unit": "mW"}, "'dBm'"),
        ("P (mW)\n3 kW\n6 kW\n", {}, "kW"),
        ("P (mW)\n-1\n2\n", {}, "above 0"),
        ("P (mW)\n1\n2\n", {"alphas": True}, "is a power"),
    ],
)
def test_a_doubtful_list_of_levels_names_the_choice(content, options, phrase):
    Path("levels.csv").write_text(content)
    with pytest.raises(InputError, match=phrase):
        read_levels("levels.csv", **options)


def test_a_plan_and_the_flags_take_a_list_of_levels(cli):
    Path("plans").mkdir()
    Path("plans/levels.csv").write_text("alpha\n0.5\n2\n")
    Path("plans/plan.toml").write_text('alphas = "levels.csv"')
    assert load_plan("plans/plan.toml").alphas == (0.5, 2)
    flags = ["--powers-mw", "plans/levels.csv", "--level-unit", "mW", "--size", 16, "--dry-run"]
    assert cli("acquire", "--rig", "simulated", *flags, "--json").json["powers_mw"] == [0.5, 2]


def test_formatting_and_empty_cells_do_not_make_a_table_large():
    Path("ragged.csv").write_text(text().replace("\n", "," * 100_000 + "\n", 2))
    book = openpyxl.Workbook()
    for row in [("Power (mW)", "Counts"), *ROWS]:
        book.active.append(row)
    book.active.cell(1_048_576, 16_384).number_format = "0.00"
    book.save("formatted.xlsx")
    for name in ("ragged.csv", "formatted.xlsx"):
        assert fit_saturation(name, "cw").p_sat_mw == pytest.approx(0.4, rel=1e-4)
    Path("wide.csv").write_text(text() + "1," * 3000)
    with pytest.raises(InputError, match="line 11: a table may have 2000 columns"):
        fit_saturation("wide.csv", "cw")
