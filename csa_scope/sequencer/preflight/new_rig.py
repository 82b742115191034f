"""Writing a first rig file from a few questions about the wiring."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from csa_scope.errors import InputError
from csa_scope.hardware.protocols import Card
from csa_scope.hardware.registry import load_rig
from csa_scope.quantities import read_quantity
from csa_scope.storage.files import require_free, write_text

_HEAD = "# Written by `csa-scope init`. The manual's page on the rig file lists every key.\n"
_TAIL = """
# With a motorised focus, for autofocus and z-stacks. Also set focus_um under [limits].
# [focus]
# driver = "micro-manager"
# options = { config = 'C:\\Micro-Manager\\rig.cfg' }
"""


@dataclass(frozen=True)
class Question:
    """One thing to ask about a rig."""

    key: str
    """Where the answer goes in the rig file."""
    text: str
    default: str = ""
    """Empty where no guess is safe."""
    choices: tuple[str, ...] = ()
    is_number: bool = False

    def read(self, answer: str) -> Any:
        """Check an answer, and turn it into the rig file's value. An empty one is the default."""
        if not (answer := answer.strip() or self.default):
            raise InputError(f"{self.text}: this needs an answer.")
        if not answer.isprintable():
            raise InputError(f"{self.text}: this must be one line of plain text.")
        if self.choices and answer not in self.choices:
            raise InputError(f"{self.text}: choose one of {', '.join(self.choices)}.")
        try:
            unit = "mW" if self.key.endswith("_mw") else None
            return read_quantity(answer, unit) if self.is_number else answer
        except InputError as error:
            raise InputError(f"{self.text}: {error}.") from None


def rig_questions(cards: Sequence[Card]) -> list[Question]:
    """List what `write_rig_file` needs to know.

    Args:
        cards: From `find_cards`. Their channels become the choices.
    """
    outputs, inputs, lines = (
        tuple(name for card in cards for name in getattr(card, kind))
        for kind in ("outputs", "inputs", "lines")
    )
    if len(outputs) < 3 or not inputs or not lines:
        found = ", ".join(f"{card.name} ({card.model})" for card in cards) or "no NI card"
        raise InputError(
            f"A rig needs three analog outputs, an input and a digital line. Found: {found}."
        )
    card = next(card for card in cards if card.inputs)
    ranges = tuple(f"{volts:g}" for volts in card.input_ranges_v)
    usual = f"{min(volts for volts in card.input_ranges_v if volts >= 2):g}"
    rate_hz = min(card.input_rate_hz, 500e3)

    def number(key: str, text: str, default: str = "") -> Question:
        return Question(key, text, default, is_number=True)

    return [
        number("optics.wavelength_nm", "Excitation wavelength, in nm"),
        number("optics.na", "The objective's NA"),
        Question("optics.model", "Excitation", "two-photon", ("two-photon", "cw")),
        number("limits.aom_v", "The most that the AOM's driver may get, in V"),
        number("limits.power_mw", "The most power at the sample, in mW"),
        number("limits.galvo_v", "The mirrors' travel either way, in V", "5"),
        number("daq.sample_rate_hz", "Sample rate, in Hz", f"{rate_hz:.0f}"),
        Question("daq.options.x", "Output to the X mirror", outputs[0], outputs),
        Question("daq.options.y", "Output to the Y mirror", outputs[1], outputs),
        Question("daq.options.aom", "Output to the AOM", outputs[2], outputs),
        number("galvos.um_per_v", "Movement at the sample for 1 V, in µm", "40"),
        Question("detectors.input", "Input from the PMT", inputs[0], inputs),
        Question("detectors.polarity", "Light moves it", "negative", ("negative", "positive")),
        Question("detectors.range_v", "That input's range, in V", usual, ranges, True),
        number("detectors.bandwidth_hz", "Preamplifier bandwidth, in Hz", f"{0.4 * rate_hz:.0f}"),
        Question("shutter.options.line", "Line to the shutter", lines[0], lines),
        Question("shutter.options.open_level", "The level that opens it", "", ("high", "low")),
        Question("meter.driver", "Power meter", "none", ("none", "thorlabs", "newport")),
        Question("meter.options.resource", "Its VISA name, as NI MAX shows it", "none"),
    ]


def write_rig_file(
    path: str | Path, cards: Sequence[Card], answers: Mapping[str, str], *, overwrite: bool = False
) -> None:
    """Write a commented rig file, once it has passed `load_rig`. No device is opened.

    Args:
        path: The file to write.
        cards: From `find_cards`.
        answers: By the keys of `rig_questions`. A missing one takes its default.
        overwrite: Replace the file if it exists.
    """
    require_free(Path(path), overwrite)
    questions = rig_questions(cards)
    if unknown := answers.keys() - {question.key for question in questions}:
        raise InputError(f"There is no question '{min(unknown)}'.")
    rows = {q.key: (q.read(answers.get(q.key, "")), q.text) for q in questions}
    scale, travel_v = rows["galvos.um_per_v"][0], rows["limits.galvo_v"][0]
    shutter_card = next(c for c in cards if rows["shutter.options.line"][0] in c.lines)
    # NI's driver has asked the card. For one from elsewhere, an X-series name stands in.
    has_watchdog = getattr(shutter_card, "has_watchdog", "-63" in shutter_card.model)
    rows |= {
        "limits.parked_s": (0.1, "The longest stay of the lit beam on one spot"),
        "limits.galvo_v_per_s": (1500, "A careful guess: see the mirrors' data sheet"),
        "limits.galvo_v_per_s2": (1e7, "Likewise"),
        "limits.pmt_v": (0.9 * rows["detectors.range_v"][0], "Above this, a scan stops"),
        "daq.driver": ("ni", "Two cards need an RTSI cable, or clock_out and clock_in"),
        "galvos.um_per_v": ([scale, scale], "At the sample. Check it on a graticule"),
        "galvos.field_um": (1.5 * abs(scale) * travel_v, "The width at zoom 1"),
        "galvos.lag_us": (200, "A first guess, which `calibrate phase` refines"),
        "shutter.driver": ("ni", "Wire it so that an unplugged cable means closed"),
        "shutter.options.watchdog": (has_watchdog, "If the card has one, it acts on a crash"),
        "meter.placement": ("sample", 'By hand. A fixed "pick-off" also needs its ratio'),
    }
    if rows["meter.driver"][0] == "none":
        rows = {key: row for key, row in rows.items() if not key.startswith("meter.")}
    elif rows["meter.options.resource"][0] == "none":
        raise InputError("A power meter needs its VISA name.")
    tables: dict[str, str] = {}
    for key, (value, comment) in rows.items():
        table, _, name = key.rpartition(".")
        line = f"{name} = {value}" if isinstance(value, list) else tomli_w.dumps({name: value})[:-1]
        tables[table] = tables.get(table, "") + f"{line:30} # {comment}\n"
    text = _HEAD + "".join(
        f"\n{'[[detectors]]' if table == 'detectors' else f'[{table}]'}\n{tables[table]}"
        for table in sorted(tables, key=lambda table: (table not in ("optics", "limits"), table))
    )
    with tempfile.TemporaryDirectory() as scratch:
        write_text(trial := Path(scratch) / "rig.toml", text + _TAIL)
        try:
            load_rig(trial)
        except InputError as error:
            raise InputError(str(error).replace(f"Rig file {trial}", "These answers")) from None
    write_text(Path(path), text + _TAIL)
