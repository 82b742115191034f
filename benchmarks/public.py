"""The public stacks in the folder `shared`, with their truths and their yardsticks."""

import json
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile
from cases import SHARED

import csa_scope
from csa_scope.reconstruction.result import Result


@dataclass(frozen=True)
class Public:
    folder: Path
    facts: dict
    truth: np.ndarray

    def solved(self, evidence: bool = False) -> Result:
        """Reconstruct it as its `arguments` say."""
        return solved(self.folder / "stack.tif", self.facts["arguments"].split(), evidence)


def solved(stack: Path | np.ndarray, words: list[str], evidence: bool = False) -> Result:
    """Reconstruct a file, or frames, with these flags of the command."""
    if isinstance(stack, np.ndarray):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "stack.tif"
            tifffile.imwrite(path, stack.squeeze(), photometric="minisblack")
            return solved(path, words, evidence)
    volume = "--volume" in words
    words = [word for word in words if word != "--volume"]
    flags = {k[2:].replace("-", "_"): v for k, v in zip(words[::2], words[1::2], strict=True)}
    flags |= {"alphas": flags["alphas"].split(",")} if "alphas" in flags else {}
    flags |= {"photons": int(flags["photons"])} if "photons" in flags else {}
    imaging = csa_scope.Imaging(**flags)
    return csa_scope.reconstruct(stack, imaging, volume=volume, evidence=evidence)


def public(*patterns: str) -> Iterator[Public]:
    for path in sorted(p for pattern in patterns for p in SHARED.glob(f"{pattern}/case.json")):
        truth = tifffile.imread(path.with_name("truth.tif"))
        yield Public(path.parent, json.loads(path.read_text()), truth)
