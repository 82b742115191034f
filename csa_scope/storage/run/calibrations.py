"""A rig's calibrations on disk. Each is a file of its own, and older ones are kept."""

import re
from pathlib import Path
from typing import Any

from csa_scope.calibration.records import KINDS, Calibrations, Kind, Record
from csa_scope.hardware.rig_file import RigConfig
from csa_scope.storage.home import home_folder
from csa_scope.storage.run.versioned import read_versioned, write_versioned


class CalibrationStore:
    def __init__(self, rig: RigConfig, folder: str | Path | None = None) -> None:
        name = re.sub(r"[^\w-]", "_", rig.name)
        self.folder = Path(folder) if folder else home_folder() / "calibrations" / name

    def save(self, kind: Kind, record: Record[Any]) -> Path:
        path = self.folder / f"{kind}-{record.taken_at:%Y%m%dT%H%M%S.%f}Z.json"
        write_versioned(path, record)
        return path

    def newest_files(self) -> dict[Kind, Path]:
        found = {kind: max(self.folder.glob(f"{kind}-*Z.json"), default=None) for kind in KINDS}
        return {kind: path for kind, path in found.items() if path}

    def latest(self) -> Calibrations:
        """The newest calibration of each kind, valid or not."""
        found = Calibrations()
        for kind, path in self.newest_files().items():
            found = Calibrations.parse({**dict(found), kind: read_versioned(path)}, str(path))
        return found
