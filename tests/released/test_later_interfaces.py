"""The interfaces of the releases after interface.txt are still offered. Each adds its own file:

python tests/released/interface.py > tests/released/interface-2.txt
"""

from pathlib import Path

from released.interface import interface
from released.test_interface import breaks


def test_every_name_argument_and_flag_of_a_later_release_is_still_offered():
    releases = Path(__file__).parent.glob("interface-*.txt")
    lines = [line for path in releases for line in path.read_text().splitlines()]
    today = interface()
    assert len(lines) > 250
    for line in lines:
        name, _, arguments = line.partition(": ")
        assert name in today
        assert not breaks(arguments.split(), today[name]), name
