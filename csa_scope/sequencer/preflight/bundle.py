"""One file with what a bug report needs."""

import json
import platform
import sys
import zipfile
from collections.abc import Sequence
from dataclasses import asdict
from importlib.metadata import distributions
from pathlib import Path

from csa_scope.errors import CsaError
from csa_scope.hardware.registry import read_rig_file
from csa_scope.sequencer.preflight.doctor import Finding
from csa_scope.settings import find_file
from csa_scope.storage.files import replacing, require_free
from csa_scope.storage.log import log_files
from csa_scope.storage.run.calibrations import CalibrationStore


def bundle(
    rig: str | Path,
    out: str | Path,
    *,
    findings: Sequence[Finding] = (),
    calibrations: str | Path | None = None,
) -> list[str]:
    """Zip what a bug report needs: the versions, the rig file, its calibrations and the log.

    No image goes in, and no device is opened.

    Args:
        rig: A rig file, or the name of a bundled rig.
        out: The zip file to write.
        findings: From `doctor` or `self_test`.
        calibrations: The folder of the rig's calibrations; by default one in `home_folder()`.

    Returns:
        The names of what the file holds.
    """
    require_free(Path(out))
    packages = sorted({f"{package.name} {package.version}" for package in distributions()})
    texts = {
        "versions.txt": "\n".join([platform.platform(), f"Python {sys.version}", *packages]),
        "findings.json": json.dumps(list(map(asdict, findings)), indent=1),
    }
    files = {path.name: path for path in log_files() if path.is_file()}
    try:
        files["rig.toml"] = find_file(rig, "rig")
        stored = CalibrationStore(read_rig_file(rig), calibrations).newest_files()
        files |= {f"calibrations/{path.name}": path for path in stored.values()}
    except CsaError as error:  # a broken rig file is a good reason for a report
        texts["left-out.txt"] = str(error)
    with (
        replacing(Path(out)) as partial,
        zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED) as zipped,
    ):
        for name, text in texts.items():
            zipped.writestr(name, text + "\n")
        for name, path in files.items():
            zipped.writestr(name, path.read_bytes())
    return [*texts, *files]
