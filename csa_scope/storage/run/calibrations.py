"""A rig's calibrations on disk. Each is a file of its own, and older ones are kept."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from csa_scope.calibration.records import KINDS, Calibrations, Kind, Record
from csa_scope.errors import InputError
from csa_scope.hardware.rig_file import RigConfig
from csa_scope.storage.home import home_folder
from csa_scope.storage.run.versioned import read_versioned, write_versioned
from csa_scope.storage.writable import require_writable


class CalibrationStore:
    def __init__(self, rig: RigConfig, folder: str | Path | None = None) -> None:
        name = re.sub(r"[^\w-]", "_", rig.name)
        self.folder = Path(folder) if folder else home_folder() / "calibrations" / name

    def save(self, kind: Kind, record: Record[Any]) -> Path:
        path = self._path(kind, record.taken_at)
        write_versioned(path, record)
        return path

    def require_writable(self) -> None:
        """Refuse now if a calibration could not be saved later."""
        require_writable(self.folder / "calibration.json")

    def newest_files(self) -> dict[Kind, Path]:
        return {kind: paths[0] for kind in KINDS if (paths := self._files(kind))}

    def newest_first(self, kind: Kind) -> Iterator[Record[Any] | InputError]:
        """Read the calibrations of one kind, valid or not. An unreadable one comes as its error.

        That ends the list, since it may have replaced any of the older ones.
        """
        for path in self._files(kind):
            try:
                record = Calibrations.parse({kind: read_versioned(path)}, str(path)).get(kind)
            except InputError as error:
                yield error
                if path.name <= self._path(kind, datetime.now(UTC)).name:  # else none could follow
                    return
            else:
                assert record is not None
                yield record

    def _files(self, kind: Kind) -> list[Path]:
        return sorted(self.folder.glob(f"{kind}-*Z.json"), key=str, reverse=True)

    def _path(self, kind: Kind, taken_at: datetime) -> Path:
        return self.folder / f"{kind}-{taken_at:%Y%m%dT%H%M%S.%f}Z.json"
