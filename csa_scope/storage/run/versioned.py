"""JSON files that carry a format version."""

import json
from pathlib import Path
from typing import Any

from csa_scope.errors import InputError
from csa_scope.settings import Frozen
from csa_scope.storage.files import write_text

FORMAT_VERSION = 1
STEPS_VERSION = 2
"""Only the run.json of a run of steps has this version. All else is as in version 1."""


def write_versioned(path: Path, content: Frozen, version: int = FORMAT_VERSION) -> None:
    values = {"format_version": version, **content.model_dump(mode="json")}
    # One line for each top-level key keeps the file readable without a line for each number.
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in values.items()]
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


def read_versioned(path: Path) -> dict[str, Any]:
    """The file's content in today's format, without the version."""
    try:
        values: dict[str, Any] = json.loads(path.read_bytes())
        version = values.pop("format_version")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, KeyError, AttributeError, TypeError):
        raise InputError(f"{path} is damaged, or was not written by csa-scope.") from None
    if version not in (FORMAT_VERSION, STEPS_VERSION):
        raise InputError(
            f"{path} has format version {version}, and this csa-scope reads up to "
            f"{STEPS_VERSION}. Upgrade csa-scope."
        )
    return values
