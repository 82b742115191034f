"""A run of steps: a folder whose `steps` are each an ordinary run."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import filelock
from pydantic import AwareDatetime

from csa_scope.errors import InputError
from csa_scope.settings import Frozen
from csa_scope.storage.files import INFO, STEPS, require_empty, writing
from csa_scope.storage.positions import Position
from csa_scope.storage.run.info import Status, ending
from csa_scope.storage.run.reader import LOCK, Run, is_recording
from csa_scope.storage.run.versioned import STEPS_VERSION, read_versioned, write_versioned


class StepsInfo(Frozen):
    """The content of its run.json."""

    software: str
    status: Status
    message: str = ""
    started_at: AwareDatetime
    ended_at: AwareDatetime | None = None
    steps_begun: int = 0
    frames_planned: int | None = None
    plan: dict[str, Any] | None = None
    """The plan with the regions. Like `frames_planned`, None if a script chose the steps."""
    start: Position
    """Where the stage and the focus were."""


def step_path(run: Path, number: int) -> Path:
    return run / STEPS / f"{number:03}"


class SteppedRun:
    """A run of several regions, or of a script's steps, as it stood when it was opened."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        recording = is_recording(self.path)
        self.info = StepsInfo.parse(read_versioned(self.path / INFO), str(self.path / INFO))
        self.steps: list[Run] = []
        """In the order in which they began."""
        while (step := step_path(self.path, len(self.steps)) / INFO).is_file():
            self.steps.append(Run(step.parent))
        if len(self.steps) < self.info.steps_begun:
            raise InputError(f"{step} is missing. Copy it again, or open each step by itself.")
        self.status: Status = self.info.status
        is_whole = all(step.status == "complete" for step in self.steps)
        if not {"running": recording, "complete": is_whole}.get(self.status, True):
            self.status = "interrupted"

    @property
    def frames_done(self) -> int:
        return sum(step.frames_done for step in self.steps)

    @property
    def frames_planned(self) -> int:
        """Of a script's run, only those of the steps that it has chosen so far."""
        return self.info.frames_planned or sum(step.frames_planned for step in self.steps)

    def __repr__(self) -> str:
        return f"<SteppedRun {self.path}: {self.status}, {len(self.steps)} steps>"


def open_run(path: str | Path) -> Run | SteppedRun:
    """Open a run. It may still be growing, or have been cut short.

    A plan with regions and a script's steps give a `SteppedRun`. Both kinds list their `steps`.

    Args:
        path: Its folder, or its run.json.
    """
    path = Path(path).parent if Path(path).name == INFO else Path(path)
    has_steps = (path / INFO).is_file() and "steps_begun" in read_versioned(path / INFO)
    return SteppedRun(path) if has_steps else Run(path)


class StepsWriter:
    """Keeps the run.json of a run of steps. It writes nothing before the first step begins."""

    def __init__(self, path: Path, earlier: StepsInfo | None = None, **about: Any) -> None:
        self.path, self._is_new = path, earlier is None
        about |= {"software": f"csa-scope {version('csa-scope')}", "started_at": datetime.now(UTC)}
        self._info = earlier or StepsInfo(status="running", **about)
        self._lock = filelock.FileLock(path / LOCK, timeout=5, thread_local=False)

    @contextmanager
    def recording(self) -> Iterator[None]:
        """However the block ends, the run gets its status."""
        status, message = "complete", ""
        try:
            yield
        except BaseException as error:
            status, message = ending(error)
            raise
        finally:
            if self._lock.is_locked:
                try:
                    self._write(status=status, message=message, ended_at=datetime.now(UTC))
                finally:
                    self._lock.release()
                with suppress(PermissionError):  # on Windows, while a reader is probing it
                    (self.path / LOCK).unlink(missing_ok=True)

    def note(self, steps_begun: int) -> None:
        """Record that the run is going on, and that this many steps have their folders."""
        if not self._lock.is_locked:
            if self._is_new:
                require_empty(self.path)
            with writing(self.path):
                self.path.mkdir(parents=True, exist_ok=True)
                self._lock.acquire()
        begun = max(steps_begun, self._info.steps_begun)
        self._write(status="running", message="", ended_at=None, steps_begun=begun)

    def _write(self, **changes: object) -> None:
        self._info = self._info.replace(**changes)
        write_versioned(self.path / INFO, self._info, STEPS_VERSION)
