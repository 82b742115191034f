"""The widget's reconstruction, which runs in the worker and so loads neither napari nor Qt."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from csa_scope.arrays import Array
from csa_scope.jobs.single import reconstruct
from csa_scope.reconstruction.inputs.imaging import Imaging
from csa_scope.reconstruction.methods.method import Method
from csa_scope.storage.ome_tiff import Series, write_ome_tiff


def solve(
    source: Path | Series,
    imaging: Imaging,
    method: Method,
    where: dict[str, Any],
    send: Callable[[str], None],
) -> tuple[Array, dict[str, Any]]:
    """Reconstruct one stack of a file or a run, or a layer's own pixels. Also gives the summary."""
    with tempfile.TemporaryDirectory() as scratch:
        if isinstance(source, Series):
            write_ome_tiff(Path(scratch, "the layer"), source)
            source = Path(scratch, "the layer")
        send("Calibrating")
        result = reconstruct(
            source,
            imaging,
            method=method,
            evidence=False,
            preview=lambda iteration, _: send(f"Solving, iteration {iteration}"),
            **where,
        )
    send("Checking the result")
    result = result.with_evidence()
    return result.image, result.summary()
