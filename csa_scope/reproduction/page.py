"""Computing every section, and writing the page."""

import json
from collections.abc import Callable
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

from csa_scope.report.figures import as_data_url
from csa_scope.report.page import render
from csa_scope.reproduction import images, theory
from csa_scope.reproduction.section import Comparison
from csa_scope.storage.files import require_free, write_text

_SECTIONS = (
    theory.numbers,
    theory.transfer_functions,
    theory.asymptote,
    images.normalisations,
    images.against_sax,
    images.experiment,
    images.spifi,
    images.equal_dose,
)


def reproduce(
    out: str | Path,
    *,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> list[Comparison]:
    """Recompute the CSA paper's figures, and compare their numbers with the paper's.

    Args:
        out: The folder for index.html and comparisons.json.
        overwrite: Replace those files if they exist.
        progress: Called with the sections done, and their number.
    """
    page, numbers = Path(out) / "index.html", Path(out) / "comparisons.json"
    for path in (page, numbers):
        require_free(path, overwrite)
    sections = []
    for compute in _SECTIONS:
        sections.append(compute())
        if progress:
            progress(len(sections), len(_SECTIONS))
    rows = [row for section in sections for row in section.comparisons]
    values = {"sections": sections, "rows": rows, "as_data_url": as_data_url}
    write_text(page, render("reproduction.html.j2", version=version("csa-scope"), **values))
    write_text(numbers, json.dumps(list(map(asdict, rows)), indent=1) + "\n")
    return rows
