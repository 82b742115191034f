"""Whether a result in a run is whole, and was made from the frames that the run has now."""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from csa_scope.errors import InputError, StorageError
from csa_scope.storage.files import INFO, put_aside
from csa_scope.storage.ome_tiff import read_parameters
from csa_scope.storage.positions import StackIndex

if TYPE_CHECKING:
    from csa_scope.storage.run.reader import Run


def frames_id(run: "Run", index: StackIndex) -> str | None:
    """A name for a stack's frames, which its result carries. None if they have no checksums.

    It goes by the last frame, which is scanned again whenever an earlier one is.
    """
    plane = len(run.info.planes_um) - 1 if index.plane is None else index.plane
    crc32 = run.entry(run.frames_of(index.timepoint, index.position, plane)[-1]).line_crc32
    named = f"{crc32} {index.label('tpzc')}".encode()
    return None if crc32 is None else hashlib.sha256(named).hexdigest()[:16]


def is_made_from(run: "Run", index: StackIndex, parameters: dict[str, Any]) -> bool:
    """Whether these are the parameters of a result of that stack."""
    made = parameters.get("recording")
    return (made.get("frames_id") if isinstance(made, dict) else None) == frames_id(run, index)


def own_parameters(run: "Run", index: StackIndex, path: Path) -> dict[str, Any]:
    """Read the parameters in a stack's result or evidence, and refuse any other file."""
    remedy = f"`csa-scope batch {run.path}` makes it again."
    if (parameters := stored_parameters(path)) is None:
        raise InputError(f"{path} is damaged. {remedy}")
    if not is_made_from(run, index, parameters):
        raise InputError(f"{path} was made from other frames than this stack's. {remedy}")
    return parameters


def evidence_beside(result: Path) -> Path:
    return result.with_suffix("").with_suffix(".json")


def verdict_counts(steps: Iterable["Run"]) -> dict[str, int]:
    """Count the stored results that passed, and those that failed."""
    verdicts = [passed for step in steps for passed in step.verdicts().values()]
    return {"results_passed": sum(verdicts), "results_failed": verdicts.count(False)}


def stored_parameters(path: Path) -> dict[str, Any] | None:
    """Read a result's parameters, or its evidence. None if the file is missing or damaged.

    A result's parameters are at its end, so one that is cut short has none.
    """
    try:
        found = json.loads(path.read_bytes()) if path.suffix == ".json" else read_parameters(path)
    except (OSError, ValueError):
        return None
    return found if isinstance(found, dict) else None


def unfinished_files(run: "Run", index: StackIndex) -> list[Path]:
    """List those of a stack's result and evidence that are missing, damaged or not its own."""
    return [
        path
        for path in (run.result_path(index), run.evidence_path(index))
        if not ((found := stored_parameters(path)) and is_made_from(run, index, found))
    ]


def make_room(run: "Run", index: StackIndex) -> list[Path]:
    """Put a stack's damaged files aside before its result is written. Returns their new names."""
    if not (run.path / INFO).is_file():
        raise StorageError(f"{run.path} was moved or deleted. Give its new name to `batch`.")
    return [put_aside(path) for path in unfinished_files(run, index) if path.exists()]
