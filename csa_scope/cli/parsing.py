"""Help under topics, and lists of levels that a shell has split at their spaces."""

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

from typer.core import TyperCommand, TyperGroup

_LISTS = ("--alphas", "--powers-mw")
_MORE_OF_A_LIST = re.compile(r"[,;]?(\.?\d[\d.,;eE+-]*|[munµμ]?[wW][,;]?)*+")


def _write(formatter: Any, rows: Iterable[tuple[str, tuple[str, str]]]) -> None:
    topics: dict[str, list[tuple[str, str]]] = {}
    for topic, row in rows:
        topics.setdefault(topic, []).append(row)
    for topic, listed in topics.items():
        with formatter.section(topic):
            formatter.write_dl(listed)


class Commands(TyperGroup):
    """Typer groups its help only when it draws boxes, which do not survive a pipe or a log."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        commands: Mapping[str, Any] = self.commands
        rows = ((c.rich_help_panel, (n, c.get_short_help_str(200))) for n, c in commands.items())
        _write(formatter, rows)


class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Take `--alphas 0.3, 1.2` as if the list stood in quotes."""
        words: list[str] = []
        for word in args:
            in_list = words and words[-1].startswith(tuple(f"{flag}=" for flag in _LISTS))
            if words and words[-1] in _LISTS:
                words[-1] += f"={word}"
            elif in_list and _MORE_OF_A_LIST.fullmatch(word) and not os.path.exists(word):  # noqa: PTH110
                words[-1] += f" {word}"
            else:
                words.append(word)
        return super().parse_args(ctx, words)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        rows = [
            (getattr(given, "rich_help_panel", None) or f"{given.param_type_name.title()}s", row)
            for given in self.get_params(ctx)
            if (row := given.get_help_record(ctx))
        ]
        _write(formatter, sorted(rows, key=lambda row: row[0] != "Arguments"))
