"""The questions from which a first rig file is written."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from csa_scope.errors import InputError
from csa_scope.hardware.protocols import Card
from csa_scope.quantities import read_quantity

_PATTERNS = {"ao": r"[\w-]+/ao\d+", "ai": r"[\w-]+/ai\d+", "port0/line": r"[\w-]+/port\d+/line\d+"}
_GIVEN = r"(?!none$).+"
_AO, _AI, _LINES = (tuple(f"Dev1/{kind}{n}" for n in range(8)) for kind in _PATTERNS)
_USUAL_CARD = Card("Dev1", "", _AO, _AI, _LINES, (0.1, 0.2, 0.5, 1, 2, 5, 10), 500e3)
DETECTORS = ("PMT", "PMT 2", "PMT 3", "PMT 4")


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
    channel: str = ""
    """The kind of NI channel that it asks for, if any: "ao", "ai" or "port0/line"."""
    _when: str = ""
    """A pattern that one earlier "key=answer" must match, if it is not always asked."""

    def applies(self, answers: Mapping[str, str]) -> bool:
        """Say whether to ask it, given the answers to the earlier questions that applied."""
        given = (f"{key}={answer.strip()}" for key, answer in answers.items())
        return not self._when or any(re.fullmatch(self._when, pair) for pair in given)

    def read(self, answer: str) -> Any:
        """Check an answer, and turn it into the rig file's value. An empty one is the default."""
        if not (answer := answer.strip() or self.default):
            raise InputError(f"{self.text}: this needs an answer.")
        if not answer.isprintable():
            raise InputError(f"{self.text}: this must be one line of plain text.")
        if self.choices and answer not in self.choices:
            raise InputError(f"{self.text}: choose one of {', '.join(self.choices)}.")
        if answer == self.default == "none":
            return answer
        if self.channel and not re.fullmatch(_PATTERNS[self.channel], answer):
            raise InputError(f"{self.text}: name one channel, such as Dev1/{self.channel}0.")
        try:
            unit = "mW" if self.key.endswith("_mw") else None
            return read_quantity(answer, unit) if self.is_number else answer
        except InputError as error:
            raise InputError(f"{self.text}: {error}.") from None


def rig_questions(cards: Sequence[Card]) -> list[Question]:
    """List what `write_rig_file` needs to know. Ask only those whose `applies` says so.

    Args:
        cards: From `find_cards`. Their channels become the choices. With no cards, as at
            a desk, the channels' names are typed.
    """
    known = cards or [_USUAL_CARD]
    outputs, inputs, lines = (
        tuple(name for card in known for name in getattr(card, kind))
        for kind in ("outputs", "inputs", "lines")
    )
    if len(outputs) < 3 or not inputs or not lines:
        found = ", ".join(f"{card.name} ({card.model})" for card in cards)
        raise InputError(
            f"A rig needs three analog outputs, an input and a digital line. Found: {found}."
        )
    card = next(card for card in known if card.inputs)
    ranges = tuple(f"{volts:g}" for volts in card.input_ranges_v)
    usual = f"{min(volts for volts in card.input_ranges_v if volts >= 2):g}"
    rate_hz = min(card.input_rate_hz, 500e3)

    def channel(key: str, text: str, kind: str, nth: int | None, when: str = "") -> Question:
        names = {"ao": outputs, "ai": inputs}.get(kind, lines)
        if nth is None:
            nth, names = 0, ("none", *names)
        default = names[nth] if nth < len(names) else ""
        return Question(key, text, default, names if cards else (), False, kind, when)

    def detectors() -> Iterator[Question]:
        for nth, name in enumerate(DETECTORS):
            there, table = f"detector_count=[{nth + 1}-9]" * (nth > 0), f"detectors{nth + 1}"
            if nth:
                yield channel(f"{table}.input", f"Input from {name}", "ai", nth, there)
                yield _choice(f"{table}.polarity", "Light moves it", "negative positive", there)
            gain = f"gain.options.outputs.{name}"
            yield channel(gain, f"Output that sets the gain of {name}", "ao", None, there)
            yield _number(f"gain.volts.{name}", "That gain at first, in V", "", f"{gain}={_GIVEN}")

    visa, diode = "meter.driver=(thorlabs|newport)", "meter.driver=photodiode"
    cell, laser, other = "aom.kind=pockels", f"laser.driver={_GIVEN}", f"meter.other_nm={_GIVEN}"
    piezo, focus = "focus.driver=piezo", f"focus.driver={_GIVEN}"
    gain, managed = f"gain.options.*={_GIVEN}", "(stage|focus).driver=micro-manager"
    return [
        _number("optics.wavelength_nm", "Excitation wavelength, in nm"),
        _number("optics.na", "The objective's NA"),
        _choice("optics.model", "Excitation", "two-photon cw"),
        _number("limits.aom_v", "The most that the AOM or Pockels driver may get, in V"),
        _number("limits.power_mw", "The most power at the sample, in mW"),
        _number("limits.galvo_v", "The mirrors' travel either way, in V", "5"),
        _number("daq.sample_rate_hz", "Sample rate, in Hz", f"{rate_hz:.0f}"),
        channel("daq.options.x", "Output to the X mirror", "ao", 0),
        channel("daq.options.y", "Output to the Y mirror", "ao", 1),
        channel("daq.options.aom", "Output to the AOM or Pockels cell", "ao", 2),
        _number("galvos.um_per_v", "Movement at the sample for 1 V, in µm", "40"),
        channel("detectors.input", "Input from the PMT", "ai", 0),
        _choice("detectors.polarity", "Light moves it", "negative positive"),
        Question("detectors.range_v", "That input's range, in V", usual, ranges, True),
        _number("detectors.bandwidth_hz", "Preamplifier bandwidth, in Hz", f"{0.4 * rate_hz:.0f}"),
        channel("shutter.options.line", "Line to the shutter", "port0/line", 0),
        Question("shutter.options.open_level", "The level that opens it", "", ("high", "low")),
        _choice("meter.driver", "Power meter", "none thorlabs newport photodiode"),
        Question("meter.options.resource", "Its VISA name, as NI MAX shows it", "none", _when=visa),
        channel("meter.options.input", "Input from the photodiode", "ai", 4, diode),
        _number("meter.options.mw_per_v", "Power at the sample for 1 V on it, in mW", "", diode),
        _number("meter.options.dark_v", "Its voltage with the laser blocked, in V", "0", diode),
        _number("meter.other_nm", "Another wavelength that you use, in nm", "none", diode),
        _number("meter.other_mw_per_v", "Power for 1 V there, in mW", "", other),
        _choice("aom.kind", "The power is set by", "aom pockels"),
        _number("limits.aom_min_v", "The least that the cell's driver may get, in V", "0", cell),
        _choice("laser.driver", "Tunable laser", "none chameleon maitai insight"),
        Question("laser.options.resource", "Its VISA name, such as ASRL3::INSTR", _when=laser),
        _choice("detector_count", "Number of detectors", "1 2 3 4"),
        *detectors(),
        _number("limits.pmt_gain_v", "The most that a gain may get, in V", "", gain),
        _choice("stage.driver", "Motorised stage", "none micro-manager"),
        _choice("focus.driver", "Focus drive", "none micro-manager piezo"),
        Question("micro_manager_config", "Micro-Manager's configuration file", _when=managed),
        channel("focus.options.output", "Output to the piezo", "ao", 3, piezo),
        _number("focus.options.um_per_v", "Its movement for 1 V, in µm", "", piezo),
        _number("focus.options.offset_um", "Its position at 0 V, in µm", "0", piezo),
        _number("focus.options.range_v.low", "The least that it may get, in V", "0", piezo),
        _number("focus.options.range_v.high", "The most that it may get, in V", "10", piezo),
        _number("limits.focus_um.low", "The lowest safe focus, in µm", "", focus),
        _number("limits.focus_um.high", "The highest safe focus, in µm", "", focus),
    ]


def _number(key: str, text: str, default: str = "", when: str = "") -> Question:
    return Question(key, text, default, is_number=True, _when=when)


def _choice(key: str, text: str, words: str, when: str = "") -> Question:
    return Question(key, text, words.split()[0], tuple(words.split()), _when=when)
