"""A program written against a release keeps working: interface.txt may only grow."""

from pathlib import Path

import pytest

from released.interface import interface


def breaks(released, today):
    """How a call that fitted the released arguments could fail with today's."""
    names = [word.rstrip("=") for word in today]
    found = [f"lost {w}" for w in released if w.rstrip("=") not in names]
    found += [f"now needs {w}" for w in today if not w.endswith("=") and w not in released]
    in_order = [word.rstrip("=") for word in released[: released.index("*")]]
    return found + ["changed its order"] * (names[: len(in_order)] != in_order)


def test_every_released_name_argument_and_flag_is_still_offered():
    today = interface()
    for line in Path(__file__).with_name("interface.txt").read_text().splitlines():
        name, _, arguments = line.partition(": ")
        assert name in today
        assert not breaks(arguments.split(), today[name]), name


@pytest.mark.parametrize(
    ("today", "expected"),
    [
        ("a= b= c= * d= e=", []),
        ("a b= * ", ["lost d="]),
        ("a b * d=", ["now needs b"]),
        ("a c= b= * d=", ["changed its order"]),
    ],
)
def test_what_counts_as_a_break(today, expected):
    assert breaks(["a", "b=", "*", "d="], today.split()) == expected
