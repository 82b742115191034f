"""Writing a first rig file from a few questions about the wiring."""

import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from csa_scope.errors import InputError
from csa_scope.hardware.protocols import Card
from csa_scope.hardware.registry import load_rig
from csa_scope.hardware.rig_file import RigConfig
from csa_scope.sequencer.preflight.questions import DETECTORS, rig_questions
from csa_scope.storage.files import require_free, write_text

Rows = dict[str, tuple[Any, str]]
"""The value and the comment of each dotted key."""

_HEAD = "# Written by `csa-scope init`. The manual's page on the rig file lists every key.\n"


def write_rig_file(
    path: str | Path, cards: Sequence[Card], answers: Mapping[str, str], *, overwrite: bool = False
) -> None:
    """Write a commented rig file, once it has passed `load_rig`. No device is opened.

    Args:
        path: The file to write.
        cards: From `find_cards`, or none.
        answers: By the keys of `rig_questions`. A missing one takes its default, and one
            to a question that does not apply is left out.
        overwrite: Replace the file if it exists.
    """
    require_free(Path(path), overwrite)
    questions = rig_questions(cards)
    if unknown := answers.keys() - {question.key for question in questions}:
        raise InputError(f"There is no question '{min(unknown)}'.")
    asked: dict[str, str] = {}
    rows: Rows = {}
    for question in (question for question in questions if question.applies(asked)):
        asked[question.key] = answers.get(question.key, "")
        rows[question.key] = question.read(asked[question.key]), question.text
    channels = [rows[q.key][0] for q in questions if q.channel and q.key in rows]
    text = _HEAD + _as_toml(_completed(rows, cards))
    load_rig(RigConfig.parse({"name": "rig"} | tomllib.loads(text), "These answers"))
    names = [channel.lower() for channel in channels if channel != "none"]
    if twice := next((name for name in channels if names.count(name.lower()) > 1), None):
        raise InputError(f"{twice} is given twice. Each device needs a channel of its own.")
    write_text(Path(path), text)


def _completed(rows: Rows, cards: Sequence[Card]) -> Rows:
    """Turn the answers into the rig file's keys, and add those that are not asked for."""
    if rows.get("meter.options.resource", ("",))[0] == "none":
        raise InputError("A power meter needs its VISA name.")
    rows = {key: row for key, row in rows.items() if row[0] != "none"}
    given = {key: value for key, (value, _) in rows.items()}
    scale, travel_v = given["galvos.um_per_v"], given["limits.galvo_v"]
    card = next((c for c in cards if given["shutter.options.line"] in c.lines), None)
    # NI's driver has asked the card. For one from elsewhere, an X-series name stands in.
    has_watchdog = not card or getattr(card, "has_watchdog", "-63" in card.model)
    rows |= {
        "limits.parked_s": (0.1, "The longest stay of the lit beam on one spot"),
        "limits.galvo_v_per_s": (1500, "A careful guess: see the mirrors' data sheet"),
        "limits.galvo_v_per_s2": (1e7, "Likewise"),
        "limits.pmt_v": (0.9 * given["detectors.range_v"], "Above this, a scan stops"),
        "daq.driver": ("ni", "Two cards need an RTSI cable, or clock_out and clock_in"),
        "galvos.um_per_v": ([scale, scale], "At the sample. Check it on a graticule"),
        "galvos.field_um": (1.5 * abs(scale) * travel_v, "The width at zoom 1"),
        "galvos.lag_us": (200, "A first guess, which `calibrate phase` refines"),
        "shutter.driver": ("ni", "Wire it so that an unplugged cable means closed"),
        "shutter.options.watchdog": (has_watchdog, "If the card has one, it acts on a crash"),
    }
    if given.get("meter.driver") == "photodiode":
        rows["meter.driver"] = "ni", "A photodiode on a pick-off, before the shutter"
        rows["meter.settle_s"] = 0.02, "The wait before a reading"
        if "meter.other_nm" in given and given["meter.options.mw_per_v"]:
            ratio = given["meter.other_mw_per_v"] / given["meter.options.mw_per_v"]
            rows[f"meter.ratios.{given['meter.other_nm']:.0f}"] = ratio, "The factor on mw_per_v"
    elif "meter.driver" in given:
        rows["meter.placement"] = "sample", 'By hand. A fixed "pick-off" also needs its ratio'
    if given.get("focus.driver") == "piezo":
        rows["focus.driver"] = "ni", "A piezo on an analog output"
    if "limits.pmt_gain_v" in given:
        rows["gain.driver"] = "ni", "Control voltages on analog outputs"
    for kind in (k for k in ("stage", "focus") if given.get(f"{k}.driver") == "micro-manager"):
        rows[f"{kind}.options.config"] = rows["micro_manager_config"]
    for key in (key.removesuffix(".low") for key in given if key.endswith(".low")):
        (low, first), (high, _) = rows.pop(f"{key}.low"), rows.pop(f"{key}.high")
        rows[key] = [low, high], f"{first}; then the upper end"
    for nth in range(2, int(given["detector_count"]) + 1):
        rows[f"detectors{nth}.name"] = DETECTORS[nth - 1], "Plans and runs call it this"
        for key in ("range_v", "bandwidth_hz"):
            rows[f"detectors{nth}.{key}"] = given[f"detectors.{key}"], "Taken from the first"
    return {key: row for key, row in rows.items() if "." in key and ".other_" not in key}


def _as_toml(rows: Rows) -> str:
    tables: dict[str, str] = {}
    for key, (value, comment) in rows.items():
        table, _, name = key.rpartition(".")
        line = f"{name} = {value}" if isinstance(value, list) else tomli_w.dumps({name: value})[:-1]
        tables[table] = tables.get(table, "") + f"{line:30} # {comment}\n"
    return "".join(
        f"\n{'[[detectors]]' if table.startswith('detectors') else f'[{table}]'}\n{tables[table]}"
        for table in sorted(tables, key=lambda table: (table not in ("optics", "limits"), table))
    )
